"""The curve of the banded solver: the exact polynomial spline, or the best on equal cells."""

from typing import Any

import numpy as np

from ... import _core
from ..._bases.basis import HIGHEST_RANK, design_anywhere
from ..._bases.decompose import spline_basis
from ..._data.forms import INTEGRAL, LinearForms, Sites, pairs, runs
from ..._lazy import lazy
from ..._piecewise import FACTORIALS, Partition, Piecewise, scaled_powers
from ..._space import Placement
from ..._types import Floats, Indices
from ..reduce.cells import Cells
from ..reduce.knots import Knots
from ..solve.banded import chain_of
from ..solve.smoothing import Estimates
from .curve import Curve
from .remainder import remainder_covariance, remainder_variance, unit_bridge
from .spline import Spline


class ChainCurve(Curve):
    """`pieces` and `states` are what `Chain.mean` gives."""

    uses_blas = False

    def __init__(
        self,
        placement: Placement,
        summary: Knots | Cells,
        estimates: Estimates,
        pieces: Floats,
        states: Floats,
    ) -> None:
        self.summary, self.pieces, self.states = summary, pieces, states
        m, shift = placement.space.piece_order, np.array([summary.shift])
        if isinstance(summary, Knots):
            super().__init__(placement, "exact", len(summary.x) - m, estimates, shift)
            self.support = placement._replace(lower=float(summary.x[0]), upper=float(summary.x[-1]))
            partition, self._rate = Partition(summary.x), placement.scale
        else:
            partition, self._rate = summary.partition, float(summary.partition.cells)
            super().__init__(placement, "banded", partition.cells + m - 1, estimates, shift)
        # `_rate` is the chain's length for each unit of the partition's.
        ends = states[:, :m, None] * self._rate ** np.arange(m)[:, None]
        self._spline = Spline(Piecewise(partition, pieces[:, :, None]), ends)

    @property
    def spline(self) -> Spline:
        return self._spline

    @lazy
    def _posterior(self) -> tuple[Floats, Floats, Piecewise]:
        chain = chain_of(self.summary, self.placement.space.piece_order, self.placement.scale)
        roots, carries = chain.whiten(float(self.estimates.mu[0]))
        return roots, carries, Piecewise(self.spline.pieces.partition, roots[:-1])

    def design(self, sites: Sites) -> Floats:
        cells = len(self.pieces)
        if cells > HIGHEST_RANK:
            raise ValueError(
                f"design_matrices would have {self.rank} columns; fit with a rank to get fewer."
            )
        return design_anywhere(self.placement, spline_basis(self.placement.space, cells), sites)

    def _mean(self, sites: Sites, order: int) -> Floats:
        assert isinstance(sites, LinearForms)  # points go to the spline
        # Only an interval's two ends need cutting: the cells between add their whole integrals.
        first, last = self._cells(sites)
        owner, cell, local = self._localized(sites, first, last)
        beyond = np.pad(self.states[1], (0, self.pieces.shape[1] - self.states.shape[1]))
        inside = cell < len(self.pieces)
        pieces = np.where(inside[:, None], self.pieces[cell * inside], beyond)
        values = (self._monomials(local) * pieces[local.row]).sum(axis=1)
        total = np.bincount(owner[local.row], values, sites.count).astype(np.float64)
        long = np.flatnonzero(last - first > 1)
        if len(long):
            edges = np.column_stack([first[long] + 1, last[long]]).ravel()
            between = np.add.reduceat(self._integrals, edges)[::2] * sites.weight[long]
            total += np.bincount(sites.row[long], between, sites.count)
        return total[:, None]

    @lazy
    def _integrals(self) -> Floats:
        partition = self.spline.pieces.partition
        means = self.pieces @ (1 / np.arange(1, self.pieces.shape[1] + 1))
        return means * partition.widths / partition.scale

    def _variance(self, sites: Sites, order: int) -> Floats:
        roots, carries, local_roots = self._posterior
        partition = local_roots.partition
        if not isinstance(sites, LinearForms):
            out = local_roots(sites, order, squared_norm=True) * partition.scale ** (2 * order)
            if self.method == "exact":
                cell = np.searchsorted(partition.breaks, sites, side="right") - 1
                left, right = partition.breaks[cell], partition.breaks[cell + 1]
                t = np.minimum(sites - left, right - sites) / (right - left)
                orders = np.full(len(t), order)
                between = self._bridge(cell, t, orders, t, orders) / (right - left) ** (2 * order)
                out[:, 0] += np.maximum(between, 0)
            elif self._is_rough(order):
                t = (sites - partition.origin) * (partition.scale * partition.cells) % 1
                between = remainder_variance(self._order, order)(t)[:, 0]
                out[:, 0] += between * self._remainder(2 * order) * (sites > self.support.lower)
            return out
        first, last = self._cells(sites)
        long = last - first > 1
        # In a sum of several, one interval's ends may lie within another, so all are cut at them.
        if (np.bincount(sites.row, minlength=1)[sites.row[long]] > 1).any():
            sites = self._cut_at_shared_cells(sites, first, last)
            first, last = self._cells(sites)
            long = last - first > 1
        owner, cell, local = self._localized(sites, first, last)
        loadings = np.einsum("ij,ijk->ik", self._monomials(local), roots[cell[local.row]])
        # The cells between an interval's ends count whole: its weight is on from one to the other.
        keys, steps = owner * (partition.cells + 1) + cell, np.zeros(len(loadings))
        for ends, sign in ((first, 1), (last, -1)):
            place = np.searchsorted(keys, sites.row[long] * (partition.cells + 1) + ends[long])
            np.add.at(steps, np.searchsorted(local.row, place), sign * sites.weight[long])
        whole, bridges = self._whole_cells if long.any() else (loadings, None)
        out = np.zeros(sites.count)
        entries = owner[local.row], cell[local.row], np.ascontiguousarray(loadings), steps
        _core.smoother.variances(carries, *entries, np.ascontiguousarray(whole), out)
        if bridges is not None:
            edges = np.column_stack([first[long] + 1, last[long]]).ravel()
            between = np.add.reduceat(bridges, edges)[::2] * sites.weight[long] ** 2
            out += np.bincount(sites.row[long], between, sites.count)
        if self.method == "exact":
            local = local.only(cell[local.row] < partition.cells)
            i, j = pairs(local.row)
            t, orders, where = local.point, local.order, local.row[i]
            between = self._bridge(cell[where], t[i], orders[i], t[j], orders[j])
            between *= local.weight[i] * local.weight[j]
            out += np.maximum(np.bincount(owner[where], between, sites.count), 0)
        else:
            # The splines do span the derivatives at the two ends.
            inside = (sites.point > self.support.lower) & (sites.point < self.support.upper)
            rough = sites.only(self._is_rough(sites.order) & inside)
            i, j = pairs(rough.row)
            at = (rough.point - partition.origin) * (partition.scale * partition.cells)
            between = remainder_covariance(
                self._order, at[i], rough.order[i], at[j], rough.order[j]
            )
            between *= (
                rough.weight[i] * rough.weight[j] * self._remainder(rough.order[i] + rough.order[j])
            )
            out += np.maximum(np.bincount(rough.row[i], between, sites.count), 0)
        return out[:, None]

    @property
    def _order(self) -> int:
        return self.placement.space.piece_order

    def _is_rough(self, order: Any) -> Any:
        """Whether a derivative has prior variance that matters at scales finer than the cells."""
        return (order >= min(1, self._order - 1)) & (order < self._order)

    def _remainder(self, orders: Any) -> Any:
        """Takes a covariance on cells of unit width to x's units, for two derivatives' orders."""
        cells = float(len(self.pieces))
        return (
            cells ** (1 - 2 * self._order)
            * (cells * self.placement.scale) ** orders
            / self.estimates.mu[0]
        )

    @lazy
    def _whole_cells(self) -> tuple[Floats, Floats | None]:
        """For the integral over each cell: its loadings, and its variance given the cell's ends."""
        roots, partition = self._posterior[0], self.spline.pieces.partition
        widths = partition.widths / partition.scale
        loadings = (
            np.einsum("j,cjk->ck", 1 / np.arange(1, roots.shape[1] + 1), roots[:-1])
            * widths[:, None]
        )
        if self.method != "exact":
            return loadings, None
        one, integral = np.ones(1), np.full(1, INTEGRAL)
        shares = widths * self.placement.scale
        unit = unit_bridge(self._order, one, integral, one, integral) / self.estimates.mu[0]
        return loadings, unit * shares ** (2 * self._order - 1) * widths**2

    def _cut_at_shared_cells(
        self, forms: LinearForms, first: Indices, last: Indices
    ) -> LinearForms:
        """The same sums, in which no interval passes through a cell where another term lies, and
        those over the same whole cells are one."""
        partition = self.spline.pieces.partition
        breaks = partition.origin + partition.breaks / partition.scale
        size, long = partition.cells + 2, last - first > 1
        marks = np.unique(
            np.concatenate([forms.row * size + ends + k for ends in (first, last) for k in (0, 1)])
        )
        start = np.searchsorted(marks, forms.row[long] * size + first[long])
        term, step = runs(np.searchsorted(marks, forms.row[long] * size + last[long]) - start + 1)
        part, place = forms.only(long).only(term), start[term] + step
        left, right = (breaks[np.minimum(marks[place + k] % size, partition.cells)] for k in (0, 1))
        point, stop = np.maximum(left, part.point), np.minimum(right, part.stop)
        keys, same = np.unique(
            np.column_stack([part.row, point, stop]), axis=0, return_inverse=True
        )
        weight = np.bincount(same.ravel(), part.weight).astype(np.float64)
        cut = LinearForms(
            forms.count,
            keys[:, 0].astype(np.intp),
            keys[:, 1],
            keys[:, 2],
            np.full(len(keys), INTEGRAL),
            weight,
        )
        return LinearForms.added([forms.only(~long), cut.only(cut.stop > cut.point)])

    def _cells(self, forms: LinearForms) -> tuple[Indices, Indices]:
        """The first and last cell of each term. The upper end has the extra cell to itself."""
        partition = self.spline.pieces.partition
        first, last = (
            np.clip(np.searchsorted(partition.breaks, u, side="right") - 1, 0, partition.cells - 1)
            for u in self._coordinates(forms)
        )
        on_state = (forms.order >= 0) & (forms.order < self.placement.space.piece_order)
        at_end = on_state & (forms.point >= self.support.upper)
        return first + at_end, last + at_end

    def _coordinates(self, forms: LinearForms) -> tuple[Floats, Floats]:
        _, origin, scale, _, _ = self.spline.pieces.partition
        return (forms.point - origin) * scale, (forms.stop - origin) * scale

    def _localized(
        self, forms: LinearForms, first: Indices, last: Indices
    ) -> tuple[Indices, Indices, LinearForms]:
        """The forms in local coordinates, with a row for each (owner, cell) in which one ends."""
        partition = self.spline.pieces.partition
        term, step = runs(np.minimum(last - first, 1) + 1)
        cell = first[term] + step * (last - first)[term]
        keys, row = np.unique(forms.row[term] * (partition.cells + 1) + cell, return_inverse=True)
        left, beyond = partition.breaks[cell], cell == partition.cells
        width = np.where(beyond, 1 / self._rate, partition.breaks[cell + ~beyond] - left)
        start, stop = (np.clip((u[term] - left) / width, 0, 1) for u in self._coordinates(forms))
        order = forms.order[term]
        weight = forms.weight[term] * (partition.scale / width) ** order
        local = LinearForms.added([LinearForms(len(keys), row, start, stop, order, weight)])
        narrow = (local.order == INTEGRAL) & (local.stop - local.point < 1e-4)
        local = local.quadrature(narrow, 4).by_antiderivative()
        local = local.only((local.order != INTEGRAL) | (local.point > 0))  # F(0) is zero
        return keys // (partition.cells + 1), keys % (partition.cells + 1), local

    def _monomials(self, local: LinearForms) -> Floats:
        """Each term applied to 1, t, t^2, ..."""
        terms = self.pieces.shape[1]
        scaled = scaled_powers(local.point[:, None], np.arange(terms) - local.order[:, None])
        return scaled * FACTORIALS[:terms] * local.weight[:, None]

    def _bridge(self, cell: Indices, s: Floats, a: Indices, t: Floats, b: Indices) -> Floats:
        """The prior covariance of f^(a)(s) and f^(b)(t) in a cell, given the states at its ends."""
        m, breaks = self._order, self.spline.pieces.partition.breaks
        width = (breaks[cell + 1] - breaks[cell]) * self.placement.scale
        return unit_bridge(m, s, a, t, b) * width ** (2 * m - 1) / self.estimates.mu[0]
