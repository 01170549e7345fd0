"""Spaces in one dimension whose kernel is a tabulated function of |u - v|."""

from dataclasses import replace
from math import factorial

import numpy as np

from .. import _core
from .._data.forms import INTEGRAL, LinearForms
from .._piecewise import Partition, Piecewise, gauss_rule
from .._space import Functions, Placement, Space
from .._types import Floats, Indices

TAYLOR_TERMS = 20  # of a tabulated exponential, on cells of at most half a radian


def tabulated(derivatives: Floats) -> Piecewise:
    """Curves on equal cells of [0, 1], from derivatives[cell, order, curve] at the left ends."""
    cells, terms, _ = derivatives.shape
    scales = np.array([cells ** -float(j) / factorial(j) for j in range(terms)])
    return Piecewise(Partition.even(cells), derivatives * scales[:, None])


def waves(frequency: Floats, phase: Floats, size: Floats, edge: Floats | None = None) -> Functions:
    """size cos(frequency u + phase) + edge (exp(-frequency u) + exp(-frequency (1 - u)))"""

    def functions(u: Floats, order: int) -> Floats:
        angle = np.multiply.outer(u, frequency)
        values = size * np.cos(angle + (phase + order * np.pi / 2))
        if edge is not None:
            # Capped, because underflow is slow and these terms are long past mattering.
            near, far = np.minimum(angle, 100), np.minimum(frequency - angle, 100)
            values += edge * ((-1.0) ** order * np.exp(-near) + np.exp(-far))
        return values * frequency**order if order else values

    return functions


class LineSpace(Space):
    """R(u, v) = profile(|u - v|) on [0, 1]."""

    calculus = True
    profile: Piecewise
    unpenalized: Piecewise

    @property
    def smooth_cells(self) -> int:
        return self.profile.partition.cells

    def null(self, u: Floats, order: int = 0) -> Floats:
        return self.unpenalized(u, order)

    def kernel(self, u: Floats, v: Floats, a: int = 0, b: int = 0) -> Floats:
        table = self.profile.derivative(a + b)[:, :, 0]
        out = np.empty((len(u), len(v)))
        _core.kernels.profile(-table if b % 2 else table, bool((a + b) % 2), u, v, out)
        return out


class IntervalSpace(LineSpace):
    """The space of the penalty (L f)^2. Beyond the domain, a fit solves L f = 0."""

    companion: Floats  # A, with s' = A s for s = (the integral of f, f, ..., f^(m-1)) and L f = 0

    def flow(self, distance: Floats) -> Floats:
        """exp(A distance), for each distance."""
        raise NotImplementedError

    def grid(self, count: int) -> Floats:
        return np.linspace(0, 1, count)

    def confine(
        self, forms: LinearForms, placement: Placement
    ) -> tuple[LinearForms, Floats | float]:
        lower, upper = placement.lower, placement.upper
        below, above = forms.point < lower, forms.stop > upper
        if not (below.any() or above.any()):
            return forms, 0.0
        inside = replace(
            forms, point=np.clip(forms.point, lower, upper), stop=np.clip(forms.stop, lower, upper)
        )
        parts = [inside.only((forms.order == INTEGRAL) | ~(below | above))]
        variance = np.zeros(forms.count)
        for end, beyond, clip in ((lower, below, np.minimum), (upper, above, np.maximum)):
            part = forms.only(beyond)
            part = replace(part, point=clip(part.point, end), stop=clip(part.stop, end))
            part = part.by_antiderivative()
            distance = (part.point - end) * placement.scale
            readings = (
                self._readings(part.order) * (part.weight * placement.scale**part.order)[:, None]
            )
            shares = np.einsum("ij,ijk->ik", readings, self._finite_flow(distance))
            ends = np.full(len(distance), end)
            for j in range(self.null_size):
                order, share = np.full_like(part.order, j), shares[:, j + 1] / placement.scale**j
                parts.append(LinearForms(forms.count, part.row, ends, ends, order, share))
            variance += self._wander(part.row, distance, readings, forms.count)
        return LinearForms.added(parts), variance

    def _finite_flow(self, distance: Floats) -> Floats:
        """An entry that overflows must not spoil the sums in which it counts for nothing."""
        return np.nan_to_num(self.flow(distance), nan=np.nan)

    def _readings(self, order: Indices) -> Floats:
        """The vectors that take derivatives of these orders from s."""
        rows = [np.eye(self.null_size + 1)[0]]
        for _ in range(order.max(initial=0) + 1):
            rows.append(rows[-1] @ self.companion)
        return np.array(rows)[order + 1]

    def _wander(self, row: Indices, distance: Floats, readings: Floats, count: int) -> Floats:
        """The variance that white noise L f adds to terms at these distances from an end.

        Each row is walked inwards from its farthest term, carrying its loading on the state.
        """
        inwards = np.lexsort((-abs(distance), row))
        row, distance, loading = row[inwards], distance[inwards], readings[inwards]
        follows = np.append(row[1:] == row[:-1], False)[: len(row)]
        gap = distance - np.where(follows, np.roll(distance, -1), 0.0)
        across, active = self._finite_flow(gap), np.flatnonzero(follows & ~np.roll(follows, 1))
        while len(active):
            loading[active + 1] += np.einsum("ij,ijk->ik", loading[active], across[active])
            active = active[follows[active + 1]] + 1
        total = np.zeros(len(row))
        rule = gauss_rule(self.piece_order + 1 if self.piece_order else 32)
        for node, share in zip(*rule, strict=True):
            total += share * (loading * self._finite_flow(gap * node)[:, :, -1]).sum(axis=1) ** 2
        return np.bincount(row, total * abs(gap), count).astype(np.float64)
