"""The sums over rows that a fit needs of a design."""

import sys
from typing import Any, NamedTuple

import numpy as np

from ..._bases.basis import multiply
from ..._types import Floats
from ..families.base import Totals
from ..model.design import Design, Matrix, Predictor, Rows
from ..rows.source import PART, Batch

_ONE_TABLE = 2**25  # entries, from which a second thread's table is not worth its memory
_TILE = 64
_TASK_PAIRS = 2**20  # pairs of runs in a task: a few milliseconds
_PAIRS_AN_ENTRY = 8  # of a task's own table, so that its rows repay clearing and merging that


class Sums(NamedTuple):
    """At some linear predictor: B'WB, B' times the scores, the deviance, and B'1."""

    gram: Matrix
    score: Floats
    deviance: float
    ones: Floats
    # What a pass adds for families other than the Gaussian, or zeros if it was not asked to.
    tilt: Any = None  # the gradient of log|H| in the coefficients
    pull: Any = None  # the derivative of B' scores in the family's shape
    totals: Totals = Totals()
    seen: Any = 0.0  # what the family observed

    def plus(self, other: "Sums") -> "Sums":
        """Of Gaussian noise. Adds in place."""
        for ours, theirs in zip(self.arrays, other.arrays, strict=True):
            ours += theirs
        return self._replace(deviance=self.deviance + other.deviance)

    @property
    def arrays(self) -> tuple[Floats, ...]:
        return *self.gram, self.score, self.ones

    def times(self, share: float) -> "Sums":
        gram = Matrix(*(share * part for part in self.gram))
        return Sums(gram, share * self.score, share * self.deviance, share * self.ones)


class FitDesign(Design):
    """A design whose rows are being summed."""

    @property
    def compact(self) -> "FitDesign":
        """The design that a pass sums. `ties` has one that differs, and the methods that follow."""
        return self

    def in_compact(self, k: int) -> int:
        """The place there of a block whose columns are not tied."""
        return k

    def coded(self, batch: Batch) -> Batch:
        """Rows of the fit, with the variables of the compact design."""
        return batch

    def lowered(self, beta: Floats) -> Floats:
        """The same function in the compact design's columns."""
        return beta

    def lifted(self, gram: Matrix) -> Matrix:
        """From the compact design's."""
        return gram

    def raised(self, vectors: Floats) -> Floats:
        """The same for sums over the rows, as a vector or as columns."""
        return vectors

    def empty_sums(self) -> Sums:
        return Sums(self.zeros(), np.zeros(self.length), 0.0, np.zeros(self.length))

    def summing_step(self) -> int:
        """Rows in a task that fills a table."""
        if self.dense:
            return self.step
        runs = sum(block.runs for block in self.blocks)
        pairs = runs * (runs + 1) // 2
        entries = self.length * self.width + self.link_size + self.own_size
        if entries > _ONE_TABLE:
            return sys.maxsize
        return max(PART, (_TASK_PAIRS + _PAIRS_AN_ENTRY * entries) // pairs)

    def within(self, matrix: Matrix, k: int, columns: Floats) -> tuple[Floats, Floats]:
        """For functions [level, local, function] of a block: their products in each level, and
        their sums of squares without cancellation."""
        own, plate = self.by_level(matrix, k), self.blocks[k].plate
        pulls = self.own_times(matrix, k, columns)
        diagonal = own[:, :, 3] if plate else np.einsum("lii->li", own)
        return columns.swapaxes(1, 2) @ pulls, np.einsum("li,lij->lj", diagonal, columns**2)

    def completed(self, gram: Matrix) -> Matrix:
        """In place, from the half that the core adds up."""
        top = gram.table[: self.width]
        for first in range(0, len(top), _TILE):  # by strips, which stay in the cache
            strip = slice(first, first + _TILE)
            top[strip, first:] += top[first:, strip].T.copy()
            top[first:, strip] = top[strip, first:].T.copy()
        for group in self.groups:
            own = group.own(gram.own)
            if group.inner:
                own[0, :, :7] *= 2  # these entries have their mirror images beside them
            else:
                own += own.swapaxes(1, 2).copy()
        return gram


class FitRows(Rows):
    def add_gram(self, weights: Floats, lag: int, gram: Matrix) -> None:
        """For weights on the rows or, if lag is 1, between each row and the next."""
        self.runs.add_gram(weights, lag, gram)
        self.add_dense_gram(weights, lag, gram.table)

    def add_dense_gram(self, weights: Floats, lag: int, table: Floats) -> None:
        if self.dense is None:
            return
        dense, span = self.dense, self.design.dense_span
        if not lag and weights.min(initial=0) >= 0:  # a symmetric product takes half the work
            roots = np.sqrt(weights)
            rooted, sparse = roots[:, None] * dense, self.sparse()
            sparse.data *= np.repeat(roots, np.diff(sparse.indptr))
            table[span, span] += rooted.T @ rooted / 2
            table[:, span] += sparse.T @ rooted
            return
        weighted = np.zeros_like(dense)  # W times the dense rows
        weighted[: len(weights)] = weights[:, None] * dense[lag:]
        if lag:
            weighted[1:] += weights[:, None] * dense[:-1]
        table[span, span] += multiply(dense.T, weighted) / 2
        table[:, span] += self.sparse().T @ weighted


class FitPredictor(Predictor):
    design: FitDesign

    @property
    def compact(self) -> "FitPredictor":
        """The same function, for rows of the fit that the design has `coded`."""
        beta = None if self.beta is None else self.design.lowered(self.beta)
        return FitPredictor(self.design.compact, beta, self.shift)

    def fitted_link(self, batch: Batch) -> Floats:
        """As `link` but sooner, and only for rows of the fit."""
        at, parts = self.compact, map(self.design.coded, batch.parts(self.design.height))
        return np.concatenate([np.empty(0), *(at.of_rows(Rows(at.design, p)) for p in parts)])

    def for_new_rows(self) -> Predictor:
        """Without what only the fit needed."""
        return Predictor(Design(self.design.blocks, self.design.grouped), self.beta, self.shift)
