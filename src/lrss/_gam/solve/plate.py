"""A surface on a mesh as the last group: its own part of H is a band, at any resolution.

All is done in its local columns, with K = G + mu S. The planes that the top holds are constrained
away, and the functions' being orthonormal in the penalty only changes the determinant.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..._bases.band import Root, Steadied, Stencil
from ..._lazy import lazy
from ..._threads import has_threads, in_shares
from ..._types import Floats, Indices
from ..terms.ridged import Ridged

_NUDGE = 1e-3  # in rho, of the difference that gives df
_ROWS = 512  # whose dense solves are in hand at a time


class PlateLevels(NamedTuple):
    """As `Levels`, with one level, but its arrays are in the local columns."""

    places: Indices
    own: Floats
    cross: Floats
    links: Floats
    columns: Ridged
    sizes: Floats

    def local(self, x: Floats) -> Floats:
        return self.columns.times(x[0])[None]

    def active(self, x: Floats) -> Floats:
        return self.columns.transposed(x[0])[None]

    def own_times(self, x: Floats) -> Floats:
        return Stencil(self.own[0], self.columns.mesh.inner).times(x[0])[None]

    def from_top(self, x: Floats) -> Floats:
        return self.cross @ x

    def to_top(self, x: Floats) -> Floats:
        return self.cross[0].T @ x[0]

    def whole(self) -> "PlateLevels":
        return self

    def eliminated(self, mu: Floats) -> "PlateElimination":
        """With a thread to spare, the factor that df will need is made at the same time."""
        own, count = mu[self.places[0]], 1 + has_threads()
        mus = own[-1] * np.exp([0, _NUDGE])
        work = self.places.size * (3 * self.columns.mesh.inner) ** 2
        found = in_shares(lambda part: [_factored(self, m, 0.0) for m in mus[part]], count, work)
        return PlateElimination(self, own, *(each for share in found for each in share))


@dataclass(frozen=True)
class PlateCovariance:
    """As `Covariance`, in the local columns. `within` is K, whose inverse the noise has."""

    dense: Floats
    spill: Floats
    within: Floats
    held: Floats
    inner: int

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "root"}

    @property
    def _stencil(self) -> Stencil:
        return Stencil(self.within[0], self.inner)

    @lazy
    def root(self) -> Root:
        return self._stencil.factored()

    def of_levels(self) -> Floats:
        (spill,), (held,) = self.spill, self.held
        rest = self._stencil.of_product(
            np.hstack([spill @ self.dense, -held]), np.hstack([spill, held])
        )
        return (self.root.inverse_entries() + rest)[None]

    def used_by(self, rows: Any) -> tuple[Any, "PlateCovariance"]:
        return rows, self

    def noise_variances(self, rows: Any) -> Floats:
        found = -((rows @ self.held[0]) ** 2).sum(axis=1)
        for first in range(0, len(found), _ROWS):
            part = slice(first, first + _ROWS)
            found[part] += (self.root.solve(rows[part].T.toarray()) ** 2).sum(axis=0)
        return found

    def noise(self, generator: np.random.Generator, count: int) -> Floats:
        white = generator.standard_normal((self.within.shape[1], count))
        normals = self.root.times(self.held[0], True)
        return self.root.solve(white - normals @ (normals.T @ white), True)


class PlateElimination:
    """Within the constraints, K^-1 is L^-T (I - normals normals') L^-1."""

    def __init__(
        self, levels: PlateLevels, mu: Floats, factored: Steadied, nudged: Steadied | None = None
    ) -> None:
        self.levels, self._mu, self._nudged, columns = levels, mu, nudged, levels.columns
        self._own, self.root, self._jitter = factored
        # A plane that is left out has an infinite penalty, and a free one has whatever mu gives it.
        soft = np.arange(3) < columns.free
        held = columns.coordinates * np.sqrt(np.append(mu[: columns.free], np.ones(3))[:3])
        white = self.root.solve(np.hstack([held, levels.cross[0]]))
        upper: Any = np.linalg.qr(np.vstack([white[:, :3], np.diag(1.0 * soft)]), "r")
        self._normals = solve_triangular(upper, white[:, :3].T, "T", check_finite=False).T
        self._white, self._along = white[:, 3:], self._normals.T @ white[:, 3:]
        self.log_det = self.root.log_det + columns.log_det
        self.log_det += 2 * float(np.log(abs(upper.diagonal())).sum())

    @lazy
    def _explained(self) -> Floats:
        return self._white.T @ self._white - self._along.T @ self._along

    def subtract_from(self, schur: Floats) -> None:
        schur -= self._explained

    def _held(self, white: Floats) -> Floats:
        return white - self._normals @ (self._normals.T @ white)

    def forward(self, right: Floats) -> tuple[Floats, Floats]:
        white = self.root.solve(self.levels.columns.inverse_transposed(right[0]))
        return white, self._white.T @ self._held(white)

    def form(self, right: Floats) -> tuple[Floats, Floats]:
        white, pull = self.forward(right)
        return white.T @ self._held(white), pull

    def backward(self, white: Floats, top: Floats) -> Floats:
        local = self.root.solve(self._held(white - self._white @ top), True)
        return self.levels.columns.inverse(local)[None]

    def variances(self, inverse_root: Floats, dense: Floats) -> Floats:
        """Only their sum is exact. It is shared out as the sizes would have it."""
        (mu, free), sizes = (self._mu[-1], self.levels.columns.free), self.levels.sizes
        nudged = np.append(self._mu[:free], mu * np.exp(_NUDGE))
        factored, self._nudged = self._nudged, None
        if not factored or factored.jitter < self._jitter:
            factored = _factored(self.levels, nudged[-1], self._jitter)
        other = PlateElimination(self.levels, nudged, factored)
        rise = other.log_det - self.log_det
        rise += np.sum(inverse_root * ((self._explained - other._explained) @ inverse_root))
        df = max(len(sizes) - rise / _NUDGE, 0.0) * (1 + _NUDGE / 4)  # df goes like mu^(-1/2)
        shares = sizes / (sizes + mu)
        return np.append(np.zeros(free), (1 - shares * df / shares.sum()) / mu)[None]

    def posterior(self, dense: Floats) -> PlateCovariance:
        """Given no dense columns, it is that of the noise alone."""
        columns = np.hstack([self._normals, self._held(self._white[:, : len(dense)])])
        held, spill = np.hsplit(self.root.solve(columns, True), [3])
        own, inner = self._own
        found = PlateCovariance(dense, spill[None], own[None], held[None], inner)
        vars(found)["root"] = self.root
        return found


def _factored(levels: PlateLevels, mu: float, least: float) -> Steadied:
    penalty = levels.columns.mesh.penalty
    return penalty._replace(entries=levels.own[0] + mu * penalty.entries).steadied(least)
