"""An attribute that is computed on first use, and a quick copy of a frozen dataclass."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


def changed(value: T, **fields: Any) -> T:
    """As `dataclasses.replace` in a tenth of the time, for a class with no `lazy` attributes."""
    found = object.__new__(type(value))
    vars(found).update(vars(value), **fields)
    return found


class lazy(Generic[T]):
    """As `functools.cached_property`, without the lock that Python 3.11 shares among all instances.

    A fork could inherit that lock held. Here, at worst, two threads compute the same value.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            raise AttributeError(self._compute.__name__)
        return vars(instance).setdefault(self._compute.__name__, self._compute(instance))
