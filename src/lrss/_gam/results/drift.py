"""How far a curve may stray past its data, whichever way it is continued.

The posterior knows the curve only where there are rows. At a distance d beyond them, its variance
gains the curve's own mean squared change over a distance d, or over any shorter one if that is
more. So a curve that has wandered gets a wide band, and one that has stayed level a narrow one.
"""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from ..._data.neighbours import spread_positions
from ..._errors import warn
from ..._types import Floats
from ..model.design import predictor_of
from ..model.state import State
from ..rows.source import Batch
from ..terms.blocks import Block
from ..terms.ends import Ends

_ALONG, _ACROSS = 64, 8  # the fewest points along the variable, and those across any other
_DISTANCES = 32  # at which the change is measured; they grow geometrically
_MOST_POOLED = 64  # random curves, which stand for all
_PATHS = 32  # independent ways to stray, which draws and differences combine
_COPY = -1  # the variable that numbers the curves on their grid


def drifts(block: Block, beta: Floats, batch: Batch, order: int = 0) -> Iterator[Floats]:
    """For each variable along which some row is past the data: the rows' root mean squared changes,
    with the sign of their side. `beta` is [curve, function], for each level or copy."""
    for ends in block.ends:
        if ends.widens and not ends.surround(batch):
            if order not in ends.kept:
                ends.kept[order] = _changes(block, ends, beta, order)
            (steps, changes), distances = ends.kept[order], ends.distances(batch)
            place = np.interp(abs(distances), steps, np.arange(len(steps)))
            below, copies = np.minimum(place.astype(np.intp), len(steps) - 2), ends.copies(batch)
            first, second = changes[copies, below], changes[copies, below + 1]
            found = first + (place - below) * (second - first)
            yield np.sign(distances) * found * abs(block.multiplier(batch))


def drifts_of(state: State, term: int, batch: Batch, order: int = 0) -> list[Floats]:
    """As `drifts`, at unit scale."""
    (design, beta, _), factor = state.predictor, state.inference.estimates().factor
    block = design.blocks[term + 1]
    if not (block.ends and factor) or beta is None:
        return []
    own = beta[design.spans[term + 1]].reshape(block.n_levels, -1)
    seen = own[: len(own) - state.terms[term].allows_unseen(state.schema)]
    return [each / factor**0.5 for each in drifts(block, seen, batch, order)]


def paths_of(state: State, term: int, batch: Batch) -> Iterator[tuple[Floats, Any]]:
    """Each of `drifts_of` as loadings [row, path] on standard normals, and each row's side.

    Two rows on one side differ as much as the curve has changed over the distance between them.
    With v for its mean squared change, their covariance is then (v(d) + v(e) - v(|d - e|)) / 2.
    """
    every = state.predictor.design.blocks[term + 1].ends
    past = (ends for ends in every if not ends.surround(batch))
    for drift, ends in zip(drifts_of(state, term, batch), past, strict=False):
        (steps, changes), lags = ends.kept[0], np.arange(_ALONG + 1)
        v = np.interp(lags / _ALONG, steps, np.linalg.norm(changes, axis=0)) ** 2
        values, vectors = np.linalg.eigh(v + v[:, None] - v[abs(lags - lags[:, None])])
        roots, places = (vectors * values.clip(0) ** 0.5).T[-_PATHS:], abs(ends.distances(batch))
        paths = np.column_stack([np.interp(places * _ALONG, lags, root) for root in roots])
        norms = np.linalg.norm(paths, axis=1).clip(1e-300)
        yield paths / norms[:, None] * drift[:, None], drift > 0


def _changes(block: Block, ends: Ends, beta: Floats, order: int) -> tuple[Floats, Floats]:
    """Distances from zero to one range, and the root mean squared changes [copy, distance]."""
    copies = len(ends.data)
    if len(beta) > copies:
        own = beta.reshape(copies, -1, beta.shape[1])
        beta = own[:, spread_positions(own.shape[1], _MOST_POOLED)].reshape(-1, beta.shape[1])
    boxes = {
        key: np.reshape([margin.placement.lower, margin.placement.upper], (1, 2, -1))[..., j]
        for margin in block.margins
        for j, key in enumerate(margin.variables)
    } | {each.variable: each.data for each in block.ends}
    keys = sorted(boxes, key=lambda key: key != ends.variable)
    count = _ALONG + 2 * round(block.level_size ** (1 / len(keys)))
    shares = np.meshgrid(
        *(np.linspace(0, 1, n) for n in [count, *[_ACROSS] * len(keys[1:])]), indexing="ij"
    )
    numbers = {}
    for key, share in zip(keys, shares, strict=True):
        lower, upper = boxes[key].repeat(len(beta) // len(boxes[key]), axis=0).T[..., None]
        numbers[key] = (lower + (upper - lower) * share.ravel()).ravel()
    codes = np.arange(len(beta), dtype=np.intc).repeat(shares[0].size)
    bare = Block(block.margins, _COPY, len(beta))
    design, local, _ = predictor_of([bare], [beta.ravel()], 0.0)
    grid = Batch(numbers, {_COPY: codes}, np.zeros(len(codes)))
    curves = design.each(grid, lambda rows: rows.times(local), order)  # type: ignore[arg-type]
    curves = curves.reshape(copies, -1, count, shares[0].size // count)
    lags = np.unique(np.geomspace(1, count - 1, _DISTANCES).round().astype(np.intp))
    squares = [np.mean((curves[:, :, k:] - curves[:, :, :-k]) ** 2, axis=(1, 2, 3)) for k in lags]
    most = np.maximum.accumulate([np.zeros(copies), *squares])
    return np.append(0, lags / (count - 1)), np.sqrt(most.T)


def warn_if_far(state: State, variables: Collection[int], batch: Batch, missing: Any) -> None:
    """Once, if any term of these variables is held in a row that is not `missing`."""
    for bound, block in zip(state.terms, state.predictor.design.blocks[1:], strict=True):
        for ends in block.ends if state.settings.extrapolation == "trend" else ():
            if bound.hidden or not set(bound.uses) <= set(variables) or ends.surround(batch):
                continue
            far = (abs(ends.distances(batch)) > 1) & (block.multiplier(batch) != 0) & ~missing
            if far.any():
                key, row = ends.variable, batch.take(far.argmax(keepdims=True))
                axis = state.schema.variables[key].axis
                assert axis is not None
                value, lower, upper = map(
                    axis.show, (row.numbers[key], *ends.data[ends.copies(row)].ravel())
                )
                return warn(
                    f"{state.schema.title(key)} is over a whole range past the data of "
                    f"{bound.term!r} in {far.sum():,} row(s): {value} is one, where the fit saw "
                    f"{lower} to {upper}. The data say nothing so far away, so check the units "
                    "and any codes for missing values."
                )
