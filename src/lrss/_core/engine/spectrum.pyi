from typing import Any

from ..._types import Floats

def extent(eigenvalues: Floats, rank: int, faintest: float) -> tuple[float, float]: ...
def tail(eigenvalues: Floats, scores: Floats, mu: Floats, scale: float) -> tuple[Floats, float]: ...
def needed(tail: Floats) -> int: ...
def steadying(
    eigenvalues: Floats, scores: Floats, mu: float, scale: float, curvature: float, allowed: float
) -> int: ...
def profile(
    eigenvalues: Floats,
    coefficients: Floats,
    beyond: Floats,
    scores: Floats,
    here: float,
    mus: Floats,
    worth: float,
    overlap: bool,
    squares: float,
    dispersion: Any,
) -> Floats: ...
