"""Rows in two columns, reduced to their moments in cells: the fast path for surfaces."""

from math import log2
from operator import iadd
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._bases.basis import AnalyticBasis, Basis
from ..._bases.mesh import Mesh
from ..._bases.tensor import PAD, Side, side_of, squared
from ..._data.rows import Chunk, Rows
from ..._piecewise import Partition, gauss_rule, substitution
from ..._space import Placement
from ..._threads import run_tasks
from ..._types import Floats
from .qr import QRSummary

FINEST = 128  # cells along a plane's longer side
_ON_SPHERE = 128, 256  # a harmonic of degree 32 turns by 0.8 radians in one, and is a cubic to 2e-4
_TASK = 2**19  # rows, enough to repay clearing and merging a table
_NODES = 2 * gauss_rule(4)[0] - 1
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_JITTER = 1e-13  # on a Gram matrix of unit diagonal, so that an empty region cannot stop Cholesky
KEPT_DIGITS = 1e-8  # the share of y's squares that a fit must leave, for these sums to resolve it


class Information(NamedTuple):
    """All that standard errors need of some moments: B'WB over the B-splines B, as a stencil.

    It has nothing of y, whereas the moments of a cell with one row spell that row out.
    """

    gram: Floats
    shape: tuple[int, ...]  # of the cells
    shift: float
    mesh: Mesh | None


class Moments(NamedTuple):
    """In each cell, as `_core.patches.accumulate` lays them out.

    The cells are equal, or else a mesh's without its outermost. Only equal ones merge.
    """

    sums: Floats
    shift: float
    mesh: Mesh | None = None

    @classmethod
    def of(
        cls, rows: Rows, placement: Placement, shape: tuple[int, int], shift: float
    ) -> "Moments":
        sides = placement.upper - placement.lower
        across, along = (
            Partition.even(count)._replace(origin=origin, scale=1 / side, periodic=wraps)
            for count, origin, side, wraps in zip(
                shape, placement.lower, sides, (False, placement.space.spherical), strict=True
            )
        )
        return cls._within(rows, across, along, shift)

    @classmethod
    def on_mesh(cls, rows: Rows, placement: Placement, mesh: Mesh, shift: float) -> "Moments":
        across, along = (
            Partition(breaks[PAD:-PAD], origin, placement.scale)
            for breaks, origin in zip(mesh.breaks, placement.lower, strict=True)
        )
        return cls._within(rows, across, along, shift)._replace(mesh=mesh)

    @classmethod
    def _within(cls, rows: Rows, across: Partition, along: Partition, shift: float) -> "Moments":
        def accumulate(chunk: Chunk) -> Floats:
            sums = np.zeros((across.cells, along.cells, _core.patches.WIDTH))
            _core.patches.accumulate(across, along, chunk.x, chunk.y[:, 0], chunk.w, shift, sums)
            return sums

        return cls(rows.fold(accumulate, iadd, _TASK), shift)

    @property
    def cells(self) -> int:
        return max(self.sums.shape[:2])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sums.shape[:2]

    def information(self) -> Information:
        a, b = sides_of(self)
        weights = self.weights.transpose(0, 2, 1, 3).reshape(7 * a.cells, -1)
        gram = (
            a.inner[1][:, 3:].reshape(4 * a.size, -1)
            @ weights
            @ b.inner[1].reshape(7 * b.size, -1).T
        )
        return Information(gram, self.shape, self.shift, self.mesh)

    @property
    def weights(self) -> Floats:
        """[cell, cell, i, j]: the sums of w s^i t^j."""
        return self.sums[..., :56].reshape(*self.sums.shape[:2], 7, 8)[..., :7]

    @property
    def responses(self) -> Floats:
        return self.sums[..., 56:].reshape(*self.sums.shape[:2], 4, 4)

    @property
    def squares(self) -> float:
        return float(self.sums[..., 7].sum())

    def coarsened(self, cells: int) -> "Moments":
        """With so many along the longer side, by halving both."""
        if self.cells <= cells:
            return self
        parts = self.weights, self.responses, self.sums[..., 7, None, None]
        halved = [
            _halved(_halved(part).transpose(1, 0, 3, 2)).transpose(1, 0, 3, 2) for part in parts
        ]
        shape = halved[0].shape[:2]
        sums = np.concatenate(
            [
                np.pad(halved[0], ((0, 0),) * 3 + ((0, 1),)).reshape(*shape, -1),
                halved[1].reshape(*shape, -1),
            ],
            axis=2,
        )
        sums[..., 7] = halved[2][..., 0, 0]
        return Moments(np.ascontiguousarray(sums), self.shift).coarsened(cells)

    def merged(self, other: "Moments") -> "Moments":
        cells = min(self.cells, other.cells)
        ours, theirs, step = self.coarsened(cells), other.coarsened(cells), other.shift - self.shift
        sums = ours.sums + theirs.sums
        sums[..., 7] += step * (2 * theirs.sums[..., 56] + step * theirs.sums[..., 0])
        sums[..., 56:] += step * theirs.weights[..., :4, :4].reshape(*sums.shape[:2], -1)
        return Moments(sums, self.shift)


def sides_of(cells: Moments | Information) -> list[Side]:
    if cells.mesh:
        return [cells.mesh.sides[k] for k in cells.mesh.order]
    return [side_of(count) for count in cells.shape]


def units_of(cells: Moments | Information, placement: Placement) -> Floats:
    """Of each side's breaks, on the unit domain."""
    return np.ones(2) if cells.mesh else placement.lengths / cells.shape


def plane_cells(placement: Placement, cells: int) -> tuple[int, int]:
    """Powers of two, so that the cells are nearly square and summaries merge."""
    sides = placement.upper - placement.lower
    across, along = (max(1, cells >> round(log2(sides.max() / side))) for side in sides)
    return across, along


def _halved(moments: Floats) -> Floats:
    """Along the first axis of cells, whose powers are on the third."""
    if len(moments) == 1:
        return moments
    terms = moments.shape[2]
    return sum(substitution(terms, side - 0.5, 0.5).T @ moments[side::2] for side in (0, 1))  # type: ignore[return-value]


def qr_on_sphere(
    rows: Rows, placement: Placement, basis: AnalyticBasis, shift: float
) -> QRSummary | None:
    """For spherical harmonics, each a function of latitude times a wave in longitude.

    The time is free of n, but for one pass. It is None if y has too little noise for it.
    """
    placement.unit(np.array([rows.survey.lower, rows.survey.upper]))  # refuses wrong latitudes
    moments, (across, along) = Moments.of(rows, placement, _ON_SPHERE, shift), _ON_SPHERE
    index = np.arange(basis.size)
    wave = (
        index - np.floor(np.sqrt(index)).astype(np.intp) ** 2
    )  # 0; then a sine and a cosine of each order
    latitudes = 180 * Partition.even(across).spread((_NODES + 1) / 2) - 90
    on_meridian = AnalyticBasis(basis.space, basis.rank + 1).columns(
        placement.unit(np.column_stack([latitudes, 0 * latitudes])), 0
    )
    heights = _TO_POWERS @ on_meridian[:, index + wave % 2].reshape(across, 4, -1)
    kinds, angles = (
        np.arange(wave.max() + 1),
        2 * np.pi * Partition.even(along).spread((_NODES + 1) / 2) - np.pi,
    )
    waves = _TO_POWERS @ np.cos(
        angles[:, None] * ((kinds + 1) // 2) - kinds % 2 * np.pi / 2
    ).reshape(along, 4, -1)

    by_ring = moments.weights.transpose(0, 2, 1, 3).reshape(7 * across, -1)
    gram, flat = np.empty((basis.size, basis.size)), heights.reshape(4 * across, -1)
    members = [np.flatnonzero(wave == kind) for kind in kinds]
    by_kind, hankel = [flat[:, own].copy() for own in members], np.add.outer(range(4), range(4))

    def fill(kind: int) -> None:
        """The Gram matrix of one kind of wave against the kinds from it on."""
        products = squared(waves[:, :, kind, None], waves[:, :, kind:]).reshape(7 * along, -1)
        rings = (by_ring @ products).reshape(across, 7, -1).transpose(2, 0, 1)[:, :, hankel]
        own = by_kind[kind].reshape(across, 4, -1)
        for other, ring in enumerate(rings, kind):
            block = (ring @ own).reshape(4 * across, -1).T @ by_kind[other]
            gram[members[kind][:, None], members[other]] = block
            gram[members[other][:, None], members[kind]] = block.T

    run_tasks(fill, len(kinds), rows.n_threads)
    responses = moments.responses.transpose(0, 2, 1, 3).reshape(4 * across, -1) @ waves.reshape(
        4 * along, -1
    )
    return _factored(gram, (flat * responses[:, wave]).sum(axis=0), moments)


def qr_of_moments(moments: Moments, placement: Placement, basis: Basis) -> QRSummary:
    """For any basis, by its values at 16 points of each cell. For merges across routes."""
    gram, cross = np.zeros((basis.size, basis.size)), np.zeros(basis.size)
    filled, sides = (
        np.argwhere(moments.sums[..., 0] > 0),
        (placement.upper - placement.lower) / moments.sums.shape[:2],
    )
    i, j = np.divmod(np.arange(16), 4)
    nodes, to_powers = (
        np.column_stack([_NODES[i], _NODES[j]]) / 2 + 0.5,
        np.kron(_TO_POWERS, _TO_POWERS),
    )
    for cells in np.array_split(filled, len(filled) // 64 + 1):
        points = placement.lower + (cells[:, None] + nodes) * sides
        local = to_powers @ basis.columns(placement.unit(points.reshape(-1, 2)), 0).reshape(
            -1, 16, basis.size
        )
        weighted = moments.weights[*cells.T][:, i[:, None] + i, j[:, None] + j] @ local
        gram += local.reshape(-1, basis.size).T @ weighted.reshape(-1, basis.size)
        cross += moments.responses[*cells.T].ravel() @ local.reshape(-1, basis.size)
    found = _factored(gram, cross, moments, 0.0)
    assert found is not None
    return found


def _factored(
    gram: Floats, cross: Floats, moments: Moments, least: float = KEPT_DIGITS
) -> QRSummary | None:
    from scipy.linalg import cholesky, solve_triangular

    norms = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    unit = gram / norms / norms[:, None] + _JITTER * len(gram) * np.eye(len(gram))
    triangle = np.ascontiguousarray(cholesky(unit) * norms)
    rotated = solve_triangular(triangle, cross, trans="T")
    rss = max(moments.squares - rotated @ rotated, 0.0)
    if rss < least * moments.squares:
        return None
    return QRSummary(triangle, rotated[:, None].copy(), np.array([rss]), np.array([moments.shift]))
