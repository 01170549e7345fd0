"""The posterior covariance of the coupled coefficients, H^-1, at unit scale.

It is a sum of parts, one for each that `_core.engine.factor` eliminates. In a part, a group's
coefficients are -slopes times the dense ones, plus a noise of their own. That has the covariance
`within` in each level, less held held' for the group's constraints.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..._bases.band import Root, Stencil
from ..._core.engine.factor import Elimination, Factor
from ..._lazy import lazy
from ..._threads import in_shares
from ..._types import Floats
from ..rows.source import Batch
from .design import Group, Matrix
from .gram import Gram
from .mixed import Truncation

_CHUNK = 2**18  # entries of the slopes in hand at a time, which stay in the cache
_ROWS = 512  # whose banded solves are in hand at a time


class Precision(NamedTuple):
    """H = C' (B'WB) C + diag(ridge), plus `mu` times the penalty of any plate."""

    gram: Gram
    ridge: Floats
    mu: float

    def covariance(self) -> "Covariance":
        factor = self.gram.factor()
        if not factor.factorize(self.ridge, self.mu):
            raise ValueError("The model's precision is singular, so its file is damaged; refit it.")
        return covariance_of(factor, self.gram.coupled)


MOST_DF = 1e9  # at which Student's t is normal


class Sandwich(NamedTuple):
    """What the scores, or quadrature, make of the covariance. `solve.sandwich` has the algebra."""

    dense: Floats  # [part, column, column], in the place of each part's own
    levels: Floats  # [part]: the factor on the noise of its group
    inflations: Floats  # [lambda]: the factor on the scale at which it was chosen
    dfs: Floats  # [dense column]: those of its variance, which few units leave uncertain

    def df(self, columns: Any, weights: Any = None) -> float:
        """Of some dense columns together."""
        return float(1 / np.average(1 / self.dfs[columns], weights=weights))

    def applied(self, plain: "Covariance") -> "Covariance":
        each = zip(plain.parts, self.dense, self.levels.tolist(), strict=True)
        return Covariance(plain.columns, [part.scaled(dense, k) for part, dense, k in each])


class _Slopes(NamedTuple):
    """Those of levels with one column each, made for the levels that are asked about."""

    cross: Any
    within: Floats

    def of(self, levels: Any) -> Floats:
        return self.cross.rows(levels)[:, None] * self.within[levels]


@dataclass(frozen=True)
class Part:
    dense: Floats
    slopes: Any  # [level, column, dense column]
    within: Floats  # [level, column, column]
    held: Floats  # [level, column, constraint]
    multiplicity: int

    def scaled(self, dense: Floats, factor: float) -> Self:
        """With this dense covariance, and its noise so many times larger in variance."""
        return replace(self, dense=dense, within=self.within * factor, held=self.held * factor**0.5)

    def slopes_of(self, levels: Any = slice(None)) -> Floats:
        return self.slopes.of(levels) if isinstance(self.slopes, _Slopes) else self.slopes[levels]

    def of_levels(self, levels: Any, slopes: Floats, moved: Floats) -> Floats:
        """Their own blocks, given their slopes, and those times the dense covariance."""
        held = self.held[levels]
        return self.within[levels] - held @ held.swapaxes(1, 2) + moved @ slopes.swapaxes(1, 2)

    def in_chunks(self, levels: Any, take: Callable[[Any, Floats, Floats], None]) -> None:
        """Calls take(some levels, their covariances with the dense columns, their own blocks)."""
        size, depth = len(self.dense), self.within.shape[1]
        step = _CHUNK // (depth * size) + 1

        def of_share(share: slice) -> None:
            for first in range(share.start, share.stop, step):
                slopes = self.slopes_of(some := levels[first : min(first + step, share.stop)])
                moved = (slopes.reshape(-1, size) @ self.dense).reshape(slopes.shape)
                take(some, -moved, self.of_levels(some, slopes, moved))

        in_shares(of_share, len(levels), len(levels) * depth * size**2)

    def used_by(self, rows: Any) -> tuple[Any, "Part"]:
        """Sparse rows on its group's columns, and this, for only the levels that matter."""
        depth = self.within.shape[1]
        used = np.arange(len(self.within)) if self.held.size else np.unique(rows.indices // depth)
        rows = rows[:, (used[:, None] * depth + np.arange(depth)).ravel()]
        return rows, Part(self.dense, self.slopes_of(used), self.within[used], self.held[used], 1)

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
class PlatePart(Part):
    """`within` is the stencil of the plate's own block of H, whose inverse the noise has."""

    root: Root
    inner: int

    def scaled(self, dense: Floats, factor: float) -> Self:
        root = Root(self.root.band / factor**0.5, self.root.offsets)
        return replace(self, dense=dense, held=self.held * factor**0.5, root=root)

    def of_levels(self, levels: Any, slopes: Floats, moved: Floats) -> Floats:
        rest = Stencil(self.within[0], self.inner).of_product(
            np.hstack([moved[0], -self.held[0]]), np.hstack([slopes[0], self.held[0]])
        )
        return (self.root.inverse_entries() + rest)[None]

    def used_by(self, rows: Any) -> tuple[Any, Part]:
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


class Covariance:
    """The last `parts` are those of the design's groups, in order."""

    def __init__(self, columns: Truncation, parts: list[Part]) -> None:
        self.columns, self.parts = columns, parts
        groups = columns.design.groups
        self.groups = list(zip(groups, parts[len(parts) - len(groups) :], strict=True))

    @lazy
    def dense(self) -> Floats:
        first, *others = self.parts
        return sum((part.dense for part in others), first.multiplicity * first.dense)

    def whole(self) -> Floats:
        """Of all the coupled coefficients."""
        out, size = np.zeros((self.columns.size,) * 2), len(self.dense)
        for group, part in self.groups:
            places, slopes = self.columns.places(group).ravel(), part.slopes_of().reshape(-1, size)
            out[places, :size] = -slopes @ part.dense
            out[np.ix_(places, places)] = part.noise_covariance() - out[places, :size] @ slopes.T
        out[:size, :size], out[:size, size:] = self.dense, out[size:, :size].T
        return out

    def by_level(self, span: slice, count: int) -> Floats:
        """[level, column, column]: of a piece's columns, within each of so many levels."""
        depth = (span.stop - span.start) // count
        for group, part in self.groups:
            if len(found := np.flatnonzero(self.columns.places(group)[0] == span.start)):
                out, own = np.empty((count, depth, depth)), slice(found[0], found[0] + depth)
                part.in_chunks(np.arange(count), lambda k, _, x: out.__setitem__(k, x[:, own, own]))  # noqa: B023
                return out
        return np.einsum("iaib->iab", self.dense[span, span].reshape(count, depth, count, depth))


def covariance_of(factor: Factor, columns: Truncation) -> Covariance:
    groups = columns.design.groups
    inner = groups[-1].inner if groups else 0
    parts = [_part_of(each, inner * (each is factor.parts[-1])) for each in factor.parts]
    return Covariance(columns, parts)


def _part_of(found: Elimination, inner: int) -> Part:
    top, own = found.covariance, found.own
    if own is None:
        slopes, within, held = (np.zeros((0, 1, k)) for k in (len(top), 1, 0))
        return Part(top, slopes, within, held, found.multiplicity)
    held = found.held.reshape(own.count, own.depth, found.held.shape[1])
    within = own.data[0][None] if inner else own.root.swapaxes(1, 2) @ own.root
    if own.depth == 1 and not held.size:
        return Part(top, _Slopes(found.cross, within), within, held, 1)
    found.solve_group(slopes := found.cross.rows(slice(None)).copy())
    arrays = top, slopes.reshape(own.count, own.depth, -1), within, held
    if not inner:
        return Part(*arrays, 1)
    return PlatePart(*arrays, 1, Root(own.root.T, Stencil(within[0], inner).offsets), inner)


class LocalCovariance:
    """In the local columns, for the pairs of them that can meet in a row.

    A group of plain levels may be large, so its entries are filled when rows first meet them.
    """

    def __init__(self, covariance: Covariance) -> None:
        self._covariance, self._columns = covariance, covariance.columns
        design, top = self._columns.design, self._columns.top
        self.matrix = design.zeros(pooled=False)
        half, table = top.expand(covariance.dense), self.matrix.table
        in_shares(lambda k: top.expand_rows(half[k], table[k]), top.width, top.width * top.work)
        self._lacking = [np.full(group.n_levels, group.depth == 1) for group in design.groups]
        for group, part in covariance.groups:
            if group.depth > 1:
                self._fill(group, part, np.arange(group.n_levels))

    def covering(self, batch: Batch | None = None, blocks: Any = ()) -> Matrix:
        """Filled for these blocks of some rows, or else for all."""
        for (group, part), lacking in zip(self._covariance.groups, self._lacking, strict=True):
            wanted, k = lacking, group.members[0]
            if batch is not None and group.depth == 1:
                wanted = np.zeros_like(lacking)
                wanted[self._columns.design.blocks[k].codes(batch) if k in blocks else []] = True
            if len(levels := (wanted & lacking).nonzero()[0]):
                self._fill(group, part, levels)
                lacking[levels] = False
        return self.matrix

    def _fill(self, group: Group, part: Part, levels: Any) -> None:
        columns, top, count = self._columns, self._columns.top, group.n_levels
        change, members = columns.within_level(group), columns.members(group)

        def take(some: Any, across: Floats, blocks: Floats) -> None:
            edge, tables = 0, dict[int, Floats]()  # a term's pieces share its rows of the table
            for piece, rank, span in members:
                rows = across[:, edge : (edge := edge + (span.stop - span.start) // count)]
                if piece.columns is not None:
                    leading = piece.leading(rank)
                    rows = (leading[some] if leading.ndim == 3 else leading) @ rows
                local = tables.setdefault(piece.term, np.zeros((rows.size // top.size, top.width)))
                top.expand_rows(np.ascontiguousarray(rows.reshape(-1, top.size)), local)
                table = self.matrix.table[piece.rows].reshape(count, -1, top.width)
                table[some] = local.reshape(len(some), -1, top.width)
            if change is not None:
                own = change[some] if len(change) > 1 else change
                blocks = own @ blocks @ own.swapaxes(1, 2)
            group.own(self.matrix.own)[some] = blocks

        part.in_chunks(levels, take)
