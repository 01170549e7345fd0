"""Each family's kernel and eigensystem, against its definition."""

import dense
import numpy as np
import pytest
from helpers import FAMILIES, UNIT, Brownian, any_rank, close, sample, sample_for
from numpy.polynomial.legendre import legval
from scipy.interpolate import RBFInterpolator
from scipy.linalg import expm

from lrss import Eigensystem, SmoothingSpline, kernels
from lrss._bases import cache

pytestmark = any_rank
X = np.random.default_rng(0).random(23)


@pytest.mark.parametrize("m", [1, 2, 3, 4])
def test_bernoulli_kernels(m):
    close(kernels.Polynomial(m)(X, X[:9]), dense.kernel(X, X[:9], m), 1e-16)
    close(kernels.Periodic(1, m)(X, X[:9]), dense.periodic_kernel(X, X[:9], m), 1e-16)
    close(kernels.Polynomial(m).null_space(X), dense.null_space(X, m), 1e-15)


def test_trigonometric_kernel_is_its_series():
    k = np.arange(2.0, 3000)
    terms = 2 * np.cos(2 * np.pi * k * (X[:, None, None] - X[:, None])) / (k * (k**2 - 1)) ** 2
    close(kernels.Trigonometric(1)(X, X) * (2 * np.pi) ** 6, terms.sum(axis=2), 1e-13)


@pytest.mark.parametrize("m", [2, 3, 4, 6])
def test_spherical_kernel_is_its_series(m):
    latitude = np.array([90, 89.9, 80, 45, 1, 0, -1, -60, -90])
    degree = np.arange(1.0, 40000)
    series = np.append(0, (2 * degree + 1) / (degree * (degree + 1)) ** m / (4 * np.pi))
    found = kernels.Spherical(m)(np.column_stack([latitude, latitude * 3]), [[90, 0]])[:, 0]
    close(found, legval(np.sin(np.radians(latitude)), series), 1e-10 if m == 2 else 1e-15)


def test_longitude_conventions_and_poles():
    x, y, _ = sample_for("sphere", 150)
    x[:4] = [[90, 0], [90, 77], [-90, 5], [-90, 300]]
    model = SmoothingSpline(kernels.Spherical()).fit(x, y)
    other = SmoothingSpline(kernels.Spherical()).fit(x - [0, 360] * (x[:, 1:] > 180), y)
    close(other(x + np.array([0, 720])), model(x), 1e-9)
    assert model([90, 10]) == model([90, -140])


@pytest.mark.parametrize(
    ("d", "m", "name", "constant"),
    [
        (1, 2, "cubic", 1 / 12),
        (2, 2, "thin_plate_spline", 1 / (8 * np.pi)),
        (3, 2, "linear", 1 / (8 * np.pi)),
        (3, 3, "cubic", 1 / (96 * np.pi)),
        (4, 3, "thin_plate_spline", 1 / (64 * np.pi**2)),
    ],
)
def test_thin_plate_matches_scipy(d, m, name, constant):
    generator = np.random.default_rng(d)
    x, new = generator.random((2, 90, d))
    y = np.sin(3 * x.sum(axis=1))
    kernel = kernels.ThinPlate(m, (np.zeros(d), np.ones(d)))
    ours = SmoothingSpline(kernel, method="exact", lam=1e-6).fit(x, y)
    theirs = RBFInterpolator(x, y, kernel=name, degree=m - 1, smoothing=90e-6 / constant)
    close(ours(1.5 * new), theirs(1.5 * new), 1e-8)


OPERATORS = {
    "decay": [2, 1],
    "growth": [0, -3, 1],
    "oscillation": [100, 0, 1],
    "double root": [9, 6, 1],
    "double complex": [625, 0, 50, 0, 1],
    "mixed": [0, -36, 0, 1],
    "nearly polynomial": [1e-9, 1e-7, 1],
    "fifth derivative": [0, 0, 0, 0, 0, 1],
}


@pytest.mark.parametrize("operator", OPERATORS)
def test_l_spline_matches_its_green_function(operator):
    coefficients = np.array(OPERATORS[operator], float)
    m, (x, y) = len(coefficients) - 1, sample(25)
    both = np.concatenate([x, [0.33, -0.2, 1.25]]) + 0.2  # from the leftmost point
    companion = np.eye(m, k=1)
    companion[-1] = -coefficients[:-1]
    edges, (nodes, shares) = np.unique(both), np.polynomial.legendre.leggauss(8)
    u = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    lag = both[:, None] - u
    z = expm(companion * np.maximum(lag, 0)[..., None, None])[..., 0, -1] * (lag > 0)
    z *= np.sqrt(np.outer(np.diff(edges), shares / 2).ravel())
    t, lam = expm(companion * both[:, None, None])[:, 0], 10.0 ** (-2 * m)
    fit = dense.Fit(t[:25], z[:25], y, lam)
    in_units = kernels.LSpline(-2 * coefficients * 3.0 ** np.arange(m + 1))  # x is stretched by 3
    model = SmoothingSpline(in_units, method="exact", lam=lam).fit(3 * x, y)
    close(model(3 * (both - 0.2)), fit.predict(t, z), 1e-6)
    np.testing.assert_allclose(
        model.standard_error(3 * (both - 0.2)), fit.standard_error(t, z), rtol=1e-5
    )


def test_stiff_l_spline_leaves_its_null_space_alone():
    x = np.linspace(0, 100, 400)
    y = 2 + np.exp(-3 * x) + np.exp(3 * (x - 100))
    close(SmoothingSpline(kernels.LSpline([0, -9, 0, 1]), lam=1e9).fit(x, y)(x), y, 1e-10)


@pytest.mark.parametrize("family", ["linear", "cubic", "periodic", "trigonometric", "sphere"])
def test_analytic_eigensystem_sums_to_the_kernel(family):
    x, y, _ = sample_for(family, 450)
    model = SmoothingSpline(FAMILIES[family], method="analytic", rank=120, lam=1e-3).fit(x, y)
    z, kernel = model.design_matrices(x)[1], FAMILIES[family](x, x)
    close(z @ z.T, kernel, kernel.max() * (0.02 if family in ("linear", "sphere") else 1e-5))


def test_eigensystem_is_the_papers():
    grid, system = np.linspace(0, 1, 100), Eigensystem("cubic", 100)
    values = np.linalg.eigvalsh(dense.kernel(grid, grid))[::-1] / 100
    assert len(system.values) == 99  # R1(., 0) = R1(., 1)
    close(system.values, values[:99], 1e-17)
    functions = system.functions(grid)
    close(functions.T @ functions / 100, np.eye(99), 1e-8)
    close(dense.kernel(X, grid) @ functions / 100, system.functions(X) * system.values, 1e-14)
    true = [4.730040745**-4, (2 * np.pi) ** -4]
    np.testing.assert_allclose(Eigensystem("cubic", 400).values[:2], true, rtol=0.01)


@pytest.mark.parametrize("family", FAMILIES)
def test_eigensystem_is_reused(family, monkeypatch):
    x, y, w = sample_for(family, 200)
    kernel = FAMILIES[family]
    wanted, system = SmoothingSpline(kernel, rank=20, grid=70).fit(x, y, w), Eigensystem(kernel, 70)
    monkeypatch.setattr(cache, "decompose", None)
    monkeypatch.setattr(cache, "_entries", {})
    close(SmoothingSpline(kernel, rank=20, grid=system).fit(x, y, w)(x), wanted(x), 1e-12)


def test_eigensystem_domains():
    x, y = sample(300)
    wanted = SmoothingSpline(rank=20, grid=50).fit(x, y)(x)
    for grid in (50, np.linspace(5, 7, 50)):
        model = SmoothingSpline(rank=20, grid=Eigensystem("cubic", grid)).fit(5 + 2 * x, y)
        close(model(5 + 2 * x), wanted, 1e-10)
    for kernel in ("quintic", kernels.Polynomial(domain=(0, 2))):
        with pytest.raises(ValueError, match="contradicts"):
            SmoothingSpline(kernel, rank=20, grid=Eigensystem(UNIT, 50)).fit(x, y)


def test_cache_is_used_and_bounded(monkeypatch):
    monkeypatch.setattr(cache, "_entries", {})
    monkeypatch.setattr(cache, "MOST_BYTES", 10**6)
    for grid in range(60, 90):
        Eigensystem("cubic", grid)
    assert 0 < sum(size for _, size in cache._entries.values()) <= 10**6
    monkeypatch.setattr(cache, "decompose", None)
    assert len(Eigensystem("cubic", 89).values) == 88


def test_a_users_kernel_gets_everything():
    x, y = sample(300)
    ours, theirs = (SmoothingSpline(k, method="exact").fit(x, y) for k in ("linear", Brownian()))
    close(theirs(X), ours(X), 1e-7)
    close(theirs.standard_error(X), ours.standard_error(X), 1e-7)
    assert theirs.lam_ == pytest.approx(ours.lam_, rel=1e-6)


def test_a_users_kernel_without_a_null_space():
    class Gaussian(kernels.Kernel):
        def __call__(self, x, z):
            return np.exp(-30 * (x[:, None] - z) ** 2)

        def null_space(self, x):
            return np.empty((len(x), 0))

    x, y = sample(100)
    sigma = Gaussian()(x, x)
    for arguments in ({"method": "exact"}, {"rank": 50}):
        model = SmoothingSpline(Gaussian(), lam=1e-3, **arguments).fit(x, y)
        close(model(x), sigma @ np.linalg.solve(sigma + 0.1 * np.eye(100), y), 1e-7)
        assert np.all(model.standard_error(x) > 0)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, z: np.minimum(x, z), "shape"),
        (lambda x, z: np.full((len(x), len(z)), np.nan), "finite"),
        (lambda x, z: x[:, None] + 0 * z, "not symmetric"),
        (lambda x, z: abs(x[:, None] - z), "not positive"),
    ],
)
def test_a_users_mistakes(function, message):
    kernel = type("Wrong", (kernels.Kernel,), {"__call__": staticmethod(function)})()
    with pytest.raises(ValueError, match=message):
        SmoothingSpline(kernel, rank=10).fit(*sample(50))


@pytest.mark.parametrize("family", ["thin plate", "sphere"])
def test_row_order_does_not_matter(family):
    x, y, _ = sample_for(family, 500)
    kernel = kernels.ThinPlate() if family == "thin plate" else kernels.Spherical()
    forward, backward = (SmoothingSpline(kernel, rank=30).fit(x[::s], y[::s]) for s in (1, -1))
    close(forward(x), backward(x), 1e-9)
    moved = x + np.array([0, 360])
    close(SmoothingSpline(kernel, rank=30).fit(moved, y)(moved), forward(x), 1e-9)


class TestSampledMethods:
    def test_nystrom_is_c_w_inverse_c(self):
        x, y = sample(300)
        model = SmoothingSpline(method="nystrom", rank=10, lam=1e-6).fit(x, y)
        chosen = x[np.random.default_rng(0).choice(300, 10, replace=False)]
        c, z = dense.kernel(x, chosen), model.design_matrices(x)[1]
        close(z @ z.T, c @ np.linalg.solve(dense.kernel(chosen, chosen), c.T), 1e-12)

    @pytest.mark.parametrize("method", ["nystrom", "rsr", "adaptive"])
    def test_seeds_and_default_size(self, method):
        x, y = sample(10**4)
        a, b, c = (SmoothingSpline(method=method, random_state=s).fit(x, y) for s in (1, 1, 2))
        assert (a.method_, a.rank_) == (method, 78)
        assert np.array_equal(a(X), b(X))
        assert not np.array_equal(a(X), c(X))

    def test_adaptive_follows_y(self):
        x, y = sample(10**4, lambda x: 5 * np.exp(-(((x - 0.5) / 0.01) ** 2)))
        knots = SmoothingSpline(method="adaptive", rank=60).fit(x, y).to_ppoly().x
        assert np.mean(abs(knots - 0.5) < 0.02) > 0.5
