"""Exact additive splines fitted in R."""

import json

import numpy as np
import pytest
from helpers import DATA, close, rms

from lrss import GAM, kernels, noise
from lrss.terms import Categorical, Interaction, Linear, Random, RandomSmooth, Smooth

THREE = [Smooth("a"), Smooth("b"), Smooth("c")]
MIXED = [
    Smooth("a"),
    Smooth("hour", kernel=kernels.Periodic(24)),
    Linear("z"),
    Categorical("g"),
    Random("id"),
]
MODELS = {
    "gaussian": GAM(THREE),
    "mixed_terms": GAM(MIXED),
    "by_number": GAM([Smooth("b"), Smooth("a", by="z")]),
    "by_factor": GAM([Smooth("a", by="g")]),
    "interaction": GAM([Interaction("a", "b")]),
    "bernoulli": GAM(THREE, family="binomial"),
    "binomial": GAM(THREE, family="binomial"),
    "poisson": GAM(THREE, family="poisson"),
    "gamma": GAM(THREE, family="gamma"),
    "negative_binomial": GAM(THREE, family="negative_binomial"),
    "ar1": GAM([Smooth("t")], noise=noise.AR1("t", "unit")),
    "nugget": GAM([Smooth("v", nugget=True), Smooth("b", nugget=False)]),
    "shared_curve": GAM([Smooth("t"), Smooth("t", by="g")]),
    "random_slopes": GAM([Smooth("a"), Linear("b"), Random("id"), Random("id", by="b")]),
    "random_curves": GAM([Smooth("t"), RandomSmooth("t", by="id")]),
    "tweedie": GAM(THREE[:2], family="tweedie"),
    "beta": GAM(THREE[:2], family="beta"),
}


def fitted(name, tol):
    found = json.loads((DATA / "gam" / f"{name}.json").read_text())
    model = MODELS[name].set_params(tol=tol)
    return model.fit(found["x"], found["y"], found.get("sample_weight"), found.get("offset")), found


@pytest.mark.parametrize("name", MODELS)
def test_a_tight_fit_matches(name):
    model, found = fitted(name, 1e-5)
    x, offset = found["x"], found.get("offset")
    close(model(x, offset=offset, link=True), found["link"], 1e-4)
    if "link_se" in found:
        close(model.standard_error(x, offset=offset, link=True), found["link_se"], 1e-4)
    for key in found.keys() & {"df", "scale", "deviance", "theta", "rho", "power"}:
        assert getattr(model, f"{key}_") == pytest.approx(found[key], rel=1e-4)
    if "nugget_sigma" in found:
        assert model.effect("v").nugget_ == pytest.approx(found["nugget_sigma"], rel=1e-4)
    if "shared" in found:
        close(model({"a": x["a"], "b": x["b"]}, exclude=["id"]), found["shared"], 1e-4)
        close(model.standard_error(x, exclude=model.terms_[2:]), found["shared_se"], 1e-4)
    for label, wanted in found.get("effect", {}).items():
        column, _, by = label[2:].replace(")", "").partition(":")
        effect = model.effect(column, by=by or None)
        close(effect(x), wanted, 1e-4)
        close(effect.standard_error(x), found["effect_se"][label], 1e-4)
        assert effect.df_ == pytest.approx(found["term_df"][label], rel=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_the_default_is_close(name):
    model, found = fitted(name, 0.1)
    errors = model.standard_error(found["x"], link=True)
    link = model(found["x"], offset=found.get("offset"), link=True)
    assert rms(link - found["link"]) < 0.1 * rms(found.get("link_se", errors))
    np.testing.assert_allclose(errors, found.get("link_se", errors), rtol=0.02)


def test_parametric_coefficients():
    model, found = fitted("mixed_terms", 1e-5)
    slope, levels = model.effect("z"), model.effect("g")
    values = [slope(0.0, derivative=1), *levels(["north", "west"])]
    close(values, list(found["coefficient"].values()), 1e-4)
    close(
        [slope.standard_error(0.0, 1), *levels.standard_error(["north", "west"])],
        found["coefficient_se"],
        1e-4,
    )
    assert all(f"{value:.4f}"[:5] in model.summary() for value in values)
