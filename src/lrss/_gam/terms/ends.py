"""What a curve does past the ends of its data, along one of its variables.

The slope at an end rests on the last few rows, so it says little about what lies far beyond them.
Under extrapolation="trend", at a distance d past the end b, the curve is

    f(b + min(d, near))  +  s (min(d, range) - near)+,

where f goes on as the natural spline does, and s is its average slope over the fitted rows. That
slope is a linear function of the coefficients, so the whole is one too, and has a posterior.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._types import Floats
from ..rows.source import Batch


@dataclass(frozen=True, eq=False)
class Ends:
    """The arrays have one copy, or else one for each level of the variable `by`."""

    variable: int
    data: Floats  # [copy, (lower, upper)]: the least and greatest values that were fitted
    near: Floats  # [copy]: zero to hold the end's value, and infinite to go on as a line
    slope: Floats | None = None  # [copy, function of the margin]: each one's average slope
    by: Any = None
    widens: bool = True  # its band allows for change, as that of a file before version 5 does not
    kept: dict[Any, Any] = field(default_factory=dict, init=False)  # what queries have worked out

    @property
    def limits(self) -> Floats:
        """[copy, (lower, upper)], between which the natural spline serves."""
        return self.data + self.near[:, None] * [-1, 1]

    def copies(self, batch: Batch) -> Any:
        """Each row's, or a zero for them all."""
        return 0 if self.by is None else batch.codes[self.by]

    def _of_rows(self, batch: Batch) -> tuple[Floats, Any, Any, Any]:
        """x, and its copy's lower end, upper end and near distance."""
        copies = self.copies(batch)
        x, data = batch.numbers[self.variable], self.data
        return x, data[copies, 0], data[copies, 1], self.near[copies]

    def surround(self, batch: Batch) -> bool:
        """Whether no row is past the data, as is usual."""
        x, lower, upper, _ = self._of_rows(batch)
        return np.count_nonzero((lower <= x) & (x <= upper)) == len(x)

    def clipped(self, batch: Batch) -> Floats:
        """Where each row meets the natural spline."""
        x, lower, upper, near = self._of_rows(batch)
        return x.clip(lower - near, upper + near)

    def distances(self, batch: Batch) -> Floats:
        """Past the data, in ranges: negative below them, and zero within."""
        x, lower, upper, _ = self._of_rows(batch)
        return (x - x.clip(lower, upper)) / (upper - lower)

    def ramp(self, batch: Batch, order: int = 0) -> Floats:
        """What multiplies the average slope in each row, or in a derivative of this order."""
        x, lower, upper, _ = self._of_rows(batch)
        far = x.clip(2 * lower - upper, 2 * upper - lower)
        ramp = far - self.clipped(batch)
        return ramp if not order else 1.0 * ((order == 1) & (ramp != 0) & (far == x))
