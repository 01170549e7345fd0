from ..._types import Floats
from .reml import Solution

def minimize(
    start: Solution, lower: Floats, upper: Floats, precision: float, enough: float
) -> tuple[Solution | None, int]: ...
