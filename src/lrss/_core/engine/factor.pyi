from collections.abc import Callable
from typing import Any, TypeAlias

from ..._types import Floats
from .cross import Cross
from .own import Own

_Run: TypeAlias = Callable[[Callable[[int], None], int], None]

class Factor:
    size: int
    length: int
    log_det: float
    exact: bool
    own: Own
    covariance: Floats
    variances: Floats
    def factorize(self, ridge: Floats, mu: float) -> bool: ...
    def solve(self, right: Floats) -> Floats: ...
    def solve_closely(self, ridge: Floats, right: Floats, error: float) -> Floats | None: ...

class Exact(Factor):
    cross: Cross
    root: Floats
    held: Floats
    def __init__(self, dense: Floats, group: Any, length: int, run: _Run) -> None: ...
    def solve_group(self, x: Floats) -> None: ...

class Approximate(Factor):
    top: Exact
    pairs: list[Exact]
    def __init__(
        self, dense: Floats, groups: list[Any], links: list[Cross], length: int, run: _Run
    ) -> None: ...
