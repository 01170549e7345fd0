"""Counts, proportions and positive values; and shapes, which hold in any family."""

import dense_gam
import numpy as np
import pytest
from helpers import close, rms
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit

from lrss import GAM
from lrss.terms import Categorical, Linear, Random, Smooth

NAMES = ["binomial", "poisson", "gamma", "negative_binomial"]


def draw(family, eta, generator):
    mean = np.exp(eta)
    if family == "binomial":
        return 1.0 * (generator.random(len(eta)) < expit(eta))
    if family == "gamma":
        return generator.gamma(3, mean / 3)
    return 1.0 * generator.poisson(mean if family == "poisson" else generator.gamma(2, mean / 2))


def simulated(family, n, level=0.5, seed=0):
    generator = np.random.default_rng(seed)
    table = {
        "a": generator.random(n).round(2),
        "b": generator.random(n).round(1),
        "id": generator.integers(70, size=n),
    }
    eta = level + np.sin(6 * table["a"]) + table["b"] ** 2
    return table, draw(family, eta, generator), eta


@pytest.mark.parametrize(
    ("family", "level"), [*((name, 0.5) for name in NAMES), ("binomial", -4), ("poisson", -4)]
)
def test_defaults_against_the_dense_solver(family, level, monkeypatch):
    monkeypatch.setattr("lrss._gam.noise.integrated", lambda fit: fit)  # it knows only Laplace's
    table, y, _ = simulated(family, 500, level)
    model = GAM([Smooth("a"), Smooth("b"), Random("id")], family=family).fit(table, y)
    extra = [np.log(getattr(model, "theta_", model.scale_))] * (family in NAMES[2:])
    ours = [np.log(model.effect(name).lam_) for name in table]
    terms = [
        dense_gam.smooth(table["a"]),
        dense_gam.smooth(table["b"]),
        dense_gam.random(table["id"]),
    ]
    exact = dense_gam.choose(terms, y, [np.clip(ours + extra, -30, 5) - 0.5], family=family)
    errors = exact.errors()
    assert rms(model(table, link=True) - exact.link) < 0.1 * rms(errors)
    np.testing.assert_allclose(model.standard_error(table, link=True), errors, rtol=0.05)


@pytest.mark.parametrize("family", NAMES)
def test_many_rows_start_from_a_sample_and_end_in_the_same_place(family):
    table, y, _ = simulated(family, 80000)
    table["a"] = table["a"] + np.random.default_rng(1).uniform(0, 0.01, len(y))
    default, tight = (
        GAM([Smooth("a"), Smooth("b")], family=family, tol=tol).fit(table, y)
        for tol in (0.1, 0.005)
    )
    assert rms(default(table, link=True) - tight(table, link=True)) < 0.1 * rms(
        tight.standard_error(table, link=True)
    )


@pytest.mark.parametrize("family", NAMES)
def test_intervals_and_aic(family):
    table, y, eta = simulated(family, 3000, 1.5)
    model = GAM([Smooth("a"), Smooth("b")], family=family).fit(table, y)
    new = draw(family, eta, np.random.default_rng(5))
    lower, upper = model.interval(table, 0.9, "prediction")
    assert (
        0.885
        < np.mean((lower <= new) & (new <= upper))
        < {"gamma": 0.915, "binomial": 1}.get(family, 0.95)
    )

    def law(model):
        mean, theta = model(table), getattr(model, "theta_", 1)
        return {
            "binomial": lambda: stats.bernoulli(mean),
            "poisson": lambda: stats.poisson(mean),
            "gamma": lambda: stats.gamma(1 / model.scale_, scale=mean * model.scale_),
            "negative_binomial": lambda: stats.nbinom(theta, theta / (theta + mean)),
        }[family]()

    def spent_on_lambdas(model):
        logs = law(model).logpdf(y) if family == "gamma" else law(model).logpmf(y)
        return (model.aic_ + 2 * logs.sum()) / 2 - model.df_ - (family in NAMES[2:])

    assert np.mean(abs(upper - law(model).ppf(0.95)) / (1 + upper)) < 0.01
    assert 0 < spent_on_lambdas(model) < 2
    fixed = GAM([Smooth(c, lam=model.effect(c).lam_) for c in "ab"], family=family).fit(table, y)
    assert spent_on_lambdas(fixed) == pytest.approx(0, abs=0.01)
    ends, on_link = model.interval(table), model.interval(table, link=True)
    close(ends, (expit if family == "binomial" else np.exp)(on_link), 1e-12)
    np.testing.assert_allclose(model.standard_error(table), (ends[1] - ends[0]) / 3.92, rtol=0.03)


def test_trials_labels_and_exposure():
    table, y, _ = simulated("binomial", 4000)
    rows = GAM([Linear("b")], family="binomial").fit(table, np.where(y > 0, "yes", "no"))
    values, group, trials = np.unique(table["b"], return_inverse=True, return_counts=True)
    pooled = GAM([Linear("b")], family="binomial").fit(
        {"b": values}, np.bincount(group, y) / trials, trials
    )
    close(rows({"b": values}), pooled({"b": values}), 1e-4)
    assert "'yes'" in rows.summary()
    lower, upper = pooled.interval({"b": 0.5}, kind="prediction", sample_weight=100)
    assert 0.15 < upper - lower < 0.22
    table, y, _ = simulated("poisson", 500)
    exposure, terms = 1 + table["a"], [Smooth("b")]
    rates, counts = (
        GAM(terms, family="poisson").fit(table, y / exposure, exposure),
        GAM(terms, family="poisson").fit(table, y, offset=np.log(exposure)),
    )
    close(rates(table) * exposure, counts(table, offset=np.log(exposure)), 5e-3)


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial"])
def test_a_level_or_a_region_with_no_events(family):
    table, y, _ = simulated(family, 800)
    table["g"] = np.where(table["id"] < 9, "none", "some")
    with pytest.warns(UserWarning, match=r"separation in Categorical\('g'\)"):
        model = GAM([Smooth("a"), Categorical("g")], family=family).fit(
            table, y * (table["id"] >= 9)
        )
    none = {name: column[table["id"] < 9] for name, column in table.items()}
    assert model(none).sum() < 0.5  # events in all its rows together
    assert model.standard_error(none, link=True).max() < 5
    region = GAM([Smooth("a")], family=family).fit(table, y * (table["a"] > 0.4))
    assert region({"a": 0.2}) < 0.02 and np.isfinite(region.interval(table)).all()


def test_complete_separation_and_no_convergence(monkeypatch):
    x = np.linspace(0, 1, 100)
    with pytest.warns(UserWarning, match="separation"):
        close(GAM(family="binomial").fit(x, x > 0.5)([0.1, 0.9]), [0, 1], 1 / len(x))
    monkeypatch.setattr("lrss._gam.solve.fit._MOST_PASSES", 1)
    table, y, _ = simulated("poisson", 300)
    with pytest.warns(UserWarning, match="did not converge"):
        assert np.isfinite(GAM(family="poisson", tol=1e-4).fit(table["a"], y)(x)).all()


def test_theta_of_poisson_counts_and_huge_counts():
    table, y, _ = simulated("poisson", 2000, 20)
    model = GAM([Smooth("a"), Smooth("b")], family="poisson").fit(table, y)
    assert 0.9 < model.deviance_ / (2000 - model.df_) < 1.1
    table, y, _ = simulated("poisson", 2000)
    assert GAM([Smooth("a"), Smooth("b")], family="negative_binomial").fit(table, y).theta_ > 30
    assert not hasattr(model, "theta_")


SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


@pytest.mark.parametrize("family", ["gaussian", *NAMES])
@pytest.mark.parametrize("shape", SHAPES)
def test_shapes_hold_everywhere(shape, family):
    (order, sign), generator = SHAPES[shape], np.random.default_rng(0)
    table = {"a": generator.random(600), "id": generator.integers(70, size=600)}
    eta = sign * 3 * np.maximum(table["a"] - 0.5, 0)
    y = (
        eta + generator.normal(0, 0.3, 600)
        if family == "gaussian"
        else draw(family, eta, generator)
    )
    free, held = (
        GAM([Smooth("a", shape=s), Random("id")], family=family).fit(table, y)
        for s in (None, shape)
    )
    assert (sign * held.effect("a")(np.linspace(-1, 2, 30001), order)).min() > -1e-9
    assert rms(held(table, link=True) - eta) < 1.1 * rms(free(table, link=True) - eta)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_convex_fit_is_the_constrained_optimum(family):
    generator = np.random.default_rng(1)
    x = np.arange(200) % 10 / 9
    y = 1.0 * generator.poisson(np.exp(1 + np.sin(7 * x) / 2 + 3 * (x - 0.5) ** 2))
    model = GAM([Smooth(0, lam=1e-5, shape="convex")], family=family, tol=1e-3).fit(x, y)
    # A convex spline is a line plus the double integrals of hat functions, with positive weights.
    fine, knots = (np.arange(9000) + 0.5) / 9000, np.unique(x)
    hats = np.array([np.interp(fine, knots, row) for row in np.eye(10)]).T
    design = np.column_stack([np.ones(200), x, np.maximum(x[:, None] - fine, 0) @ hats / 9000 * 30])

    def objective(b):
        deviance, score, *_ = dense_gam.likelihood(family, y, np.ones(200), design @ b, None)
        pull = 200 * 1e-5 * 900 * (hats.T @ (hats @ b[2:])) / 9000
        return deviance + b[2:] @ pull, 2 * (np.append([0, 0], pull) - design.T @ score)

    limits = [(None, None)] * 2 + [(0, None)] * 10
    best = minimize(
        objective, np.zeros(12), jac=True, bounds=limits, options={"ftol": 1e-15, "gtol": 1e-9}
    )
    assert (best.x[2:] == 0).any()
    close(model(x, link=True), design @ best.x, 1e-3)
