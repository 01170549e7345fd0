"""The linear predictor's error at some rows, as a linear function of the posterior's draws.

Unlike a standard error, this keeps how the rows vary together, for draws and for differences.
"""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._lazy import lazy
from ..._types import Floats
from ..model.posterior import MOST_DF, Part
from ..model.state import State
from ..rows.source import Batch
from ..terms.blocks import Block, by_level
from ..terms.margins import Splines
from .drift import paths_of
from .truncation import left_out, remainder

_ROWS = 4096  # whose dense loadings are in hand at a time


class Parts(NamedTuple):
    """Sparse, with a row for each that is asked about."""

    top: Any  # on the top's local columns
    levels: Any  # on the groups' active columns, or on a plate's local ones
    apart: Any  # on standard normals that are independent of the fit and of each other


class Loadings:
    """At unit scale."""

    def __init__(self, state: State, parts: Parts) -> None:
        self._state, self.parts, top = state, parts, state.smoothing.coupled.top
        self._covariance, width = state.inference.covariance(), state.predictor.design.width
        self._size, self._turn = top.size, top.expand(np.eye(top.size))
        roots = [np.zeros((width, 0))]
        for piece, root in left_out(state):
            if piece.copies == 1:
                roots.append(np.pad(root[0], ((piece.rows.start, width - piece.rows.stop), (0, 0))))
        self._left_out = np.hstack(roots)

    @classmethod
    def of_terms(cls, state: State, batch: Batch, terms: Collection[int]) -> "Loadings":
        """Those of one predictor, with its intercept. In `batch`, each unseen level has a code of
        its own."""
        is_first = not any(state.terms[k].predictor for k in terms)
        return cls(state, _Builder(state, batch).parts(terms, is_first))

    @classmethod
    def stacked(cls, state: State, each: list["Loadings"]) -> "Loadings":
        """The rows of each in turn, which are of different terms."""
        from scipy.sparse import block_diag, csr_array, vstack

        tops, levels, apart = zip(*(one.parts for one in each), strict=True)
        return cls(
            state,
            Parts(*map(csr_array, (vstack(tops), vstack(levels), block_diag(apart)))),
        )

    @classmethod
    def of_term(cls, state: State, term: int, batch: Batch, steps: bool = True) -> "Loadings":
        """Without `steps`, it leaves out the small errors that lie beyond the term's spline."""
        return cls(state, _Builder(state, batch, steps).parts([term], False))

    @classmethod
    def of_sums(
        cls,
        state: State,
        sums: Floats,
        some: Batch,
        weights: list[Any],
        terms_of: list[list[int]],
        steps: bool,
    ) -> "Loadings":
        """Of weighted sums of many rows, from those sums [sum, local column]. For the errors that
        no coefficient carries, `some` rows stand for all, with sparse weights [sum, row] for each
        predictor's terms."""
        from scipy.sparse import csr_array, hstack

        design, basis = state.predictor.design, state.smoothing.coupled
        for k in (
            k for own in terms_of for k in own if state.terms[k].shrunk
        ):  # an unseen level is apart
            span = design.spans[k + 1]
            sums[:, span.stop - design.blocks[k + 1].level_size : span.stop] = 0
        places = np.concatenate(
            [np.zeros(0, np.intc), *(basis.places(g).ravel() for g in design.groups)]
        )
        levels = basis.whole.project(sums.T)[places].T
        builder = _Builder(state, some, steps)
        apart = hstack([x @ builder.apart(own) for x, own in zip(weights, terms_of, strict=True)])
        return cls(state, Parts(*map(csr_array, (sums[:, : design.width], levels, apart))))

    def combined(self, weights: Any) -> "Loadings":
        """Of weighted sums of the rows."""
        return Loadings(self._state, Parts(*((weights @ part).tocsr() for part in self.parts)))

    @lazy
    def _levels(self) -> list[tuple[Any, Part]]:
        """For each part of the covariance, the loadings on its group."""
        found, edge = [], 0
        for part in self._covariance.parts:
            own = slice(edge, edge := edge + part.within.shape[0] * part.within.shape[1])
            found.append((self.parts.levels[:, own], part))
        return found

    @lazy
    def _used(self) -> list[tuple[Any, Part]]:
        """The same, without the levels that no row meets."""
        return [
            part.used_by(rows) if len(part.within) else (rows, part) for rows, part in self._levels
        ]

    def variances(self) -> Floats:
        top, _, apart = self.parts
        found = np.asarray(apart.multiply(apart).sum(axis=1)).ravel()
        found += sum(part.noise_variances(rows) for rows, part in self._used if len(part.within))
        for first in range(0, len(found), _ROWS):
            some = slice(first, first + _ROWS)
            dense = top[some] @ self._turn
            found[some] += ((top[some] @ self._left_out) ** 2).sum(axis=1)
            for levels, part in self._used:
                rows = dense - levels[some] @ part.slopes.reshape(-1, self._size)
                found[some] += part.multiplicity * np.einsum("ij,ij->i", rows @ part.dense, rows)
        return np.maximum(found, 0)

    def errors_dfs(self) -> Floats:
        """Of each variance: the harmonic mean of the dense columns', by their parts in it."""
        state, top = self._state, self.parts.top
        if not (state.is_scored and (sandwich := state.inference.sandwich)):
            return np.full(top.shape[0], MOST_DF)
        dense = top @ self._turn
        parts = abs(dense * (dense @ self._covariance.dense)) + 1e-300
        return parts.sum(axis=1) / (parts @ (1 / sandwich.dfs))

    @lazy
    def _roots(self) -> list[Floats]:
        """Of the dense covariance in each part."""
        return [_root_of(part.dense) for part in self._covariance.parts]

    @lazy
    def local_root(self) -> Floats:
        """[the top's local column, standard normal]"""
        return np.hstack([self._turn @ self._roots[-1], self._left_out])

    def draws(self, generator: np.random.Generator, count: int, move: Any = None) -> Floats:
        """[draw, row]. `move` may change the standard normals of `local_root`.

        The last part gives the dense coefficients and its own group. Any other group is drawn from
        its own part, and then moves the dense coefficients by their regression on it.
        """
        (top, _, apart), size = self.parts, self._size
        normals = generator.standard_normal((size + self._left_out.shape[1], count))
        normals = move(normals) if move else normals
        dense, (rows, last) = self._roots[-1] @ normals[:size], self._used[-1]
        found = apart @ generator.standard_normal((apart.shape[1], count))
        if len(last.within):
            found += rows @ (last.noise(generator, count) - last.slopes.reshape(-1, size) @ dense)
        for (rows, part), root in zip(self._levels[1:-1], self._roots[1:-1], strict=True):
            slopes, own = part.slopes_of()[:, 0], root @ generator.standard_normal((size, count))
            levels = part.noise(generator, count) - slopes @ own
            dense -= self._covariance.parts[0].dense @ (slopes.T @ (levels / part.within[:, 0]))
            found += rows @ levels
        return (found + top @ (self._turn @ dense + self._left_out @ normals[size:])).T


def _root_of(covariance: Floats) -> Floats:
    norms = np.sqrt(covariance.diagonal())
    scaled = covariance / norms / norms[:, None]
    try:
        return norms[:, None] * np.linalg.cholesky(scaled)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
        return norms[:, None] * vectors * np.sqrt(values.clip(0))


class _Builder:
    def __init__(self, state: State, batch: Batch, steps: bool = True) -> None:
        self.state, self.identified, self.batch = state, batch, state.schema.pooled(batch)
        self.design, self.steps = state.predictor.design, steps

    def parts(self, terms: Collection[int], intercept: bool) -> Parts:
        from scipy.sparse import csr_array, hstack

        design, n, basis = self.design, self.batch.rows, self.state.smoothing.coupled
        top, levels = {0: Block().sparse(self.batch) * intercept}, [csr_array((n, 0))]
        for k in terms:
            if k + 1 not in design.places:
                rows = design.blocks[k + 1].sparse(self.batch)
                top[k + 1] = (
                    rows.multiply(self._is_seen(k)[:, None]) if self.state.terms[k].shrunk else rows
                )
        for piece, rank, span in basis.entries:
            if piece.term + 1 in design.places:
                count, block = span.stop - span.start, design.blocks[piece.term + 1]
                if piece.term not in terms:
                    levels.append(csr_array((n, count)))
                    continue
                if block.plate:
                    levels.append(block.sparse(self.batch))
                    continue
                values = self._turned(
                    piece.term, None if piece.columns is None else piece.leading(rank)
                )
                levels.append(
                    by_level(
                        values * self._is_seen(piece.term)[:, None], block.codes(self.batch), count
                    )
                )
        order = sorted(
            set(range(len(design.blocks))) - design.places.keys(),
            key=lambda k: design.spans[k].start,
        )
        blocks = [top.get(k, csr_array((n, design.blocks[k].size))) for k in order]
        blocks.append(csr_array((n, design.width - design.columns)))
        found = Parts(csr_array(hstack(blocks)), csr_array(hstack(levels)), self.apart(terms))
        if not design.groups or design.groups[-1].depth == 1 or design.groups[-1].inner:
            return found
        # A group's terms follow each other in an active vector, but its levels do in the posterior.
        index = np.concatenate([basis.places(group).ravel() for group in design.groups])
        return found._replace(levels=found.levels[:, index - index.min()])

    def apart(self, terms: Collection[int]) -> Any:
        from scipy.sparse import csr_array, hstack

        each = (part for k in terms for part in self._apart(k, terms))
        return csr_array(hstack([csr_array((self.batch.rows, 0)), *each]))

    def _is_seen(self, k: int) -> Any:
        block = self.design.blocks[k + 1]
        if not self.state.terms[k].shrunk:
            return np.ones(self.batch.rows, bool)
        return block.codes(self.batch) < block.n_levels - 1

    def _identities(self, k: int) -> Any:
        """Of each row's level, seen or not."""
        block = self.design.blocks[k + 1]
        if block.levels is None:
            return np.zeros(self.batch.rows)
        return (
            self.identified.codes[block.levels]
            if block.values is None
            else self.batch.numbers[block.levels]
        )

    def _turned(self, k: int, columns: Floats | None) -> Floats:
        """Each row's values of these functions, which its level may have its own of."""
        block = self.design.blocks[k + 1]
        values = block.for_one_level().matrix(self.batch)
        if columns is None or columns.ndim == 2:
            return values if columns is None else values @ columns
        codes = block.codes(self.batch)
        parts = (slice(first, first + _ROWS) for first in range(0, len(values), _ROWS))
        return np.vstack(
            [np.einsum("ij,ijk->ik", values[part], columns[codes[part]]) for part in parts]
        )

    def _apart(self, k: int, among: Collection[int]) -> Iterator[Any]:
        """Unseen levels, the functions that a stack leaves out, what no block spans, and the drift
        past the data."""
        state, (_, basis, mu, _) = self.state, self.state.smoothing
        mu = mu / state.inflations
        unseen, identities = ~self._is_seen(k), self._identities(k)
        for piece, rank, slot in zip(basis.penalized, basis.ranks, basis.slots, strict=True):
            if piece.term == k and unseen.any():
                values = self._turned(k, None if piece.columns is None else piece.leading(rank))
                yield _shared_by(
                    values * unseen[:, None] / np.sqrt(mu[slot]), np.where(unseen, identities, -1)
                )
        for piece, root in left_out(state):
            if piece.term == k and piece.copies > 1 and self.steps:
                yield _shared_by(self._turned(k, root), identities)
        for paths, side in paths_of(state, k, self.batch):
            yield _shared_by(paths, np.column_stack([identities, side]))
        rest = remainder(state, k, among, self.batch, 0)
        if np.ndim(rest) and self.steps:
            yield _shared_by(
                np.sqrt(rest)[:, None], np.column_stack([identities, self._regions(k)])
            )

    def _regions(self, k: int) -> Floats:
        """Within which the remainder moves as one: a cell or a side of a curve, or else a point."""
        block = self.design.blocks[k + 1]
        if len(block.margins) != 1:
            return np.zeros(self.batch.rows)
        points = block.within(self.batch).points(block.margins[0].variables)
        if not isinstance(margin := block.margins[0], Splines):
            return points
        return np.searchsorted(
            margin.splines.partition.breaks, margin.placement.unit(points)
        ).astype(np.float64)


def _shared_by(values: Floats, identities: Any) -> Any:
    """With columns for each distinct identity."""
    codes = np.zeros(len(values), np.intp)
    for column in np.atleast_2d(identities.T):  # which is ten times quicker than sorting the rows
        own = np.unique(column, return_inverse=True, equal_nan=False)[1]
        distinct, codes = np.unique(codes * len(values) + own, return_inverse=True)
    return by_level(values, codes, len(distinct) * values.shape[1])
