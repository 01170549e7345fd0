from typing import Any

from .._types import Floats

class Series:
    bins: int
    def __init__(
        self,
        x: Floats,
        weights: Floats,
        curve: Floats,
        residuals: Floats,
        rest: float,
        dispersion: Any,
        bins: int,
    ) -> None: ...
    def plain(self) -> dict[str, float]: ...
    def value_at(self, df: float) -> float: ...
    def with_nugget(
        self, plain: dict[str, float], decisive: float, known: float
    ) -> dict[str, float]: ...
