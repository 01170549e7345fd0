"""`check` advises no change to a model that is right, and none that the model would refuse."""

import numpy as np
import pytest
from scipy.special import expit

from lrss import GAM
from lrss.terms import Linear, Random, Smooth

pytestmark = pytest.mark.filterwarnings("ignore")
N = 200


def sample(seed):
    generator = np.random.default_rng(seed)
    x, z = generator.random((2, N))
    return generator, {"x": x, "z": z, "row": np.arange(N)}, np.sin(5 * x) + z


def report(X, y, *, terms=(), given=None, **arguments):
    model = GAM([Smooth("x"), Linear("z"), *terms], **arguments).fit(X, y, **given or {})
    return str(model.check(X, y, **given or {}))


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_zeros_and_ones_have_no_dispersion(family):
    generator, X, f = sample(0)
    text = report(X, 1 * (generator.random(N) < expit(f)), family=family)
    assert "dispersion" not in text and "not judged, as y is only 0 and 1" in text


@pytest.mark.parametrize("seed", range(6))
def test_right_models(seed):
    generator, X, f = sample(seed)
    offset, counts = generator.normal(0, 1.5, N), generator.integers(1, 20, N)
    rare, won = generator.poisson(np.exp(f - 4 + offset)), generator.random(N) < expit(2 * f - 1)
    clumped = generator.poisson(np.exp(f + 1 + offset / 2))
    for text in (
        report(X, rare, family="poisson", given={"offset": offset}),
        report(X, won, family="binomial", given={"sample_weight": counts}),
        report(X, clumped, family="poisson", terms=[Random("row")]),
    ):
        assert "Try" not in text


@pytest.mark.parametrize("arguments", [{"link": "log"}, {"scale": 1.0}, {"weighting": "sampling"}])
def test_no_noise_is_advised_that_would_be_refused(arguments):
    generator, X, f = sample(0)
    text = report(X, 9 + f + generator.normal(0, 0.1 + 2 * X["x"]), **arguments)
    assert "uneven:" in text and 'noise="uneven"' not in text


@pytest.mark.parametrize("right", ["s(x, k=3)", "x", "poly(x, 2)", "ns(x, 2)"])
@pytest.mark.parametrize("in_order", [False, True])
def test_a_stiff_curve_is_named_and_not_taken_for_noise(right, in_order):
    generator, X, _ = sample(0)
    X["x"] = np.sort(X["x"]) if in_order else X["x"]
    X["y"] = np.sin(12 * X["x"]) + generator.normal(0, 0.4, N)
    found = str(GAM(f"y ~ {right} + z").fit(X).check(X))
    assert "Try Smooth('x')" in found and "noise=" not in found


def test_a_right_line_is_not_called_stiff_under_uneven_noise():
    found = []
    for seed in range(40):
        generator, X, mean = sample(seed)
        found.append(report(X, mean + generator.normal(size=N) * np.exp(4 * X["z"] - 4)))
    assert not any("too stiff" in each for each in found)
