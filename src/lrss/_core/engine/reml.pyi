from typing import Any, Self

from ..._types import Floats
from .factor import Factor

class Solution:
    problem: Any
    factor: Factor
    value: float
    log_det: float
    squares: float
    scale: float
    penalty: float
    gain: float
    band: int
    is_scale_held: bool
    # For each column:
    ridge: Floats
    step: Floats
    coefficients: Floats
    shrinkage: Floats
    # For each lambda:
    rho: Floats
    penalties: Floats
    dfs: Floats
    def __init__(
        self,
        problem: Any,
        rho: Floats,
        near: Solution | None = None,
        error: float = 0,
        base: float = ...,
    ) -> None: ...
    def inflate(self, inflations: Any) -> None: ...
    def settle(self) -> Self: ...
