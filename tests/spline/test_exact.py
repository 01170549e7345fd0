"""The banded solver on every distinct x."""

import dense
import mpmath
import numpy as np
import pytest
from helpers import CASES, close, rms, sample, wave
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import make_smoothing_spline

from lrss import SmoothingSpline, kernels


@given(st.integers(8, 60), st.integers(1, 3), st.floats(-7, -1), st.booleans(), st.integers(0, 999))
def test_agrees_with_dense(n, m, log_lam, ties, seed):
    generator = np.random.default_rng(seed)
    x = np.append([0.1, 0.3, 0.6, 0.9], generator.uniform(0.1, 0.9, n))
    x = np.round(x, 1) if ties else x
    y, w = wave(x) + generator.normal(0, 0.1, len(x)), generator.uniform(0.2, 3, len(x))
    new = np.append(generator.random(10), x[:4])  # some beyond the data, within the domain
    model = SmoothingSpline(kernels.Polynomial(m, (0, 1)), method="exact", lam=10**log_lam)
    model.fit(x, y, w)
    fit, mean, error = dense.exact(x, y, 10**log_lam, w, m, new)
    close(model(new), mean, 1e-7)
    np.testing.assert_allclose(model.standard_error(new), error, rtol=1e-6)
    close([model.df_, model.criterion_], [fit.df, fit.gml], 1e-7)


@pytest.mark.parametrize("criterion", ["gml", "gcv"])
@pytest.mark.parametrize("sigma", [0.1, 0.6, 1.0])
def test_finds_the_global_minimum(sigma, criterion):
    x = np.linspace(0, 1, 150)
    y = CASES[3](x) + np.random.default_rng(0).normal(0, sigma, 150)
    fit = dense.choose(dense.null_space(x), dense.root(dense.kernel(x, x)), y, None, criterion)
    model = SmoothingSpline(method="exact", lam=criterion).fit(x, y)
    assert model.lam_ == pytest.approx(fit.lam, rel=1e-4, abs=0)
    assert model.criterion_ == pytest.approx(getattr(fit, criterion), rel=1e-6)


@pytest.mark.parametrize("kernel", ["cubic", kernels.Periodic(1)], ids=str)
def test_gcv_is_not_lured_into_interpolation_by_a_close_pair(kernel):
    for seed in range(30):
        model = SmoothingSpline(kernel, method="exact", lam="gcv").fit(*sample(100, seed=seed))
        assert model.df_ < 90


def test_errors_between_interpolated_points_have_a_limit():
    x, y, new = np.linspace(0, 1, 12), sample(12)[1], np.array([0.05, 0.5])
    small, tiny = (SmoothingSpline(lam=lam).fit(x, y) for lam in (1e-12, 1e-40))
    np.testing.assert_allclose(tiny.standard_error(new), small.standard_error(new), rtol=1e-4)


@pytest.mark.parametrize("derivative", [0, 1, 2, 3])
def test_derivatives_match_scipy(derivative):
    x, y = sample(80)
    order, new = np.argsort(x), np.linspace(0.001, 0.999, 50)
    theirs = make_smoothing_spline(x[order], y[order], lam=80e-6)(new, derivative)
    ours = SmoothingSpline(method="exact", lam=1e-6).fit(x, y)(new, derivative)
    close(ours, theirs, 1e-7 * abs(theirs).max())


def many_digits(x, y, mu, m):
    """The fitted values and the hat matrix's diagonal, in 150 digits."""
    with mpmath.workdps(150):
        u, n = [mpmath.mpf(value) for value in x], len(x)
        system = mpmath.zeros(n + m)
        for i in range(n):
            for j in range(n):
                system[i, j] = (
                    abs(u[i] - u[j]) ** (2 * m - 1) * (-1) ** m / (2 * mpmath.fac(2 * m - 1))
                )
            system[i, i] += mu
            for j in range(m):
                system[i, n + j] = system[n + j, i] = u[i] ** j
        shrink = mu * (system**-1)[:n, :n]
        fitted = mpmath.matrix(y.tolist()) - shrink * mpmath.matrix(y.tolist())
        return [float(v) for v in fitted], np.array([float(1 - shrink[i, i]) for i in range(n)])


HARD = {
    "near ties": lambda x: np.concatenate([x, x + 1e-12]),
    "outlier right": lambda x: np.append(x, 1e7),
    "outlier left": lambda x: np.append(x, -1e7),
    "far clusters": lambda x: np.concatenate([x, 1e5 + x]),
}


@pytest.mark.parametrize("m", [1, 2, 3, 4])
@pytest.mark.parametrize("design", HARD)
def test_hard_designs_against_many_digits(design, m):
    x = HARD[design](sample(12)[0])
    y = wave(x) + np.random.default_rng(0).normal(0, 0.1, len(x))
    mu = 10.0 ** -(2 * m)
    lam = mu / len(x) / np.ptp(x) ** (2 * m - 1)
    model = SmoothingSpline(kernels.Polynomial(m), method="exact", lam=lam).fit(x, y)
    fitted, leverage = many_digits(x, y, mu, m)
    close(model(x), fitted, 1e-8)
    close(model.standard_error(x) / model.sigma_, np.sqrt(leverage), 1e-8)
    assert model.df_ == pytest.approx(leverage.sum(), abs=1e-7)


def test_huge_y_at_a_tiny_lambda():
    x, y = sample(12)
    close(SmoothingSpline(lam=1e-120).fit(x, 1e95 * y)(x) / 1e95, y, 1e-9)


def test_a_million_rows():
    x, y = sample(10**6)
    exact = SmoothingSpline(method="exact").fit(x, y)
    low = SmoothingSpline(rank=400, lam=exact.lam_).fit(x, y)
    assert rms(exact(x) - low(x)) <= low.bounds(x, y).rms
    assert low.bounds(x, y).relative < 0.1
    assert np.sum(exact.standard_error(x) ** 2) / exact.sigma_**2 == pytest.approx(
        exact.df_, rel=1e-6
    )
    assert np.sum((y - exact(x)) ** 2) / (len(x) - exact.df_) == pytest.approx(
        exact.sigma_**2, rel=1e-9
    )


def test_tallied_ties_equal_their_weighted_means():
    generator = np.random.default_rng(0)
    group = generator.integers(0, 300, 300000)
    y = wave(group / 299) + generator.normal(0, 0.1, len(group))
    counts = np.bincount(group)
    model = SmoothingSpline(method="exact", lam=1e-8).fit(group, y)
    means = SmoothingSpline(method="exact", lam=1e-8)
    means.fit(np.arange(300), np.bincount(group, y) / counts, counts)
    close(model(group), means(group), 1e-11)
    assert model.sigma_**2 * (len(y) - model.df_) == pytest.approx(np.sum((y - model(group)) ** 2))
