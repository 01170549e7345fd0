"""Eigensystems, computed once for each space and grid and kept within a memory bound."""

from collections.abc import Callable, Hashable

from .._data.forms import Atoms
from .._space import Space
from .._types import Floats
from .basis import Basis
from .decompose import decompose

MOST_BYTES = 64 * 2**20

# Least recently used first. Each dict operation is atomic, so no lock can be caught by a fork;
# at worst two threads compute the same entry.
_entries: dict[Hashable, tuple[Basis, int]] = {}


def eigen_basis(space: Space, grid: int | Floats, rank: int | None = None) -> Basis:
    """The leading eigenfunctions on a grid: a count, or points on the space's coordinates."""
    name = grid if isinstance(grid, int) else grid.tobytes()
    key = space.key and (space.key, name, rank)
    if rank is None:
        return _remembered(key, lambda: decompose(space, Atoms(_points(space, grid))))
    return _remembered(key, lambda: eigen_basis(space, grid).leading(rank))


def _points(space: Space, grid: int | Floats) -> Floats:
    return space.grid(grid) if isinstance(grid, int) else grid


def _remembered(key: Hashable, compute: Callable[[], Basis]) -> Basis:
    if key is None:
        return compute()
    entry = _entries.pop(key, None)
    if entry is not None:
        _entries[key] = entry
        return entry[0]
    basis = compute()
    size = sum(array.nbytes for array in basis.arrays())
    if size <= MOST_BYTES:
        _entries[key] = basis, size
        held = _entries.copy()
        excess = sum(size for _, size in held.values()) - MOST_BYTES
        for oldest, (_, size) in held.items():
            if excess > 0:
                _entries.pop(oldest, None)
                excess -= size
    return basis
