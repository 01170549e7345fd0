from typing import Any

from ..._types import Floats

class Cross:
    height: int
    width: int
    table: Any
    def __init__(self, table: Floats) -> None: ...
    def rows(self, which: Any) -> Floats: ...

class PooledCross(Cross):
    def __init__(self, pooled: Cross, pools: Any, shares: Floats) -> None: ...
