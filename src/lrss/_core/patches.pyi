from .._piecewise import Partition
from .._types import Floats

WIDTH: int

def accumulate(
    across: Partition,
    along: Partition,
    x: Floats,
    y: Floats,
    w: Floats | None,
    shift: float,
    sums: Floats,
) -> None: ...
def evaluate(
    across: Partition, along: Partition, coefficients: Floats, x: Floats, out: Floats
) -> None: ...
