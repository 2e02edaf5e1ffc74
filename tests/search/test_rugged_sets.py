"""The ends of quantities that jump where two components swap ranks, and of other rugged sets."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import sbi_rui as rui
from experiments.ends_problems import Case, make
from sbi_rui.models import Sample
from sbi_rui.models.quantities.named import named
from sbi_rui.models.regression.count_integrals import negative_binomial_moments
from sbi_rui.search.endpoints.context import Context
from sbi_rui.search.endpoints.endpoint import Endpoint
from sbi_rui.search.endpoints.options import Options
from sbi_rui.search.endpoints.projection import Quantity, _pairs, _read
from sbi_rui.search.endpoints.replicate import Replicate
from sbi_rui.search.endpoints.search import Search
from sbi_rui.search.optimize.objective import Objective, Result, SearchProblem, Start, Status
from sbi_rui.search.optimize.sqp import solve
from sbi_rui.search.optimize.windows import Windows
from sbi_rui.search.symmetry import Sorting
from sbi_rui.sharp.making import sharpened
from sbi_rui.sharp.tests import SharpTest
from tests.shapes import quick

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")


def under_one_split(case, seed):
    """A split test makes a weak guard, whose sets have the far parts that try a search."""
    return SharpTest(make(case, seed)[0])


def projections(test, asked=None):
    return rui.confint(test, asked, basis="projection", progress=False)


# Three weights, and then each component's three means and three sds. In both, a light component
# has only just the lowest first mean, and lies far out in another variable.
FAR_BELOW = [0.13, 0.799, 0.071, 0.13, -4.3, 2.149, 0.44, 1.663, 0.8]
FAR_BELOW += [0.131, 0.244, 0.134, 2.162, 1.309, 1.041, 999, -0.796, 0.668, 0.24, 1.225, 0.935]
FAR_ABOVE = [0.135, 0.793, 0.072, 0.152, -2.782, 4.05, 0.446, 0.631, 2.189]
FAR_ABOVE += [0.153, 0.27, 0.134, 2.17, 1.291, 1.037, 999, -0.805, 0.675, 0.24, 1.226, 0.939]


@pytest.fixture(scope="module")
def miscoded():
    return quick(make(Case("Gaussian mixture", "kl", "miscoded"), 0)[0])


@pytest.mark.parametrize("seed", range(4))
def test_a_solve_comes_to_rest_just_before_a_swap(seed):
    """θ is two keys and two values. Lowering the first value raises its key past the other."""
    rng = np.random.default_rng(seed)
    root = 0.2 * np.eye(4) + 0.02 * rng.normal(size=(4, 4))
    root[0, 2], centre = -0.3, np.array([-0.05, 0.05, 0, 0.5])

    def slack(theta, _=None):
        return 1 - np.square((theta - centre) @ np.linalg.inv(root).T).sum(axis=-1, keepdims=True)

    objective = Objective(
        lambda theta: np.where(theta[:, 0] < theta[:, 1], theta[:, 2], theta[:, 3]),
        sorting=Sorting(lambda theta: (theta[:, :2], theta[:, 2:]), rank=0),
    )
    windows = Windows(rui.Box(**dict.fromkeys("abcd", (-1, 1))))
    bulk = centre + 0.4 * rng.normal(size=(200, 4)) @ root.T
    problem = SearchProblem([objective], slack, windows, lambda _: bulk)
    (result,) = solve(problem, [Start(centre, 0, 0, 1e-6)], 40)
    walls = [{"type": "ineq", "fun": own} for own in (slack, lambda theta: theta[1] - theta[0])]
    best = optimize.minimize(lambda theta: theta[2], centre, constraints=walls, tol=1e-10)
    assert best.x[0] == pytest.approx(best.x[1])
    assert result.status == Status.CONVERGED and result.value == pytest.approx(best.fun, abs=1e-3)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from(["weight", "mean", "sd"]))
def test_a_sorted_quantity_is_its_smooth_piece_where_no_gap_is_negative(seed, rank, what):
    rng, model = np.random.default_rng(seed), rui.NormalMixture(3)
    space = rui.Box(**{f"{role}_{k}": (0, 1) for role in ("weight", "mean", "sd") for k in "123"})
    quantity, theta = named(f"sorted_{what}_{rank}", model, space), rng.random((60, 9))
    blocks = dict(zip(("weight", "mean", "sd"), np.hsplit(theta, 3), strict=True))
    holder = blocks["mean"].argsort(axis=1)[:, rank - 1]
    assert quantity.values(theta) == pytest.approx(blocks[what][np.arange(60), holder])
    smooth, gaps = quantity.sorting.under(quantity.sorting.orders(theta[:1]), theta)
    assert smooth == pytest.approx(blocks[what][:, holder[0]])
    assert (gaps[0] > 0).all() and (holder[(gaps > 0).all(axis=1)] == holder[0]).all()


@pytest.mark.long
@pytest.mark.parametrize(("member", "variable"), [(FAR_BELOW, 2), (FAR_ABOVE, 3)])
def test_an_interval_reaches_the_members_at_a_swap(miscoded, member, variable):
    assert miscoded.test.contains(np.array([member])).all()
    found = miscoded.project(f"sorted_mean_1_{variable}")
    assert found.lower <= member[2 + variable]
    assert found.upper >= member[2 + variable]


@pytest.mark.long
def test_a_solve_that_stalls_at_a_jump_it_was_not_told_of_settles_nothing(miscoded):
    def second_mean_of_the_first(theta):
        means = theta[:, 3:].reshape(-1, 3, 6)
        return means[torch.arange(len(theta)), means[:, :, 0].argmin(dim=1), 1]

    found = miscoded.project(second_mean_of_the_first)
    assert found.lower <= FAR_BELOW[4] or "lower" in found.unsettled
    told = [miscoded.project(name) for name in ("sorted_mean_2_1", "sorted_weight_1")]
    assert any("settled" in interval.status for interval in told)


@pytest.mark.long
def test_candidates_hold_a_light_component_that_has_widened_and_moved_either_way(miscoded):
    test = rui.focus(SharpTest(miscoded.test), "sorted_mean_3_3")
    hidden = test.model.candidates(test.sample, test.fits[:1], 6000, np.random.default_rng(0))
    hidden = test.space.cells[0].into_model(hidden)
    far = hidden[abs(test.quantity.values(hidden)) > 10]
    reached = test.quantity.values(far[test.contains(far)])
    assert reached.min() < -10 and reached.max() > 10


@pytest.mark.long
def test_a_split_set_that_holds_absurd_rates_says_so():
    region = quick(make(Case("Poisson regression", "kl", "miscoded"), 1)[0])
    with pytest.warns(rui.ReliabilityWarning, match="absurd rate"):
        assert region.project("coef_1").upper > 1


def test_the_sharp_test_rejects_absurd_rates_that_its_guard_cannot():
    guard = make(Case("Poisson regression", "kl", "miscoded"), 3)[0]
    theta, rows = np.array([[-0.65, 1.48, 1.955], [0.5, 0.025, 0]]), guard.all_rows
    assert guard.p_value(theta)[0] > 0.005 and not sharpened(guard, "sharp").contains(theta).any()
    markov = 1e3 * (rows.counts @ rows.rows[:, -1] + 1) / np.exp(0.5 + 0.025 * 999)
    found = guard.model.log_p_at_overflow(torch.tensor(np.vstack([theta[1], guard.fits[0]])), rows)
    assert found.exp().tolist() == pytest.approx([markov, 1])
    assert rui.confint(guard, "coef_1", progress=False).upper["coef_1"] < 0.01


@pytest.mark.long
def test_an_island_at_the_far_tip_of_the_guards_set_is_reached_but_not_vouched_for():
    sharp = under_one_split(Case("Negative Binomial", "kl", "miscoded"), 4)
    assert rui.focus(sharp, "mean").contains(np.array([[1e7, 0.06]])).all()
    with pytest.warns(rui.ReliabilityWarning, match="the upper end of mean"):
        assert projections(sharp, "mean").upper["mean"] >= 1e7


@pytest.mark.long
@pytest.mark.parametrize("asked", [None, ["coef_2", "sd"]])
def test_a_focused_interval_reaches_over_the_part_of_its_set_beyond_the_window(asked):
    """The first member lies at a jump of the score. The way to the second meets the window's edge
    while it still lags behind another corner."""
    sharp = under_one_split(Case("linear regression", "kl", "miscoded"), 4)
    members = {"sd": [0.53, 1.774, -0.38, 1.808], "coef_2": [0.2535, -0.225, -0.094, 1.378]}
    upper = projections(sharp, asked).upper
    for name, member in members.items():
        theta = np.array([member])
        assert rui.focus(sharp, name).contains(theta).all() and not sharp.space.holds(theta).any()
        assert upper[name] >= member[sharp.space.names.index(name)]


@pytest.mark.long
def test_an_end_that_one_solve_found_beyond_the_window_is_searched_again():
    """Solves agree at the window's edge, a rate of 2,008, and stall beyond it."""
    sharp = under_one_split(Case("two Poissons", "kl", "miscoded"), 7)
    member = np.array([[0.899, 0.101, 4.018, 7500]])
    assert rui.focus(sharp, "quantile(0.9)").contains(member).all()
    reached = stats.poisson.ppf((0.9 - member[0, 0]) / member[0, 1], member[0, 3])
    assert projections(sharp, "quantile(0.9)").upper.iloc[0] >= reached


@pytest.mark.parametrize(("second", "unsettled"), [(-6.45, ()), (-4.0, ("upper",))])
def test_a_whole_number_is_unsettled_if_a_second_search_fell_far_short(second, unsettled):
    test = rui.split_test(np.arange(40) % 9, rui.NegativeBinomial())
    known = np.array([[3.5, 2], [6.5, 2]])
    search = Search(Context(test, np.inf, known, Options(1000), 0), np.random.default_rng(0))
    mean, ends = Quantity(lambda theta: theta[:, 0].clip(3.5, 6.5), whole=True), []
    for objective, values in zip(mean.objectives, ([3.5, 3.5], [-6.5, second]), strict=True):
        endpoint = Endpoint(search, objective)
        results = [Result(np.r_[abs(v), 2], v, Status.CONVERGED, None) for v in values]
        endpoint.replicates = [Replicate(0, k, None, own) for k, own in enumerate(results)]
        ends.append(endpoint.end())
    found = _read(search, known, mean, *_pairs(ends), [])
    assert found.pieces == [(4, 7)] and found.unsettled == unsettled


@pytest.mark.parametrize(
    ("is_large", "reached", "hits", "status"),
    [
        (True, [3, 3, 4, 4], 1, "unsettled"),
        (True, [3, 3, 3, 3], 3, "unsettled"),
        (True, [3, 3, 3, 3], 4, "settled"),
        (True, [3, 3, 3, 4], 9, "settled"),
        (False, [3, 3, 4, 4], 1, "settled"),
    ],
)
def test_in_a_large_set_an_end_needs_half_of_its_starts(is_large, reached, hits, status):
    test = rui.split_test(np.arange(40) % 9, rui.NegativeBinomial())
    known, options = np.array([[3.0, 2], [6, 2]]), Options(1000, has_many_corners=is_large)
    search = Search(Context(test, np.inf, known, options, 0), np.random.default_rng(0))
    endpoint = Endpoint(search, Quantity(lambda theta: theta[:, 0].clip(3)).objectives[0])
    for k, value in enumerate(reached):
        best = Result(np.r_[value, 2], value, Status.CONVERGED, None)
        endpoint.replicates.append(Replicate(0, k, None, best, [value] * hits + [5] * 4))
    assert endpoint.end().status == status


@pytest.mark.long
def test_an_end_that_needs_a_narrow_component_on_one_row_is_reached_or_flagged():
    test = make(Case("torch mixture", "kl", "clean"), 52)[0]
    member = [0.021, 0.361, 0.618, -4.35, 1.967, -1.036, 1.099, 1.169, -0.795, -1.254, -0.188]
    assert test.contains([*member, 0.804, 0.3, 0.778, 1.306])
    region = quick(test)
    assert region.project("x_1").lower < -4.35 or "lower" in region.project("x_1").unsettled
    assert region.project("sd_1").status == ("at_limit", "settled")


@pytest.mark.long
@pytest.mark.parametrize("seed", range(2))
def test_a_far_island_is_found_though_no_member_leads_to_it_unchanged(seed):
    test = make(Case("two Poissons", "l2", "contaminated"), 7)[0]
    assert test.contains(np.array([[0.259, 0.741, 1e9, 1.693]])).all()
    assert quick(test, seed=seed).project("rate_1").upper == np.inf


@pytest.mark.long
def test_an_end_that_needs_a_thin_slanted_component_is_reached():
    test = make(Case("full Gaussian mixture", "kl", "clean"), 51)[0]
    member = [0.079, 0.921, -2.128, -0.476, 0.808, -2.55, 0.29, -0.517, -0.024, 2.071, 0.125, 1.309]
    assert test.contains(member)
    found = quick(test).project("chol_1_2_1")
    assert found.lower < -2.55


@pytest.mark.long
def test_a_torch_mixture_is_searched_at_each_grouping_of_its_clusters():
    """One component serves the miscoded rows, so two must serve three clusters."""
    test = make(Case("torch mixture", "kl", "miscoded"), 52)[0]
    member = [0.229, 0.038, 0.733, -3.1, 6, 0.24, 0.06, 0.4, -0.26, -0.08, -0.55, 0.61]
    assert test.contains([*member, 0.84, 4, 1.575])
    assert quick(test).project("x_1").lower < -3.1
    found = rui.sharp_test(test.test_rows, test.model).guard.minima
    lowest = np.array([own.theta[3:6].min() for own in found])
    assert abs(lowest + 1.22).min() < 0.05 and abs(lowest + 2.22).min() < 0.05


def test_thin_candidates_can_be_made_under_a_floor_far_below_the_spread():
    rows = np.random.default_rng(0).standard_normal((200, 2))
    model = rui.GaussianMixture(2, sd=(1e-10, 5)).bound_to(rows)
    found = model.places(Sample.tally(rows), 400, np.random.default_rng(0))
    assert np.isfinite(found).all() and found[:, [2, 4]].min() > 0.99e-10


def test_candidates_hold_thin_components_that_slant_either_way():
    test = make(Case("full Gaussian mixture", "kl", "clean"), 51)[0]
    _, _, across, slant, rest = test.model.places(test.sample, 400, np.random.default_rng(0)).T
    correlation = slant / np.hypot(slant, rest)
    assert across.min() > 0 and (correlation > 0.95).sum() > 20 < (correlation < -0.95).sum()


@pytest.mark.long
@pytest.mark.parametrize("rank", [2, 3])
def test_a_focused_interval_holds_the_mixture_whose_components_are_all_one(rank):
    sharp, name = (
        under_one_split(Case("three Geometrics", "l2", "clean"), 8),
        f"sorted_weight_{rank}",
    )
    member = np.r_[np.eye(3)[rank - 1], 0.226001, 0.226, 0.225999][None]
    test = rui.focus(sharp, name)
    assert test.contains(member).all() and test.quantity.values(member) == 1
    assert projections(sharp, name).upper[name] == 1


@pytest.mark.long
def test_a_focused_interval_holds_a_second_local_fit():
    """The miscoded rows take one component, and the other two can cover three clusters two ways."""
    sharp = under_one_split(Case("three normals, bounded", "kl", "miscoded"), 8)
    member = np.array([[0.658, 0.28, 0.062, 1.42, -4.11, 8, 2.497, 0.88, 4]])
    assert rui.focus(sharp, "sorted_mean_2").contains(member).all()
    found = projections(sharp, "sorted_mean_2").iloc[0]
    assert found.lower <= 1.42 and found.estimate > 4


def test_on_a_few_hundred_rows_the_exact_test_ranks_the_corners():
    sharp = under_one_split(Case("logistic regression", "kl", "clean"), 4)
    assert rui.focus(sharp, "coef_2").contains(np.array([[0.68, 0.76, 0.055]])).all()
    assert projections(sharp).upper["coef_2"] >= 0.055


@pytest.mark.long
def test_a_vast_size_and_mean_do_not_make_the_sharp_test_abstain():
    guard, _ = make(Case("Negative Binomial regression", "density_power", "miscoded"), 51)
    theta = np.array([[0.47, 0.877, -2.09, size] for size in (1e5, 1e8, 1e9, 1e12)])
    local = sharpened(guard, "sharp").log_adjusted_p(theta)[:, 1]
    assert local == pytest.approx(local[0], rel=1e-3) and local[0] < -5


@pytest.mark.parametrize("log_mean", [9.0, 20, 60])
def test_past_its_table_a_negative_binomials_integrals_are_the_normals(log_mean):
    log_size, power = 25.0, 0.5
    variance = np.exp(log_mean) + np.exp(2 * log_mean - log_size)
    log_mass = -power / 2 * np.log(2 * np.pi * variance) - np.log1p(power) / 2
    found = negative_binomial_moments(*torch.tensor([[[log_mean]], [[log_size]]]).double(), power)
    information = np.exp(2 * log_mean) / variance / (1 + power)
    slack = 0.01 if log_mean < log_size else 0.25 * log_mean
    assert found.mass.log().item() == pytest.approx(log_mass, abs=slack)
    assert (found.second[0, 0] / found.mass).log().item() == pytest.approx(
        np.log(information), abs=slack
    )


@pytest.mark.long
def test_a_corner_near_another_parameters_limit_is_reached():
    guard, _ = make(Case("latent classes", "kl", "miscoded"), 51)
    table = rui.confint(sharpened(guard, "sharp"), "sorted_prob_2_5", basis="projection")
    assert table.upper.item() > 0.798
