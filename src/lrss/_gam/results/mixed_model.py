"""The fit as a mixed model, in dense matrices: its columns, and their coefficients' posterior."""

from collections.abc import Collection, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..._blas import serial_blas
from ..._types import Floats
from ..model.state import State
from ..rows.source import Batch
from ..terms.pieces import Free, Piece
from .predictions import Queries
from .requests import Request

_MOST_ENTRIES = 2**29  # that are returned: 4 GiB


def design_matrices(queries: Queries, X: Any) -> tuple[Floats, list[Floats]]:
    """A nugget's matrix follows its curve's."""
    state, columns = queries.state, queries.state.smoothing.columns
    _require_one_predictor(state, "design_matrices")
    request = Request(state, X, queries.whole.variables)
    if request.batch.rows * columns.size > _MOST_ENTRIES:
        raise ValueError(
            f"design_matrices would hold {request.batch.rows:,} by {columns.size:,} "
            f"numbers, over the limit of {_MOST_ENTRIES:,}; pass fewer rows at a time."
        )
    active = request.answer(partial(active_rows, state), (columns.size,))
    return _arranged(state, active, "transposed")


def posterior(queries: Queries) -> tuple[Floats, Floats]:
    state, (columns, _, _, mean) = queries.state, queries.state.smoothing
    _require_one_predictor(state, "posterior")
    if columns.size**2 > _MOST_ENTRIES:
        raise ValueError(
            f"posterior would hold {columns.size:,} squared numbers, over the limit of "
            f"{_MOST_ENTRIES:,}; use sample or standard_error, which need no such matrix."
        )

    def arranged(rows: Floats) -> Floats:
        fixed, random = _arranged(state, rows, "inverse")
        return np.hstack([fixed, *random])

    queries.warn_if_sigma_is_unknown()
    with serial_blas:
        mean = arranged(mean[None])[0]
        mean[0] += state.predictor.shift
        covariance = arranged(arranged(whole_covariance(state)).T)
    return mean, (covariance + covariance.T) * (queries.factor / 2)


def _require_one_predictor(state: State, name: str) -> None:
    if state.family.origins:
        raise ValueError(
            f"{name} is for one linear predictor, and this model has several; use sample, which "
            "draws from the posterior of them all."
        )


def whole_covariance(state: State, plain: bool = False) -> Floats:
    """Of all the coefficients, at unit scale; if `plain`, by the family alone."""
    covariance = (state.inference.plain_covariance if plain else state.inference.covariance)()
    columns, coupled, mu, _ = state.smoothing
    if coupled.size == columns.size:
        return covariance.whole()
    out, places = np.zeros((columns.size,) * 2), coupled.among(columns)
    for piece, rank, span in columns.entries[len(columns.fixed) :]:
        if piece.columns is not None and rank:
            own = np.arange(span.start, span.stop).reshape(piece.copies, -1)[:, piece.free :]
            out[own, own] = 1 / (piece.sizes[..., :rank] + mu[columns.owners[own]])
            out[own, own] *= 1.0 if plain else state.inflations[columns.owners[own]]
    out[np.ix_(places, places)] = covariance.whole()
    return out


def active_rows(state: State, batch: Batch, terms: Collection[int] | None = None) -> Floats:
    """Zero in the columns of any other terms than these."""
    design, columns, edge = state.predictor.design, state.smoothing.columns, 0
    out = np.zeros((batch.rows, columns.size))
    for part in batch.parts(2048):
        found = out[edge : (edge := edge + part.rows)]
        for term in {-1, *(range(len(state.terms)) if terms is None else terms)}:
            local, first = design.blocks[term + 1].matrix(part), design.spans[term + 1].start
            for piece, rank, span in (each for each in columns.entries if each[0].term == term):
                rows = slice(piece.rows.start - first, piece.rows.stop - first)
                found[:, span] = piece.project(local[:, rows].T, rank).T
    return out


def _arranged(state: State, active: Floats, of_plate: str) -> tuple[Floats, list[Floats]]:
    """From rows over the active columns: those over the unpenalized ones, and over each lambda's.

    `of_plate` is the method of `Ridged` that suits the rows, which are values or coefficients.
    """
    fixed, random = list[Floats](), {}
    for piece, _, span in state.smoothing.columns.entries:
        rows = active[:, span]
        if not piece.lambdas:  # an eliminated factor stands where it would among the others
            place = sum(other.term < piece.term for other in state.smoothing.columns.fixed)
            fixed.insert(place, rows[:, 1:])
            continue
        if piece.sizes is None:
            fixed.append(rows)
            continue
        bound = state.terms[piece.term]
        key = piece.term if bound.parent is None else bound.parent, bound.parent is not None
        if piece.plate:
            rows = getattr(piece.plate, of_plate)(rows.T).T
            fixed.append(rows[:, : piece.plate.free])
            random[key, span.start, 0] = rows[:, piece.plate.free :]
            continue
        count = state.predictor.design.blocks[piece.term + 1].n_levels
        by_level = rows.reshape(len(rows), count if bound.shrunk else piece.copies, -1)
        fixed += _free_columns(piece, by_level)
        if piece.lambdas == 1:  # a last level of random ones stands for all those unseen
            seen = by_level[:, : by_level.shape[1] - bound.shrunk]
            random[key, span.start, 0] = seen.reshape(len(rows), -1)
        else:
            random |= {(key, span.start, k): by_level[:, k, piece.free :] for k in range(count)}
    return np.hstack(fixed), [random[key] for key in sorted(random)]


def _free_columns(piece: Piece, by_level: Floats) -> Iterator[Floats]:
    """A stack's unpenalized columns, in coordinates that meet its constraints."""
    if piece.free:
        identity = np.broadcast_to(np.eye(piece.free), (piece.copies, piece.free, piece.free))
        within = Free(identity, piece.constraints).as_piece(piece).columns
        yield by_level[:, :, : piece.free].reshape(len(by_level), -1) @ within
