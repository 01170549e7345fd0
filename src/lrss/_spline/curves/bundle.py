"""Many small exact splines, each with its own knots, held in shared arrays."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._bases.chain import free_shapes, unshape
from ..._data.forms import LinearForms, Sites
from ..._space import Placement
from ..._threads import run_tasks
from ..._types import Floats, Indices
from ..reduce.knots import Knots
from ..solve.smoothing import Estimates, Smoothing
from .chain_curve import ChainCurve
from .curve import Curve
from .remainder import bridge_polynomial

FIGURES = (*Estimates._fields, "rows", "weight", "y_min", "y_max", "shift", "within", "scale")
_TASK = 2**15  # rows


class Status(IntEnum):
    FITTED = 0
    TOO_FEW = 1
    TOO_MUCH_DF = 2
    INACCURATE = 3


class Bundle(NamedTuple):
    """Curve c has counts[c] knots from row starts[c], and none if it could not be fitted."""

    starts: Indices
    counts: Indices
    knots: Floats  # the rows x, y - shift and w
    pieces: Floats
    states: Floats
    figures: Floats  # [curve, FIGURES]

    @classmethod
    def fitted(
        cls,
        x: Floats,
        y: Floats,
        w: Floats | None,
        starts: Indices,
        m: int,
        smoothing: Smoothing,
        scale: float,
        n_threads: int | None,
    ) -> tuple["Bundle", np.ndarray]:
        """And each curve's `Status`. y has each curve's rows in order of x, from its start.

        x and w lie likewise, or serve every curve. `scale` is 0 if each has its own domain.
        """
        count = len(starts) - 1
        arrays = np.zeros((3, len(y))), np.zeros((len(y), 2 * m)), np.zeros((count, 2, m))
        bundle = cls(starts, np.zeros(count, np.intp), *arrays, np.zeros((count, len(FIGURES))))
        status = np.empty(count, np.uint8)
        rule, value = smoothing.bounded()
        bundle.in_tasks(
            lambda core, *span: core.fit(
                x, y, w, len(x) < len(y), *span, rule, value, scale, status
            ),
            0,
            n_threads,
        )
        return bundle, status

    def in_tasks(self, work: Any, points: int, n_threads: int | None) -> None:
        """work(a view for the core, first, stop) for each share of the curves."""
        count, m = len(self.counts), self.states.shape[2]
        step = max(1, _TASK * count // (len(self.pieces) + points + 1))

        def task(index: int) -> None:
            first, stop = index * step, min((index + 1) * step, count)
            longest = (
                len(self.pieces)
                if count == 1
                else int(np.diff(self.starts[first : stop + 1]).max())
            )
            work(
                _core.bundles.Curves(
                    self, free_shapes(m), unshape(m), _core.filtering.SWEEP, longest
                ),
                first,
                stop,
            )

        run_tasks(task, -(-count // step), n_threads)

    def evaluate(
        self, x: Floats, edges: Indices, order: int, variance: bool, n_threads: int | None
    ) -> Floats:
        """Curve c gives the entries from edges[c], at that part of x, or at all of a shorter x."""
        out = np.empty(edges[-1])
        bridge = bridge_polynomial(self.states.shape[2], order) if variance else None
        self.in_tasks(
            lambda core, *span: core.evaluate(x, edges, *span, order, bridge, out),
            len(out) // 8,
            n_threads,
        )
        return out

    def figure(self, name: str) -> Floats:
        return self.figures[:, FIGURES.index(name)]

    def curve(self, c: int, placement: Placement, stated: bool) -> ChainCurve | None:
        """One curve by itself. `placement` is any curve's, and `stated` says that all share it."""
        span = slice(self.starts[c], self.starts[c] + self.counts[c])
        if span.start == span.stop:
            return None
        (x, y, w), figures = self.knots[:, span], self.figures[c]
        if not stated:
            placement = Placement.interval(placement.space, float(x[0]), float(x[-1]))
        knots = Knots(x, y, w, float(figures[-2]), float(figures[-3]))
        return ChainCurve(
            placement, knots, Estimates(*figures[:5, None]), self.pieces[span][:-1], self.states[c]
        )


class BundleCurve(Curve):
    """A bundle whose curves are y's columns, and are asked about the same points."""

    uses_blas = False

    def __init__(self, bundle: Bundle, placement: Placement, stated: bool) -> None:
        ranks = np.maximum(bundle.counts - placement.space.null_size, 0)
        super().__init__(
            placement, "exact", ranks, Estimates(*bundle.figures[:, :5].T), bundle.figure("shift")
        )
        self.bundle, self.stated = bundle, stated

    def mean(self, sites: Sites, order: int, n_threads: int | None, shifted: bool = True) -> Floats:
        return self._answer(sites, order, False, n_threads)

    def variance(self, sites: Sites, order: int, n_threads: int | None) -> Floats:
        return self._answer(sites, order, True, n_threads)

    def _answer(self, sites: Sites, order: int, variance: bool, n_threads: int | None) -> Floats:
        assert not isinstance(sites, LinearForms)  # functionals go to the curves one by one
        edges = np.arange(self.curves + 1, dtype=np.intp) * len(sites)
        return (
            self.bundle.evaluate(sites, edges, order, variance, n_threads)
            .reshape(self.curves, -1)
            .T
        )
