"""Forecasts that start from the last residuals, and AR(1) noise in counts."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from lrss import GAM
from lrss.noise import AR1
from lrss.terms import Linear, Smooth

RHO = 0.8


@pytest.fixture(scope="module")
def stations():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"day": np.tile(np.arange(400), 3), "station": np.repeat(list("abc"), 400)})
    X["heat"] = rng.random(len(X))
    y = 2 * X.heat + lfilter([1], [1, -RHO], rng.normal(size=(3, 400))).ravel()
    return GAM([Linear("heat")], noise=AR1("day", "station")).fit(X, y), X, y


def test_one_step_ahead_the_error_is_the_innovation(stations):
    model, X, y = stations
    shuffled = X.sample(frac=1, random_state=0)
    errors = y - model.predict(X, given=(shuffled, y[shuffled.index]))
    assert errors.std() == pytest.approx(1, rel=0.05) and (y - model(X)).std() > 1.5
    lower, upper = model.interval(X, kind="prediction", given=(X, y))
    assert np.mean((lower < y) & (y < upper)) == pytest.approx(0.95, abs=0.015)


def test_each_group_decays_from_its_own_last_residual(stations):
    model, X, y = stations
    future = pd.DataFrame({"day": [400, 402, 400, 400], "station": list("aabd"), "heat": 0.5})
    last = (y - model(X)).to_numpy()[[399, 399, 799, 0]]
    wanted = model(future) + last * model.rho_ ** np.array([1, 3, 1, np.inf])
    np.testing.assert_allclose(model.predict(future, given=(X, y)), wanted)
    past = X.replace({"station": {"a": "d", "b": "e"}})  # which the fit did not see
    assert model.predict(future[3:], given=(past, y)) == pytest.approx(wanted[:1])


def test_intervals_widen_to_those_of_no_past_and_draws_agree(stations):
    model, X, y = stations
    future = pd.DataFrame({"day": [400, 401, 405, 500], "station": "a", "heat": 0.5})
    lower, upper = model.interval(future, kind="prediction", given=(X, y))
    assert (np.diff(upper - lower) > 0).all()
    np.testing.assert_allclose(
        (lower[-1], upper[-1]), model.interval(future.iloc[-1], kind="prediction"), atol=1e-6
    )
    for kind, wanted in (
        ("prediction", (upper - lower) / 3.92),
        ("confidence", model.standard_error(future, given=(X, y))),
    ):
        draws = model.sample(future, 5000, kind, given=(X, y), random_state=0)
        np.testing.assert_allclose(draws.std(axis=0), wanted, rtol=0.04)
        np.testing.assert_allclose(draws.mean(axis=0), (lower + upper) / 2, atol=0.08)


def test_without_a_time_the_new_rows_follow_the_past(stations):
    _, X, y = stations
    X, y = X[:400], y[:400].mask(X.day == 399)
    model = GAM([Linear("heat")], noise="ar1", nan_policy="omit").fit(X, y)
    past, last = (X[:399], y[:399]), y[398] - model(X)[398]
    wanted = model(X[:2]) + last * model.rho_ ** np.array([1, 2])
    np.testing.assert_allclose(model.predict(X[:2], given=past), wanted)


def test_an_empty_past_and_missing_rows(stations):
    model, X, y = stations
    future = X[:2].assign(heat=[0.5, np.nan])
    np.testing.assert_allclose(model.interval(future, given=(X[:0], y[:0])), model.interval(future))


def test_refusals(stations):
    model, X, y = stations
    for call, said in [
        (lambda: GAM([Linear("heat")]).fit(X, y).predict(X, given=(X, y)), "needs Gaussian noise"),
        (lambda: model.predict(X, given=X), r"as \(X, y\)"),
        (lambda: model.predict(X, given=(X, y[1:])), "In given: X has length"),
        (lambda: model.predict(X, given=(X, y), exclude="heat"), "contradicts exclude"),
    ]:
        with pytest.raises(ValueError, match=said):
            call()


def test_counts_in_series_have_pearsons_dispersion():
    rng, day = np.random.default_rng(3), np.arange(3000.0)
    y = rng.poisson(100 * np.exp(lfilter([0.02], [1, -0.9], rng.normal(size=3000))))
    model = GAM([Smooth(0)], family="poisson", noise="ar1").fit(day, y)
    assert model.scale_ == pytest.approx(np.mean((y - model(day)) ** 2 / model(day)), rel=0.02)
    assert model.df_ < 8


def test_counts_at_irregular_times_keep_a_smooth_trend():
    dfs = []
    for rng in map(np.random.default_rng, range(10, 15)):
        t = np.cumsum(rng.exponential(1, 400))
        latent = np.linalg.cholesky(0.8 ** abs(t[:, None] - t)) @ rng.normal(size=400)
        y = rng.poisson(np.exp(3 + 0.5 * np.sin(t / 70) + 0.3 * latent))
        dfs.append(GAM(family="poisson", noise="ar1").fit(t, y).df_)
    assert np.median(dfs) < 10


def test_the_memory_of_counts_includes_the_waves_that_their_trend_took():
    """By the residuals alone, these bands hold the level mean in 82% of the rows."""
    t, held = np.arange(300), []
    for rng in map(np.random.default_rng, range(40)):
        y = rng.poisson(5 * np.exp(lfilter([0.3], [1, -0.8], rng.normal(size=350))[50:]))
        lower, upper = GAM(family="poisson", noise="ar1").fit(t, y).interval(t)
        held.append((lower < 5 * np.exp(0.125)) & (5 * np.exp(0.125) < upper))
    assert np.mean(held) > 0.85
