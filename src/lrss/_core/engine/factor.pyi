from collections.abc import Callable
from typing import Any

from ..._types import Floats
from .cross import Cross
from .own import Own

class Elimination:
    own: Own | None
    cross: Cross
    places: Any
    root: Floats
    held: Floats
    covariance: Floats
    multiplicity: int
    def solve_group(self, x: Floats) -> None: ...

class Factor:
    size: int
    length: int
    log_det: float
    exact: bool
    parts: list[Elimination]
    dense: Any
    band: Own | None
    ridge: Floats
    covariance: Floats
    information: Floats
    def __init__(
        self,
        top: Floats,
        dense: Any,
        groups: list[Any],
        light: Any,
        weights: Floats,
        length: int,
        run: Callable[[Callable[[int], None], int], None],
    ) -> None: ...
    def factorize(self, ridge: Floats, mu: float) -> bool: ...
    def solve(self, right: Floats) -> Floats: ...
    def penalty_times(self, mu: float, x: Floats) -> Floats: ...
