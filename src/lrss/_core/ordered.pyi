from .._types import Floats

def collapse(x: Floats, y: Floats, w: Floats) -> tuple[int, float]: ...
def clumping(residuals: Floats, squares: Floats, out: Floats) -> int: ...
def gap_norm(
    u: Floats,
    r: Floats,
    start: Floats,
    breaks: Floats,
    pieces: Floats,
    nodes: Floats,
    weights: Floats,
) -> float: ...
