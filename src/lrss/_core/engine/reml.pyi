from typing import Any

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
    entangled: bool
    is_too_quiet: bool
    # For each column:
    ridge: Floats
    step: Floats
    coefficients: Floats
    pulls: Floats
    shares: Floats
    # For each lambda:
    rho: Floats
    penalties: Floats
    dfs: Floats
    gradient: Floats
    curvatures: Floats
    # For each pair of joint lambdas:
    hessian: Floats
    shifts: Floats
    information: Floats
    def __init__(self, problem: Any) -> None: ...
    def at(self, rho: Floats, near: Solution | None) -> Solution: ...
