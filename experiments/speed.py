"""The speed benchmark. Each row is timed beside its baseline, once their answers agree.

python -m experiments.speed [names of rows]
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import statsmodels.api as sm
import torch

import sbi_rui as rui
from experiments import speed_baselines as plain
from experiments.amortized_coverage import PROJECTION
from experiments.memory import peak_gigabytes
from experiments.speed_of_fit import fits, irregular_fits, questions, widened_fits
from experiments.speed_of_mixtures import mixture_fits, mixture_sets, sweep
from experiments.speed_of_simulators import simulators
from experiments.timing import Row, printed_by, require, seconds
from sbi_rui.bench.cache import kept_reference
from sbi_rui.bench.catalogue import problem
from sbi_rui.bench.running import scored_build, settings_for
from sbi_rui.core.arrays import Array
from sbi_rui.sharp.making import as_sharp
from sbi_rui.splitting.split import split_tests
from sbi_rui.storage.migrations import under_a_split_guard
from sbi_rui.studies.example import example_counts


@cache
def mixture_test(rows: int) -> Any:
    data = np.random.default_rng(0).standard_t(8, rows)
    return rui.split_test(data, rui.NormalMixture(3, mean=(-4, 4), sd=(0.2, 4)))


def around_pilot(test: Any, n: int) -> Array:
    """θ at every distance from the pilot, so that their p-values are not all 0."""
    shrink = np.geomspace(1e-3, 1, n)[:, None]
    return test.pilot + shrink * (test.space.sample(n, seed=1) - test.pilot)


def against_loop(test: Any, baseline: Any, many: int, few: int) -> tuple[float, float]:
    """Seconds for one θ: ours in a batch of `many`, and the loop's over `few`."""
    loop, some = baseline(test.test_rows, test.pilot), around_pilot(test, few)
    require(np.allclose(test.p_value(some), list(map(loop, some)), atol=1e-6), "p-values")
    theta = test.space.sample(many)
    theirs = seconds(lambda: list(map(loop, theta[:few]))) / few
    return seconds(lambda: test.p_value(theta)) / many, theirs


def speedup(work: str, target: int, ours: float, theirs: float, more: str = "") -> Row:
    details = f"{1e6 * ours:,.2f} µs against {1e6 * theirs:,.0f} µs{more}"
    return work, theirs / ours, f"≥ {target}", details


def exact() -> Iterator[Row]:
    counts = example_counts(1000, np.random.default_rng(0))
    test = rui.split_test(counts, rui.GeometricMixture(2), divergence="l2")
    yield speedup(
        "exact, first example", 1500, *against_loop(test, plain.geometric_l2, 10**6, 2000)
    )
    times = against_loop(mixture_test(2000), plain.normal_mixture_kl, 50_000, 1000)
    yield speedup("exact, normal mixture, 2,000 rows", 20, *times)
    times = against_loop(mixture_test(100_000), plain.normal_mixture_kl, 2000, 60)
    z = torch.rand(3, 50_000, dtype=torch.float64)
    out = torch.empty_like(z)
    bare = seconds(lambda: (torch.exp(z, out=out), torch.log(z[0], out=out[0])), 300)
    yield speedup("exact, normal mixture, 100,000 rows", 6, *times)
    yield "the same, as a share of the bare exp-and-log rate", bare / times[0], "≥ 0.6", ""
    rows, model = np.random.default_rng(0).standard_t(8, 1000), rui.Normal((-3, 3), (0.3, 3))
    for name in ("hellinger", "total_variation"):
        test, baseline = (
            rui.split_test(rows, model, divergence=name),
            getattr(plain, f"normal_{name}"),
        )
        yield speedup(f"exact, {name}", 100, *against_loop(test, baseline, 20_000, 40))


def amortized() -> Iterator[Row]:
    test = mixture_test(100_000)
    theta, start = test.space.sample(10**6), time.perf_counter()
    region = rui.build_set(test, progress=False)
    region.contains(theta)
    total = time.perf_counter() - start
    some = around_pilot(test, 4000)
    truth, learned = test.contains(some), region.contains(some)
    require(learned[truth].mean() > 0.98 and (learned == truth).mean() > 0.95, "memberships")
    each, theirs = against_loop(test, plain.normal_mixture_kl, 10_000, 60)
    ours = seconds(lambda: region.contains(theta)) / len(theta)
    small = rui.build_set(mixture_test(2000), budget=2000, progress=False)
    fewer = seconds(lambda: small.contains(theta)) / len(theta)
    yield speedup(
        "amortized, 100,000 rows", 500, ours, theirs, f"; {1e6 * fewer:.2f} µs at 2,000 rows"
    )
    details = f"{total:.1f} s against {each * 1e6:.0f} s, scaled from 10,000 θ"
    yield "a million memberships, with the build", each * 1e6 / total, "≥ 10", details


def mixtures() -> Iterator[Row]:
    """On members, which no screen could dismiss. The accuracy is the bench's."""
    split = "normals_11", "normals_20_tenfold", "normals_59", "classes_50", "lines_5000"
    for name in (*split, "sharp_normal_mixture"):
        task = problem(name)
        test = task.make(None)
        members = 2000 if name in split else 1000
        reference = kept_reference(task, test, "results/references", members)
        usual = {"proposal": "auto", "surrogate": "auto", "target": "score", "features": "auto"}
        settings = settings_for(test, 0, budget=task.budget, rounds=None, **usual)
        region, (row,) = scored_build(test, settings, reference, every_round=False)
        theta = np.tile(reference.members, (50, 1))
        ours, theirs = (
            seconds(partial(own.contains, some)) / len(some)
            for own, some in ((region, theta), (test, theta[:10_000]))
        )
        more = f"; recall {row['recall']:.4f}, precision {row['precision']:.3f}"
        yield speedup(f"amortized over exact, {name}", 10, ours, theirs, more)


def replicates() -> Iterator[Row]:
    model, target = rui.GeometricMixture(2), np.array([0.5, 0.5, PROJECTION, PROJECTION])
    rng = np.random.default_rng(0)
    tests = split_tests(
        [example_counts(1000, rng) for _ in range(60)], model, range(60), divergence="l2"
    )
    starts = len(model.starts(tests[0].pilot_sample, rng))
    for test in tests:
        rows = test.pilot_sample.rows.repeat(test.pilot_sample.counts)
        ours, theirs = (
            plain.geometric_loss(t, rows)
            for t in (test.pilot, plain.geometric_pilot(rows, rng, starts))
        )
        require(ours <= theirs + 1e-6, "a pilot is worse than SciPy's")

    def loop(starts: int) -> None:
        for _ in range(100):
            pilot_rows, test_rows = np.split(example_counts(1000, rng), 2)
            plain.geometric_l2(test_rows, plain.geometric_pilot(pilot_rows, rng, starts))(target)

    settings = {"n": 1000, "divergence": "l2", "projection": target, "sizes": 0, "progress": False}
    study = seconds(
        lambda: rui.coverage_study(example_counts, model, replicates=1000, **settings), 2
    )
    same, few = (seconds(partial(loop, k), 2) / 100 for k in (starts, 3))
    more = f" from as many starts ({starts}); {1000 * few / study:.1f} × a loop with 3"
    yield speedup("1,000 replicates, each", 10, study / 1000, same, more)


def sharp() -> Iterator[Row]:
    """The θ are those around the fit that the guard does not dismiss, which cost the most."""
    randhie, rng = sm.datasets.randhie.load_pandas().data, np.random.default_rng(0)
    x, y, model = randhie.drop(columns="mdvis"), randhie.mdvis, rui.PoissonRegression()
    tests = {
        "randhie": rui.sharp_test((x, y), model),
        "normal mixture": as_sharp(mixture_test(2000)),
    }
    for components in (2, 5, 20):
        tests[f"{components} Geometrics"] = rui.sharp_test(
            example_counts(1000, rng), rui.GeometricMixture(components), divergence="l2"
        )
    for name, test in tests.items():
        near = test.around_fit(4000, rng)
        near, anywhere = (
            np.resize(near[test.guard.p_value(near) > 1e-6], near.shape),
            test.space.sample(4000),
        )
        own, guards, far, guards_far = (
            seconds(partial(each.score, theta)) / len(theta)
            for theta in (near, anywhere)
            for each in (test, under_a_split_guard(test).guard)
        )
        details = (
            f"{1e6 * own:,.1f} µs against {1e6 * guards:.1f} µs; {far / guards_far:.1f} anywhere"
        )
        yield (
            f"sharp test in split tests, {name}",
            own / guards,
            f"≤ {4 * (test.space.dim + 2)}",
            details,
        )


def sharp_amortized() -> Iterator[Row]:
    randhie = sm.datasets.randhie.load_pandas().data
    test = rui.sharp_test((randhie.drop(columns="mdvis"), randhie.mdvis), rui.PoissonRegression())
    theta, start = test.around_fit(10**6, np.random.default_rng(0)), time.perf_counter()
    region = rui.build_set(test, progress=False)
    built = time.perf_counter() - start
    ours = seconds(lambda: region.contains(theta), 1) / len(theta)
    some = theta[:20_000]
    truth, learned = test.contains(some), region.contains(some)
    require(learned[truth].mean() > 0.99 and (learned == truth).mean() > 0.95, "memberships")
    each = seconds(lambda: test.contains(some), 1) / len(some)
    more = f"; the build, {built:.0f} s, is repaid after {built / (each - ours):,.0f} θ"
    yield speedup("amortized sharp set, randhie", 10, ours, each, more)


def whole_job(rows: int, budget: int, thetas: int) -> None:
    """Prints the seconds for the pilot, the build and so many memberships, and the peak memory."""
    rui.build_set(mixture_test(100), budget=400, rounds=1, proposal="uniform", progress=False)
    start, test = time.perf_counter(), mixture_test(rows)
    region, theta = rui.build_set(test, budget=budget, progress=False), test.space.sample(thetas)
    region.contains(theta)
    test.contains(theta)
    print(time.perf_counter() - start, peak_gigabytes())


def scaling() -> Iterator[Row]:
    def job(*sizes: int) -> list[float]:
        return printed_by(f"import experiments.speed as s; s.whole_job{sizes}")

    (few, _), (many, memory) = job(100_000, 4000, 10), job(1_000_000, 4000, 10)
    yield "time at ten times the rows", many / few, "≤ 12", f"{many:.0f} s against {few:.0f} s"
    yield "GB at a million rows", memory, "≤ 2", ""
    (few, _), (many, _) = job(2000, 5000, 10), job(2000, 50_000, 10)
    yield "time at ten times the budget", many / few, "≤ 12", f"{many:.0f} s against {few:.0f} s"
    yield "GB at a million θ", job(2000, 2000, 1_000_000)[1], "≤ 2", "amortized and exact"


_TWO_CLUSTERS = """
import numpy as np, sbi_rui as rui
rows = np.random.default_rng(0).standard_normal((150, 3)) + 4 * (np.arange(150) % 3 == 0)[:, None]
str(rui.build_set(rui.split_test(rows, rui.GaussianMixture(2))))
"""


def start_up() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:

        def process(*command: Any, repeats: int = 5) -> float:
            return seconds(
                lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True),
                repeats,
            )

        script, base = (
            Path(sys.executable).with_name("sbi-rui"),
            process(sys.executable, "-c", "import torch"),
        )
        for work, command in {
            "import sbi_rui": (sys.executable, "-c", "import sbi_rui"),
            "the same, with the statistics": (
                sys.executable,
                "-c",
                "from sbi_rui import split_test",
            ),
            "sbi-rui --help": (script, "--help"),
        }.items():
            took = process(*command)
            yield (
                f"{work}, over import torch",
                took / base,
                "≤ 1.5",
                f"{took:.2f} s against {base:.2f} s",
            )
        took = process(script, repeats=2)
        yield "sbi-rui, over import torch", took / base, "≤ 6", f"{took:.1f} s"
        took = process(sys.executable, "-c", _TWO_CLUSTERS, repeats=1)
        yield "two normals in 3 variables, over import torch", took / base, "≤ 15", f"{took:.0f} s"


if __name__ == "__main__":
    of_sets = exact, amortized, mixtures, replicates, sharp, sharp_amortized, scaling, start_up
    of_mixtures = mixture_fits, mixture_sets, sweep
    groups = {
        group.__name__: group
        for group in (
            fits,
            irregular_fits,
            widened_fits,
            questions,
            *of_sets,
            *of_mixtures,
            simulators,
        )
    }
    for name in sys.argv[1:] or groups:
        for work, figure, target, details in groups[name]():
            sign, bound = target.split()
            met = figure >= float(bound) if sign == "≥" else figure <= float(bound)
            verdict = "met" if met else "MISSED"
            print(f"{work:50}{figure:9.4g}  {target:7}{verdict:8}{details}", flush=True)
