"""The posterior covariance of the active coefficients, H^-1, at unit scale.

The last group's coefficients are -slopes times the dense ones, plus a noise of their own. That
has the covariance `within` in each level, less held held' for the group's constraints.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._bases.band import Root, Stencil
from ..._core.engine.factor import Exact
from ..._threads import in_shares
from ..._types import Floats
from .design import Matrix
from .gram import Gram
from .mixed import Truncation

_CHUNK = 2**17  # entries of the slopes in hand at a time, which stay in the cache
_ROWS = 512  # whose banded solves are in hand at a time


class Precision(NamedTuple):
    """H = C' (B'WB) C + diag(ridge), plus `mu` times the penalty of any plate."""

    gram: Gram
    ridge: Floats
    mu: float

    def covariance(self) -> "Covariance":
        factor: Any = self.gram.factor(True)
        if not factor.factorize(self.ridge, self.mu):
            raise ValueError("The model's precision is singular, so its file is damaged; refit it.")
        return covariance_of(factor, self.gram.columns)


class _Slopes(NamedTuple):
    """Those of levels with one column each, made for the levels that are asked about."""

    cross: Any
    within: Floats

    def of(self, levels: Any) -> Floats:
        return self.cross.rows(levels)[:, None] * self.within[levels]


@dataclass(frozen=True)
class Covariance:
    dense: Floats
    slopes: Any  # [level, column, dense column]
    within: Floats  # [level, column, column]
    held: Floats  # [level, column, constraint]

    def slopes_of(self, levels: Any = slice(None)) -> Floats:
        return self.slopes.of(levels) if isinstance(self.slopes, _Slopes) else self.slopes[levels]

    def of_levels(self) -> Floats:
        """Each level's own block."""
        found, size = self.within - self.held @ self.held.swapaxes(1, 2), len(self.dense)
        step = _CHUNK // (found.shape[1] * size) + 1

        def add(share: slice) -> None:
            for first in range(share.start, share.stop, step):
                slopes = self.slopes_of(part := slice(first, min(first + step, share.stop)))
                moved = (slopes.reshape(-1, size) @ self.dense).reshape(slopes.shape)
                found[part] += moved @ slopes.swapaxes(1, 2)

        in_shares(add, len(found), found.shape[0] * found.shape[1] * size**2)
        return found

    def used_by(self, rows: Any) -> tuple[Any, "Covariance"]:
        """Sparse rows on the last group's columns, and this, for only the levels that matter."""
        depth = self.within.shape[1]
        used = np.arange(len(self.within)) if self.held.size else np.unique(rows.indices // depth)
        rows = rows[:, (used[:, None] * depth + np.arange(depth)).ravel()]
        return rows, Covariance(
            self.dense, self.slopes_of(used), self.within[used], self.held[used]
        )

    def noise_variances(self, rows: Any) -> Floats:
        from scipy.sparse import bsr_array

        count = len(self.within)
        own = bsr_array((self.within, np.arange(count), np.arange(count + 1)))
        found = np.asarray((rows @ own).multiply(rows).sum(axis=1)).ravel()
        return found - ((rows @ self.held.reshape(rows.shape[1], -1)) ** 2).sum(axis=1)

    def noise_covariance(self) -> Floats:
        count, depth, _ = self.within.shape
        out, levels = np.zeros((count, depth, count, depth)), np.arange(count)
        out[levels, :, levels] = self.within
        held = self.held.reshape(count * depth, self.held.shape[2])
        return out.reshape(len(held), len(held)) - held @ held.T

    def noise(self, generator: np.random.Generator, count: int) -> Floats:
        """[column, draw]"""
        roots = np.linalg.cholesky(self.within)
        white = generator.standard_normal((*roots.shape[:2], count))
        noise = roots @ white
        if self.held.size:
            normals = np.linalg.solve(roots, self.held)
            noise -= self.held @ np.tensordot(normals, white, ((0, 1), (0, 1)))
        return noise.reshape(-1, count)


@dataclass(frozen=True)
class PlateCovariance(Covariance):
    """`within` is the stencil of the plate's own block of H, whose inverse the noise has."""

    root: Root
    inner: int

    def of_levels(self) -> Floats:
        (slopes,), (held,) = self.slopes, self.held
        rest = Stencil(self.within[0], self.inner).of_product(
            np.hstack([slopes @ self.dense, -held]), np.hstack([slopes, held])
        )
        return (self.root.inverse_entries() + rest)[None]

    def used_by(self, rows: Any) -> tuple[Any, Covariance]:
        return rows, self

    def noise_variances(self, rows: Any) -> Floats:
        found = -((rows @ self.held[0]) ** 2).sum(axis=1)
        for first in range(0, len(found), _ROWS):
            part = slice(first, first + _ROWS)
            found[part] += (self.root.solve(rows[part].T.toarray()) ** 2).sum(axis=0)
        return found

    def noise_covariance(self) -> Floats:
        white = self.root.solve(np.eye(self.held.shape[1]))
        return white.T @ white - self.held[0] @ self.held[0].T

    def noise(self, generator: np.random.Generator, count: int) -> Floats:
        white = generator.standard_normal((self.held.shape[1], count))
        normals = self.root.times(self.held[0], True) if self.held.size else self.held[0]
        return self.root.solve(white - normals @ (normals.T @ white), True)


def covariance_of(factor: Exact, columns: Truncation, dense: bool = True) -> Covariance:
    """Without its `dense` part, it is that of the last group's noise alone."""
    top, own = factor.covariance if dense else np.zeros((0, 0)), factor.own
    if own is None:
        return Covariance(top, *(np.zeros((0, 1, k)) for k in (len(top), 1, 0)))
    held = factor.held.reshape(own.count, own.depth, factor.held.shape[1])
    inner = columns.design.groups[-1].inner
    within = np.zeros((1, 0, 0)) if inner else own.root.swapaxes(1, 2) @ own.root
    slopes: Any = np.zeros((own.count, own.depth, 0))
    if dense and own.depth == 1 and not held.size:
        slopes = _Slopes(factor.cross, within)
    elif dense:
        factor.solve_group(slopes := factor.cross.table.copy())
        slopes = slopes.reshape(own.count, own.depth, -1)
    if inner:
        root = Root(own.root.T, Stencil(within[0], inner).offsets)
        return PlateCovariance(top, slopes, within, held, root, inner)
    return Covariance(top, slopes, within, held)


def local_covariance(columns: Truncation, covariance: Covariance) -> Matrix:
    """In the local columns, for the pairs of them that can meet in a row."""
    design, dense, top = columns.design, covariance.dense, columns.top
    out, p = design.zeros(), top.size
    half = np.zeros((len(dense), design.width))  # [dense column, local column of the top]
    top.expand_rows(np.ascontiguousarray(dense[:, :p]), half)
    out.table[: design.width] = top.expand(half[:p])
    if not design.groups:
        return out
    *others, last = design.groups
    for group in others:
        rows = slice(p + group.linked, p + group.linked + group.n_levels)
        out.table[group.span] = half[rows]
        group.links(out.links)[:] = dense[rows, p : rows.start]
        group.own(out.own)[:, 0, 0] = dense.diagonal()[rows]
    links, own, count = last.links(out.links), last.own(out.own), last.n_levels
    change, members = columns.within_level(last), columns.members(last)
    blocks = (
        covariance.within - covariance.held @ covariance.held.swapaxes(1, 2) if count > 1 else 0
    )
    step = _CHUNK * 8 // (covariance.held.shape[1] * len(dense)) + 1

    def fill(share: slice) -> None:
        for first in range(share.start, share.stop, step):
            slopes = covariance.slopes_of(levels := slice(first, min(first + step, share.stop)))
            moved, edge = -(slopes.reshape(-1, len(dense)) @ dense).reshape(slopes.shape), 0
            if not last.inner:
                blocks[levels] -= moved @ slopes.swapaxes(1, 2)  # type: ignore[index]
            for piece, rank, span in members:
                part = moved[:, edge : (edge := edge + (span.stop - span.start) // count)]
                if piece.columns is not None:
                    leading = piece.leading(rank)
                    part = (leading[levels] if leading.ndim == 3 else leading) @ part
                start = piece.rows.start + first * part.shape[1]
                part = part.reshape(-1, len(dense))
                top.expand_rows(np.ascontiguousarray(part[:, :p]), out.table[start:][: len(part)])
                links[start - last.span.start :][: len(part)] += part[:, p:]

    in_shares(fill, count, covariance.held.shape[1] * count * len(dense) ** 2)
    blocks = covariance.of_levels() if last.inner else blocks
    own[:] = blocks if change is None else change @ blocks @ change.swapaxes(1, 2)
    return out


def whole_covariance(columns: Truncation, covariance: Covariance) -> Floats:
    """Of all the active coefficients."""
    dense, groups = covariance.dense, columns.design.groups
    if not groups:
        return dense
    places, size = columns.places(groups[-1]).ravel(), len(dense)
    out, slopes = np.empty((columns.size,) * 2), covariance.slopes_of().reshape(-1, size)
    out[:size, :size], out[places, :size] = dense, -slopes @ dense
    out[:size, size:] = out[size:, :size].T
    out[np.ix_(places, places)] = covariance.noise_covariance() - out[places, :size] @ slopes.T
    return out
