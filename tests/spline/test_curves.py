"""Derivatives, extrapolation, PPoly, intervals and the report."""

import numpy as np
import pytest
from helpers import CASES, FAMILIES, any_rank, close, run_python, sample, sample_for, wave

from lrss import SmoothingSpline, kernels
from lrss.functionals import Average

ROUTES = [{"rank": 25}, {"method": "exact"}, {}, {"method": "rsr"}]
WIDE = np.linspace(1.5, 5.5, 81) + 1e-3


@pytest.fixture(scope="module")
def data():
    x, y = sample(3000)
    return 2 + 3 * x, y + 10


@any_rank
@pytest.mark.parametrize("arguments", ROUTES, ids=str)
@pytest.mark.parametrize("m", [1, 2, 3, 4])
class TestPolynomial:
    def test_ppoly_is_the_same_curve(self, data, m, arguments):
        model = SmoothingSpline(kernels.Polynomial(m), **arguments).fit(*data)
        ppoly = model.to_ppoly()
        assert (ppoly.x[0], ppoly.x[-1]) == pytest.approx((2, 5))
        for order in range(2 * m + 2):
            wanted = ppoly(WIDE, order)
            close(model(WIDE, order), wanted, 1e-9 * max(abs(wanted).max(), 1))

    def test_continues_as_a_polynomial(self, data, m, arguments):
        model = SmoothingSpline(kernels.Polynomial(m), **arguments).fit(*data)
        for end, side in ((2.0, -1), (5.0, 1)):
            steps = side * np.linspace(0.01, 2, 9)
            taylor = np.array([model(end - side * 1e-12, j) for j in range(m)]) / [1, 1, 2, 6][:m]
            wanted = np.polyval(taylor[::-1], steps)
            close(model(end + steps), wanted, 1e-7 * abs(wanted).max())
            assert np.all(np.diff(model.standard_error(end + steps)) > 0)


@pytest.mark.parametrize("arguments", ROUTES, ids=str)
def test_the_cubic_has_a_continuous_second_derivative(data, arguments):
    model = SmoothingSpline(**arguments).fit(*data)
    knots = model.to_ppoly().x[2:-2]
    close(model(knots - 1e-10, 2), model(knots + 1e-10, 2), 1e-6)


def test_extrapolated_errors_do_not_depend_on_the_route_or_the_domain(data):
    exact = SmoothingSpline(method="exact").fit(*data).standard_error(WIDE)
    wider = SmoothingSpline(kernels.Polynomial(domain=(0, 9)), method="exact").fit(*data)
    np.testing.assert_allclose(wider.standard_error(WIDE), exact, rtol=1e-7)
    # The default may leave out 4 tol^2 of the variance, which is 2% of a standard error.
    np.testing.assert_allclose(SmoothingSpline().fit(*data).standard_error(WIDE), exact, rtol=0.02)


@any_rank
@pytest.mark.parametrize("arguments", [{"rank": 20}, {"method": "exact"}], ids=str)
@pytest.mark.parametrize("family", ["cubic", "quintic", "periodic", "trigonometric", "l-spline"])
def test_derivative_is_the_limit_of_differences(family, arguments):
    from lrss.functionals import Weighted

    model = SmoothingSpline(FAMILIES[family], **arguments).fit(*sample_for(family, 100))
    x, h = np.linspace(-0.3, 1.3, 23), 2e-5
    quotient = Weighted(x[:, None] + [-h, h], [-0.5 / h, 0.5 / h])
    close(model(x, 1), model(quotient), 1e-4)
    np.testing.assert_allclose(
        model.standard_error(x, 1), model.standard_error(quotient), rtol=2e-3
    )


@any_rank
@pytest.mark.parametrize("arguments", [{"rank": 21}, {"method": "exact"}], ids=str)
def test_periodic_is_smooth_across_the_seam(arguments):
    x, y = sample(200)
    model = SmoothingSpline(kernels.Periodic(24), **arguments).fit(24 * x, y)
    for order in range(3):
        close(model(-1e-9, order), model(1e-9, order), 1e-8)
    close(model.to_ppoly()(WIDE * 30 - 100), model(WIDE * 30 - 100), 1e-9)
    close(model(WIDE - 48), model(WIDE), 1e-11)


def test_ppoly_of_many_curves_and_of_averages():
    x, y = sample(300)
    many = SmoothingSpline().fit(x, np.column_stack([y, x * y]))
    averages = SmoothingSpline().fit(Average(0.9 * x, 0.9 * x + 0.1), y)
    for model in (many, averages):
        close(model.to_ppoly()(WIDE - 3), model(WIDE - 3), 1e-8)


@pytest.mark.parametrize("case", CASES)
def test_coverage(case):
    grid, hits = np.linspace(0, 1, 500), []
    truth = CASES[case](grid)
    fresh = truth + np.random.default_rng(0).normal(0, 0.1, (100, 500))
    for seed in range(100):
        model = SmoothingSpline().fit(*sample(3000, CASES[case], seed))
        targets = {"confidence": truth, "prediction": fresh[seed], "simultaneous": truth}
        bands = [model.interval(grid, kind=kind) for kind in targets]
        inside = [(a <= t) & (t <= b) for (a, b), t in zip(bands, targets.values(), strict=True)]
        hits.append([inside[0].mean(), inside[1].mean(), inside[2].all()])
    confidence, prediction, simultaneous = np.mean(hits, axis=0)
    assert 0.93 <= confidence <= 0.99
    assert 0.94 <= prediction <= 0.96
    assert simultaneous >= 0.9  # 0.95, less two Monte Carlo errors


@any_rank
@pytest.mark.parametrize("family", ["cubic", "periodic", "thin plate", "sphere"])
def test_simultaneous_band_holds_its_share_of_the_posterior(family):
    x, y, _ = sample_for(family, 400)
    model = SmoothingSpline(FAMILIES[family], rank=20).fit(x, y)
    new = sample_for(family, 2000, seed=1)[0]
    design, p = np.hstack(model.design_matrices(x)), model.design_matrices(x)[0].shape[1]
    precision = design.T @ design + 400 * model.lam_ * np.diag(np.arange(p + 20) >= p)
    root = np.hstack(model.design_matrices(new)) @ np.linalg.cholesky(np.linalg.inv(precision))
    draws = model.sigma_ * root @ np.random.default_rng(0).normal(size=(p + 20, 4000))
    lower, upper = model.interval(new, 0.9, "simultaneous")
    assert np.mean((abs(draws) <= (upper - lower)[:, None] / 2).all(axis=0)) == pytest.approx(
        0.9, abs=0.02
    )


def test_interval_levels_and_weights():
    x, y = sample(500)
    model, scaled = (SmoothingSpline().fit(x, y, np.full(500, w)) for w in (1, 1e6))
    lower, upper = model.interval(0.4, 0.9)
    assert (upper - lower) / 2 == pytest.approx(1.6448536 * model.standard_error(0.4))
    lower, upper = scaled.interval(0.4, kind="prediction")
    assert (upper - lower) / 2 == pytest.approx(
        1.959964 * np.hypot(model.standard_error(0.4), model.sigma_)
    )


@pytest.mark.parametrize("arguments", [{}, {"rank": 20}, {"method": "analytic", "rank": 20}])
def test_shapes_and_missing_points(arguments):
    model = SmoothingSpline(**arguments).fit(*sample(200))
    for call in (model, model.standard_error, lambda x: model.interval(x, kind="simultaneous")[0]):
        for scalar in (0.5, np.float32(0.5), np.array(0.5), 1):
            assert isinstance(call(scalar), float)
        assert call([]).shape == (0,)
        assert call([[0.1], [0.5]]).shape == (2,)
        assert np.isnan(call(np.nan))
        np.testing.assert_allclose(call([np.nan, 0.5, None]), [np.nan, call(0.5), np.nan])
    assert np.isnan(model(np.nan, derivative=9))


def test_score_repr_and_summary():
    x, y = sample(500)
    model = SmoothingSpline("quintic", rank=20)
    assert repr(model) == "SmoothingSpline(kernel='quintic', rank=20)"
    assert repr(kernels.Periodic(24)) == "Periodic(period=24, order=2)"
    assert model.fit(x, y).score(x, y) == pytest.approx(1 - np.mean((y - model(x)) ** 2) / y.var())
    for fact in ("order=3", "500", "eigen", f"{model.df_:.2f}", "by GML"):
        assert fact in model.summary()
    close(model(x), wave(x), 0.1)


def test_demonstration():
    output = run_python("import runpy; runpy.run_module('lrss', run_name='__main__')")
    assert "1,000,000" in output
    assert float(output.split("against the truth:")[1].split()[0]) < 0.003
