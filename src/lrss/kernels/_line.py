"""Spaces in one dimension whose kernel is a tabulated function of |u - v|."""

from dataclasses import replace
from math import factorial

import numpy as np

from .. import _core
from .._data.terms import INTEGRAL, Terms, pairs
from .._piecewise import Partition, Piecewise, gauss_rule
from .._types import Floats, Indices
from ._space import Frame, Functions, Space

TAYLOR_TERMS = 20  # of a tabulated exponential, on cells short of one radian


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

    def null(self, u: Floats, order: int = 0) -> Floats:
        return self.unpenalized(u, order)

    def kernel(self, u: Floats, v: Floats, a: int = 0, b: int = 0) -> Floats:
        table = self.profile.derivative(a + b)[:, :, 0]
        out = np.empty((len(u), len(v)))
        _core.kernels.profile(-table if b % 2 else table, bool((a + b) % 2), u, v, out)
        return out


class IntervalSpace(LineSpace):
    """The space of the penalty (L f)^2. Beyond the domain, a fit solves L f = 0."""

    def solutions(self, distance: Floats, order: Indices) -> Floats:
        """Derivatives of the solutions of L f = 0 whose derivatives at 0 are the unit vectors.

        Order -1 is the integral from 0. The last column is L's Green's function.
        """
        raise NotImplementedError

    def grid(self, count: int) -> Floats:
        return np.linspace(0, 1, count)

    def confine(self, terms: Terms, frame: Frame) -> tuple[Terms, Floats | float]:
        lower, upper = frame.lower, frame.upper
        below, above = terms.point < lower, terms.stop > upper
        if not (below.any() or above.any()):
            return terms, 0.0
        inside = replace(
            terms, point=np.clip(terms.point, lower, upper), stop=np.clip(terms.stop, lower, upper)
        )
        parts = [inside.only((terms.order == INTEGRAL) | ~(below | above))]
        variance = np.zeros(terms.count)
        for end, beyond, clip in ((lower, below, np.minimum), (upper, above, np.maximum)):
            part = terms.only(beyond)
            part = replace(part, point=clip(part.point, end), stop=clip(part.stop, end))
            part = part.by_antiderivative()
            distance = (part.point - end) * frame.scale
            weight = part.weight * frame.scale**part.order
            shares = self.solutions(distance, part.order) * weight[:, None]
            ends = np.full(len(distance), end)
            for j in range(self.null_size):
                order = np.full_like(part.order, j)
                share = shares[:, j] / frame.scale**j
                parts.append(Terms(terms.count, part.row, ends, ends, order, share))
            variance += self._wander(replace(part, point=distance, weight=weight))
        return Terms.added(parts), variance

    def _wander(self, terms: Terms) -> Floats:
        """The variance that white noise L f adds to terms at these distances from an end."""
        i, j = pairs(terms.row)
        shared = np.where(abs(terms.point[i]) < abs(terms.point[j]), terms.point[i], terms.point[j])
        covariance = np.zeros(len(i))
        rule = gauss_rule(self.piece_order + 1 if self.piece_order else 32)
        for node, share in zip(*rule, strict=True):
            first, second = (
                self.solutions(terms.point[k] - shared * node, terms.order[k])[:, -1]
                for k in (i, j)
            )
            covariance += share * first * second
        covariance *= abs(shared) * terms.weight[i] * terms.weight[j]
        return np.maximum(np.bincount(terms.row[i], covariance, terms.count), 0.0)
