import numpy as np
from numpy.typing import NDArray

from .._types import Floats

def survey(
    x: Floats, y: Floats, w: Floats | None
) -> tuple[float, float, float, float, float, float, float, int]: ...
def tally_ties(
    x: Floats, y: Floats, w: Floats | None, slots: NDArray[np.uint16], groups: Floats
) -> int: ...
def extent(x: Floats) -> tuple[float, float, float]: ...
