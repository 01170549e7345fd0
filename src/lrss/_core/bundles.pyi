from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._types import Floats, Indices

class Curves:
    def __init__(
        self, bundle: Any, shapes: Floats, unshape: Floats, address: int, longest: int
    ) -> None: ...
    def fit(
        self,
        x: Floats,
        y: Floats,
        w: Floats | None,
        shared: bool,
        first: int,
        stop: int,
        rule: int,
        value: float,
        scale: float,
        status: NDArray[np.uint8],
    ) -> None: ...
    def evaluate(
        self,
        x: Floats,
        edges: Indices,
        first: int,
        stop: int,
        order: int,
        bridge: Floats | None,
        out: Floats,
    ) -> None: ...
