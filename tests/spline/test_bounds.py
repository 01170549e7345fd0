"""The certificate, and the paper's theorems."""

import dense
import numpy as np
import pytest
from helpers import CASES, FAMILIES, UNIT, any_rank, close, rms, sample, sample_for
from hypothesis import given
from hypothesis import strategies as st

from lrss import SmoothingSpline, kernels, theory

pytestmark = any_rank


def true_distance(model, x, y, w=None):
    exact = SmoothingSpline(model.kernel, method="exact", lam=model.lam_).fit(x, y, w)
    return rms(model(x) - exact(x), w)


@pytest.mark.parametrize("family", FAMILIES)
@given(
    n=st.integers(15, 120),
    rank=st.integers(4, 45),
    method=st.sampled_from(["eigen", "analytic", "nystrom", "adaptive"]),
    lam=st.sampled_from(["gml", 1e-2, 1e-5, 1e-8]),
    seed=st.integers(0, 999),
)
def test_never_below_the_true_distance(family, n, rank, method, lam, seed):
    if method == "analytic" and family in ("quintic", "l-spline", "thin plate", "user"):
        method = "eigen"
    x, y, w = sample_for(family, n, seed)
    model = SmoothingSpline(FAMILIES[family], method=method, rank=rank, lam=lam).fit(x, y, w)
    assert model.bounds(x, y, w).rms >= true_distance(model, x, y, w)


@pytest.mark.parametrize("method", ["eigen", "analytic", "rsr"])
@pytest.mark.parametrize("family", ["linear", "cubic", "periodic", "user"])
def test_equals_the_duality_gap(family, method):
    if (family, method) == ("user", "analytic"):
        method = "nystrom"
    x, y, w = sample_for(family, 900)
    kernel = FAMILIES[family]
    model = SmoothingSpline(kernel, method=method, rank=12).fit(x, y, w)
    z, r = model.design_matrices(x)[1], w * (y - model(x))
    gap = r @ (kernel(x, x) - z @ z.T) @ r / (model.lam_ * w.sum())
    found = model.bounds(x, y, w)
    assert found.rms == pytest.approx(np.sqrt(gap / 4 / w.sum()), rel=1e-5)
    assert found.relative == pytest.approx(found.rms / model.sigma_ / np.sqrt(model.df_ / w.sum()))


@pytest.mark.parametrize("case", CASES)
def test_is_tight_where_it_matters(case):
    x, y = sample(2000, CASES[case])
    ratios = []
    for rank in (20, 30, 40, 50, 100, 200):
        model = SmoothingSpline(rank=rank).fit(x, y)
        found = model.bounds(x, y)
        if found.relative > 0.05:
            ratios.append(found.rms / true_distance(model, x, y))
    assert len(ratios) >= 3
    assert 1 <= min(ratios) <= max(ratios) <= 10


@pytest.mark.parametrize("arguments", [{"rank": 20}, {"method": "exact"}])
def test_refuses_other_data(arguments):
    x, y = sample(501)
    model = SmoothingSpline(**arguments).fit(x, y)
    same = model.bounds(x[::-1], y[::-1], np.ones(501))
    assert same.rms == pytest.approx(model.bounds(x, y).rms)
    nudged, swapped = y.copy(), y.copy()
    nudged[77], swapped[[3, 4]] = np.nextafter(y[77], 9), y[[4, 3]]
    for other in [(x, nudged), (x, swapped), (x[1:], y[1:]), (1 - x, y), (x, y, 1 + x), (x, -y)]:
        with pytest.raises(ValueError, match="differ from the data that was fitted"):
            model.bounds(*other)


def l2_parts(first, second):
    """Squared L2 distances of the cubic's unpenalized parts, penalized parts and wholes."""
    nodes, weights = np.polynomial.legendre.leggauss(600)
    nodes, weights = (nodes + 1) / 2, weights / 2
    whole = first(nodes) - second(nodes)
    slope = first(1.0) - second(1.0) - first(0.0) + second(0.0)
    null = weights @ whole + slope * (nodes - 0.5)
    return [weights @ part**2 for part in (null, whole - null, whole)]


@pytest.mark.parametrize("lam", [1e-7, 1e-2, 1e3])
@pytest.mark.parametrize(("n", "rank"), [(6, 3), (150, 10), (150, 40)])
def test_theorems_hold(n, rank, lam):
    x, y = sample(n, CASES[2])
    exact = SmoothingSpline(method="exact", lam=lam).fit(x, y)
    analytic = SmoothingSpline(method="analytic", rank=rank, lam=lam).fit(x, y)
    eigen = SmoothingSpline(rank=rank, grid=60, lam=lam).fit(x, y)
    first = theory.truncation_bounds(x, y, rank, lam=lam)
    second = theory.eigensystem_bounds(x, y, rank, 60, lam=lam)
    assert np.isfinite([*first[:3], *second[:3]]).all()
    assert np.greater_equal(first[:3], l2_parts(analytic, exact)).all()
    assert np.greater_equal(second[:3], l2_parts(eigen, analytic)).all()


def test_theorem_constants():
    x, y = sample(40)
    c = theory.truncation_bounds(x, y, 8, lam=1e-4).constants
    t, sigma = dense.null_space(x) * [1, np.sqrt(12)], dense.kernel(x, x)
    q2 = np.linalg.qr(t, "complete")[0][:, 2:]
    inverse = np.linalg.inv(q2.T @ sigma @ q2 + 40e-4 * np.eye(38))
    z = SmoothingSpline(method="analytic", rank=8).fit(x, y).design_matrices(x)[1]
    fine = (np.arange(1500) + 0.5) / 1500
    wanted = {
        "B": np.sum(inverse**2),
        "zeta1": np.linalg.norm(q2) ** 6 * np.sum((q2.T @ y) ** 2),
        "c_norm_squared": np.sum((inverse @ q2.T @ y) ** 2),
        "lambda_max_A": np.linalg.eigvalsh(np.linalg.pinv(t).T @ np.linalg.pinv(t))[-1],
        "sigma_distance": np.sum((sigma - z @ z.T) ** 2),
        "C_K": np.mean(dense.kernel(fine, fine) ** 2) - c["D_K"],
    }
    close([c[name] / value for name, value in wanted.items()], 1, 1e-5)


def test_theorems_refuse_what_they_cannot_do():
    with pytest.raises(ValueError, match="at most 2000"):
        theory.truncation_bounds(*sample(2001), 10, kernel=UNIT)
    with pytest.raises(ValueError, match="no known"):
        theory.truncation_bounds(*sample(50), 10, kernel=kernels.Polynomial(3))
