"""Dates and durations as seconds from an origin that is subtracted in integers."""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_SECONDS = {"W": Fraction(604800), "D": Fraction(86400), "h": Fraction(3600), "m": Fraction(60)}
_SECONDS |= {
    unit: Fraction(1, 1000**k) for k, unit in enumerate(("s", "ms", "us", "ns", "ps", "fs", "as"))
}
_KINDS = {"M": "dates", "m": "durations"}


class Axis(NamedTuple):
    """What x is made of. Times are counted in seconds from `origin`."""

    kind: str = "numbers"  # or "dates", or "durations"
    origin: Fraction = Fraction(0)

    @classmethod
    def starting(cls, array: NDArray[Any], name: str, step: Fraction | None = None) -> "Axis":
        """The axis that starts at the array's first time, or the multiple of `step` before it."""
        if array.dtype.kind not in _KINDS:
            return NUMBERS
        ticks, tick = _ticks(array[~np.isnat(array)], name)
        origin = int(ticks.min()) * tick if ticks.size else Fraction(0)
        return cls(_KINDS[array.dtype.kind], origin if step is None else origin // step * step)

    def numbers(self, array: NDArray[Any], name: str) -> NDArray[Any]:
        """The array in this axis's numbers. NaT becomes NaN."""
        kind = _KINDS.get(array.dtype.kind, "numbers")
        if kind != self.kind:
            if kind == "numbers" and np.isnan(array).all():  # nothing but missing values
                return array
            raise ValueError(
                f"{name} holds {kind}, but the model's x is made of {self.kind}; "
                f"use one kind for x, domain and period."
            )
        if kind == "numbers":
            return array
        ticks, tick = _ticks(array, name)
        whole, rest = divmod(self.origin, tick)
        # In two halves, because the difference itself may not fit in 64 bits.
        high = ((ticks >> 32) - float(whole >> 32)) * 2.0**32
        offset = high + ((ticks & 0xFFFFFFFF) - (whole & 0xFFFFFFFF))
        seconds = offset * tick.numerator / tick.denominator - float(rest)
        return np.where(np.isnat(array), np.nan, seconds)

    def values(self, seconds: NDArray[Any]) -> NDArray[Any]:
        """The inverse of `numbers`, to the microsecond."""
        if self.kind == "numbers":
            return seconds
        ticks = np.round(np.asarray(seconds) * 1e6).astype(np.int64) + round(self.origin * 10**6)
        return ticks.astype("datetime64[us]" if self.kind == "dates" else "timedelta64[us]")


NUMBERS = Axis()


def exact_seconds(duration: NDArray[Any], name: str) -> Fraction:
    """A duration, without rounding."""
    ticks, tick = _ticks(duration, name)
    return int(ticks) * tick


def _ticks(array: NDArray[Any], name: str) -> tuple[NDArray[np.int64], Fraction]:
    """Times as whole ticks, and the seconds in a tick."""
    unit, multiple = np.datetime_data(array.dtype)
    if unit not in _SECONDS:
        if array.dtype.kind == "m" and not np.isnat(array).all():
            raise ValueError(f"{name} is in a unit of no fixed length ({unit}); use days instead.")
        array, unit, multiple = array.astype(f"{array.dtype.kind}8[s]"), "s", 1
    return array.astype(np.int64), _SECONDS[unit] * multiple
