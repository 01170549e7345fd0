"""Whether different rows at the same value have something in common, which one wild row has not.

With r the scores about a smooth curve, a value's (sum r)^2 - sum r^2 adds up the products of its
different rows. Those have mean zero without a nugget, whatever the noise's tails.
"""

from math import comb

import numpy as np

from ..._types import Floats

MOMENTS = 12  # columns that `_core.scan.add_by_code` fills
_EVIDENT = 3.0  # standard errors; false nuggets on heavy tails reach about 2
_AGREEING = 0.25  # the share of a nugget's variance that those products must account for
_BEYOND_DOUBT = 6.0  # standard errors that excuse a smaller share, as the curve takes much of it


def is_shared(sums: Floats, shifts: Floats | float, variance: float) -> bool:
    """`sums` are [moment, value]. `shifts` is the fit less the smooth curve, at each value."""
    squares, fourths = (
        sum(comb(k, j) * sums[first + j] * shifts**j for j in range(k + 1))
        for k, first in ((2, 3), (4, 6))
    )
    products = np.sum((sums[1] + sums[0] * shifts) ** 2 - squares)
    error = np.sqrt(2 * np.sum(squares**2 - fourths).clip(0))
    expected = variance * np.sum(sums[0] ** 2 - sums[5])
    return bool(products >= max(_EVIDENT * error, min(_AGREEING * expected, _BEYOND_DOUBT * error)))
