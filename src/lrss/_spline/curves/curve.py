"""What every fitted curve offers: its posterior mean and variance at points or functionals."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._data.forms import LinearForms, Sites
from ..._data.rows import Chunk
from ..._space import Placement
from ..._threads import run_tasks
from ..._types import Floats
from ..solve.smoothing import Estimates
from .spline import Spline


class Curve:
    """One or more curves (the columns of each result) that share their rows and their basis.

    Subclasses answer within `support` and before the shift; this class does the rest.
    """

    uses_blas = True

    def __init__(
        self, placement: Placement, method: str, rank: Any, estimates: Estimates, shift: Floats
    ) -> None:
        self.placement = self.support = placement
        self.method, self.rank, self.estimates, self.shift = method, rank, estimates, shift
        self.curves = len(shift)
        self.stands_for_exact = True  # false if the caller asked for a truncated model
        self._height = 2**15  # sites in a task

    @property
    def spline(self) -> Spline | None:
        """The piecewise polynomial that evaluates this fit in O(1) a point, if it has one."""
        return None

    def as_spline(self) -> Spline | None:
        """The fit as a piecewise polynomial, even if that is not how it is evaluated."""
        return self.spline

    def design(self, sites: Sites) -> Floats:
        """[T Z] of a low-rank fit."""
        raise NotImplementedError

    def _mean(self, sites: Sites, order: int) -> Floats:
        raise NotImplementedError

    def _variance(self, sites: Sites, order: int) -> Floats:
        """At unit sigma^2."""
        raise NotImplementedError

    def mean(self, sites: Sites, order: int, n_threads: int | None, shifted: bool = True) -> Floats:
        """`order` differentiates at points; functionals carry their own."""
        shifted = shifted and order == 0
        if self.curves == 1 and not isinstance(sites, LinearForms) and self.spline is not None:
            offset = self.shift[0] if shifted else 0.0
            return self.spline(sites, order, offset, n_threads)[:, None]
        values = self._everywhere(lambda s, k, _: self._mean(s, k), sites, order, n_threads)
        if np.isnan(values).any():
            raise ValueError(
                "x is so far outside the domain that the curve overflows there; check its units."
            )
        if shifted:
            values += (
                sites.of_one()[:, None] * self.shift
                if isinstance(sites, LinearForms)
                else self.shift
            )
        return values

    def variance(self, sites: Sites, order: int, n_threads: int | None) -> Floats:
        def total(inside: Sites, order: int, beyond: Floats | float) -> Floats:
            return self._variance(inside, order) + np.reshape(beyond, (-1, 1)) / self.estimates.mu

        values = self._everywhere(total, sites, order, n_threads)
        values[np.isnan(values)] = np.inf  # overflow, far beyond the domain
        with np.errstate(over="ignore", invalid="ignore"):
            values *= self.estimates.noise
        values[:, self.estimates.noise == 0] = 0
        return values

    def residuals(self, chunk: Chunk, n_threads: int | None = 1) -> Floats:
        if isinstance(chunk.x, LinearForms):
            return chunk.y - self.mean(chunk.x, 0, n_threads)
        values = chunk.y - self.shift
        values -= self.mean(chunk.x, 0, n_threads, shifted=False)
        return values

    def _everywhere(
        self,
        answer: Callable[[Sites, int, Floats | float], Floats],
        sites: Sites,
        order: int,
        n_threads: int | None,
    ) -> Floats:
        """answer(sites within the support, order, prior variance beyond it), block by block."""
        out, support = np.empty((len(sites), self.curves)), self.support
        height = max(16, self._height // -(-self.curves // 16))
        continued = support.space.calculus and not support.space.periodic

        def of_forms(forms: LinearForms) -> Floats:
            inside, beyond = support.space.confine(forms, support)
            return answer(inside, 0, beyond)

        def task(index: int, count: int = height) -> None:
            with np.errstate(over="ignore", invalid="ignore"):
                fill(slice(index * count, (index + 1) * count))

        def fill(rows: slice) -> None:
            part, target = sites[rows], out[rows]
            if isinstance(part, LinearForms):
                target[:] = of_forms(part)
            elif continued and (rare := (part < support.lower) | (part >= support.upper)).any():
                target[~rare] = answer(part[~rare], order, 0.0)
                target[rare] = of_forms(LinearForms.at(part[rare], order))
            else:
                target[:] = answer(part, order, 0.0)

        if len(sites) > height:  # or each thread would build the same tables on first use
            task(0, 1)
        run_tasks(task, -(-len(sites) // height), n_threads)
        return out


class NoCurve(Curve):
    """Stands for one of y's columns that had too little data: every answer is NaN."""

    uses_blas = False

    def __init__(self, placement: Placement, curves: int) -> None:
        super().__init__(
            placement, "none", 0, Estimates(*np.full((5, curves), np.nan)), np.zeros(curves)
        )
        self.stands_for_exact = False

    def mean(self, sites: Sites, order: int, n_threads: int | None, shifted: bool = True) -> Floats:
        return np.full((len(sites), self.curves), np.nan)

    def variance(self, sites: Sites, order: int, n_threads: int | None) -> Floats:
        return self.mean(sites, order, n_threads)
