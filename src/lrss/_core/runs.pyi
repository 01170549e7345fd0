from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._types import Floats

PADDING: int

_Matrix = tuple[Floats, Floats]

def evaluate(loss: Any, y: Floats, w: Floats | None, eta: Floats) -> Floats: ...
def mirror(square: Floats) -> None: ...

class Runs:
    count: int
    def __init__(self, specs: Sequence[Any], n: int, columns: int) -> None: ...
    def accumulate(
        self,
        wanted: Any,
        batch: Any,
        offset: Floats | None,
        shift: float,
        beta: Floats | None,
        start: Floats | None,
        leverages: Floats | None,
        variances: Floats | None,
        gram: _Matrix | None,
        vectors: Floats,
        totals: Floats,
        kept: Floats | None,
    ) -> None: ...
    def add_weighed(self, weights: Floats, beta: Floats, out: Floats) -> None: ...
    def add_gram(self, weights: Floats, lag: int, gram: _Matrix) -> None: ...
    def multiply(self, beta: Floats, out: Floats) -> None: ...
    def transposed(self, v: Floats, out: Floats) -> None: ...
    def quadratic(self, covariance: _Matrix, out: Floats) -> None: ...
    def fill(self, out: Floats) -> None: ...
    def entries(self, columns: NDArray[np.intc], values: Floats) -> None: ...
    def add_bins(
        self, index: int, weights: Floats, scores: Floats, lagged: Floats | None, out: Floats
    ) -> None: ...
    def note_bins(self, counts: dict[int, int]) -> None: ...
