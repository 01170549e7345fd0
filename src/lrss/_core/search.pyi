from collections.abc import Callable
from typing import Any

from .._bases.chain import Chain
from .._types import Floats

def solve(
    chain: Chain,
    address: int,
    callback: Callable[[list[float]], Any] | None,
    rows: float,
    weight: float,
    floor: float,
    rule: int,
    value: float,
    found: Floats,
) -> int: ...
