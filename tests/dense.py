"""The plain dense solver that every fast path is tested against. It shares no code with lrss."""

from math import comb, factorial

import numpy as np
from scipy.optimize import minimize_scalar

BERNOULLI = [1, -1 / 2, 1 / 6, 0, -1 / 30, 0, 1 / 42, 0, -1 / 30]


def k(r, x):
    return sum(comb(r, j) * BERNOULLI[j] * x ** (r - j) for j in range(r + 1)) / factorial(r)


def null_space(x, m=2):
    return np.column_stack([k(r, x) for r in range(m)])


def periodic_kernel(x, z, m=2):
    return (-1) ** (m - 1) * k(2 * m, abs(x[:, None] - z))


def kernel(x, z, m=2):
    return np.outer(k(m, x), k(m, z)) + periodic_kernel(x, z, m)


def eigen_columns(x, grid, rank, m=2, kernel=kernel):
    """The paper's Z = U2 V1 Gamma1^-1/2."""
    values, vectors = np.linalg.eigh(kernel(grid, grid, m))
    return kernel(x, grid, m) @ (vectors[:, ::-1][:, :rank] / np.sqrt(values[::-1][:rank]))


class Fit:
    """Minimizes sum w (y - T d - Z b)^2 + lam sum(w) |b|^2."""

    def __init__(self, t, z, y, lam, w=None):
        n, p = t.shape
        w = np.ones(n) if w is None else w
        self.lam, self.mu, design = lam, lam * w.sum(), np.hstack([t, z])
        damping = np.sqrt(self.mu) * np.eye(design.shape[1])[p:]
        q, self.r = np.linalg.qr(np.vstack([design * np.sqrt(w)[:, None], damping]))
        self.coefficients = np.linalg.solve(self.r, q[:n].T @ (np.sqrt(w) * y))
        self.fitted = design @ self.coefficients
        self.df, rss = np.sum(q[:n] ** 2), w @ (y - self.fitted) ** 2
        self.sigma = np.sqrt(rss / (n - self.df))
        self.gcv = n * rss / (n - self.df) ** 2
        determinant = np.sum(np.log(self.r.diagonal()[p:] ** 2 / self.mu))
        penalty = self.mu * np.sum(self.coefficients[p:] ** 2)
        self.gml = np.log(rss + penalty) + determinant / (n - p)

    def predict(self, t, z):
        return np.hstack([t, z]) @ self.coefficients

    def standard_error(self, t, z):
        roots = np.linalg.solve(self.r.T, np.hstack([t, z]).T)
        return self.sigma * np.linalg.norm(roots, axis=0)


def choose(t, z, y, w=None, criterion="gml"):
    """The fit at the criterion's global minimum, by brute force."""

    def value(log_lam):
        return getattr(Fit(t, z, y, np.exp(log_lam), w), criterion)

    grid = np.arange(-36, 8, 0.5)
    start = grid[np.argmin([value(point) for point in grid])]
    best = minimize_scalar(value, bounds=(start - 0.5, start + 0.5), options={"xatol": 1e-9})
    return Fit(t, z, y, np.exp(best.x), w)


def root(sigma):
    """Z with Z Z' = Sigma. With new points in Sigma, a fit to some rows is Wahba's posterior."""
    values, vectors = np.linalg.eigh(sigma)
    return vectors * np.sqrt(np.maximum(values, 0))


def exact(x, y, lam, w=None, m=2, new=()):
    """The exact polynomial spline on [0, 1], and its (mean, standard error) at new points."""
    both = np.concatenate([x, new])
    t, z, n = null_space(both, m), root(kernel(both, both, m)), len(x)
    fit = Fit(t[:n], z[:n], y, lam, w)
    return fit, fit.predict(t[n:], z[n:]), fit.standard_error(t[n:], z[n:])
