from collections.abc import Callable

from ..._types import Floats

def invert_each(matrices: Floats, run: Callable[[Callable[[int], None], int], None]) -> bool: ...
