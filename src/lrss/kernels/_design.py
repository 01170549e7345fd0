"""Space-filling points in a box."""

import numpy as np

from .._types import Floats


def fill_box(extent: Floats, count: int) -> Floats:
    """Points of [0, extent], each the farthest of many candidates from those before it."""
    d = len(extent)
    if d == 1:
        return np.linspace(0, extent[0], count)
    # An additive recurrence on the generalized golden ratio covers a cube evenly.
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (d + 1))
    steps = ratio ** -np.arange(1.0, d + 1)
    candidates = (0.5 + steps[:, None] * np.arange(12 * count)) % 1 * extent[:, None]
    return farthest_points(candidates, count, [0])


def farthest_points(candidates: Floats, count: int, first: list[int]) -> Floats:
    """From candidates (a column each): the `first`, then always the farthest from all so far."""
    nearest, chosen = np.full(candidates.shape[1], np.inf), list(first)
    for k in range(count - 1):
        offsets = candidates - candidates[:, chosen[k], None]
        np.minimum(nearest, np.einsum("ij,ij->j", offsets, offsets), out=nearest)
        if k + 1 == len(chosen):
            # Rounded, so that the last bits of the extent cannot break a tie another way.
            chosen.append(int(np.argmax(nearest > nearest.max() * (1 - 1e-4))))
    return np.ascontiguousarray(candidates[:, chosen].T)
