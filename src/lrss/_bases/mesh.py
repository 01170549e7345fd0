"""Products of cubic B-splines on uneven cells, which are fine where a surface has its rows."""

from collections.abc import Sequence
from math import pi
from typing import Any

import numpy as np

from .._lazy import lazy
from .._types import Floats, Indices
from .band import ENTRIES, Root, Stencil
from .tensor import Side


class Mesh:
    """`breaks` are each side's, in unit coordinates from the box's corner, with the padding.

    The side with fewer splines is the inner one, which keeps the band narrow.
    """

    def __init__(self, breaks: Sequence[Floats]) -> None:
        self.breaks = tuple(breaks)
        self.order = (0, 1) if len(breaks[0]) >= len(breaks[1]) else (1, 0)
        self.inner = len(breaks[self.order[1]]) + 2
        self.size = (len(breaks[self.order[0]]) + 2) * self.inner

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Mesh, (self.breaks,)

    @lazy
    def sides(self) -> list[Side]:
        """The outer one first."""
        return [Side(self.breaks[k]) for k in self.order]

    @lazy
    def null(self) -> Floats:
        """The coefficients of a constant, and of a line along each side."""
        lines = np.meshgrid(*(side.line for side in self.sides), indexing="ij")
        return np.column_stack([np.ones(self.size), *(lines[k].ravel() for k in self.order)])

    @lazy
    def penalty(self) -> Stencil:
        a, b = (side.grams for side in self.sides)
        entries = sum(
            share * a[2 - k][:, None, 3:, None] * b[k][:, None] for k, share in enumerate((1, 2, 1))
        )
        return Stencil(np.reshape(entries, (self.size, ENTRIES)), self.inner)

    @lazy
    def pins(self) -> Indices:
        """Three splines, not in a line. Without them, no plane is left."""
        (top, bottom), (left, right) = ((s.size // 4, 3 * s.size // 4) for s in self.sides)
        return np.array([top, top, bottom]) * self.inner + [left, right, left]

    def pinned_root(self) -> Root:
        """Of the penalty, with the identity's rows and columns at the pins."""
        entries, offsets = self.penalty.entries.copy(), self.penalty.offsets
        for pin in self.pins:
            within = np.flatnonzero(offsets <= pin)
            entries[pin] = entries[pin - offsets[within], 3 + within] = 0
            entries[pin, 3] = 1
        return Stencil(entries, self.inner).steadied().root

    def remainder(self, u: Floats) -> Floats:
        """The prior variance that the splines do not span, at these points."""
        pairs = zip(self.breaks, u.T, strict=True)
        return unspanned(*(np.diff(b)[cells_of(b, x)] for b, x in pairs))


def cells_of(breaks: Floats, x: Floats) -> Indices:
    return np.searchsorted(breaks[1:-1], x, "right")


def unspanned(a: Floats, b: Floats) -> Floats:
    """The integral of |w|^-4 / (2 pi)^2 over the frequencies that a-by-b cells cannot hold."""
    angle = np.arctan2(a, b)
    return (a * a * angle + b * b * (pi / 2 - angle) + a * b) / (4 * pi**4)
