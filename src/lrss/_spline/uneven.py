"""The size of uneven noise, which a spline models where even noise would bend it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._data.forms import LinearForms, Sites
from .._data.rows import Chunk, Rows
from .._space import Placement
from .._types import Floats


class NoiseSize(NamedTuple):
    """The log of the variance over its geometric mean, as a sum of one broken line in each
    coordinate. Each is held beyond its knots."""

    lines: list[Floats]  # [(knot, log), place]

    def variances(self, placement: Placement, sites: Sites) -> Floats:
        points = sites.middles() if isinstance(sites, LinearForms) else sites
        pairs = zip(coordinates(placement, points).T, self.lines, strict=True)
        return np.exp(sum(np.interp(x, *line) for x, line in pairs))

    def to_the(self, power: float) -> "NoiseSize":
        return NoiseSize([line * [[1], [power]] for line in self.lines])

    def weighed(self, placement: Placement, rows: Rows) -> Rows:
        x, y, w = rows.whole()
        weights = (1.0 if w is None else w) / self.variances(placement, x)
        return Rows(x, y, weights, False, rows.n_threads)


# Finds it from some rows, whose x are `coordinates`; None if it cannot.
Sizer = Callable[[Chunk], NoiseSize | None]


def coordinates(placement: Placement, x: Any) -> Floats:
    """[row, coordinate]: x itself, or its place in a cycle."""
    return (placement.unit(x) if placement.space.periodic else x).reshape(len(x), -1)
