"""Each piece of advice is followed, and must then work."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch

import sbi_rui as rui
from sbi_rui.divergences import DIVERGENCES

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

RNG = np.random.default_rng(0)
X = RNG.normal(size=200)
ILL = 1 * (RNG.logistic(size=200) < X)
CLUSTERS = RNG.normal(size=(200, 2)) + 4 * ILL[:, None]
ITEMS = pd.DataFrame(1 * (RNG.random((200, 4)) < 0.2 + 0.6 * ILL[:, None]), columns=list("abcd"))
VECTOR = rui.TorchModel(
    lambda t: torch.distributions.Independent(
        torch.distributions.Normal(t["m"][:, None].expand(-1, 2), 1.0), 1
    ),
    rui.Box(m=(-9, 9)),
)
OUTLIER = np.r_[[[40, 40]], CLUSTERS[1:]]
SETTINGS = {
    "clusters": (OUTLIER, rui.GaussianMixture(2, "diag"), {}),
    "vector": (OUTLIER, VECTOR, {}),
    "normal": (OUTLIER[:, 0], rui.Normal(), {}),
    "rare": (np.arange(200) < 3, rui.Poisson(), {}),
    "rare in a regression": ((X, np.arange(200) < 3), rui.PoissonRegression(), {}),
    "rare in groups": (np.arange(200) < 3, rui.Bernoulli(), {"groups": np.arange(200) // 2}),
}


def advised(text):
    return [
        name for name in re.findall(r"'(\w+)'", text.partition("Use ")[2]) if name in DIVERGENCES
    ]


@pytest.mark.parametrize("name", SETTINGS)
def test_a_warning_advises_only_what_the_model_serves(name):
    data, model, options = SETTINGS[name]
    said = rui.sharp_test(data, model, **options).warnings
    assert said
    for text in said:
        for divergence in advised(text):
            if "'betting'" in text:
                rui.split_test(data, model, divergence=divergence, threshold="betting", **options)
            else:
                rui.sharp_test(data, model, divergence=divergence, **options)


@pytest.mark.parametrize("name", ["clusters", "vector", "rare in a regression"])
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (rui.split_test, {"divergence": "wasserstein"}),
        (rui.sharp_test, {"divergence": "hellinger"}),
        (rui.split_test, {"threshold": "hoeffding"}),
    ],
)
def test_a_refusal_advises_only_what_the_model_serves(name, make, options):
    data, model, _ = SETTINGS[name]
    with pytest.raises(rui.InputError, match="Use ") as refusal:
        make(data, model, **options)
    for divergence in advised(str(refusal.value)):
        test = make(data, model, **options | {"divergence": divergence})
        assert test.contains(test.estimate)


@pytest.mark.parametrize(
    "response",
    [
        pd.Categorical(ILL),
        pd.Categorical(ILL, [1, 0]),
        pd.Categorical(ILL > 0),
        ILL.astype(str),
        np.array(["well", "won't eat"])[ILL],
        pd.Categorical(np.array(["well", 'a "case"'])[ILL], ["well", 'a "case"']),
    ],
)
@pytest.mark.parametrize("left", ["`is ill`", "C(`is ill`)"])
def test_a_response_of_two_levels_fits_or_its_advice_does(response, left):
    data, formula = pd.DataFrame({"x": X, "is ill": response}), f"{left} ~ x"
    try:
        test = rui.sharp_test(data, rui.LogisticRegression(formula=formula))
    except rui.InputError as error:
        formula = re.search(r"(I\(.*\)) ~", str(error))[1] + " ~ x"
        test = rui.sharp_test(data, rui.LogisticRegression(formula=formula))
    theirs = sm.Logit(ILL, sm.add_constant(X)).fit(disp=0).params
    np.testing.assert_allclose(test.estimate, theirs, atol=1e-6)


def test_a_composite_test_warns_in_its_own_models_words():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=400), "z": rng.normal(size=400)})
    data["y"] = rng.poisson(np.exp(0.5 + 0.2 * data.x + 0.8 * data.z))
    data.loc[:3, "x"] = 9999
    models = [rui.PoissonRegression(formula=own) for own in ("y ~ x", "y ~ x + z")]
    said = " ".join(rui.composite_test(data, *models).warnings)
    assert "absurd rate" in said and "sd" not in said
    assert rui.composite_test(data, *models, divergence="density_power").p_value < 0.001


@pytest.mark.parametrize(
    ("levels", "drop_first", "reversed"), [(3, 0, 0), (3, 1, 0), (3, 0, 1), (8, 0, 0)]
)
def test_items_that_exclude_one_another_are_named(levels, drop_first, reversed):
    dummies = pd.get_dummies(np.arange(200) % levels, prefix="e", drop_first=drop_first)
    data = ITEMS.join(dummies != reversed)
    (said,) = (
        text for text in rui.sharp_test(data, rui.LatentClass(2)).warnings if "exclude" in text
    )
    assert re.findall(r"'(\w+)'", said) == list(dummies)
    kept = rui.sharp_test(data[[*ITEMS, "e_1"]], rui.LatentClass(2))
    assert "exclude" not in str(kept.warnings)


@pytest.mark.parametrize(("singletons", "is_said"), [(0, True), (12, True), (150, False)])
def test_richness_warns_of_missing_singletons(singletons, is_said):
    counts = [singletons, 100, 67, 44, 30, 20, 13, 9]
    test = rui.split_test(range(1, 9), rui.GeometricMixture(1, start=1), counts=counts)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rui.richness(test)
    assert any("singletons" in str(own.message) for own in caught) == is_said
