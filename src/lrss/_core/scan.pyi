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
def hash_keys(keys: Floats, slots: NDArray[np.uint16]) -> None: ...
def find_keys(
    x: Floats, single: bool, keys: Floats, slots: NDArray[np.uint16], out: NDArray[np.intc]
) -> None: ...
def add_by_code(
    codes: NDArray[np.intc], weights: Floats, scores: Floats, lagged: Floats | None, out: Floats
) -> None: ...
def number_objects(
    items: NDArray[np.object_],
    slots: NDArray[np.uint16],
    firsts: NDArray[np.intp],
    codes: NDArray[np.intc],
) -> int: ...
