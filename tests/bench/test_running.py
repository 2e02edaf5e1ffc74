"""The bench as a researcher uses it."""

import errno
import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sbi_rui as rui
from sbi_rui import bench
from sbi_rui.bench import cache
from sbi_rui.bench.catalogue import problem
from sbi_rui.bench.curves import over_seeds
from sbi_rui.cli.bench import main
from tests.shapes import BOUNDARY, balls, quick

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

QUICK = {"surrogate": "knn", "budget": 300, "rounds": 3, "references": None, "members": 2000}
DISC = balls([0.4, 0.4], 0.2)


@pytest.mark.long
def test_each_round_is_scored_as_a_plain_count_would():
    table = bench.run(DISC, proposal="sobol", seeds=[3, 5], **QUICK)
    assert table[["seed", "tests"]].values.tolist() == [
        [s, n] for s in (3, 5) for n in (100, 200, 300)
    ]
    assert table.share.iloc[0] == pytest.approx(np.pi * 0.04, rel=0.03)
    theta = DISC.space.sample(100_000)
    for row in table.iloc[[1, 5]].itertuples():
        options = {"budget": row.tests, "rounds": row.round, "seed": row.seed}
        score, inside = (
            quick(DISC, proposal="sobol", **options).surrogate_score(theta),
            DISC.contains(theta),
        )
        assert row.recall == pytest.approx((score[inside] <= BOUNDARY).mean(), abs=0.01)
        assert row.precision == pytest.approx(inside[score <= BOUNDARY].mean(), abs=0.04)
        held = score <= np.quantile(score[inside], 0.99)
        assert row.precision_at_99 == pytest.approx(inside[held].mean(), abs=0.05)
    means = over_seeds(table)
    assert means.recall_error.tolist() == pytest.approx(
        table.groupby("round").recall.apply(stats.sem).tolist()
    )
    assert len(bench.plot(table).axes) == 3


class Peeking:
    """It spends tests in all three ways, and keeps a count on itself."""

    rounds = 0

    def propose(self, round):
        assert self.rounds == round.index
        self.rounds += 1
        DISC.score(round.space.sample(7, round.rng))
        round.label(round.space.sample(20, round.rng))
        return round.space.sample(round.remaining - 10, round.rng)


def test_every_test_of_a_proposal_is_counted_and_seeds_share_nothing():
    table = bench.run(DISC, proposal=Peeking(), seeds=2, every_round=False, **QUICK)
    assert table.tests.tolist() == [3 * (90 + 7)] * 2


def test_a_reference_is_drawn_once_and_anew_when_its_problem_changes(tmp_path, monkeypatch):
    drawn, draw = [], cache.reference_for
    monkeypatch.setattr(cache, "reference_for", lambda *given: drawn.append(1) or draw(*given))

    def share(test):
        return cache.kept_reference(problem(test), test, tmp_path, 500).share

    with ThreadPoolExecutor(3) as pool:
        assert len(set(pool.map(share, [DISC] * 3))) == len(drawn) == 1
    assert share(balls([0.4, 0.4], 0.3)) == pytest.approx(np.pi * 0.09, rel=0.03)
    deeper = rui.ScoreTest(lambda t: (s := DISC.score(t)) - (abs(s - 1) < 0.02), DISC.space)
    count = len(drawn)
    share(deeper)
    for path in tmp_path.glob("*.npz"):
        path.write_bytes(path.read_bytes()[:100])
    assert share(DISC) == pytest.approx(np.pi * 0.04, rel=0.03) and len(drawn) == count + 2


def test_the_published_problems_have_their_known_points():
    minima = [[3, 2], [-2.805118, 3.131312], [-3.779310, -3.283186], [3.584428, -1.848126]]
    np.testing.assert_allclose(
        problem("himmelblau").make(None).score(minima), BOUNDARY - 1, atol=1e-6
    )
    edge = [[0, 0.05 * stats.norm.ppf(0.75) - 1], [1, 0.306 * stats.norm.ppf(0.75) - 1]]
    np.testing.assert_allclose(problem("discrimination_2").make(None).score(edge), BOUNDARY)
    edge = [0.1 * 1.5 - 1, 0, 1, 0.1, 0.1, 0.5, 0, 1]
    assert problem("discrimination_8").make(None).score(edge) == pytest.approx(BOUNDARY)


@pytest.mark.parametrize(
    ("given", "says"),
    [
        ({"problem": "himelblau"}, "himmelblau"),
        ({"problem": len}, "or a test"),
        ({"problem": "apples"}, "apples.csv"),
        ({"problem": DISC, "seeds": []}, "seeds must"),
        ({"problem": DISC, "references": __file__}, "Cannot keep references"),
    ],
)
def test_bad_input_is_named(given, says):
    with pytest.raises(rui.InputError, match=says):
        bench.run(**given)


def test_a_seed_counts_once_however_often_it_was_run():
    table = bench.run(DISC, proposal="sobol", seeds=[0, 1, 0], every_round=False, **QUICK)
    assert table.seed.tolist() == [0, 1]
    table["precision"] = [0.5, 0.7]
    (means,) = over_seeds(pd.concat([table, table, table[:1]])).itertuples()
    assert (means.seeds, means.precision, means.precision_error) == pytest.approx((2, 0.6, 0.1))
    longer = table.assign(rounds=6, precision=0.9)
    means = over_seeds(pd.concat([table, longer])).set_index("method").precision
    assert means.to_dict() == pytest.approx({"sobol, rounds=3": 0.6, "sobol, rounds=6": 0.9})


class Spreading:
    def __init__(self, spare):
        self.spare = spare

    def propose(self, round):
        return round.space.sample(round.remaining - self.spare, round.rng)


def test_proposals_that_differ_by_a_whole_number_are_two_methods():
    options = QUICK | {"seeds": 1, "every_round": False, "members": 100}
    tables = [bench.run(DISC, proposal=Spreading(spare), **options) for spare in (0, 10)]
    assert over_seeds(pd.concat(tables)).tests.tolist() == [300, 270]


def test_imports_are_no_part_of_the_seconds(tmp_path, monkeypatch):
    """The clock is a counter, which a round moves by 1, and each of two modules by 100."""
    ticks = [0]
    monkeypatch.setattr(time, "process_time", lambda: ticks[0])
    monkeypatch.setattr(sys, "ticks", ticks, raising=False)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "slow_inner.py").write_text("import sys; sys.ticks[0] += 100")
    (tmp_path / "slow_outer.py").write_text("import sys, slow_inner; sys.ticks[0] += 100")

    class Importing:
        def propose(self, round):
            import slow_outer  # noqa: F401

            ticks[0] += 1
            return round.space.sample(round.remaining, round.rng)

    table = bench.run(DISC, proposal=Importing(), seeds=2, every_round=False, **QUICK)
    assert ticks == [206] and table.seconds.tolist() == [3, 3]


@pytest.mark.filterwarnings("ignore:flock not supported")
@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_references_are_kept_where_files_cannot_be_locked(code, tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(code, "no locks here")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    first = cache.kept_reference(problem(DISC), DISC, tmp_path, 100)
    monkeypatch.setattr(cache, "reference_for", pytest.fail)
    assert cache.kept_reference(problem(DISC), DISC, tmp_path, 100).share == first.share


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("own_problem.py").write_text(
        "import sbi_rui as rui\n"
        "def disc():\n"
        "    return rui.ScoreTest(lambda t: 10 * t.norm(dim=1), rui.Box(x=(-1, 1), y=(-1, 1)))\n"
        "def proposal(spare):\n"
        "    return rui.proposals.Uniform()\n"
    )

    def run(arguments):
        options = "problem=own_problem.disc surrogate=knn budget=400 rounds=2 members=500"
        monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
        monkeypatch.setattr(sys, "argv", ["sbi-rui-bench", *arguments.split(), *options.split()])
        main()

    return run


@pytest.mark.long
def test_a_sweep_on_ones_own_test_gives_a_table_and_curves(command):
    command("-m proposal=uniform,boundary seed=0,1 hydra.sweep.dir=out hydra.job.chdir=true")
    table, means = pd.read_csv("out/table.csv"), pd.read_csv("out/means.csv")
    assert len(table) == 8 and means.seeds.tolist() == [2] * 4
    assert json.loads(Path("out/3/summary.json").read_text())["recall"] > 0.95
    assert Path("out/curves.png").stat().st_size > 10_000
    assert [path.parent for path in Path().rglob("*.npz")] == [Path("results/references")]


@pytest.mark.long
def test_the_arguments_of_ones_own_proposal_name_its_method(command):
    mine = "proposal=custom proposal._target_=own_problem.proposal +proposal.spare=1,2"
    command(f"-m {mine} every_round=false hydra.sweep.dir=out")
    methods = pd.read_csv("out/means.csv").method.tolist()
    assert methods == [f"own_problem.proposal(spare={spare})" for spare in (1, 2)]
