"""A group of levels, each with a small block of its own, and its elimination from H.

`plate` has the same three classes for a group whose block is a band.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ... import _core
from ..._threads import in_shares
from ..._types import Floats, Indices

T = TypeVar("T")

PIVOT = 1e-13  # the share of a diagonal entry of H that must survive its factorization
CHUNK = 2**17  # entries of a group's cross table in hand at a time, which stay in the cache


class Levels(NamedTuple):
    """One group's part of X'WX. Each array is [level, column, ...]."""

    places: Indices  # in an active vector
    own: Floats
    cross: Floats  # with the top
    links: Floats  # with the groups before it
    constraints: Floats  # which its coefficients are orthogonal to

    def local(self, x: Floats) -> Floats:
        """From its active columns to those of its arrays, which here are the same."""
        return x

    def active(self, x: Floats) -> Floats:
        """The transpose of that."""
        return x

    def own_times(self, x: Floats) -> Floats:
        return _each(self.own, x)

    def from_top(self, x: Floats) -> Floats:
        """The cross table times columns."""
        return (flat(self.cross) @ x).reshape(*self.cross.shape[:2], -1)

    def to_top(self, x: Floats) -> Floats:
        """The transpose of that."""
        return (flat(x).T @ flat(self.cross)).T

    def eliminated(self, mu: Floats) -> "Elimination":
        return Elimination(self, mu)

    def whole(self) -> "Levels":
        """With its cross table dense."""
        return self


def flat(table: Floats) -> Floats:
    return table.reshape(table.shape[0] * table.shape[1], table.shape[2])


def _each(blocks: Floats, x: Floats) -> Floats:
    """Each level's small matrix times its rows."""
    return blocks * x if blocks.shape[2] == 1 else blocks @ x


class Covariance(NamedTuple):
    """H^-1. The last group's levels are -spill times the other coefficients, plus a noise that has
    the covariance `within` in each level, less held held' for its constraints."""

    dense: Floats
    spill: Floats  # [level, column, dense column]
    within: Floats  # [level, column, column]
    held: Floats  # [level, column, constraint]

    def of_levels(self) -> Floats:
        """Each level's own block."""
        found = self.within - self.held @ self.held.swapaxes(1, 2)
        step = CHUNK // max(self.spill[:1].size, 1) + 1

        def add(share: slice) -> None:
            for first in range(share.start, share.stop, step):
                spill = self.spill[part := slice(first, min(first + step, share.stop))]
                turned = (spill.reshape(-1, len(self.dense)) @ self.dense).reshape(spill.shape)
                found[part] += turned @ spill.swapaxes(1, 2)

        in_shares(add, len(found) * bool(self.spill.size), self.spill.size * len(self.dense))
        return found

    def used_by(self, rows: Any) -> tuple[Any, "Covariance"]:
        """Sparse rows on the last group's columns, and this, for only the levels that matter."""
        depth = self.within.shape[1]
        used = np.arange(len(self.within)) if self.held.size else np.unique(rows.indices // depth)
        rows = rows[:, (used[:, None] * depth + np.arange(depth)).ravel()]
        return rows, Covariance(self.dense, self.spill[used], self.within[used], self.held[used])

    def noise_variances(self, rows: Any) -> Floats:
        from scipy.sparse import bsr_array

        count = len(self.within)
        own = bsr_array((self.within, np.arange(count), np.arange(count + 1)))
        found = np.asarray((rows @ own).multiply(rows).sum(axis=1)).ravel()
        return found - ((rows @ self.held.reshape(rows.shape[1], -1)) ** 2).sum(axis=1)

    def noise(self, generator: np.random.Generator, count: int) -> Floats:
        """[column, draw]"""
        roots = np.linalg.cholesky(self.within)
        white = generator.standard_normal((*roots.shape[:2], count))
        noise = roots @ white
        if self.held.size:
            normals = np.linalg.solve(roots, self.held)
            noise -= self.held @ np.tensordot(normals, white, ((0, 1), (0, 1)))
        return noise.reshape(-1, count)


class Elimination:
    """One group's own blocks, D, inverted within its constraints."""

    def __init__(self, levels: Levels, mu: Floats) -> None:
        self.levels, (count, depth) = levels, levels.places.shape
        own = levels.own + mu[levels.places][:, :, None] * np.eye(depth)
        if depth == 1:
            root, self.whitening = np.sqrt(own), 1 / np.sqrt(own)
        else:
            root = np.linalg.cholesky(own)
            self.whitening = _triangular_inverse(np.asarray(root, float))
        pivots = np.einsum("lii->li", root)
        if not (pivots**2 > PIVOT * np.einsum("lii->li", own)).all():
            raise np.linalg.LinAlgError("A level's block is singular.")
        self.log_det = 2 * float(np.log(pivots).sum())
        self.normals = levels.constraints  # whitened and orthonormal
        if self.normals.size:
            normals, upper = np.linalg.qr(self.whiten(self.normals).reshape(count * depth, -1))
            self.normals = normals.reshape(count, depth, -1)
            self.log_det += 2 * float(np.log(abs(upper.diagonal())).sum())
            self._along = np.tensordot(self.colour(self.normals), levels.cross, ((0, 1), (0, 1)))

    def whiten(self, x: Floats, part: slice = slice(None)) -> Floats:
        return _each(self.whitening[part], x)

    def colour(self, x: Floats, part: slice = slice(None)) -> Floats:
        return _each(self.whitening[part].swapaxes(1, 2), x)

    def solve(self, x: Floats) -> Floats:
        white = self.whiten(x)
        if self.normals.size:
            white -= self.normals @ np.tensordot(self.normals, white, ((0, 1), (0, 1)))
        return self.colour(white)

    def _white_cross(self, share: slice) -> Iterator[tuple[slice, Floats]]:
        """Some levels of the whitened cross table, by parts."""
        _, depth, width = self.levels.cross.shape
        step = max(CHUNK // width, 2 * width) // depth + 1
        for first in range(share.start, share.stop, step):
            part = slice(first, min(first + step, share.stop))
            white = self.whiten(self.levels.cross[part], part)
            white = white - self.normals[part] @ self._along if self.normals.size else white
            yield part, np.ascontiguousarray(white)

    def _in_shares(self, task: Callable[[slice], T]) -> list[T]:
        cross = self.levels.cross
        return in_shares(task, len(cross), cross.size * cross.shape[2] / 2)

    def subtract_from(self, schur: Floats) -> None:
        """What the levels explain of the dense part, in its lower triangle."""

        def explained(share: slice) -> Floats:
            out = np.zeros_like(schur)
            for _, white in self._white_cross(share):
                _core.linalg.add_squares(white.reshape(-1, len(schur)), out)
            return out

        for each in self._in_shares(explained):
            schur -= each

    def forward(self, right: Floats) -> tuple[Floats, Floats]:
        """What `backward` needs of the levels' part of a right side, and its pull on the top."""
        return right, self.levels.to_top(self.solve(right))

    def form(self, right: Floats) -> tuple[Floats, Floats]:
        """right' D^-1 right, and the pull on the top."""
        solved = self.solve(right)
        return flat(right).T @ flat(solved), self.levels.to_top(solved)

    def backward(self, right: Floats, top: Floats) -> Floats:
        """The levels' solution, given the top's."""
        return self.solve(right - self.levels.from_top(top))

    def variances(self, inverse_root: Floats, dense: Floats) -> Floats:
        """From the dense part's covariance, and its upper triangular root."""
        found = (self.whitening**2).sum(axis=1) - (self.colour(self.normals) ** 2).sum(axis=2)

        def add(share: slice) -> None:
            for part, white in self._white_cross(share):
                _core.linalg.times_upper(rows := white.reshape(-1, len(inverse_root)), inverse_root)
                if white.shape[1] == 1:
                    found[part, 0] *= 1 + np.einsum("ij,ij->i", rows, rows)
                else:
                    spread = self.colour(white, part)
                    found[part] += np.einsum("lij,lij->li", spread, spread)

        self._in_shares(add)
        return found

    def posterior(self, dense: Floats) -> Covariance:
        """Given no dense columns, it is that of the noise alone."""
        spill = self._spill() if len(dense) else np.empty((*self.levels.places.shape, 0))
        return Covariance(dense, spill, self.colour(self.whitening), self.colour(self.normals))

    def _spill(self) -> Floats:
        spill = np.empty(self.levels.cross.shape)
        for part, white in self._white_cross(slice(0, len(spill))):
            spill[part] = self.colour(white, part)
        return spill


def _triangular_inverse(lower: Floats) -> Floats:
    """Of each of many small matrices, by substitution in all of them at once."""
    inverse = np.zeros_like(lower)
    for i in range(lower.shape[1]):
        inverse[:, i, :i] = -np.einsum("lk,lkj->lj", lower[:, i, :i], inverse[:, :i, :i])
        inverse[:, i, i] = 1
        inverse[:, i] /= lower[:, i, i, None]
    return inverse
