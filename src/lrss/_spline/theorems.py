"""The dense quantities that the paper's two theorems share."""

from typing import Any, NamedTuple

import numpy as np

from .._data.arrays import as_count
from .._piecewise import Partition, gauss_rule
from .._types import Floats
from .intake import basis_for, check_not_empty, placement_for, read
from .routes.fixed import fit_exact
from .settings import Settings

_MOST_ROWS = 2000


class Solved(NamedTuple):
    """The spline of one kernel matrix."""

    sigma: Floats
    c2: float  # |c|^2
    b: float  # the sum of (eigenvalue of Q2' sigma Q2 + n lam)^-2


class Problem:
    def __init__(self, settings: Settings, x: Any, y: Any) -> None:
        self._settings, self._rank = settings, as_count(settings.rank, "rank", 1)
        data = read(settings, x, y, None)
        rows, self._axis = data.groups[0], data.axis
        check_not_empty(rows.survey)
        if rows.functional or data.shape or rows.length > _MOST_ROWS:
            raise ValueError(
                f"x and y must be at most {_MOST_ROWS} points with one response, as the theorems "
                "are dense; use SmoothingSpline.bounds for other data."
            )
        self._placement = placement = placement_for(
            settings, data.axis, (rows.survey.lower, rows.survey.upper)
        )
        space, rank = placement.space, self._rank
        known = space.eigensystem(rank)
        many = space.eigensystem(100 * rank + 10000)
        if space.eigenfunction_bound is None or known is None or many is None:
            raise ValueError(
                "kernel has no known, uniformly bounded eigensystem; use the linear or cubic "
                "kernel, Periodic or Trigonometric."
            )
        self._kappa, (self.values, self._true) = space.eigenfunction_bound, known
        # Beyond the N-th, squares that fall at least as fast as k^-2 sum to at most N times it.
        self.tail = float(many[0][rank:] @ many[0][rank:] + len(many[0]) * many[0][-1] ** 2)
        curve = fit_exact(rows, placement, settings).curve
        assert curve is not None
        self._mu = float(curve.estimates.mu[0])

        chunk = rows.whole()
        self._u = u = placement.unit(chunk.x)
        nodes, shares = gauss_rule(32)
        to_orthonormal = np.linalg.inv(
            np.linalg.qr(space.null(nodes) * shares[:, None] ** 0.5, "r")
        )
        q, singular, _ = np.linalg.svd(space.null(u) @ to_orthonormal)
        self._q2, self._largest_a = q[:, space.null_size :], float(singular[-1] ** -2)
        self._z = self._q2.T @ chunk.y[:, 0]
        self.sigma, self.functions = space.kernel(u, u), self._true(u, 0)
        self.truncated = self.solved((self.functions * self.values) @ self.functions.T)

    def solved(self, sigma: Floats) -> Solved:
        values, vectors = np.linalg.eigh(self._q2.T @ sigma @ self._q2)
        inverse = 1 / (np.maximum(values, 0) + self._mu)
        c = inverse * (vectors.T @ self._z)
        return Solved(sigma, float(c @ c), float(inverse @ inverse))

    def constants(self, target: Solved, approximation: Solved) -> dict[str, float]:
        """Those of the distance between two splines. Both theorems use |truncated sigma|."""
        n, spare = self._q2.shape
        zeta1, c_k = float(spare**3 * (self._z @ self._z)), float(self.values @ self.values)
        common, size = zeta1 * target.b * approximation.b, float((self.truncated.sigma**2).sum())
        return {
            "n": n,
            "lam": self._mu / n,
            "kappa": self._kappa,
            "lambda_max_A": self._largest_a,
            "C_K": c_k,
            "c_norm_squared": target.c2,
            "sigma_distance": float(((target.sigma - approximation.sigma) ** 2).sum()),
            "zeta1": zeta1,
            "zeta2": 2 * self._largest_a * (common * size + target.c2),
            "zeta3": n * self._kappa**2 * c_k * common,
        }

    def on_grid(self) -> tuple[Floats, Floats, float]:
        """The grid's eigenvalues, its eigenfunctions at the data, and their squared L2 error."""
        basis = basis_for(self._settings, self._axis, self._placement, self._rank)
        if basis.rank < self._rank:
            raise ValueError(f"rank is above the {basis.rank} that grid supports; lower it.")
        p, (t, shares) = basis.space.null_size, gauss_rule(10)
        cells = basis.pieces.partition if basis.pieces else Partition.even(2 * basis.rank)
        nodes, weights = cells.spread(t), np.outer(cells.widths, shares).ravel()
        approximate, true = basis.columns(nodes, 0)[:, p:], self._true(nodes, 0)
        scales = np.where(weights @ (approximate * true) < 0, -1, 1) / np.sqrt(basis.values)
        distance = float(weights @ ((approximate * scales - true) ** 2).sum(axis=1))
        return basis.values, basis.columns(self._u, 0)[:, p:] * scales, distance
