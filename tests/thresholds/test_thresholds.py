"""Each rule against a plain implementation, and its level and power."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import sbi_rui as rui
from sbi_rui.thresholds import THRESHOLDS, Terms

FINITE = [name for name in THRESHOLDS if name not in ("studentized", "split_lrt")]


def judge(rule, values, lower, upper):
    """The verdict on each row of `values`, read in the given order."""
    rows = torch.tensor(np.atleast_2d(values), dtype=torch.float64)
    n, zero = rows.shape[1], torch.zeros_like(rows[:, :1])
    even = torch.full((n,), 1 / n, dtype=torch.float64)
    return rule.judge(Terms(zero, rows, even, n, 1.0, zero + lower, zero + upper, torch.arange(n)))


def bentkus(total, n, variance, span):
    tops = np.arange(n + 1)
    sums = tops * span - (n - tops) * variance / span
    chances = stats.binom.pmf(tops, n, variance / (variance + span**2))

    def bound(log_gap):
        gap = np.exp(log_gap)
        return np.log(chances @ np.maximum(sums - total + gap, 0) ** 2) - 2 * log_gap

    grid = np.linspace(-6, 12, 200)
    best = grid[np.argmin([bound(point) for point in grid])]
    return np.exp(optimize.minimize_scalar(bound, bounds=(best - 0.1, best + 0.1)).fun)


def empirical_bentkus(terms, span):
    pairs = len(terms) // 2
    paired = np.mean([(terms[2 * i] - terms[2 * i + 1]) ** 2 / 2 for i in range(pairs)])

    def excess(log_alpha):
        gamma = np.exp(log_alpha) / 3
        g = span * stats.norm.isf(2 * gamma / np.e**2) / (2 * np.sqrt(2 * pairs))
        sd = g + np.sqrt(paired + g**2)
        return np.log(bentkus(terms.sum(), len(terms), sd**2, span) / (2 * gamma))

    return 1.0 if excess(0) > 0 else np.exp(optimize.brentq(excess, -200, 0, xtol=1e-9))


def martingale(name, terms, lower, span):
    null, total, squares, mean, log_e = -lower / span, 0.0, 0.25, 0.0, 0.0
    for seen, term in enumerate(terms):
        u = (term - lower) / span
        bet = np.sqrt(2 * np.log(20) / (len(terms) * squares / (seen + 1)))
        if name == "betting":
            log_e += np.log(1 + min(bet / span, 0.75 / -lower) * term)
        else:
            bet = min(bet, 0.5)
            log_e += bet * (u - null) - (u - mean) ** 2 * (-np.log(1 - bet) - bet)
        total += u
        mean = total / (seen + 2)
        squares += (u - mean) ** 2
    return min(1, np.exp(-log_e))


def plain_p(name, terms, lower, upper, variance):
    n, mean, span = len(terms), terms.mean(), upper - lower
    variance = variance or span**2 / 4
    return {
        "studentized": lambda: stats.norm.sf(n**0.5 * mean / np.sqrt(terms.var() + 1e-4)),
        "split_lrt": lambda: np.exp(-n * mean),
        "hoeffding": lambda: np.exp(-2 * n * mean**2 / span**2),
        "chebyshev": lambda: variance / (variance + n * mean**2),
        "bernstein": lambda: np.exp(-n * mean**2 / (2 * variance + 2 * span * mean / 3)),
        "bentkus": lambda: bentkus(n * mean, n, variance, span),
        "empirical_bentkus": lambda: empirical_bentkus(terms, span),
        "empirical_bernstein": lambda: martingale(name, terms, lower, span),
        "betting": lambda: martingale(name, terms, lower, span),
    }[name]()


@pytest.mark.parametrize(("n", "shift"), [(7, 0.9), (41, 0.05), (41, 0.8), (400, 0.2), (400, 0.6)])
@pytest.mark.parametrize(
    ("name", "variance"),
    [(name, None) for name in THRESHOLDS]
    + [(name, 0.2) for name in ("chebyshev", "bernstein", "bentkus")],
)
def test_p_value_matches_a_plain_implementation(name, variance, n, shift):
    noise = np.random.default_rng(n).uniform(-0.5, 0.5, n)
    terms = noise - noise.mean() + shift
    rule = THRESHOLDS[name](**({"variance": variance} if variance else {}))
    found = np.exp(min(judge(rule, terms, -0.7, 1.6).log_p[0], 0))
    assert found == pytest.approx(plain_p(name, terms, -0.7, 1.6, variance), rel=1e-6, abs=0)


@pytest.mark.parametrize("n", [20, 400])
@pytest.mark.parametrize("chance", [0.5, 0.02, 0.98])
@pytest.mark.parametrize("name", FINITE)
def test_level_on_two_point_terms(name, chance, n):
    terms = (np.random.default_rng(1).random((1000, n)) < chance) - chance
    known = name in ("chebyshev", "bernstein", "bentkus")
    rule = THRESHOLDS[name](**({"variance": chance * (1 - chance)} if known else {}))
    log_p = judge(rule, terms, -chance, 1 - chance).log_p
    for alpha in (0.05, 0.3):
        assert np.mean(log_p < np.log(alpha)) <= alpha


def tied_with(chance, pilot):
    """The other Bernoulli that is as far from Bern(chance) as the pilot is, so that E T = 0."""
    truth = [1 - chance, chance]

    def excess(prob):
        return stats.entropy(truth, [1 - prob, prob]) - stats.entropy(truth, [1 - pilot, pilot])

    return optimize.brentq(excess, chance, 1 - 1e-12)


@pytest.mark.parametrize("layout", ["sorted", "table"])
@pytest.mark.parametrize(("n", "chance"), [(20, 0.5), (400, 0.5), (20, 0.03), (400, 0.03)])
@pytest.mark.parametrize("name", FINITE)
def test_level_when_rows_arrive_sorted_or_tallied(name, n, chance, layout):
    pilot, runs, rejected = chance / 2, 100, 0
    theta = tied_with(chance, pilot)
    for seed, ones in enumerate(stats.binom.ppf((np.arange(runs) + 0.5) / runs, n, chance)):
        counts = [n - int(ones), int(ones)]
        rows, counts = ([0, 1], counts) if layout == "table" else (np.repeat([0, 1], counts), None)
        test = rui.SplitTest(rui.Bernoulli(), rows, pilot, threshold=name, counts=counts, seed=seed)
        rejected += not test.contains(theta, alpha=0.1)
    assert rejected <= 0.1 * runs


@pytest.mark.parametrize("name", ["betting", "empirical_bernstein", "empirical_bentkus"])
def test_ordered_rules_read_a_shuffle_of_the_rows_as_given(name):
    """A fixed shuffle of independent rows is independent; a fixed shuffle of a tally is not."""
    rng = np.random.default_rng(0)
    rows = np.repeat([0, 1], [120, 280])
    orders = [rows, rng.permutation(rows), rng.permutation(rows)]
    scores = [rui.SplitTest(rui.Bernoulli(), x, 0.7, threshold=name).score(0.3) for x in orders]
    assert len(set(np.round(scores, 9))) == 3
    assert np.ptp(scores) < 1.5


@pytest.mark.parametrize("name", THRESHOLDS)
def test_power_and_the_pilot_as_a_member(name):
    test = rui.SplitTest(rui.Bernoulli(), [0, 1], 0.8, counts=[80, 320], threshold=name)
    assert test.p_value(0.2) < 0.01
    assert test.p_value(0.8) == (0.5 if name == "studentized" else 1)


@pytest.mark.parametrize("name", THRESHOLDS)
def test_scores_are_finite_and_increasing_where_p_is_capped_or_underflows(name):
    shifts = np.linspace(-0.9, 0.9, 1801 if name == "bentkus" else 61)
    terms = shifts[:, None] + np.tile([-0.1, 0.1], 2000)
    verdict = judge(THRESHOLDS[name](), terms, -1, 1)
    assert np.isfinite(verdict.score).all()
    assert (np.diff(verdict.score) > 0).all()
    plain = (verdict.log_p < -1e-3) & (verdict.log_p > -600)
    np.testing.assert_allclose(stats.norm.logsf(verdict.score[plain]), verdict.log_p[plain], 1e-8)


def test_bentkus_lies_between_the_exact_tail_and_hoeffding_for_a_huge_sample():
    n = 400_000_000
    ones = n // 2 + 30_000
    p = {
        name: rui.SplitTest(rui.Bernoulli(), [0, 1], 0.75, counts=[n - ones, ones], threshold=name)
        for name in ("bentkus", "hoeffding")
    }
    assert stats.binom.sf(ones - 1, n, 0.5) < p["bentkus"].p_value(0.25)
    assert p["bentkus"].p_value(0.25) < p["hoeffding"].p_value(0.25)


def test_jitter_rejects_the_pilot_at_the_level_and_is_shared_by_all_theta():
    rule, rows = rui.Studentized(jitter=True), np.arange(200) % 5
    tests = [rui.SplitTest(rui.Poisson(), rows, 2, threshold=rule, seed=s) for s in range(200)]
    assert stats.kstest([test.p_value(2) for test in tests], "uniform").pvalue > 0.01
    first, _, again = tests[0].score([[2.2], [3], [2.2]])
    assert [again, tests[0].score(2.2)] == pytest.approx([first, first])


@pytest.mark.parametrize("name", THRESHOLDS)
def test_zero_densities_under_kl(name):
    def p_value(rows, pilot, theta):
        return rui.SplitTest(rui.Bernoulli(), rows, pilot, threshold=name).p_value(theta)

    assert p_value([0, 0, 1], 0.5, 0) == 0
    assert p_value([0, 0, 1], 0, 0.5) == 1
    assert p_value([0, 0, 1], 0, 1) == 0  # a row that rejects outweighs one that accepts
    assert p_value([0, 0, 1], 0, 0) >= 0.5
    assert p_value([0, 0, 0], 0.5, 0) > 0.5
    crossed = rui.split_test([0] * 9 + [1], rui.Bernoulli(), threshold=name, crossfit=True)
    assert sorted(part.pilot[0] for part in crossed.parts) == [0, pytest.approx(0.2)]
    assert crossed.p_value(1) == 0  # the fold that rejects outright decides
    assert crossed.p_value(0) > 0.5  # the row that θ cannot explain, its pilot cannot either
    assert crossed.p_value(0.1) == 1


def test_a_term_outside_given_bounds_is_an_error():
    test = rui.SplitTest(rui.Poisson(), [1, 9], 3, threshold=rui.Hoeffding(bounds=(-1, 1)))
    assert test.p_value(3.1) == 1
    with pytest.raises(rui.InputError, match=r"rate=1\).*outside its bounds"):
        test.p_value(1)


@pytest.mark.parametrize(
    ("divergence", "span"),
    [
        ("l2", 2 * (stats.poisson.pmf(6, 6.5) + stats.poisson.pmf(2, 2.5))),
        ("hellinger", 2),
        ("total_variation", 1),
        (rui.MMD(1.0), 2),
        (rui.KL(support=(0, 20)), 20 * np.log(6.5 / 2.5)),
        (rui.Wasserstein(support=(0, 20)), 20),
    ],
)
def test_the_range_comes_from_the_divergence_and_not_from_the_rows(divergence, span):
    rows = np.arange(60) % 5
    test = rui.SplitTest(rui.Poisson(), rows, 2.5, divergence=divergence, threshold="hoeffding")
    expected = np.exp(-2 * 60 * test.terms(6.5).mean() ** 2 / span**2)
    assert test.p_value(6.5) == pytest.approx(expected, rel=1e-8, abs=0)
