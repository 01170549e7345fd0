from typing import Any

from .._types import Floats
from .engine.basis import ChangeOfBasis
from .engine.cross import Cross

PAIR_COST: int

def pack(table: Floats, starts: Any, places: Any, values: Floats) -> bool: ...

class SparseCross(Cross):
    basis: ChangeOfBasis
    def __init__(self, arrays: tuple[Any, ...], basis: ChangeOfBasis) -> None: ...
    def fill_products(self, weights: Floats, square: Floats, out: Floats) -> None: ...
