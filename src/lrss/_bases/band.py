"""Symmetric matrices over products of cubic B-splines in the plane, and their banded factors."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from .. import _core
from .._lapack import checked
from .._threads import interruptible
from .._types import Floats, Indices

ENTRIES = 28  # of a stencil, for each spline
_LONG = 10**4  # splines, from which a factorization takes long enough to need Ctrl-C
_JITTERS = 0.0, 1e-15, 1e-13, 1e-11  # shares of the diagonal
_MANY = 12  # columns, from which copying a band into dense blocks repays itself


class Stencil(NamedTuple):
    """entries[(i, j), 7 (i' - i) + j' - j + 3], for i <= i'. There are `inner` values of j."""

    entries: Floats
    inner: int

    @property
    def offsets(self) -> Indices:
        """From the diagonal, of all but the first three entries, which mirror others."""
        return (np.arange(4)[:, None] * self.inner + np.arange(-3, 4)).ravel()[3:]

    def times(self, x: Floats) -> Floats:
        """A vector, or columns."""
        diagonals, rows = self.entries.T[3:].copy(), np.ascontiguousarray(x.T)
        out = diagonals[0] * rows
        for offset, entries in zip(self.offsets[1:], diagonals[1:], strict=True):
            out[..., offset:] += entries[:-offset] * rows[..., :-offset]
            out[..., :-offset] += entries[:-offset] * rows[..., offset:]
        return out.T

    def of_product(self, left: Floats, right: Floats) -> Floats:
        """The entries of left right', if that is symmetric."""
        out = np.zeros((len(left), ENTRIES))
        for k, offset in enumerate(self.offsets):
            stop = len(left) - offset
            out[:stop, 3 + k] = np.einsum("ij,ij->i", left[:stop], right[offset:])
        return _mirrored(out)

    def factored(self) -> "Root":
        """Raises LinAlgError unless it is positive definite."""
        band = np.zeros((len(self.entries), 3 * self.inner + 4))
        factor = partial(_core.linalg.band_cholesky, self.entries[:, 3:], self.offsets, band)
        info = interruptible(factor, len(band) > _LONG)
        return Root(checked((band.T, info)), self.offsets)

    def steadied(self, least: float = 0.0) -> "Steadied":
        """With the least jitter that lets it be factored, if rounding has hidden a part."""
        for jitter in (each for each in _JITTERS if each >= least):
            own = self._replace(entries=self.entries * (1 + jitter * (np.arange(ENTRIES) == 3)))
            try:
                return Steadied(own, own.factored(), jitter)
            except np.linalg.LinAlgError:
                continue
        raise np.linalg.LinAlgError("A band is singular.")


class Steadied(NamedTuple):
    own: Stencil
    root: "Root"
    jitter: float


def _mirrored(entries: Floats) -> Floats:
    for k in (1, 2, 3):
        entries[k:, 3 - k] = entries[:-k, 3 + k]
    return entries


class Root(NamedTuple):
    """A lower Cholesky factor L, banded as LAPACK has it. Its methods take columns."""

    band: Floats
    offsets: Indices

    @property
    def log_det(self) -> float:
        """Of L L'."""
        return 2 * float(np.log(self.band[0]).sum())

    def times(self, x: Floats, transposed: bool = False) -> Floats:
        reach = len(self.band) - 1
        return np.column_stack(
            [blas.dtbmv(reach, self.band, each, lower=1, trans=transposed) for each in x.T]
        )

    def solve(self, x: Floats, transposed: bool = False) -> Floats:
        if x.shape[1] < _MANY:
            return checked(lapack.dtbtrs(self.band, x, uplo="L", trans="NT"[transposed]))
        out = np.array(x, order="C")  # so that a block of rows is a matrix of BLAS's, transposed
        for rows, own, later, below in self._blocks(transposed):
            if transposed:
                out[rows] -= below.T @ out[later]
            blas.dtrsm(1.0, own, out[rows].T, 1, 1, not transposed, overwrite_b=True)
            if not transposed:
                out[later] -= below @ out[rows]
        return out

    def _blocks(self, backwards: bool) -> Iterator[tuple[slice, Floats, slice, Floats]]:
        """Some rows and their diagonal block, and the next rows and the block below that."""
        step, size = len(self.band) - 1, self.band.shape[1]
        for first in range(0, size, step)[:: -1 if backwards else 1]:
            stop, end = min(first + step, size), min(first + 2 * step, size)
            # Laying the band's columns out one place further apart skews them into a dense block.
            dense = np.zeros((count := stop - first, 2 * step + 1))
            dense[:, : step + 1] = self.band[:, first:stop].T
            dense = dense.ravel()[: count * 2 * step].reshape(count, 2 * step).T
            yield slice(first, stop), dense[:count], slice(stop, end), dense[count : end - first]

    def inverse_entries(self) -> Floats:
        """Those of (L L')^-1 on a stencil, by Takahashi's recurrence on blocks."""
        out, after = np.zeros((self.band.shape[1], ENTRIES)), np.zeros((0, 0))
        for rows, own, _, below in self._blocks(True):
            inverse, places = checked(lapack.dtrtri(own, lower=1)), np.arange(len(own))[:, None]
            pull = blas.dtrmm(1.0, inverse, below, side=1, lower=1) if len(below) else below
            across = -after @ pull
            after = inverse.T @ inverse - pull.T @ across
            both = np.vstack([after, across, np.zeros((2 * len(self.band), len(own)))])
            out[rows, 3:] = both[places + self.offsets, places]
        return _mirrored(out)
