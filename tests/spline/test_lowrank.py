"""The two reductions and the solve, against the dense solver."""

import dense
import numpy as np
import pytest
from helpers import CASES, UNIT, any_rank, close, sample, wave
from hypothesis import given
from hypothesis import strategies as st

from lrss import SmoothingSpline, kernels

pytestmark = any_rank
GRID = np.linspace(0, 1, 100)
NEW = np.linspace(0, 1, 57)


class BlockedCubic(kernels.Kernel):
    """The built-in cubic kernel without its pieces, which forces the blocked route."""

    domain = (0, 1)

    def __call__(self, x, z):
        return UNIT(x, z)

    def null_space(self, x):
        return UNIT.null_space(x)


def columns(x, rank=30, m=2, grid=GRID):
    return dense.null_space(x, m), dense.eigen_columns(x, grid, rank, m)


DESIGNS = {
    "even": lambda g: g.random(5000),
    "sorted": lambda g: np.sort(g.random(40001)),
    "ties": lambda g: g.integers(0, 41, 3000) / 40,
    "tallied ties": lambda g: g.integers(0, 151, 30000) / 150,
    "near ties": lambda g: g.integers(0, 40, 3000) / 40 + 1e-9 * g.random(3000),
    "one heavy tie": lambda g: np.where(g.random(9000) < 0.6, 0.25, g.random(9000)),
    "empty cells": lambda g: np.concatenate([g.random(1500) * 0.2, 0.9 + g.random(1500) * 0.1]),
    "thin tail": lambda g: g.beta(1, 9, 4000),
    "n below N": lambda g: g.random(41),
    "n below K": lambda g: g.random(9),
}


@pytest.mark.parametrize("kernel", [UNIT, BlockedCubic()], ids=["cells", "blocked"])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("design", DESIGNS)
def test_routes_agree_with_dense(design, weighted, kernel):
    generator = np.random.default_rng(1)
    x = DESIGNS[design](generator)
    y = wave(x) + generator.normal(0, 0.1, len(x))
    w = generator.lognormal(0, 1, len(x)) if weighted else None
    model = SmoothingSpline(kernel, rank=30, grid=100, lam=1e-6).fit(x, y, w)
    fit = dense.Fit(*columns(x), y, 1e-6, w)
    close(model(NEW), fit.predict(*columns(NEW)), 1e-8 * y.std())
    close(model.standard_error(NEW), fit.standard_error(*columns(NEW)), 1e-8 * y.std())
    close([model.df_, model.sigma_, model.criterion_], [fit.df, fit.sigma, fit.gml], 1e-8)


@given(st.integers(6, 1500), st.integers(1, 4), st.floats(-9, 0), st.integers(0, 999))
def test_any_order_size_and_lambda(n, m, log_lam, seed):
    x, y = sample(n, seed=seed)
    rank, lam = (40, 30, 12, 6)[m - 1], 10**log_lam  # as far as the dense eigenvectors hold
    model = SmoothingSpline(kernels.Polynomial(m), rank=rank, lam=lam).fit(x, y)
    close(model(x), dense.Fit(*columns(x, rank, m), y, lam).fitted, 1e-8)


@pytest.mark.parametrize("m", [1, 2, 3])
def test_periodic_cells_agree_with_dense(m):
    x, y = sample(3000)
    z = dense.eigen_columns(x, np.arange(100) / 100, 12, m, dense.periodic_kernel)
    model = SmoothingSpline(kernels.Periodic(5, m), rank=12, lam=1e-8)
    model.fit(5 * (x + np.arange(3000) % 7 - 3), y)
    close(model(5 * x), dense.Fit(np.ones((3000, 1)), z, y, 1e-8).fitted, 1e-8)


@pytest.mark.parametrize(
    ("kernel", "method"),
    [
        (UNIT, "analytic"),
        (kernels.Polynomial(1), "analytic"),
        (kernels.Trigonometric(0.5), "analytic"),
        (kernels.Trigonometric(0.5), "eigen"),
        (kernels.LSpline([40, 2, 1]), "eigen"),
        (kernels.LSpline([1e5, 0, 1]), "eigen"),
    ],
    ids=str,
)
def test_smooth_bases_by_cells_agree_with_dense(kernel, method):
    x, y = sample(30000)
    model = SmoothingSpline(kernel, method=method, rank=30, lam=1e-12).fit(x, y, 1 + x)
    fit = dense.Fit(*model.design_matrices(x), y, 1e-12, 1 + x)
    close(model(x), fit.fitted, 1e-8)
    close([model.df_, model.sigma_], [fit.df, fit.sigma], 1e-8)


def test_uneven_grid_in_the_units_of_x():
    x, y = sample(3000)
    grid = np.random.default_rng(0).random(60)
    model = SmoothingSpline(rank=20, grid=3 + 2 * grid, lam=1e-7).fit(3 + 2 * x, y)
    close(model(3 + 2 * x), dense.Fit(*columns(x, 20, grid=grid), y, 1e-7).fitted, 1e-8)


@pytest.mark.parametrize("criterion", ["gml", "gcv"])
@pytest.mark.parametrize(("case", "sigma"), [(1, 0.1), (3, 0.1), (3, 1.5), (3, 2.2)])
def test_finds_the_global_minimum(case, sigma, criterion):
    x, y = sample(400, CASES[case], sigma=sigma)
    fit = dense.choose(*columns(x, 45), y, criterion=criterion)
    model = SmoothingSpline(rank=45, lam=criterion).fit(x, y)
    assert model.lam_ == pytest.approx(fit.lam, rel=1e-4, abs=0)
    assert model.criterion_ == pytest.approx(getattr(fit, criterion), rel=1e-9)


@pytest.mark.parametrize("arguments", [{"rank": 40}, {"method": "exact"}, {}])
class TestEveryRoute:
    @pytest.mark.parametrize("df", [2, 2.0001, 2.5, 11, 35])
    def test_df(self, arguments, df):
        x, y = sample(9000)
        model = SmoothingSpline(df=df, **arguments).fit(x, y)
        assert model.df_ == pytest.approx(df, abs=1e-6)
        again = SmoothingSpline(lam=model.lam_, **arguments).fit(x, y)
        assert again.df_ == pytest.approx(df, rel=0.02 if not arguments else 1e-6)

    @pytest.mark.parametrize("lam", ["gml", "gcv"])
    def test_noise_about_a_line_gives_the_line(self, arguments, lam):
        x = np.linspace(0, 1, 3000)
        y = 1 + x + 0.1 * (-1.0) ** np.arange(3000)
        model = SmoothingSpline(lam=lam, **arguments).fit(x, y)
        close(model(x), np.polyval(np.polyfit(x, y, 1), x), 1e-7)
        assert model.df_ == pytest.approx(2, abs=1e-5)

    @pytest.mark.parametrize("lam", ["gml", "gcv"])
    @pytest.mark.parametrize("n", [3, 4, 50, 5000])
    @pytest.mark.parametrize("truth", [np.zeros_like, lambda x: 7.1 + 0 * x, lambda x: 3 - 2 * x])
    def test_y_in_the_null_space(self, arguments, lam, n, truth):
        x, y = sample(n, truth, sigma=0)
        model = SmoothingSpline(lam=lam, **arguments).fit(x, y)
        close(model(NEW), truth(NEW), 1e-11)
        close(model.standard_error(NEW), 0, 1e-10)
        assert np.isfinite([model.lam_, model.df_, model.sigma_, model.criterion_]).all()

    @pytest.mark.parametrize("n", [3000, 100000])
    def test_no_noise(self, arguments, n):
        x, y = sample(n, lambda x: np.sin(np.pi * x), sigma=0)
        model = SmoothingSpline(**arguments).fit(x, y)
        close(model(NEW), np.sin(np.pi * NEW), 1e-5 if "rank" in arguments else 1e-8)
        assert 0 <= model.sigma_ < 1e-6

    def test_offset_costs_only_the_rounding_of_y(self, arguments):
        x, y = sample(50000)
        plain, moved = (SmoothingSpline(**arguments).fit(x, y + c) for c in (0, 1e9))
        close(moved(NEW) - 1e9, plain(NEW), np.spacing(1e9))
        assert moved.sigma_ == pytest.approx(plain.sigma_, rel=1e-7)

    @pytest.mark.parametrize("lam", [1e-300, 1e-30, 1e30, 1e300])
    def test_extreme_lambda(self, arguments, lam):
        x, y = np.linspace(0, 1, 12), sample(12)[1]
        model = SmoothingSpline(lam=lam, **arguments).fit(x, y)
        close(model(x), y if lam < 1 else np.polyval(np.polyfit(x, y, 1), x), 1e-6)
        assert model.lam_ == lam
        assert np.isfinite(model.standard_error(NEW)).all()


def test_sigma_keeps_its_digits_with_almost_no_noise():
    x, y = sample(20000, lambda x: 5 * x, sigma=1e-9)
    model = SmoothingSpline(rank=30, lam=1.0).fit(x, y)
    assert model.sigma_ == pytest.approx(dense.Fit(*columns(x), y, 1.0).sigma, rel=1e-6, abs=0)


def test_high_order_keeps_its_digits_at_high_rank():
    x, y = sample(2000, CASES[3])
    low, exact = (
        SmoothingSpline(kernels.Polynomial(4), **arguments).fit(x, y)
        for arguments in ({"rank": 200}, {"method": "exact"})
    )
    assert low.rank_ == 200
    close(low(x), exact(x), 1e-4)


@pytest.mark.parametrize(
    ("arguments", "n", "rank"), [({"rank": 100, "grid": 100}, 500, 99), ({"rank": 50}, 10, 8)]
)
def test_rank_is_lowered_to_what_is_supported(arguments, n, rank):
    x, y = sample(n)
    model = SmoothingSpline(**arguments).fit(x, y)
    assert model.rank_ == rank
    t, z = model.design_matrices(x)
    assert z.shape == (n, rank)
    close(dense.Fit(t, z, y, model.lam_).fitted, model(x), 1e-8)


@pytest.mark.parametrize("arguments", [{"rank": 30}, {"method": "analytic", "rank": 30}, {}])
def test_design_matrices_give_the_same_mixed_model(arguments):
    x, y = sample(2500)
    model = SmoothingSpline(**arguments).fit(x, y)
    fit = dense.Fit(*model.design_matrices(x), y, model.lam_)
    wide = np.linspace(-0.2, 1.2, 50)
    close(fit.predict(*model.design_matrices(wide)), model(wide), 1e-8)
    close(fit.standard_error(*model.design_matrices(NEW)), model.standard_error(NEW), 1e-8)
    close([fit.df, fit.sigma, fit.gml], [model.df_, model.sigma_, model.criterion_], 1e-7)
