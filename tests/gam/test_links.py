"""Links other than a family's own, selection, and AR(1) noise for counts."""

import json

import dense_gam
import numpy as np
import pytest
from exported import by_reader, reloaded
from helpers import DATA, close, rms
from scipy.signal import lfilter

from lrss import GAM, noise
from lrss.terms import Smooth

STORED = json.loads((DATA / "mgcv/links.json").read_text())  # by data/mgcv/answers.py
X = {name: np.array(values) for name, values in STORED["x"].items()}
# Under selection, mgcv's answer depends on the basis, which decides how a curve and its line part.
CASES = {c["family"] + f" select {c['basis']}" * c["select"]: c for c in STORED["cases"]}
LINKED = [name for name, case in CASES.items() if not case["select"]]


def weights(family):
    return np.full(len(X["a"]), 10.0) if family == "binomial" else None


def fitted(name, columns="ab", **options):
    family, link, *select = name.split()
    y = np.array(STORED["y"][family], float)
    model = GAM(list(map(Smooth, columns)), family=family, link=link, select=bool(select))
    return model.set_params(**options).fit(X, y, weights(family)), y


@pytest.mark.parametrize("name", [name for name in CASES if not name.endswith("tp")])
def test_the_default_agrees_with_mgcv(name):
    case = CASES[name]
    model, _ = fitted(name, "abc" if case["select"] else "ab")
    link, errors = (f(X, link=True)[case["rows"]] for f in (model.predict, model.standard_error))
    assert rms((link - case["fit"]) / case["se"]) < 0.2
    assert rms(np.log(errors / case["se"])) < 0.1


def check_against_dense(model, terms, y, family):
    """The dense solver chooses its own lambdas, starting from the model's."""
    logs = [np.log(np.atleast_1d(model.effect(term).lam_)) for term in model.terms_]
    extras = {"gamma": "scale_", "negative_binomial": "theta_"}
    logs = np.concatenate(logs).clip(-30, 14)
    if model.family in extras:
        logs = np.append(logs, np.log(getattr(model, extras[model.family])))
    exact = dense_gam.choose(terms, y, [logs], family=family, w=weights(model.family))
    errors = exact.errors()
    close(model(X, link=True), exact.link, 1e-4)
    close(model.standard_error(X, link=True), errors, 1e-4)


@pytest.mark.parametrize("name", LINKED)
def test_a_tight_fit_matches_the_dense_solver(name):
    model, y = fitted(name, "a", tol=1e-5)
    check_against_dense(model, [dense_gam.smooth(X["a"])], y, tuple(name.split()))


@pytest.mark.parametrize("name", [name for name in CASES if name.endswith("cr")])
def test_selection_matches_the_dense_solver(name):
    model, y = fitted(name, "a", tol=1e-5)
    *_, curvature = dense_gam.likelihood(model.family, y, np.ones(len(y)), model(X, link=True), 1)
    check_against_dense(model, [dense_gam.selected(X["a"], curvature)], y, model.family)


@pytest.mark.parametrize("name", LINKED)
def test_means_intervals_and_copies_follow_the_link(name):
    model, _ = fitted(name)
    mean, slope, _ = dense_gam.mean_of(model.link, model(X, link=True))
    close(model(X), mean, 1e-10)
    close(model.standard_error(X), abs(slope) * model.standard_error(X, link=True), 1e-10)
    lower, upper = model.interval(X)
    assert (lower < mean).all() and (mean < upper).all()
    close(reloaded(model)(X), mean, 1e-10)
    close(by_reader(model, {name: x[:10] for name, x in X.items()}), mean[:10], 1e-8)


def test_a_useless_term_vanishes_and_the_summary_says_so():
    errors, powers = np.random.default_rng(1).normal(0, 0.1, len(X["c"])), np.vander(X["c"], 6)
    errors -= powers @ np.linalg.lstsq(powers, errors, None)[0]  # so c explains none by chance
    table, y, terms = X, np.sin(6 * X["a"]) + errors, [Smooth("a"), Smooth("c")]
    assert GAM(terms).fit(table, y).effect("c").df_ > 0.99
    for model in GAM(terms, select=True), GAM([terms[0], Smooth("c", select=True)]):
        assert model.fit(table, y).effect("c").df_ < 0.05
        assert model.effect("a").df_ > 5
        assert "vanish" in model.summary()


@pytest.mark.parametrize(
    ("family", "link", "far"),
    [("poisson", "identity", -50), ("gamma", "inverse", 50), ("binomial", "log", 50)],
)
def test_a_prediction_outside_the_range_is_refused(family, link, far):
    model = GAM("~ b", family=family, link=link).fit(X, STORED["y"][family], weights(family))
    with pytest.raises(ValueError, match=r"mean leaves its range in 1 .* position 1"):
        model({"b": [0.5, far]})
    assert np.isfinite(model({"b": [0.5, far]}, link=True)).all()


@pytest.mark.parametrize(("family", "link"), [("poisson", "identity"), ("binomial", "log")])
def test_a_fit_that_needs_a_mean_outside_the_range_is_refused(family, link):
    with pytest.raises(ValueError, match=f'link="{link}".*range'):
        GAM([Smooth("a")], family=family, link=link).fit(X, 1.0 * (X["a"] > 0.5))


@pytest.mark.parametrize(
    ("family", "link"), [("poisson", "probit"), ("binomial", "sqrt"), ("gamma", "cauchit")]
)
def test_a_link_that_does_not_suit_is_refused(family, link):
    with pytest.raises(ValueError, match="link"):
        GAM([Smooth("a")], family=family, link=link).fit(X, STORED["y"][family])


def counts_in_series(groups, n=600):
    generator = np.random.default_rng(0)
    t = np.tile(np.arange(n), groups)
    latent = lfilter([0.3 * np.sqrt(1 - 0.7**2)], [1, -0.7], generator.normal(size=len(t)))
    truth = 3.5 + 0.5 * np.sin(2 * np.pi * t / n)
    table = {"t": t, "g": np.repeat(list("uvw")[:groups], n)}
    return table, generator.poisson(np.exp(truth + latent - 0.3**2 / 2)), truth


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_ar1_keeps_correlated_noise_out_of_the_trend(family):
    table, y, truth = counts_in_series(1)
    model = GAM([Smooth("t")], family=family, noise="ar1").fit(table, y)
    lower, upper = model.interval(table, link=True)
    assert 3 < model.df_ < 9 and GAM([Smooth("t")], family=family).fit(table, y).df_ > 20
    assert np.mean((lower < truth) & (truth < upper)) > 0.9
    assert 0.4 < model.rho_ < 0.65  # the Poisson's own noise dilutes the latent 0.7
    assert np.isnan(model.aic_)
    close(reloaded(model).standard_error(table), model.standard_error(table), 1e-10)


def test_ar1_in_groups_takes_rows_in_any_order():
    table, y, _ = counts_in_series(3, 200)
    order = np.random.default_rng(1).permutation(len(y))
    model = GAM([Smooth("t")], family="poisson", noise=noise.AR1("t", "g"), tol=1e-3)
    wanted, rho = model.fit(table, y)(table), model.rho_
    model.fit({name: x[order] for name, x in table.items()}, y[order])
    np.testing.assert_allclose(model(table), wanted, rtol=1e-3)
    assert 0.4 < rho < 0.65 and model.rho_ == pytest.approx(rho, abs=1e-3)


@pytest.mark.parametrize("name", [name for name in CASES if name.endswith("tp")])
def test_selection_is_no_further_from_mgcvs_other_basis_than_its_own_two_are_apart(name):
    case, model = CASES[name], fitted(name, "abc")[0]
    own = np.subtract(CASES[name[:-2] + "cr"]["fit"], case["fit"])
    ours = model.predict(X, link=True)[case["rows"]] - case["fit"]
    assert rms(ours / case["se"]) < rms(own / case["se"]) + 0.1
