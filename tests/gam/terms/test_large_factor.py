"""A `Categorical` of many levels is eliminated. Every answer is that of its dense columns."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import lrss
from lrss import GAM
from lrss._gam.terms import categorical
from lrss.terms import Categorical, Linear, Random, Smooth

LEVELS = 220


def rows(family="gaussian", n=2600):
    random = np.random.default_rng(0)
    g = np.append(np.arange(LEVELS), random.integers(0, LEVELS, n - LEVELS))
    X = pd.DataFrame({"g": g, "x": random.random(n), "z": random.normal(size=n)})
    X = X.assign(tied=random.integers(0, 90, n), h=random.integers(0, 12, n), of_g=np.sin(g))
    eta = np.sin(6 * X.x) + 0.3 * X.z + random.normal(0, 0.6, LEVELS)[g]
    eta += random.normal(0, 0.5, 90)[X.tied] + random.normal(0, 0.3, 12)[X.h]
    draws = {
        "gaussian": lambda: eta + random.normal(size=n),
        "poisson": lambda: random.poisson(np.exp(eta)),
        "binomial": lambda: random.random(n) < expit(eta - 1),
    }
    return X, np.asarray(draws[family](), float)


@pytest.fixture
def both(monkeypatch):
    """What a call gives with the levels eliminated, and with them dense."""

    def run(call):
        eliminated = call()
        monkeypatch.setattr(categorical, "_MANY_LEVELS", np.inf)
        return eliminated, call()

    return run


def is_eliminated(model):
    return model._state.smoothing.columns.eliminated is not None


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
@pytest.mark.parametrize("weighted", [False, True])
def test_it_has_the_dense_answers(family, weighted, both):
    X, y = rows(family)
    w = np.random.default_rng(1).integers(1, 3, len(y)) if weighted else None
    terms = [Smooth("x"), Categorical("g"), Linear("z"), Random("h")]

    def fit():
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            scale = 1 if family == "binomial" else None  # so that the weights count rows
            model = GAM(terms, family=family, scale=scale, tol=0.01).fit(X, y, sample_weight=w)
        return model, [str(each.message) for each in said]

    (ours, said), (dense, said_too) = both(fit)
    assert is_eliminated(ours) and not is_eliminated(dense)
    assert said == said_too
    assert any("separation in Categorical('g')" in text for text in said) or family != "binomial"
    errors = dense.standard_error(X, link=True)
    assert (abs(ours(X, link=True) - dense(X, link=True)) < 0.02 * errors).all()
    np.testing.assert_allclose(ours.standard_error(X, link=True), errors, rtol=0.01)
    for name in "df_", "aic_", "criterion_":
        assert getattr(ours, name) == pytest.approx(getattr(dense, name), rel=1e-3)
    mine, theirs = ours.table("coefficients"), dense.table("coefficients")
    assert (mine["coefficient"], mine["note"]) == (theirs["coefficient"], theirs["note"])
    assert (abs(mine["estimate"] - theirs["estimate"]) < 0.02 * theirs["standard_error"]).all()
    np.testing.assert_allclose(mine["standard_error"], theirs["standard_error"], rtol=0.01)
    for column in "df", "rank", "statistic", "concurvity", "sd":
        np.testing.assert_allclose(ours.table()[column], dense.table()[column], 0.02, 0.01)
    effects = [each.effect("g") for each in (ours, dense)]
    np.testing.assert_allclose(*(each.interval(X) for each in effects), atol=0.03 * errors.max())
    assert effects[0].lam_ is None


def test_it_is_least_squares():
    X, y = rows()
    model = GAM([Categorical("g"), Linear("z")]).fit(X, y)
    fixed, random = model.design_matrices(X)
    assert not random
    np.testing.assert_array_equal(fixed[:, 1:-1], np.eye(LEVELS)[X.g, 1:])
    estimates, (squares,), *_ = np.linalg.lstsq(fixed, y, rcond=None)
    mean, covariance = model.posterior()
    np.testing.assert_allclose(mean, estimates, atol=1e-9)
    scale = squares / (len(y) - LEVELS - 1)
    np.testing.assert_allclose(covariance, scale * np.linalg.inv(fixed.T @ fixed), atol=1e-9)
    draws = model.sample(X[:20], 4000, random_state=0)
    np.testing.assert_allclose(draws.std(axis=0), model.standard_error(X[:20]), rtol=0.06)


@pytest.mark.parametrize("options", [{}, {"noise": "uneven"}, {"noise": "robust"}])
def test_beside_a_nugget_it_is_saved_whole(options, both):
    X, y = rows()
    terms = [Smooth("x"), Smooth("tied"), Categorical("g")]
    ours, dense = both(lambda: GAM(terms, **options).fit(X, y))
    assert is_eliminated(ours) and ours.effect("tied").nugget_
    errors = dense.standard_error(X)
    assert np.mean(((ours(X) - dense(X)) / errors) ** 2) < 0.1**2
    np.testing.assert_allclose(ours.standard_error(X), errors, rtol=0.05)
    ours.save(file := io.BytesIO())
    for copy in lrss.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(ours)):
        np.testing.assert_allclose(copy.standard_error(X), ours.standard_error(X), rtol=1e-6)
        assert str(copy.summary()) == str(ours.summary())


@pytest.mark.parametrize("order", [1, -1])
def test_a_column_that_its_levels_explain_is_named(order, both):
    X, y = rows()

    def outcome():
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            with pytest.raises((ValueError, UserWarning), match="collinear") as caught:
                GAM([Smooth("x"), *[Categorical("g"), Linear("of_g")][::order]]).fit(X, y)
        return str(caught.value)

    ours, dense = both(outcome)
    assert ours == dense


def test_its_levels_may_outnumber_the_limit_on_columns():
    random = np.random.default_rng(0)
    X = {"g": np.arange(60_000) % 20_000, "z": random.normal(size=60_000)}
    y = random.normal(size=20_000)[X["g"]] + 2 * X["z"] + random.normal(size=60_000)
    table = GAM([Linear("z"), Categorical("g")]).fit(X, y).table("coefficients")
    assert table["estimate"][1] == pytest.approx(2, abs=3 * 40_000**-0.5)
    assert table["standard_error"][1] == pytest.approx(40_000**-0.5, rel=0.02)


@pytest.mark.parametrize("count", [20, 100, 400])
def test_the_weak_prior_leaves_the_first_level_alone(count):
    """Its chance is 0.8, and every other level's is 0.4."""
    g = np.repeat(np.arange(count), 40)
    y = np.tile(np.arange(40), count) < np.where(g == 0, 32, 16)
    model = GAM([Categorical("g")], family="binomial").fit({"g": g}, y)
    error = (40 * 0.8 * 0.2) ** -0.5
    assert model({"g": [0]}, link=True)[0] == pytest.approx(np.log(4), abs=0.15 * error)
    assert model.standard_error({"g": [0]}, link=True)[0] == pytest.approx(error, rel=0.04)


def test_a_slope_may_rest_on_a_millionth_of_its_range():
    random = np.random.default_rng(0)
    g, within = np.repeat(np.arange(300), 10), random.random(3000)
    X = {"t": 1e8 * random.random(300)[g] + 300 * within, "g": g}
    y = random.normal(size=300)[g] + 2 * within + random.normal(0, 0.1, 3000)
    table = GAM([Linear("t"), Categorical("g")]).fit(X, y).table("coefficients")
    assert 300 * table["estimate"][1] == pytest.approx(2, abs=0.03)


def test_a_large_random_term_beside_it_is_exact(both):
    random = np.random.default_rng(0)
    X = {"g": np.arange(6000) % 700, "h": (np.arange(6000) % 700 + random.integers(0, 3, 6000))}
    X["h"] %= 650
    y = random.normal(size=700)[X["g"]] + random.normal(size=650)[X["h"]] + random.normal(size=6000)
    ours, dense = both(lambda: GAM([Categorical("g"), Random("h")]).fit(X, y))
    assert is_eliminated(ours)
    errors = [each.table("coefficients")["standard_error"] for each in (ours, dense)]
    np.testing.assert_allclose(*errors, rtol=0.01)


def test_its_statistic_keeps_its_digits_among_very_many_levels():
    g = np.arange(60_000) % 20_000
    y = np.random.default_rng(0).normal(size=len(g))
    model = GAM([Categorical("g")]).fit({"g": g}, y)
    between = 3 * 20_000 * np.var(np.bincount(g, y) / 3)
    assert model.table()["statistic"][0] == pytest.approx(between / model.scale_, rel=1e-4)
