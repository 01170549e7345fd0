"""The functions that span a smooth term, at a resolution that follows its data."""

from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._bases.basis import Basis, design_anywhere
from ..._bases.bsplines import BSplines
from ..._bases.decompose import by_representers
from ..._bases.mesh import Mesh
from ..._bases.sites import sites_among
from ..._bases.tensor import Tensor
from ..._data.forms import Atoms, LinearForms
from ..._errors import TooLittleData
from ..._piecewise import Partition
from ..._space import Placement, check_within
from ..._threads import interruptible
from ..._types import EPSILON, Floats
from ...kernels import Kernel
from ...kernels import _contract as contract
from ..rows.census import Census, Spread
from ..rows.schema import Schema
from ..rows.source import Batch

MOST_CELLS = 2048  # of one margin: twice the highest rank
PRIOR_ROUNDING = 256 * EPSILON  # of the prior variance, which the spanned part is taken from
_NEAREST = 1e-10  # on the unit domain: closer points share a knot, as a fit cannot part them
_ALL_KNOTS = 100  # distinct values, up to which each is a knot whatever the resolution
_NEARLY_EVEN = 0.6  # if no cell need be narrower than this share of an even one, all are even
# Equal cells suit a surface with many distinct points, spread almost evenly over no thin strip.
_MANY_ROWS = 10_000  # from which representers' work for each row costs more than the padding
_MANY_POINTS = 2048  # up to which representers at all of them are exact
_MOST_UNEVEN = 1.5  # a disc has 1.3; beyond this, the cells would run out well before the rank
_THINNEST = 0.2  # a ratio of sides, below which most columns would be padding
_JUDGED = 16  # cells a side, on which the density is measured


class Run(NamedTuple):
    """B-splines in one column, for `_core.runs`: `width` of the `size` are nonzero at a point."""

    x: Floats
    partition: Partition
    table: Floats
    width: int
    size: int


class Splines(NamedTuple):
    """B-splines in one variable. They are `exact` if every distinct value is a knot."""

    variables: tuple[int, ...]
    placement: Placement
    splines: BSplines
    exact: bool

    @property
    def size(self) -> int:
        return self.splines.size

    @property
    def one(self) -> Floats:
        return np.ones(self.size)

    @property
    def null(self) -> Floats:
        """The coefficients of the unpenalized functions."""
        return self.splines.null

    def penalized(self) -> Floats:
        """Those of functions that are orthonormal in the penalty."""
        return self.splines.penalized

    def specs(self, batch: Batch, order: int = 0) -> list[Run]:
        table = self.splines.table(order)
        table = table * self.placement.scale**order if order else table
        partition = self.placement.place(self.splines.partition)
        x = batch.numbers[self.variables[0]]
        return [Run(x, partition, table, 2 * self.splines.m, self.size)]

    @classmethod
    def placed(
        cls,
        variables: tuple[int, ...],
        placement: Placement,
        u: Floats,
        weights: Floats,
        cells: int,
    ) -> "Splines":
        """On about so many cells of even detail, for sorted points of [0, 1] with these weights."""
        m, periodic = placement.space.piece_order, placement.space.periodic
        breaks = _breaks(u, weights, m, cells)
        if len(breaks) < len(u) and (breaks[1:] - breaks[:-1]).min() * cells > _NEARLY_EVEN:
            return cls(variables, placement, BSplines.even(cells, m, periodic), False)
        return cls(variables, placement, BSplines(Partition(breaks), m, periodic), False)


class Patches(NamedTuple):
    """The thin plate in two variables, on products of B-splines: a row has just four runs."""

    variables: tuple[int, ...]
    placement: Placement
    tensor: Tensor
    exact: bool = False

    @classmethod
    def of(
        cls, variables: tuple[int, ...], placement: Placement, cells: tuple[int, int]
    ) -> "Patches":
        lengths = placement.lengths
        return cls(variables, placement, Tensor(cells, lengths))

    @property
    def size(self) -> int:
        return self.tensor.size

    @property
    def one(self) -> Floats:
        return np.ones(self.size)

    @property
    def null(self) -> Floats:
        return self.tensor.null

    def penalized(self) -> Floats:
        return interruptible(self.tensor.penalized, True)

    def specs(self, batch: Batch, order: int = 0) -> list[Run]:
        lower, upper = self.placement.lower, self.placement.upper
        return [
            Run(
                batch.numbers[key],
                Partition(side.breaks, low, side.cells / (high - low)),
                side.splines.table(),
                4,
                side.size,
            )
            for key, side, low, high in zip(
                self.variables, self.tensor.sides, lower, upper, strict=True
            )
        ]


class Plate(NamedTuple):
    """As `Patches`, on a mesh of uneven cells, which may be many: its equations stay banded."""

    variables: tuple[int, ...]
    placement: Placement
    mesh: Mesh
    exact: bool = False

    @property
    def size(self) -> int:
        return self.mesh.size

    @property
    def one(self) -> Floats:
        return np.ones(self.size)

    @property
    def null(self) -> Floats:
        return self.mesh.null

    def penalized(self) -> Floats:
        raise TypeError("A plate's functions are too many for a matrix; `Ridged` stands for them.")

    def specs(self, batch: Batch, order: int = 0) -> list[Run]:
        lower, scale = self.placement.lower, self.placement.scale
        return [
            Run(
                batch.numbers[self.variables[k]],
                Partition(side.breaks, lower[k], scale),
                side.splines.table(),
                4,
                side.size,
            )
            for k, side in zip(self.mesh.order, self.mesh.sides, strict=True)
        ]


class Representers(NamedTuple):
    """[T Z 1] of any kernel, with centres among the data. They are `exact` if at all of them."""

    variables: tuple[int, ...]
    placement: Placement
    basis: Basis
    exact: bool

    @property
    def size(self) -> int:
        """The constant has a column even outside the null space, as effects are centred."""
        return self.basis.size + (not self.placement.space.has_constant)

    @property
    def one(self) -> Floats:
        return np.eye(1, self.size, 0 if self.placement.space.has_constant else self.size - 1)[0]

    @property
    def null(self) -> Floats:
        return np.eye(self.size, self.placement.space.null_size)

    def penalized(self) -> Floats:
        return np.eye(self.size)[:, self.placement.space.null_size : self.basis.size]

    def matrix(self, batch: Batch, order: int = 0) -> Floats:
        points = batch.points(self.variables)
        columns = design_anywhere(
            self.placement, self.basis, LinearForms.at(points, order) if order else points
        )
        if self.size == self.basis.size:
            return columns
        return np.column_stack([columns, np.full(len(columns), float(order == 0))])

    def prior_left_out(self, points: Floats, order: int = 0) -> Floats:
        """The prior variance outside the span, and beyond the domain."""
        placement, out = self.placement, np.empty(len(points))
        for first in range(0, len(points), 128):
            part = points[first : first + 128]
            forms = LinearForms.at(part, order)
            inside, wander = placement.space.confine(forms, placement)
            atoms = placement.atoms(part, order) if inside is forms else placement.atoms(inside)
            spanned = atoms.apply(self.basis.columns)[:, placement.space.null_size :] ** 2
            prior = self.basis.prior_variances(atoms) * (1 - PRIOR_ROUNDING)
            out[first : first + 128] = np.maximum(prior - spanned.sum(axis=1), 0) + wander
        return out


Margin = Splines | Patches | Plate | Representers


def unevenness(placement: Placement, spread: Spread) -> float:
    """How many times more equal cells these points need than even ones would, at the same df.

    A cell's df goes like the root of its rows, and what it misses like the fourth power of that.
    """
    box = list(zip(placement.lower, placement.upper, strict=True))
    dfs = np.sqrt(np.histogramdd(spread.points, _JUDGED, box, weights=spread.counts)[0])
    return float(np.cbrt(np.sum(dfs**4) / dfs.sum()) / dfs.mean())


def suits_patches(placement: Placement, spread: Spread) -> bool:
    if not placement.space.planar or len(spread.points) <= _MANY_POINTS:
        return False
    sides = placement.upper - placement.lower
    return (
        round(spread.counts.sum()) >= _MANY_ROWS
        and sides.min() >= _THINNEST * sides.max()
        and unevenness(placement, spread) <= _MOST_UNEVEN
    )


def patch_cells(placement: Placement, count: int) -> tuple[int, int]:
    """Nearly square ones, on which about so many splines reach the data."""
    sides = placement.upper - placement.lower
    across, along = (max(round(side * (count / sides.prod()) ** 0.5) - 3, 1) for side in sides)
    return across, along


def margin_for(
    variables: tuple[int, ...],
    placement: Placement,
    spread: Spread,
    cells: int,
    all_knots: bool = True,
) -> Margin:
    """With about so many cells or centres; without `all_knots`, never many more."""
    space = placement.space
    most = max(2 * cells, _ALL_KNOTS) if all_knots else cells + cells // 4
    u = placement.unit(spread.points)
    if not space.piece_order:
        if space.periodic or space.dimension > 1:  # points that differed may have met
            u = np.unique(u.round(12), axis=0)
        exact = spread.whole and len(u) <= most
        centres = (
            u
            if len(u) <= most and (spread.whole or space.dimension > 1)
            else _centres(u, spread, placement, cells)
        )
        basis = by_representers(space, Atoms(centres))
        if not basis.rank:
            raise TooLittleData(
                "its columns have too few distinct points for this kernel; use Linear."
            )
        return Representers(variables, placement, basis, exact)
    order = np.argsort(u) if space.periodic else slice(None)
    u, counts = u[order].clip(0, 1), spread.counts[order]
    if spread.whole and (space.periodic or len(u) <= most):
        breaks = np.concatenate([[0.0], u[(u > _NEAREST) & (u < 1 - _NEAREST)], [1.0]])
        breaks = breaks[np.append(True, breaks[1:] - breaks[:-1] > _NEAREST)]
        if len(breaks) <= most:
            splines = BSplines(Partition(breaks), space.piece_order, space.periodic)
            return Splines(variables, placement, splines, True)
    if not spread.whole:  # the rows reach the ends, though a sample of them does not
        u[[0, -1]] = u[[0, -1]] if space.periodic else placement.unit(np.append(*spread[3:5]))
    return Splines.placed(variables, placement, u, counts, cells)


def at_quantiles(margin: Any, spread: Spread, cells: int) -> Splines:
    """With cells of equal rows, for a pair that was found. A cycle keeps its own."""
    if margin.splines.periodic:
        return margin
    inner = margin.placement.unit(spread.quantiles(cells + 1)).ravel()
    breaks = np.unique(np.concatenate([[0.0, 1.0], inner.clip(0, 1).round(9)]))
    return margin._replace(
        splines=BSplines(Partition(breaks), margin.splines.m, False), exact=False
    )


def by_index(margin: Any) -> tuple[Floats, Floats]:
    """No line, and a random walk from each spline to the next, which follows the column's ranks.
    A long tail then neither takes all the flexibility nor swings wildly."""
    if margin.splines.periodic:
        return margin.null[:, 1:], margin.penalized()
    steps = np.tri(margin.size, margin.size - 1, -1)
    return steps[:, :0], steps


def _breaks(u: Floats, weights: Floats, m: int, cells: int) -> Floats:
    """From 0 to 1. Each is rounded to a small part of its cells, so that it is no row's value."""
    knots = _core.splines.place_knots(u, weights, m, cells)
    # An end of the data is no knot if it is near that of the domain: a sliver of a cell loses
    # digits.
    low, high = _NEAREST + knots[1] / 3, 1 - _NEAREST - (1 - knots[-2]) / 3
    knots = np.concatenate([[0.0], knots[(knots > low) & (knots < high)], [1.0]])
    widths = knots[1:] - knots[:-1]
    steps = np.exp2(np.floor(np.log2(np.minimum(widths[1:], widths[:-1]))) - 5)
    knots[1:-1] = np.rint(knots[1:-1] / steps) * steps
    return knots


def _centres(u: Floats, spread: Spread, placement: Placement, count: int) -> Floats:
    if placement.space.dimension == 1:
        low, high = (0.0, 1.0) if placement.space.periodic else (u[0], u[-1])
        breaks = _breaks((u - low) / (high - low), np.ones(len(u)), 2, count)
        return low + (high - low) * breaks[: len(breaks) - placement.space.periodic]
    return sites_among(u, count)


def placement_of(
    keys: tuple[int, ...], kernel: Kernel, schema: Schema, census: Census
) -> Placement:
    spread, axis = census.spreads[keys], schema.variables[keys[0]].axis
    assert axis is not None
    extent, stated = (spread.lower, spread.upper), contract.stated_domain(kernel, axis)
    name = "column " + " and ".join(repr(schema.label(key)) for key in keys)
    if stated and len(stated[0]) != len(keys):
        raise ValueError(f"domain has {len(stated[0])} dimension(s); give it one for each column.")
    placement = contract.place(kernel, axis, stated or extent)
    if stated and contract.is_bounded(kernel):
        check_within(extent, placement, axis, name)
    needed = placement.space.null_size + 1
    if spread.whole and _distinct(spread, placement) < needed:
        where = " within the period" * placement.space.periodic
        raise ValueError(
            f"{name} has too few distinct values{where}: this kernel needs at least {needed}. Use "
            "Linear or Categorical instead."
        )
    return placement


def _distinct(spread: Spread, placement: Placement) -> int:
    if not placement.space.periodic:
        return len(spread.points)
    return len(np.unique(placement.unit(spread.points).round(9) % 1))
