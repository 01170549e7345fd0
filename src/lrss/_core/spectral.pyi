from .._types import Floats

class Spectrum:
    supported: int
    def __init__(
        self, factor: Floats, rotated: Floats, p: int, dense: bool, noise: float
    ) -> None: ...
    def solve(
        self,
        rss: Floats,
        floor: Floats,
        n: float,
        rule: int,
        value: float,
        coefficients: Floats,
        results: Floats,
    ) -> None: ...
