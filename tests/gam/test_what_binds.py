"""What the user states holds in every call: offsets, trials and shapes."""

import numpy as np
import pandas as pd
import pytest
from exported import by_reader, reloaded
from helpers import close
from scipy.special import expit

from lrss import GAM, ByResponse
from lrss._gam.solve import work
from lrss.terms import Smooth

GENERATOR = np.random.default_rng(0)
X, YEARS = {"x": GENERATOR.random(500)}, np.log(GENERATOR.uniform(100, 1000, 500))
COUNTS, FIRST = GENERATOR.poisson(np.exp(YEARS + X["x"] - 3)), {"x": [0.0]}
ONE = GAM(family="poisson").fit(X, COUNTS, offset=YEARS)
MANY = ByResponse(GAM(family="poisson")).fit(X, np.c_[COUNTS, COUNTS // 2], offset=YEARS)
CALLS = {
    "predict": lambda model, **given: model.predict(X, **given),
    "a record": lambda model, **given: model.predict({"x": 0.5}, **given),
    "link": lambda model, **given: model.predict(X, link=True, **given),
    "standard_error": lambda model, **given: model.standard_error(X, **given),
    "interval": lambda model, **given: model.interval(X, kind="prediction", **given),
    "difference": lambda model, **given: model.difference(X, FIRST, **given)[0],
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_call_that_needs_the_offset_is_refused_without_it(call):
    for model in ONE, reloaded(ONE), MANY, MANY[0], reloaded(MANY):
        with pytest.raises(ValueError, match="offset is not given"):
            call(model)
        assert not np.allclose(call(model, offset=0), call(model, offset=5))


def test_so_are_draws_and_scores():
    for call in lambda: ONE.sample(X, 2), lambda: ONE.score(X, COUNTS):
        with pytest.raises(ValueError, match="offset is not given"):
            call()


def test_what_the_offset_leaves_alone_needs_none():
    close(ONE.standard_error(X, link=True), ONE.standard_error(X, link=True, offset=YEARS), 0)
    close(ONE.difference(X, FIRST, link=True), ONE.difference(X, FIRST, link=True, offset=3), 1e-12)


def test_an_export_asks_for_the_offset():
    close(by_reader(ONE, X | {"offset": YEARS}), ONE(X, offset=YEARS), 1e-9)
    with pytest.raises(KeyError, match="offset"):
        by_reader(ONE, X)


@pytest.mark.parametrize("left", ["cbind(k, n - k)", "cbind(k, failed)"])
def test_a_new_y_has_the_trials_of_its_row(left):
    n = np.resize([10, 100, 1000], 500)
    table = pd.DataFrame(X).assign(n=n, k=GENERATOR.binomial(n, expit(X["x"])))
    table["failed"] = table["n"] - table["k"]
    model = GAM(f"{left} ~ s(x)", family="binomial").fit(table)
    new = table.drop(columns=["k", "failed"] * ("n - k" in left))
    wanted = model.interval(X, kind="prediction", sample_weight=n)
    for each in model, reloaded(model):
        close(each.interval(new, kind="prediction"), wanted, 0)
    draws = model.sample(new, 400, "prediction", random_state=0)
    close((draws.std(axis=0) * np.sqrt(n)).mean(), 0.48, 0.03)
    with pytest.raises(ValueError, match="needs its trials"):
        model.interval(X, kind="prediction")


@pytest.mark.parametrize(
    ("model", "shape", "cause"),
    [
        (GAM(), (200, 4000), "X has too many columns"),
        (GAM([Smooth(k) for k in range(800)]), (200, 800), "terms has too many columns"),
        (GAM([Smooth(0, df=1e6)]), (40_000, 1), "df is 1e"),
        (GAM(tol=1e-300), (200, 1), "tol is"),
    ],
)
def test_the_impossible_is_refused_before_any_sum(model, shape, cause):
    table = GENERATOR.random(shape)
    with work.counted() as counts, pytest.raises(ValueError, match=cause):
        model.fit(table, table[:, 0])
    assert not counts


@pytest.mark.parametrize("by", [None, "g", "v"])
@pytest.mark.parametrize(
    ("shape", "order", "sign"),
    [("increasing", 1, 1), ("decreasing", 1, -1), ("convex", 2, 1), ("concave", 2, -1)],
)
@pytest.mark.filterwarnings("ignore:.*past the data")
def test_draws_keep_a_shape(shape, order, sign, by):
    generator = np.random.default_rng(0)
    table = pd.DataFrame(generator.random((400, 3)), columns=list("xzv")).assign(g=["p", "q"] * 200)
    y = sign * 8 * np.maximum(table["x"] - 0.5, 0) ** 2 + generator.normal(0, 0.2, 400)
    model = GAM([Smooth("x", shape=shape, by=by), Smooth("z")]).fit(table, y)
    new = pd.DataFrame({"x": np.linspace(-0.3, 1.3, 81), "z": 0.5, "v": 0.7, "g": "q"})
    draws = model.sample(new[::-1], 400, random_state=0)[:, ::-1]
    assert (sign * np.diff(draws, order)).min() > -1e-9
    inside, errors = new["x"].between(0, 1), model.standard_error(new)
    assert (abs(draws.mean(axis=0) - model(new)) / errors)[inside].max() < 1
    assert 0.5 < np.mean((draws.std(axis=0) / errors)[inside]) < 1.1
    assert np.isfinite(model.sample(new[:1], 2)).all()
