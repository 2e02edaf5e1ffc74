"""GaussianMixture and LatentClass, against scikit-learn, SciPy and plain sums."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from sklearn import mixture
from torch import distributions as D

import sbi_rui as rui
from tests.sharp import plain

KINDS = ["full", "diag", "spherical"]
RNG = np.random.default_rng(0)
WHICH = RNG.random(600) < 0.35
ROWS = np.where(WHICH[:, None], [4, 1003], [0, 1000]) + RNG.normal(size=(600, 2)) @ [
    [1, 0.5],
    [0, 1],
]
PROBS = np.array([np.linspace(0.1, 0.4, 12), np.linspace(0.9, 0.6, 12)])
ANSWERS = 1.0 * (RNG.random((600, 12)) < PROBS[1 * WHICH])


def normals(theta, kind):
    own = theta[2:].reshape(2, -1)
    roots = np.zeros((2, 2, 2))
    roots[(slice(None), *(np.tril_indices(2) if kind == "full" else ([0, 1], [0, 1])))] = own[:, 2:]
    return theta[:2], own[:, :2], roots @ roots.mT


def log_density_of(kind):
    def log_density(theta, x):
        if kind in KINDS:
            parts = [
                stats.multivariate_normal(*own).logpdf(x)
                for own in zip(*normals(theta, kind)[1:], strict=True)
            ]
        else:
            parts = [stats.bernoulli.logpmf(x, own).sum(axis=1) for own in theta[2:].reshape(2, -1)]
        return special.logsumexp(parts, b=theta[:2, None], axis=0) - np.log(theta[:2].sum())

    return log_density


def case(kind):
    """The model, its rows, and nodes with weights that integrate exactly."""
    if kind in KINDS:
        line = np.arange(-9, 13, 0.2)
        grid = np.array(list(itertools.product(line, 1000 + line)))
        return rui.GaussianMixture(2, kind), ROWS, grid, 0.04
    grid = np.array(list(itertools.product((0.0, 1.0), repeat=kind)))
    return rui.LatentClass(2), ANSWERS[:, :kind], grid, 1.0


@pytest.mark.parametrize("kind", KINDS)
def test_the_fit_and_its_density_are_those_of_scikit_learn(kind):
    theirs = mixture.GaussianMixture(
        2, covariance_type=kind, tol=1e-12, reg_covar=0, random_state=0
    )
    theirs.fit(ROWS)
    test = rui.sharp_test(ROWS, rui.GaussianMixture(2, kind))
    weights, means, _ = normals(test.estimate, kind)
    np.testing.assert_allclose(np.sort(weights), np.sort(theirs.weights_), atol=1e-5)
    np.testing.assert_allclose(np.sort(means, axis=0), np.sort(theirs.means_, axis=0), atol=1e-4)
    rows = np.vstack([ROWS, [[300, 0]]])
    ours = test.model.log_density(torch.tensor(test.estimate[None]), torch.tensor(rows))[0]
    np.testing.assert_allclose(ours, theirs.score_samples(rows), rtol=1e-4)


@pytest.mark.parametrize("divergence", ["kl", "l2"])
@pytest.mark.parametrize("kind", [*KINDS, 5, 12])
def test_terms_and_sharp_sums_are_the_plain_ones(kind, divergence):
    (model, rows, grid, cell), log_density = case(kind), log_density_of(kind)
    test, beta = rui.sharp_test(rows, model, divergence=divergence), int(divergence == "l2")
    theta, guard = (
        test.estimate + np.r_[0.05, -0.05, np.full(test.space.dim - 1, 0.02)],
        rui.split_test(rows, model, divergence=divergence),
    )

    def loss(theta):
        logs = log_density(theta, guard.test_rows)
        return (
            cell * np.exp(2 * log_density(theta, grid)).sum() - 2 * np.exp(logs) if beta else -logs
        )

    np.testing.assert_allclose(guard.terms(theta), loss(theta) - loss(guard.pilot), atol=1e-7)
    shift = np.where(theta > 500, 1000, 0)  # the plain differences take their step from the size

    def shifted(theta, x):
        return log_density(theta + shift, x)

    weights = np.full(len(grid), cell)
    g, expected, _, mass = plain.row_terms(shifted, theta - shift, beta, rows, grid, weights)
    sums, units = test.moments(torch.tensor(theta[None]), True), test.moments.axes.diag().numpy()
    g, expected = g * units / mass, expected * np.outer(units, units) / mass**2
    np.testing.assert_allclose(sums.gradient[0, 0], g.mean(axis=0), atol=1e-5)
    np.testing.assert_allclose(sums.observed[0, 0], g.T @ g / len(g), atol=1e-4, rtol=1e-4)
    sds = np.sqrt(np.outer(*[np.diag(expected)] * 2))
    error = abs(sums.expected[0, 0].numpy() - expected) / sds
    assert error.max() < (1e-5 if kind == 5 else 0.25) and np.diag(error).mean() < 0.08


@pytest.mark.long
@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(-6, 6), st.floats(-1e6, 1e6))
def test_a_change_of_units_changes_no_score(log_scale, shift):
    scale, model = np.array([np.exp(log_scale), 1]), rui.GaussianMixture(2, "diag")
    first, second = (rui.split_test(rows, model) for rows in (ROWS, ROWS * scale + shift))
    theta = first.hints[1]
    moved = np.r_[theta[:2], (theta[2:].reshape(2, 2, 2) * scale + [[shift], [0]]).ravel()]
    assert second.score(moved) == pytest.approx(first.score(theta), abs=1e-2)


@pytest.mark.parametrize("slant", [1e3, 1e6, 1e9])
def test_a_needle_of_a_component_keeps_its_density(slant):
    """It passes by the first row, and so close to no other."""
    model = rui.GaussianMixture().bound_to(ROWS)
    theta = torch.tensor([[1, 0, *ROWS[0], 0.5, slant, 0.4, 0, 1000, 1, 0, 1]])
    x, y = (ROWS - ROWS[0]).T
    exact = stats.norm.logpdf(x, 0, 0.5) + stats.norm.logpdf(y, slant * x / 0.5, 0.4)
    np.testing.assert_allclose(model.log_density(theta, torch.tensor(ROWS))[0], exact, rtol=1e-6)


@pytest.mark.parametrize("divergence", ["kl", "l2"])
def test_no_spike_lets_a_bad_fit_in(divergence):
    test = rui.split_test(ROWS, rui.GaussianMixture(2), divergence=divergence)
    assert "keeps the variables' sds at 0.2" in test.details["note"]
    spikes = test.space.cells[0].into_model(test.candidates(test.hints, 2000, RNG))
    spikes = spikes[spikes[:, :2].min(axis=1) < 0.02]
    assert len(spikes) > 500 and not test.contains(spikes).any()


@pytest.mark.long
def test_the_floor_does_not_bind_on_a_narrow_cluster_and_says_so_on_ties():
    rows = np.vstack([RNG.normal(size=(300, 2)), 50 + 0.003 * RNG.normal(size=(100, 2))])
    test = rui.sharp_test(rows, rui.GaussianMixture(2, "spherical"))
    assert test.estimate[[4, 7]].min() == pytest.approx(0.003, rel=0.15) and not test.cautions
    rows[300:] = 50
    assert "rests on its floor" in rui.split_test(rows, rui.GaussianMixture(2)).warnings[0]


def test_a_latent_class_pilot_calls_no_answer_impossible():
    answers = np.column_stack([ANSWERS, np.arange(600) == 7])
    for seed in range(4):
        test = rui.split_test(answers, rui.LatentClass(2), seed=seed)
        assert test.pilot[2:].min() > 1e-3
        assert test.contains(np.r_[0.65, 0.35, np.column_stack([PROBS, [1 / 600] * 2]).ravel()])
        assert not test.contains(np.r_[0.5, 0.5, np.full(26, 0.4)])


@pytest.mark.long_but("model1-split")
@pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")
@pytest.mark.parametrize("method", ["split", "sharp"])
@pytest.mark.parametrize("model", [rui.GaussianMixture(2, "diag"), rui.LatentClass(2)])
def test_the_level_holds(model, method):
    def simulate(n, rng):
        which = 1 * (rng.random(n) < 0.35)
        if model.discrete:
            return rng.random((n, 12)) < PROBS[which]
        return 3 * which[:, None] + rng.normal(size=(n, 2))

    truth = np.r_[0.65, 0.35, PROBS.ravel() if model.discrete else [0, 0, 1, 1, 3, 3, 1, 1]]
    options = {"n": 400, "replicates": 40, "sizes": 0, "progress": False, "method": method}
    found = rui.coverage_study(
        simulate, model, projection=truth, alternatives=np.r_[0.25, 0.75, truth[2:]], **options
    ).replicates
    assert found.covered.mean() >= 0.86 and found.rejected_1.all()  # 2.6 standard errors


def test_the_number_of_components_is_found():
    assert rui.count_components(ANSWERS[:, :6], rui.LatentClass(2)).lower == 2
    assert rui.count_components(ROWS[~WHICH], rui.GaussianMixture(2)).lower == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rui.GaussianMixture(2, "diagonal"), "Did you mean 'diag'"),
        (lambda: rui.GaussianMixture(2, sd=(0, 3)), "lower bound above 0"),
        (lambda: rui.split_test(ROWS * [1, 0], rui.GaussianMixture()), "'2' is constant"),
        (lambda: rui.split_test(ROWS, rui.GaussianMixture(), divergence="density_power"), "'l2'"),
        (lambda: rui.split_test(ROWS, rui.GaussianMixture(), divergence="hellinger"), "no valid"),
        (lambda: rui.split_test(ROWS, rui.LatentClass()), "a whole number or a word"),
        (lambda: rui.split_test(ANSWERS, rui.LatentClass(40)), "number of parameters is 519"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(rui.InputError, match=message):
        make()


@pytest.mark.long
def test_a_set_is_quoted_drawn_and_saved(tmp_path):
    frame = pd.DataFrame(ROWS, columns=["mass", "depth"])
    test = rui.split_test(frame, rui.GaussianMixture(2, "spherical"))
    region = rui.build_set(test, budget=3000, progress=False)
    assert region.audit.recall_lower > 0.98 and region.audit.precision > 0.95
    found = region.quantities(["sorted_weight_2", "sorted_mean_2_depth", "overall_mean_mass"])
    assert ((found.lower < [0.35, 1003, 1.4]) & (found.upper > [0.35, 1003, 1.4])).all()
    assert (found.upper - found.lower < [0.4, 2, 1.6]).all()
    members = region.sample(600)
    assert test.contains(members).all() and 0.4 < (members[:, 2] > 2).mean() < 0.6
    ends = region.intervals()
    assert (ends.lower <= members.min(axis=0)).all() and (ends.upper >= members.max(axis=0)).all()
    assert ends.upper["mean_1_depth"] == pytest.approx(found.upper.iloc[1], abs=2e-3)
    assert region.plot_fit().axes[0].get_xlabel() == "mass"
    region.save(tmp_path / "a.rui")
    loaded = rui.load(tmp_path / "a.rui")
    assert loaded.test.details == test.details
    np.testing.assert_allclose(loaded.surrogate_score(members), region.surrogate_score(members))


def users_mixture(components, second=(-5, 5)):
    """Its weights are logits, and it is wrapped, so that nothing can be recognised unaided."""

    def make(theta):
        logits, means = (torch.stack([theta[f"{n}_{k}"] for k in "ab"], 1) for n in ("w", "m"))
        parts = D.Independent(D.Normal(means[..., None].expand(-1, -1, 2), 1.0), 1)
        return D.TransformedDistribution(
            D.MixtureSameFamily(D.Categorical(logits=logits), parts), []
        )

    space = rui.Box(w_a=(-2, 2), w_b=(-2, 2), m_a=(-5, 5), m_b=second)
    return rui.TorchModel(make, space, components=components)


def test_a_users_mixture_declares_its_components():
    model = users_mixture([["w_a", "m_a"], ["w_b", "m_b"]])
    test, theta = rui.split_test(ROWS - [0, 1000], model), np.array([[0.5, 0, 0, 3.5]])
    assert test.relabelled(theta).tolist() == [[0, 0.5, 3.5, 0]]
    np.testing.assert_allclose(test.fingerprint(test.relabelled(theta)), test.fingerprint(theta))
    for arguments, message in [
        (([["m_a"], ["m_b"]],), "changes the distribution"),
        (([["w_a", "m_a"], ["w_b", "m_b"]], (0, 5)), "same bounds"),
        (([["w_a", "m_a"], ["w_b"]],), "equally long"),
        (([["w_a", "m_a"], ["w_b", "m_c"]],), "Unknown parameter 'm_c'"),
    ]:
        with pytest.raises(rui.InputError, match=message):
            users_mixture(*arguments)
