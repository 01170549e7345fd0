from typing import Any

from ..._types import Floats

class Quadratic:
    def __init__(
        self, rows: Any, n: int, columns: Any, w: Floats | None, offset: Floats | None, run: Any
    ) -> None: ...
