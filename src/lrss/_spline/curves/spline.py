"""A fit that is a piecewise polynomial, with its continuation beyond the ends."""

from math import perm
from typing import Any

import numpy as np

from ... import _core
from ..._piecewise import Piecewise
from ..._threads import run_tasks
from ..._types import Floats

_TASK = 2**18  # points

INFINITE_X = "x is infinite somewhere; use finite values, or NaN for a missing one."


class Spline:
    """`pieces` locates x itself. ends[side, j, curve] multiplies (u - u at that end)^j."""

    def __init__(self, pieces: Piecewise, ends: Floats) -> None:
        self.pieces, self.ends = pieces, ends
        self._tables: dict[int, tuple[Floats, Floats]] = {}

    def __call__(self, x: Floats, order: int, offset: float, n_threads: int | None) -> Floats:
        """The first curve, or its derivative in x, plus an offset."""
        partition, out = self.pieces.partition, np.empty(len(x))
        local, ends = self._tables.get(order) or self._tabulate(order)

        def task(index: int) -> None:
            part = slice(index * _TASK, (index + 1) * _TASK)
            if not _core.pieces.evaluate(partition, local, ends, x[part], offset, out[part]):
                raise ValueError(INFINITE_X)

        if len(x) > _TASK:
            run_tasks(task, -(-len(x) // _TASK), n_threads)
        elif not _core.pieces.evaluate(partition, local, ends, x, offset, out):
            raise ValueError(INFINITE_X)
        return out

    def at(self, x: float, offset: float) -> np.float64:
        local, ends = self._tables.get(0) or self._tabulate(0)
        value = _core.pieces.evaluate_one(self.pieces.partition, local, ends, x, offset)
        if value is None:
            raise ValueError(INFINITE_X)
        return np.float64(value)

    def _tabulate(self, order: int) -> tuple[Floats, Floats]:
        local, ends = self.pieces.derivative(order)[:, :, 0], self.ends[:, order:, 0]
        if order:
            factor = self.pieces.partition.scale**order
            falling = [perm(j + order, order) for j in range(ends.shape[1])]
            local, ends = local * factor, ends * factor * falling
        self._tables[order] = local, ends
        return local, ends

    def to_ppoly(self, shift: Floats, upper: float) -> Any:
        """With the curves on the last axis, and a piece beyond each end that extrapolates."""
        from scipy.interpolate import PPoly

        partition, local = self.pieces.partition, self.pieces.coefficients
        breaks = partition.origin + partition.breaks / partition.scale
        # PPoly gives a break to the piece on its right, so the last lies just beyond the domain.
        breaks[-1] = upper if partition.periodic else np.nextafter(upper, np.inf)
        powers = np.arange(local.shape[1])[:, None]
        local = local * (partition.scale / partition.widths)[:, None, None] ** powers
        if not partition.periodic:
            terms = self.ends.shape[1]
            outer = np.zeros((2, *local.shape[1:]))
            outer[:, :terms] = self.ends * partition.scale ** powers[:terms]
            # Pieces of no width at the ends serve all that is beyond them.
            breaks = np.concatenate([breaks[:1], breaks, breaks[-1:]])
            local = np.concatenate([outer[:1], local, outer[1:]])
        local[:, 0] += shift
        extrapolate = "periodic" if partition.periodic else True
        return PPoly(local[:, ::-1].transpose(1, 0, 2), breaks, extrapolate=extrapolate)
