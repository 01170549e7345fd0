"""What every fitted curve offers: its posterior mean and variance at points or functionals."""

from collections.abc import Callable

import numpy as np

from .._data.rows import Chunk
from .._data.terms import Sites, Terms
from .._solve.smoothing import Estimates
from .._threads import run_tasks
from .._types import Floats
from ..kernels._space import Frame
from .spline import Spline


class Curve:
    """One or more curves (the columns of each result) that share their rows and their basis.

    Subclasses answer within `support` and before the shift; this class does the rest.
    """

    def __init__(
        self, frame: Frame, method: str, rank: int, estimates: Estimates, shift: Floats
    ) -> None:
        self.frame = self.support = frame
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
        if self.curves == 1 and not isinstance(sites, Terms) and self.spline is not None:
            offset = self.shift[0] if shifted else 0.0
            return self.spline(sites, order, offset, n_threads)[:, None]
        values = self._everywhere(lambda s, k, _: self._mean(s, k), sites, order, n_threads)
        if shifted:
            values += (
                sites.of_one()[:, None] * self.shift if isinstance(sites, Terms) else self.shift
            )
        return values

    def variance(self, sites: Sites, order: int, n_threads: int | None) -> Floats:
        def total(inside: Sites, order: int, beyond: Floats | float) -> Floats:
            return self._variance(inside, order) + np.reshape(beyond, (-1, 1)) / self.estimates.mu

        values = self._everywhere(total, sites, order, n_threads)
        values *= self.estimates.noise
        return values

    def residuals(self, chunk: Chunk, n_threads: int | None = 1) -> Floats:
        if isinstance(chunk.x, Terms):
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

        def of_terms(terms: Terms) -> Floats:
            inside, beyond = support.space.confine(terms, support)
            return answer(inside, 0, beyond)

        def task(index: int) -> None:
            rows = slice(index * height, (index + 1) * height)
            part, target = sites[rows], out[rows]
            if isinstance(part, Terms):
                target[:] = of_terms(part)
            elif continued and (rare := (part < support.lower) | (part >= support.upper)).any():
                target[~rare] = answer(part[~rare], order, 0.0)
                target[rare] = of_terms(Terms.at(part[rare], order))
            else:
                target[:] = answer(part, order, 0.0)

        run_tasks(task, -(-len(sites) // height), n_threads)
        return out
