"""Every family in `torch.distributions` works as a `TorchModel`, or is refused by name."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D

import sbi_rui as rui


def three(a):
    return torch.stack([a, a * 0 + 1, a * 0 + 2], dim=-1)


def pair(a):
    return torch.stack([a, 2 * a], dim=-1)


def moved(base, *transforms):
    return D.TransformedDistribution(base, list(transforms))


def mixed(components):
    return D.MixtureSameFamily(
        D.Categorical(torch.ones(components.batch_shape).double()), components
    )


EYE = torch.eye(2, dtype=torch.float64)
LAWS = {  # of a parameter that is 1.5 in truth
    "Bernoulli": lambda a: D.Bernoulli(a / 4),
    "Beta": lambda a: D.Beta(a, 2.0),
    "Binomial": lambda a: D.Binomial(9, a / 4),
    "Categorical": lambda a: D.Categorical(three(a)),
    "Cauchy": lambda a: D.Cauchy(a, 1.0),
    "Chi2": D.Chi2,
    "ContinuousBernoulli": lambda a: D.ContinuousBernoulli(a / 4),
    "Dirichlet": lambda a: D.Dirichlet(three(a)),
    "Exponential": D.Exponential,
    "FisherSnedecor": lambda a: D.FisherSnedecor(2 * a, 9.0),
    "Gamma": lambda a: D.Gamma(a, 1.0),
    "GeneralizedPareto": lambda a: D.GeneralizedPareto(0 * a, a, 0.2 + 0 * a),
    "Geometric": lambda a: D.Geometric(a / 4),
    "Gumbel": lambda a: D.Gumbel(a, 1.0),
    "HalfCauchy": D.HalfCauchy,
    "HalfNormal": D.HalfNormal,
    "Independent": lambda a: D.Independent(D.Poisson(pair(a)), 1),
    "InverseGamma": lambda a: D.InverseGamma(a, 1.0),
    "Kumaraswamy": lambda a: D.Kumaraswamy(a, 2.0),
    "LKJCholesky": lambda a: D.LKJCholesky(2, a),
    "Laplace": lambda a: D.Laplace(a, 1.0),
    "LogNormal": lambda a: D.LogNormal(a, 1.0),
    "LogisticNormal": lambda a: D.LogisticNormal(pair(a) / 3, 1.0),
    "LowRankMultivariateNormal": lambda a: D.LowRankMultivariateNormal(
        pair(a), EYE[:, :1], EYE.diag()
    ),
    "MixtureSameFamily": lambda a: mixed(D.Normal(pair(a), 1.0)),
    "Multinomial": lambda a: D.Multinomial(5, three(a)),
    "MultivariateNormal": lambda a: D.MultivariateNormal(pair(a), EYE),
    "NegativeBinomial": lambda a: D.NegativeBinomial(a, 0.6),
    "Normal": lambda a: D.Normal(a, 1.0),
    "OneHotCategorical": lambda a: D.OneHotCategorical(three(a)),
    "OneHotCategoricalStraightThrough": lambda a: D.OneHotCategoricalStraightThrough(three(a)),
    "Pareto": lambda a: D.Pareto(1.0, 2 * a),
    "Poisson": D.Poisson,
    "RelaxedBernoulli": lambda a: D.RelaxedBernoulli(EYE[0, 0] * 2, a / 4),
    "RelaxedOneHotCategorical": lambda a: D.RelaxedOneHotCategorical(EYE[0, 0] * 2, three(a)),
    "StudentT": lambda a: D.StudentT(4.0, a),
    "TransformedDistribution": lambda a: moved(D.Exponential(a), D.AffineTransform(2.0, -3.0)),
    "Uniform": lambda a: D.Uniform(0.0, a),
    "VonMises": lambda a: D.VonMises(a, 2.0),
    "Weibull": lambda a: D.Weibull(a, 2.0),
    "Wishart": lambda a: D.Wishart(a * 0 + 4, a[:, None, None] * EYE),
    "shifted counts": lambda a: moved(D.Poisson(a), D.AffineTransform(1.0, 1.0)),
    "logit of a Beta": lambda a: moved(D.Beta(a, 2.0), D.SigmoidTransform().inv),
    "sigmoid of a Normal": lambda a: moved(D.Normal(a, 1.0), D.SigmoidTransform()),
    "exp of a Gamma": lambda a: moved(
        D.Gamma(a, 3.0), D.ExpTransform(), D.AffineTransform(1.0, 2.0)
    ),
    "root of a Gamma": lambda a: moved(D.Gamma(a, 1.0), D.PowerTransform(EYE[0, 0] / 2)),
    "exp of a vector": lambda a: moved(D.MultivariateNormal(pair(a), EYE), D.ExpTransform()),
    "shifted vector": lambda a: D.Independent(
        moved(D.Exponential(pair(a)), D.AffineTransform(1.0, 1.0)), 1
    ),
    "shifted mixture": lambda a: moved(mixed(D.Exponential(pair(a))), D.AffineTransform(1.0, 1.0)),
    "mixed supports": lambda a: mixed(
        moved(D.Exponential(pair(a)), D.AffineTransform(EYE[0], 1.0))
    ),
    "mixed vectors": lambda a: mixed(D.Independent(D.Gamma(pair(pair(a)), 1.0), 1)),
}
LAWS = {name: make for name, make in LAWS.items() if " " in name or hasattr(D, name)}
NOT_SMOOTH, NOT_ON_A_LINE = {"Uniform"}, {"VonMises"}
TRUTH = torch.tensor([1.5], dtype=torch.float64)


def case(name, rows=300):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        x = LAWS[name](TRUTH).sample((rows,))[:, 0].double()
    return x, rui.TorchModel(lambda theta: LAWS[name](theta["a"]), rui.Box(a=(0.5, 3.5)))


def test_the_list_has_every_family():
    kinds = [
        own for own in vars(D).values() if isinstance(own, type) and issubclass(own, D.Distribution)
    ]
    assert {kind.__name__ for kind in kinds} - LAWS.keys() == {"Distribution", "ExponentialFamily"}


@pytest.mark.parametrize("name", LAWS)
def test_the_density_is_torchs_and_the_tests_keep_the_truth_alone(name):
    x, model = case(name)
    if name not in ("mixed supports", "GeneralizedPareto"):  # which torch gets wrong
        ours = model.log_density(TRUTH[None], torch.tensor(model.read(x)))[0]
        np.testing.assert_allclose(ours, LAWS[name](TRUTH).log_prob(x[:, None])[:, 0], atol=1e-6)
    makers = [lambda: rui.split_test(x, model), lambda: rui.sharp_test(x, model)]
    makers += [lambda: rui.sharp_test(x, model, divergence="l2")] * (x.ndim == 1)
    for k, make in enumerate(makers):
        if k and name in NOT_SMOOTH | NOT_ON_A_LINE:
            with pytest.raises(rui.InputError, match=name):
                make()
        else:
            truth, far = make().p_value([[1.5], [3.4]])
            assert truth > 0.001 and far < 0.05


@pytest.mark.parametrize(
    ("make", "theirs"),
    [
        (
            lambda a: moved(D.Exponential(1 + 0 * a), D.AffineTransform(a, 1.0)),
            stats.expon(1.5).pdf,
        ),
        (
            lambda a: moved(D.Beta(2 + 0 * a, 2.0), D.AffineTransform(a, -2.0)),
            stats.beta(2, 2, -0.5, 2).pdf,
        ),
        (
            lambda a: moved(D.Pareto(a, 2.0), D.AffineTransform(-1.0, 1.0)),
            stats.pareto(2, -1, 1.5).pdf,
        ),
        (lambda a: D.GeneralizedPareto(a, 1 + 0 * a, 0.3 + 0 * a), stats.genpareto(0.3, 1.5).pdf),
        (lambda a: D.GeneralizedPareto(a, 1 + 0 * a, 0 * a), stats.genpareto(0, 1.5).pdf),
        (lambda a: D.GeneralizedPareto(0 * a, a, 0 * a - 0.4), stats.genpareto(-0.4, 0, 1.5).pdf),
        (
            lambda a: mixed(D.Uniform(0.0, pair(a))),
            lambda x: (stats.uniform(0, 1.5).pdf(x) + stats.uniform(0, 3).pdf(x)) / 2,
        ),
        (
            lambda a: mixed(D.Pareto(pair(a), 2.0)),
            lambda x: (stats.pareto(2, 0, 1.5).pdf(x) + stats.pareto(2, 0, 3).pdf(x)) / 2,
        ),
    ],
)
def test_a_support_that_moves_is_respected_and_keeps_the_sharp_test_out_if_dense(make, theirs):
    if "GeneralizedPareto" in make.__code__.co_names and not hasattr(D, "GeneralizedPareto"):
        pytest.skip("this torch lacks the family")
    model, x = (
        rui.TorchModel(lambda t: make(t["a"]), rui.Box(a=(0.5, 3.5))),
        np.arange(-2.05, 5, 0.1),
    )
    np.testing.assert_allclose(model.density(TRUTH[None], torch.tensor(x))[0], theirs(x), atol=1e-9)
    assert model.masses(TRUTH[None])[1].sum() == pytest.approx(1, abs=1e-5)
    if 0 < theirs(3.75 - 1e-6) < 1e-6:  # it fades at that end, and so is regular
        assert rui.sharp_test(x[theirs(x) > 0], model).p_value(0.6) == 0
        return
    with pytest.raises(rui.InputError, match="moves with θ"):
        rui.sharp_test(x[theirs(x) > 0], model)


@pytest.mark.parametrize(
    "make",
    [
        lambda a: D.MixtureSameFamily(D.Categorical(three(a)), D.Normal(three(a), 1.0)),
        lambda a: mixed(D.Beta(pair(a), 1.0)),
        lambda a: moved(D.Gamma(a, 1.0), D.AffineTransform(0.0, 2.0)),
        lambda a: D.Independent(D.Gamma(a[:, None], 1.0), 1),
    ],
)
def test_a_parameter_that_is_invalid_at_any_depth_has_no_density(make):
    model = rui.TorchModel(lambda theta: make(theta["a"]), rui.Box(a=(-1, 1)))
    x = torch.tensor(model.read([0.2, 0.6]))
    logs = model.log_density(torch.tensor([[-0.1], [0.5]], dtype=torch.float64), x)
    assert logs[0].isnan().all() and logs[1].isfinite().all()


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda a: moved(D.Normal(a, 1.0), D.AbsTransform()), "AbsTransform"),
        (lambda a: moved(D.Poisson(a), D.AffineTransform(0.0, 2.0)), "Poisson"),
        (lambda a: moved(D.Poisson(a), D.AffineTransform(a, 1.0)), "Poisson"),
    ],
)
def test_a_transform_without_a_density_is_refused_by_name(make, name):
    with pytest.raises(rui.InputError, match=name):
        rui.TorchModel(lambda theta: make(theta["a"]), rui.Box(a=(0.5, 3.5)))
