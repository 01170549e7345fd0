"""All that the rest of lrss asks of a kernel. Nothing else calls a kernel's private hooks.

A kernel is what the user states, in x's units. It says how x is counted (`axis_for`), where it
may lie (`stated_domain`, `is_bounded`) and, given a domain, which `Space` it is (`place`). From
there on the stages deal with that space alone. A new built-in kernel overrides the hook behind
each function here; `Kernel` has the defaults, which serve users' kernels.
"""

from copy import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._data.axis import Axis
from .._space import Box, Placement
from ._kernel import BuiltIn, Kernel


def dimension(kernel: Kernel) -> int | None:
    """The number of x's columns, or None if any will do."""
    return kernel._dimension


def is_bounded(kernel: Kernel) -> bool:
    """Whether x must lie within the domain. On a circle or a sphere it wraps instead."""
    return kernel._bounded


def axis_for(kernel: Kernel, x: NDArray[Any] | None = None) -> Axis:
    """How data like x is counted. Without x, as far as the kernel's own arguments tell."""
    return kernel._axis(np.empty(0) if x is None else x)


def stated_domain(kernel: Kernel, axis: Axis) -> Box | None:
    """The domain's corners in the axis's numbers, or None if the data decide them."""
    return kernel._stated(axis)


def place(kernel: Kernel, axis: Axis, box: Box) -> Placement:
    """The kernel's space on this domain."""
    try:
        return kernel._placement(*box)
    except ValueError as error:
        raise ValueError(f"{error}{axis.note}") from None


def same(kernel: Kernel, other: Kernel) -> bool:
    """Whether the kernels may be the same. For users' kernels, only their bases can tell."""
    return kernel._matches(other)


def arguments(kernel: Any) -> dict[str, Any]:
    """The arguments that rebuild a built-in kernel. Anything else has none."""
    names = kernel._arguments if isinstance(kernel, BuiltIn) else ()
    return {name: getattr(kernel, name) for name in names}


def changed(kernel: Kernel, changes: dict[str, Any]) -> Kernel:
    """A new kernel with some arguments replaced. For a user's, they are its attributes."""
    known = arguments(kernel) or {"domain": None, **vars(kernel)}
    for name in changes.keys() - known.keys():
        raise ValueError(
            f"{name} is not an argument of {type(kernel).__name__}; use one of {', '.join(known)}."
        )
    if isinstance(kernel, BuiltIn):
        return type(kernel)(**known | changes)
    twin = copy(kernel)
    vars(twin).update(changes)
    return twin
