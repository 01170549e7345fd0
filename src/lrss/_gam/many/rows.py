"""New rows on a shared design: every response's linear predictor there, and its variance."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ..._types import Floats, Indices
from ..model.many import Shared
from ..model.state import State
from ..results.drift import drifts
from ..results.mixed_model import active_rows
from ..results.requests import Request, Selection
from ..results.truncation import remainders
from .ends import doubts_in_gaps, for_each_response, with_own_ends

_ENTRIES = 2**22  # in hand at a time


class Posteriors:
    """Those of some responses, for one question. Their covariances are as large as all else that
    they hold, so those last no longer. The base with each response's `own` ends is kept."""

    def __init__(self, shared: Shared, own: dict[int, State]) -> None:
        self.shared, self._own = shared, own

    @cached_property
    def covariances(self) -> Floats:
        return self.shared.covariances()

    @property
    def own(self) -> State:
        if (key := int(self.shared.places[0])) not in self._own:
            self._own[key] = with_own_ends(self.shared, self.covariances)
        return self._own[key]


class Rows:
    """New rows on the columns of a shared design. `answer` is that of their `Request`."""

    def __init__(self, base: State, chosen: Selection, answer: Callable[..., Floats]) -> None:
        self.base, self.chosen, self._answer = base, chosen, answer
        self.active = answer(self._active, (base.smoothing.columns.size,))
        self.offset = answer(lambda b: b.y + (0 if b.offset is None else b.offset), ())

    def _active(self, batch: Any) -> Floats:
        return active_rows(self.base, batch, self.chosen.terms)

    def link(self, shared: Shared) -> Floats:
        return self.active @ shared.coefficients.T + shared.figure("shift") + self.offset[:, None]

    @cached_property
    def beyond(self) -> list[tuple[int, Floats]]:
        """For each lambda that is cut short, the rows' values of the functions beyond its rank."""
        columns, design = self.base.smoothing.columns, self.base.predictor.design
        found, local = [], dict[int, Floats]()  # by term, as its levels' pieces share it
        for j, (piece, rank) in enumerate(zip(columns.penalized, columns.ranks, strict=True)):
            if piece.columns is not None and rank < piece.width and piece.term in self.chosen.terms:
                block, first = design.blocks[piece.term + 1], design.spans[piece.term + 1].start
                rows = slice(piece.rows.start - first, piece.rows.stop - first)
                if piece.term not in local:
                    local[piece.term] = self._answer(block.matrix, (block.size,))
                found.append((j, local[piece.term][:, rows] @ piece.columns[:, rank:]))
        return found

    @cached_property
    def unspanned(self) -> Floats:
        """[row, lambda]: the prior variance that no column has, times mu."""
        count = self.base.smoothing.columns.lambdas
        mus = list(np.where(np.eye(count), 1.0, np.inf))

        def of_rows(batch: Any) -> Floats:
            each = [remainders(self.base, k, (), batch, 0, mus) for k in self.chosen.terms]
            parts = (np.transpose(part) for part in each if np.ndim(part) == 2)
            return sum(parts, np.zeros((batch.rows, count)))

        return self._answer(of_rows, (count,))


class NewRows(Rows):
    """The caller's, of which a missing one is NaN. Those that are `past` the data differ by
    response, as each has its own slopes there."""

    def __init__(self, base: State, chosen: Selection, request: Request) -> None:
        super().__init__(base, chosen, request.answer)
        blocks = [base.predictor.design.blocks[k + 1] for k in chosen.terms]
        clipped = np.any([block.is_clipped(request.batch) for block in blocks], axis=0)
        self.past, self.batch, self.missing = clipped, request.batch, request.missing
        self.lacking = np.zeros((request.batch.rows, len(base.terms)))  # [row, term]
        for k, block in zip(chosen.terms, blocks, strict=True):
            if (present := block.present(request.batch)) is not None:
                self.lacking[:, k] = 1 - present

    def answers(self, of: Posteriors, errors: bool) -> Floats:
        """[link and perhaps its variance, row, response]"""
        shared = of.shared
        out = np.array([self.link(shared)] + [_variances_at(self, of) for _ in range(errors)])
        for some in _in_parts(self.past & ~self.missing, of):
            rows = _OwnRows(self, some, shared, of.own)
            out[0, some] = rows.link(shared)
            if errors:
                out[1, some] = _variances_at(rows, of) + rows.drifts.sum(axis=0)
        if errors and self.lacking.any():
            out[1] += self.lacking @ doubts_in_gaps(shared).T * shared.figure("factor")
        return out

    def differs_from(self, other: "NewRows") -> Any:
        """[chosen term, pair]: whether the two rows differ in what the term reads."""
        ours, theirs = (each.batch.codes | each.batch.numbers for each in (self, other))
        uses = (self.base.terms[k].uses for k in self.chosen.terms)
        return np.array([np.any([ours[x] != theirs[x] for x in keys], axis=0) for keys in uses])

    def drifts_with(self, other: "NewRows") -> bool:
        """Whether some pair has different rows past the same end of one curve. They stray together,
        in a way that only a response's own model works out."""
        for k, differs in zip(self.chosen.terms, self.differs_from(other), strict=True):
            block = self.base.predictor.design.blocks[k + 1]
            alike = differs & (block.codes(self.batch) == block.codes(other.batch))
            for ends in block.ends:
                if (alike & (ends.distances(self.batch) * ends.distances(other.batch) > 0)).any():
                    return True
        return False


class _OwnRows:
    """As `Rows`, for some new rows under each response's `own` ends. So the arrays have a first
    axis for the response."""

    def __init__(self, new: NewRows, some: Indices, shared: Shared, own: State) -> None:
        self._shared, self._shape = shared, (len(shared.places), len(some))
        some = some % new.batch.rows  # a single row goes with each of the others
        self._batch = for_each_response(new.base, new.batch.take(some), len(shared.places))
        self._rows = Rows(own, new.chosen, lambda of, _: of(self._batch))
        self.active = self._apart(self._rows.active)

    def _apart(self, values: Floats) -> Floats:
        return values.reshape(*self._shape, *values.shape[1:])

    def link(self, shared: Shared) -> Floats:
        found = np.einsum("rik,rk->ir", self.active, shared.coefficients)
        return found + self._apart(self._rows.offset).T + shared.figure("shift")

    @property
    def beyond(self) -> list[tuple[int, Floats]]:
        return [(j, self._apart(values)) for j, values in self._rows.beyond]

    @property
    def unspanned(self) -> Floats:
        return self._apart(self._rows.unspanned)

    @property
    def drifts(self) -> Floats:
        """[chosen term, row, response]: the variance of each curve's straying past its data."""
        own, terms, found = self._rows.base, self._rows.chosen.terms, []
        design, coefficients = own.predictor.design, self._shared.coefficients
        beta = own.smoothing.columns.whole.expand(np.ascontiguousarray(coefficients.T))
        for k in terms:
            block = design.blocks[k + 1]
            curves = beta[design.spans[k + 1]].T.reshape(len(coefficients), block.n_levels, -1)
            seen = curves[:, : block.n_levels - own.terms[k].allows_unseen(own.schema)]
            each = drifts(block, seen.reshape(-1, seen.shape[2]), self._batch)
            found.append(self._apart(sum(map(np.square, each), np.zeros(self._batch.rows))).T)
        return np.array(found)


def _in_parts(marked: Any, of: Posteriors) -> Iterator[Indices]:
    """The marked rows, so many at a time as fit in memory for every response."""
    rows, shared = np.flatnonzero(marked), of.shared
    step = max(_ENTRIES // (len(shared.places) * shared.base.predictor.design.length), 1)
    return (rows[first : first + step] for first in range(0, len(rows), step))


def _variances_at(rows: Rows | _OwnRows, of: Posteriors) -> Floats:
    return _variances(of, rows.active, rows.beyond, rows.unspanned)


def _variances(of: Posteriors, active: Floats, beyond: Any, unspanned: Floats) -> Floats:
    """[row, response], of a linear function of the fit with these values. Those are [row, column],
    or [response, row, column]."""
    shared, covariances = of.shared, of.covariances
    columns, mu, ratios = shared.base.smoothing.columns, np.exp(shared.rho), shared.ratios()
    out = (unspanned @ (1 / mu)[..., None])[..., 0]
    step = _ENTRIES // covariances[:, 0].size + 1
    for first in range(0, out.shape[1], step):
        rows = active[..., first : first + step, :]
        out[:, first : first + step] += np.einsum("...k,...k->...", rows @ covariances, rows)
    for j, values in beyond:
        sizes = ratios[:, j, None] * columns.penalized[j].sizes[columns.ranks[j] :]
        out += (values**2 @ (1 / (sizes + mu[:, j, None]))[..., None])[..., 0]
    return out.T.clip(0) * shared.figure("factor")


def differences(first: NewRows, second: NewRows, of: Posteriors, link: Any) -> Floats:
    """[estimate or its variance, pair, response], on the link scale if there is no `link`."""
    out, differs = _differences(first, second, of, link), first.differs_from(second)
    for some in _in_parts((first.past | second.past) & ~(first.missing | second.missing), of):
        a, b = (_OwnRows(each, some, of.shared, of.own) for each in (first, second))
        out[:, some] = _differences(a, b, of, link, (a.drifts, b.drifts, differs[:, some, None]))
    return out


def _differences(first: Any, second: Any, of: Posteriors, link: Any, strays: Any = None) -> Floats:
    """On the mean's scale the error is the tangent's. With slopes s and t, and variances u and v
    at the two rows, that is s t var(difference) + s (s - t) u + t (t - s) v.

    `strays` has the two rows' drifts, and marks the terms in which those do not cancel.
    """
    ours, theirs, apart = strays or np.zeros((3, 1))
    beyond = [(j, a - b) for (j, a), (_, b) in zip(first.beyond, second.beyond, strict=True)]
    differs = abs(first.unspanned - second.unspanned) > 0
    unspanned = (first.unspanned + second.unspanned) * differs
    variances = _variances(of, first.active - second.active, beyond, unspanned)
    variances += ((ours + theirs) * apart).sum(axis=0)
    etas = first.link(of.shared), second.link(of.shared)
    if link is None:
        return np.array([etas[0] - etas[1], variances])
    s, t = map(link.slope, etas)
    u = _variances_at(first, of) + ours.sum(axis=0)
    v = _variances_at(second, of) + theirs.sum(axis=0)
    variances = s * t * variances + (s - t) * (s * u - t * v)
    return np.array([link.mean(etas[0]) - link.mean(etas[1]), variances.clip(0)])
