"""Functionals as observations and as things to predict."""

from dataclasses import replace

import dense
import numpy as np
import pytest
from helpers import FAMILIES, UNIT, any_rank, close, rms, sample, sample_for, wave
from scipy.integrate import quad

from lrss import SmoothingSpline, kernels
from lrss._data.axis import NUMBERS
from lrss.functionals import Average, Derivative, Integral, Value, Weighted, stack

pytestmark = any_rank
CALCULUS = ["linear", "cubic", "quintic", "periodic", "trigonometric", "l-spline"]


def as_sums(a, b, pieces=100):
    """Integrals as composite Gauss sums."""
    nodes, shares = np.polynomial.legendre.leggauss(3)
    t = ((np.arange(pieces)[:, None] + (nodes + 1) / 2) / pieces).ravel()
    width = (b - a)[:, None]
    return Weighted(a[:, None] + width * t, width * np.tile(shares, pieces) / (2 * pieces))


@pytest.mark.parametrize("arguments", [{"rank": 20}, {"method": "exact"}], ids=str)
@pytest.mark.parametrize("family", CALCULUS)
def test_integrals_in_closed_form(family, arguments):
    model = SmoothingSpline(FAMILIES[family], **arguments).fit(*sample_for(family, 30))
    a = np.array([0, 0.2, 0.5, 0.5, -0.4, 0.8, -0.6, 1.1, 0.31])
    b = np.array([1, 0.7, 0.501, 0.5 + 1e-9, 0.3, 2.3, -0.1, 1.3, 0.31 + 2e-4])
    tolerance = 2e-3 if family == "linear" else 1e-5  # of the sums, at the kinks
    sums = as_sums(a, b)
    close(model(Average(a, b)), model(sums) / (b - a), tolerance)
    errors = model.standard_error(Integral(a, b))
    np.testing.assert_allclose(errors, model.standard_error(sums), rtol=tolerance)


def test_integrals_of_the_default_fit():
    x, y = sample(5000)
    model = SmoothingSpline().fit(3 * x, y + 100)
    assert model.method_ == "banded"
    assert model(Integral(-1, 2.2)) == pytest.approx(model.to_ppoly().integrate(-1, 2.2), rel=1e-12)
    mixed = stack(Integral([0.0, 1.0], 3.5), Derivative([0.4, 3.0]), Weighted([0.1, 2.9], [1, -1]))
    fit = dense.Fit(*model.design_matrices(3 * x), y + 100, model.lam_)
    columns = model.design_matrices(mixed)
    close(model(mixed), fit.predict(*columns), 1e-8)
    errors = model.standard_error(mixed)
    close(errors[3:], fit.standard_error(*columns)[3:], 1e-8)
    # A slope inside the domain also has the variance that the knots leave out.
    exact = SmoothingSpline(method="exact").fit(3 * x, y + 100)
    assert errors[2] == pytest.approx(exact.standard_error(mixed)[2], rel=0.01)


def test_mixed_observations_match_dense():
    generator = np.random.default_rng(0)
    p, q, a = generator.uniform(0.01, 0.8, (3, 12))
    observed = stack(Value(p), Derivative(q), Average(a, a + 0.15))
    # The same functionals by brute force, as matrices on a set of points.
    nodes, shares = np.polynomial.legendre.leggauss(60)
    points = np.concatenate([p, q - 1e-4, q + 1e-4, (a[:, None] + 0.075 * (nodes + 1)).ravel()])
    mix = np.zeros((36, len(points)))
    mix[:12, :12], mix[12:24, 12:36] = np.eye(12), np.kron([-5e3, 5e3], np.eye(12))
    mix[24:, 36:] = np.kron(np.eye(12), shares / 2)
    y = mix @ wave(points) + generator.normal(0, 0.1, 36)
    t, z = mix @ dense.null_space(points), dense.root(mix @ dense.kernel(points, points) @ mix.T)
    fit = dense.Fit(t, z, y, 1e-4)
    model = SmoothingSpline(UNIT, method="exact", lam=1e-4).fit(observed, y)
    close(model(observed), fit.fitted, 2e-3)  # the difference quotient's error
    np.testing.assert_allclose(model.standard_error(observed), fit.standard_error(t, z), rtol=2e-3)


@pytest.mark.parametrize("method", ["eigen", "rsr"])
@pytest.mark.parametrize("family", FAMILIES)
def test_certificate_holds(family, method):
    x, y, w = sample_for(family, 60)
    parts = [Weighted(x[:40].reshape(20, 2, *x.shape[1:]), [0.3, 0.7]), Value(x[40:])]
    if x.ndim == 1:
        parts += [Average(0.8 * x[:10], 0.8 * x[:10] + 0.2), Integral(0.5 * x[:5], 0.6)]
    if family in CALCULUS[1:]:
        parts.append(Derivative(x[:5]))
    observed = stack(*parts)
    y, w = np.resize(y, len(observed)), np.resize(w, len(observed))
    low, exact = (
        SmoothingSpline(FAMILIES[family], lam=1e-5, **arguments).fit(observed, y, w)
        for arguments in ({"method": method, "rank": 15}, {"method": "exact"})
    )
    distance = rms(low(observed) - exact(observed), w)
    assert distance <= low.bounds(observed, y, w).rms < 100 * distance


@pytest.mark.parametrize("n", [60, 3000])
def test_recovers_a_curve_from_averages(n):
    generator = np.random.default_rng(0)
    a = generator.uniform(-0.1, 1, n)
    means = np.array([quad(wave, start, start + 0.1)[0] / 0.1 for start in a])
    model = SmoothingSpline().fit(Average(a, a + 0.1), 1e3 + means + generator.normal(0, 0.01, n))
    grid = np.linspace(0, 1, 50)
    assert np.all(abs(model(grid) - 1e3 - wave(grid)) < 4 * model.standard_error(grid))
    assert model.standard_error(grid).mean() < 0.03


def test_values_are_points_and_weighted_shapes():
    x, y = sample(100)
    model = SmoothingSpline().fit(Value(x), y)
    assert np.array_equal(model(x), SmoothingSpline().fit(x, y)(Value(x)))
    assert model(Weighted(x, y)) == pytest.approx(y @ model(x))
    blur = np.random.default_rng(0).random((7, 100))
    close(model(Weighted(x, blur)), blur @ model(x), 1e-11)
    assert np.isnan(model(Integral([np.nan, 0], [1, 1]))).tolist() == [True, False]


def test_missing_functionals_are_omitted():
    x, y = sample(50)
    a = np.where(np.arange(50) == 7, np.nan, x)
    with pytest.raises(ValueError, match="first at position 7"):
        SmoothingSpline().fit(Average(a, x + 0.1), y)
    model = SmoothingSpline(nan_policy="omit").fit(Average(a, x + 0.1), y)
    kept = np.delete(x, 7)
    close(model(x), SmoothingSpline().fit(Average(kept, kept + 0.1), np.delete(y, 7))(x), 1e-12)


X, Y = sample(30)
PLANE = np.column_stack([X, Y])


@pytest.mark.parametrize("arguments", [{}, {"rank": 10}])
@pytest.mark.parametrize(
    ("kernel", "observed", "message"),
    [
        ("cubic", Derivative(X), "cannot identify"),
        ("cubic", Derivative(X, 2), "unbounded"),
        ("linear", Derivative(X), "unbounded"),
        (kernels.ThinPlate(), Derivative(PLANE), "unbounded"),
        (kernels.ThinPlate(), np.column_stack([X, 2 * X]), "collinear"),
        (kernels.Spherical(), Integral(X, 2), "shape"),
        (UNIT, Integral(X, 2), "outside the domain"),
        ("cubic", Integral(X, 0.5), "b is below a"),
        ("cubic", Average(X, 1), "a equals b"),
    ],
)
def test_refusals(kernel, observed, message, arguments):
    with pytest.raises(ValueError, match=message):
        SmoothingSpline(kernel, **arguments).fit(observed, Y)


def test_unbounded_standard_error():
    with pytest.raises(ValueError, match="variance is infinite"):
        SmoothingSpline().fit(X, Y).standard_error(0.5, derivative=2)
    assert SmoothingSpline(rank=10).fit(X, Y).standard_error(0.5, derivative=2) > 0


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_errors_of_long_and_overlapping_integrals(method):
    x, y = sample(2100)
    model = SmoothingSpline(method=method).fit(x, y)
    nested, long = (
        Integral([0.0, 0.1, 0.30001], [1.0, 0.9, 0.31]),
        Integral(0.0, np.linspace(0.2, 1, 5)),
    )
    sums = as_sums(np.zeros(5), np.linspace(0.2, 1, 5))
    np.testing.assert_allclose(model.standard_error(long), model.standard_error(sums), rtol=1e-4)
    # Sums of intervals arise within a simultaneous band's differences.
    forms = nested._forms(NUMBERS, 1)
    together = replace(forms, count=1, row=0 * forms.row, weight=np.array([1.0, -1.0, 2.0]))
    apart = Integral([0.0, 0.9, 0.30001], [0.1, 1.0, 0.31])._forms(NUMBERS, 1)
    apart = replace(apart, count=1, row=0 * apart.row, weight=np.array([1.0, 1.0, 2.0]))
    curve = model._state.parts[0].curve
    assert curve.variance(together, 0, 1) == pytest.approx(curve.variance(apart, 0, 1), rel=1e-8)
