import numpy as np
from numpy.typing import NDArray

from .._piecewise import Partition
from .._types import Floats, Indices

def sums_width(m: int) -> int: ...
def accumulate(
    partition: Partition,
    order: int,
    x: Floats,
    y: Floats,
    w: Floats | None,
    shift: float,
    sums: Floats,
) -> None: ...
def factor_sums(
    sums: Floats, factors: Floats, rss: Floats, counts: Floats, unsound: NDArray[np.uint8]
) -> int: ...
def select(partition: Partition, x: Floats, wanted: NDArray[np.uint8], out: Indices) -> int: ...
def fold_rows(
    partition: Partition,
    x: Floats,
    y: Floats,
    w: Floats | None,
    shift: float,
    factors: Floats,
    rss: Floats,
    counts: Floats,
) -> None: ...
def fold_factors(others: Floats, factors: Floats, rss: Floats) -> None: ...
def stack(factors: Floats, coefficients: Floats, design: Floats, response: Floats) -> int: ...
