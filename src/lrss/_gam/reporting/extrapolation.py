"""From a fit to the `Ends` of its terms: their ranges, and their average slopes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._types import Floats
from ..model.design import Design, Matrix
from ..model.mixed import Truncation
from ..model.variances import VarianceFit
from ..rows.census import Census
from ..rows.source import Batch
from ..solve.fit import Fit
from ..terms.base import Bound
from ..terms.blocks import Block
from ..terms.ends import Ends
from ..terms.interaction import kron
from ..terms.margins import Margin, Splines

# Of range / df, the length over which a curve can turn. Its end slope is trusted for this share.
_NEAR = 0.25
_TINY = 1e-13  # of the weight: a ridge that keeps a line defined, and moves no other
_POINTS = 256  # at which a kernel's functions are matched to a line

# From functions [column, function] to B'WB times them in each level, [level, column, function].
Weigh = Callable[[Floats], Floats]


def held_ends(block: Block, census: Census) -> tuple[Ends, ...]:
    """Those with which it holds its values at the ends of its columns. A cycle has no ends."""
    spaces = [(margin.variables, margin.placement.space) for margin in block.margins]
    keys = [key for own, space in spaces if not (space.periodic or space.spherical) for key in own]
    spreads = {key: census.spreads[key,] for key in keys}
    return tuple(Ends(k, np.array([[*s.lower, *s.upper]]), np.zeros(1)) for k, s in spreads.items())


def ends_of(fit: Fit, k: int, how: str, gram: Matrix) -> tuple[Ends, ...]:
    """Of term k, under this `extrapolation`; `gram` is B'WB. A pair that was found always holds its
    ends, as nobody has thought about its corners."""
    layout, block = fit.layout, fit.design.blocks[k + 1]
    bound, held = layout.terms[k], held_ends(block, layout.census)
    if not held or (how == "linear" and not bound.found):
        return ()
    if bound.by is not None and not bound.allows_unseen(layout.schema):
        keys, by = [each.variable for each in held], block.levels if block.n_levels > 1 else None
        task: Any = partial(_ranges, block, keys)
        own = fit.task.source.fold(task, np.fmin) * [1, -1]
        own = np.where(own[..., :1] < own[..., 1:], own, [each.data for each in held])
        held = tuple(
            Ends(key, own[j], np.zeros(block.n_levels), by=by) for j, key in enumerate(keys)
        )
    if how == "constant" or bound.found:
        return held
    dfs = dfs_by_level(fit.columns, fit.solution.dfs, k)
    weigh = partial(fit.design.own_times, gram, k + 1)
    return with_trend(bound, block._replace(ends=held), dfs, weigh)


def with_held_size(variance: VarianceFit, census: Census) -> VarianceFit:
    """The size of uneven noise has no trend: that of a logarithm would soon be absurd."""
    at = variance.variances.predictor
    blocks = [block._replace(ends=held_ends(block, census)) for block in at.design.blocks]
    held = variance.variances._replace(predictor=at._replace(design=Design(blocks)))
    return variance._replace(variances=held)


def _ranges(block: Block, keys: list[int], batch: Batch) -> Floats:
    """[variable, level, (least, minus the greatest)], among the rows in which the block counts."""
    batch = batch.take(np.broadcast_to(block.multiplier(batch) != 0, batch.rows))
    found = np.full((len(keys), 2, block.n_levels), np.inf)
    codes = np.zeros(batch.rows, np.intc) if block.levels is None else block.codes(batch)
    for key, (least, greatest) in zip(keys, found, strict=True):
        x = np.asarray(batch.numbers[key], np.float64)
        np.minimum.at(least, codes, x)
        np.minimum.at(greatest, codes, -x)
    return found.swapaxes(1, 2)


def dfs_by_level(columns: Truncation, dfs: Floats, term: int) -> Floats:
    """[..., level]: the df of each level's curve with its line, from those [..., lambda]."""
    count = columns.design.blocks[term + 1].n_levels
    found = np.ones((*dfs.shape[:-1], count))
    for piece, slot in zip(columns.penalized, columns.slots, strict=True):
        if piece.term == term and piece.level is not None:
            found[..., piece.level, None] += dfs[..., slot]
        elif piece.term == term:
            found += dfs[..., slot] * piece.lambdas / count
    return found


def with_trend(bound: Bound, block: Block, dfs: Floats, weigh: Weigh) -> tuple[Ends, ...]:
    """The block's ends, which hold their values so far, as they go on at the average slope.

    That is the slope of the line through the curve f = B b at the fitted rows, weighted by their
    information W. With the constant and x written as B N, it is the second entry of
    (N'B'WB N)^-1 N'B'WB b. A surface has a plane in place of the line, and each margin of a product
    has its own line.
    """
    found, count = {ends.variable: ends for ends in block.ends}, len(block.ends[0].data)
    if bound.options.shape in ("convex", "concave"):  # only a line keeps these past the data
        return tuple(Ends(e.variable, e.data, np.full(count, np.inf), by=e.by) for e in block.ends)
    units = [margin.one[:, None] for margin in block.margins]
    along = dfs.reshape(count, -1).sum(axis=1) * (count / dfs.size)
    along **= 1 / len(bound.variables)
    for j, margin in enumerate(block.margins):
        if margin.variables[0] not in found:
            continue
        lines = np.concatenate([units[j], _coordinates(margin)], 1)
        products = weigh(kron([*units[:j], lines, *units[j + 1 :]]))
        if len(units) > 1:
            products = kron([*units[:j], np.eye(margin.size), *units[j + 1 :]]).T @ products
        products = products.reshape(count, -1, *lines.shape).sum(axis=1)
        squares = lines.T @ products  # singular for a level with one x, which gets the least slope
        squares += (_TINY * squares[:, :1, :1] + 1e-300) * np.eye(lines.shape[1])
        slopes = np.linalg.solve(squares, products.swapaxes(1, 2))
        for i, key in enumerate(margin.variables, 1):
            data, by, slope = found[key].data, found[key].by, slopes[:, i] * margin.placement.scale
            found[key] = Ends(key, data, _NEAR * (data[:, 1] - data[:, 0]) / along, slope, by)
    return tuple(found.values())


def _coordinates(margin: Margin) -> Floats:
    """[function, variable]: the coefficients that give each variable, times the placement's scale.

    B-splines have them exactly, but for a constant. Other kernels have them by least squares.
    """
    if isinstance(margin, Splines):
        return margin.splines.line
    placement, keys = margin.placement, margin.variables
    functions = margin.null if keys[1:] else np.eye(margin.size)
    shares = np.random.default_rng(0).random((_POINTS + functions.shape[1], len(keys)))
    x = placement.lower + shares * (placement.upper - placement.lower)
    batch = Batch(dict(zip(keys, x.T, strict=True)), {}, shares[:, 0]).packed()
    values = Block((margin,)).sparse(batch) @ functions
    return functions @ np.linalg.lstsq(values, placement.from_corner(x), rcond=None)[0]
