"""Choosing a mesh's cells, from weighted points and the smoothing that they are to have.

Points are in unit coordinates from the box's corner, and their `ratios` are weights over mu.
"""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np

from .._types import Floats
from .mesh import Mesh, cells_of, unspanned
from .tensor import GROWTH, PAD

MOST_CELLS = 440  # of both sides together, at which a factor takes 300 MB
_FIRST_CELLS = 72  # likewise, on which a fit is about as cheap as on fewer
_REFINED = 3  # the most that cells multiply by at once, as a coarse mesh misjudges lambda
_AIM, _ENOUGH = 0.8, 1.1  # of tol. The estimated distance has been 1.2 to 2 times the true one.
_MARGIN = 3.0  # times the box's longer side: how far the padding reaches, to stand for the plane
_GRADING = 0.6  # the most by which a cell's width grows along its own length
_NARROWEST = 5e-5  # of the box's longer side; in narrower cells, rounding would penalize planes
_EVEN_CELLS, _MOVES = 12, 5  # of each side, and the steps from those to the best
_WIDER, _NARROWER = 3.0, 6.0  # the most by which one step changes a cell
# The splines can fit a point that has a cell to itself, so its share counts so much less. It must
# still be small, as the remainder is added to that point's variance.
_ALONE = 0.5
_FACTORIZATIONS = 8  # that a search on one mesh takes
_FUNCTIONS_A_DF, _MOST_FUNCTIONS = 6, 1800  # dense ones that a surface needs, and that it can have
_ORDER = 7  # a strip's squared gap goes like this power of its width


class Remeshed(NamedTuple):
    coarse: bool  # whether the mesh is too coarse for tol
    mesh: Mesh | None  # a finer one, if that is wanted and allowed


def first_mesh(lengths: Floats, u: Floats, ratios: Floats, allowed: float) -> Mesh:
    """For a mu that may be far too large. `allowed` is of the squared gaps."""
    return _mesh_for(lengths, u, ratios, allowed * (_AIM / 2) ** 2, _FIRST_CELLS)


def is_coarse(breaks: Sequence[Floats], u: Floats, ratios: Floats, allowed: float) -> bool:
    return _squared_gap(breaks, u, ratios) > allowed * _ENOUGH**2


def next_mesh(
    mesh: Mesh, lengths: Floats, u: Floats, ratios: Floats, allowed: float, doubted: bool
) -> Remeshed:
    """One that is `doubted` gets twice the cells, even if it is not too coarse."""
    coarse = is_coarse(mesh.breaks, u, ratios, allowed)
    if not (coarse or doubted):
        return Remeshed(False, None)
    cells = sum(((b > 0) & (b <= x)).sum() for b, x in zip(mesh.breaks, lengths, strict=True))
    most = min((_REFINED if coarse else 2) * cells, MOST_CELLS)
    finer = _mesh_for(lengths, u, ratios, allowed * _AIM**2 * coarse, most)
    before, after = (_squared_gap(each.breaks, u, ratios) for each in (mesh, finer))
    return Remeshed(coarse, finer if after < before * _AIM**2 else None)


def beats_dense(mesh: Mesh | None, rows: int, df: float) -> bool:
    """Whether dense functions would fall short or take longer. They win on a slanting track."""
    count = _FUNCTIONS_A_DF * df
    work = np.inf if mesh is None else _FACTORIZATIONS * mesh.size * (3 * mesh.inner) ** 2
    return bool(count > _MOST_FUNCTIONS or work < (3 * rows + 20 * count) * count**2)


def _squared_gap(breaks: Sequence[Floats], u: Floats, ratios: Floats) -> float:
    return float(sum(each.sum() for each in _squared_gaps(breaks, u, ratios)))


def _squared_gaps(breaks: Sequence[Floats], u: Floats, ratios: Floats) -> list[Floats]:
    """From the exact surface, in variances of the noise, by the strips of each side.

    A point's share of a df in the remainder is r / (1 + r), for r its ratio times that variance.
    A cell's shares add up to s, and the sum of their squares is then about s 3s / (1 + 3s).
    """
    (i, a), (j, b) = ((cells_of(e, x), np.diff(e)) for e, x in zip(breaks, u.T, strict=True))
    left = ratios * unspanned(a[:, None], b)[i, j]
    totals, counts = (
        np.bincount(i * len(b) + j, each, len(a) * len(b)).reshape(len(a), -1)
        for each in (left / (1 + left), None)
    )
    sums = totals * (1 - _ALONE / np.maximum(counts, 1))
    gaps, across = 3 * sums**2 / (1 + 3 * sums), a[:, None] ** 2 / (a[:, None] ** 2 + b**2)
    return [(gaps * across).sum(axis=1), (gaps * (1 - across)).sum(axis=0)]


def _mesh_for(lengths: Floats, u: Floats, ratios: Floats, allowed: float, most: int) -> Mesh:
    """On a box, with the fewest cells whose squared gaps add up to what is allowed, or with about
    the `most`, on both sides together. Each strip then has the same gap."""
    inner = [np.linspace(0, length, _EVEN_CELLS + 1) for length in lengths]
    for _ in range(_MOVES):
        roots = [gaps ** (1 / _ORDER) for gaps in _squared_gaps(inner, u, ratios)]
        total = sum(each.sum() for each in roots) + 1e-30
        each = max((allowed / total) ** (1 / (_ORDER - 1)), total / most)
        inner = [_moved(b, r / each, max(lengths)) for b, r in zip(inner, roots, strict=True)]
    return Mesh([_padded(breaks, _MARGIN * max(lengths)) for breaks in inner])


def _padded(breaks: Floats, reach: float) -> Floats:
    def padding(width: float) -> Floats:
        ends = np.cumsum(width * GROWTH ** np.arange(1, 40))
        return ends[: max(int(np.searchsorted(ends, reach)) + 1, PAD)]

    first, last = np.diff(breaks)[[0, -1]]
    return np.concatenate([-padding(first)[::-1], breaks, breaks[-1] + padding(last)])


def _moved(breaks: Floats, parts: Floats, longest: float) -> Floats:
    """With about so many cells in place of each, and no sudden change of width."""
    widths = np.diff(breaks)
    wanted = np.maximum(widths / parts.clip(1 / _WIDER, _NARROWER), _NARROWEST * longest)
    x = np.append(np.linspace(breaks[:-1], breaks[1:], 8, endpoint=False).T, breaks[-1])
    away = np.maximum(abs(x[:, None] - breaks[:-1] - widths / 2) - widths / 2, 0)
    local = (wanted + _GRADING * away).min(axis=1)
    reached = np.append(0, np.cumsum(2 * np.diff(x) / (local[1:] + local[:-1])))
    return np.interp(np.linspace(0, reached[-1], max(ceil(reached[-1]), 2) + 1), reached, x)
