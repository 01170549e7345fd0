"""Dates, durations and large integers as floats, from an origin subtracted in integers."""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .arrays import EXACT_INTEGERS
from .times import SECONDS, Zoned, check_zoned, zoned_array

_KINDS = {"M": "dates", "m": "durations"}
# These only say where the functions are defined, and shift no curve, so they may be in any zone.
_SETTINGS = ("domain", "grid")


class Axis(NamedTuple):
    """What x is made of. It is counted from `origin`, and times in seconds."""

    kind: str = "numbers"  # or "dates", or "durations"
    origin: Fraction = Fraction(0)
    zoned: Zoned = None  # of the times that were fitted

    @classmethod
    def starting(cls, array: NDArray[Any], name: str, step: Fraction | None = None) -> "Axis":
        """From the first time or large integer, or from the multiple of `step` before it."""
        if array.dtype.kind in _KINDS:
            ticks, tick = _ticks(array[~np.isnat(array)], name)
            origin = int(ticks.min()) * tick if ticks.size else Fraction(0)
        elif _would_round(array):
            origin = Fraction(int(np.nanmin(array)))
        else:
            return NUMBERS
        kind = _KINDS.get(array.dtype.kind, "numbers")
        return cls(kind, origin if step is None else origin // step * step)

    def fitted_to(self, array: NDArray[Any]) -> "Axis":
        """The same axis, which from now on refuses times that cannot be compared with these."""
        return self._replace(zoned=zoned_array(array)) if self.kind == "dates" else self

    def counts_as(self, other: "Axis") -> bool:
        """Whether both give an instant the same number."""
        return (self.kind, self.origin) == (other.kind, other.origin)

    @property
    def note(self) -> str:
        """For a message that speaks of x's units."""
        return "" if self.kind == "numbers" else " Times count in seconds."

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
        if kind != "numbers":
            if name not in _SETTINGS:
                check_zoned(zoned_array(array), self.zoned, name)
            return np.where(np.isnat(array), np.nan, self._from_origin(*_ticks(array, name)))
        if not self.origin:
            return array
        if array.dtype.kind in "iu" and array.itemsize == 8:
            return self._from_origin(array, Fraction(1))
        nearest = float(self.origin)
        wide = array.astype(np.result_type(array, np.float64))
        return np.asarray(wide - nearest - float(self.origin - Fraction(nearest)), np.float64)

    def _from_origin(self, ticks: NDArray[Any], tick: Fraction) -> NDArray[Any]:
        whole, rest = divmod(self.origin, tick)
        # In two halves, because the difference itself may not fit in 64 bits.
        high, low = (half.astype(np.float64) for half in np.divmod(ticks, ticks.dtype.type(2**32)))
        offset = (high - float(whole >> 32)) * 2.0**32 + (low - float(whole & 0xFFFFFFFF))
        return np.asarray(offset * tick.numerator / tick.denominator - float(rest))

    def show(self, point: Any) -> str:
        """A point in the caller's terms."""
        if np.size(point) > 1:
            return f"({', '.join(map(self.show, point))})"
        value = np.asarray(point).item()
        if self.kind != "numbers":
            return str(self.values(np.asarray(value)).item())
        return str(round(self.origin + Fraction(value))) if self.origin else f"{value:.6g}"

    def values(self, seconds: NDArray[Any]) -> NDArray[Any]:
        """The inverse of `numbers`, to the microsecond."""
        if self.kind == "numbers":
            return seconds + float(self.origin) if self.origin else seconds
        ticks = np.round(np.asarray(seconds) * 1e6).astype(np.int64) + round(self.origin * 10**6)
        return ticks.astype("datetime64[us]" if self.kind == "dates" else "timedelta64[us]")


NUMBERS = Axis()


def _would_round(array: NDArray[Any]) -> bool:
    """Whether a column has integers that float64 cannot hold. Beside NaN they are long doubles."""
    wide = array.itemsize > 8 or (array.dtype.kind in "iu" and array.itemsize == 8)
    if not wide or not array.size or array.shape[1:] not in ((), (1,)):
        return False
    ends = np.fmin.reduce(array, None), np.fmax.reduce(array, None)
    return EXACT_INTEGERS <= max(abs(float(end)) for end in ends) <= 2**64


def exact_seconds(duration: NDArray[Any], name: str) -> Fraction:
    """A duration, without rounding."""
    ticks, tick = _ticks(duration, name)
    return int(ticks) * tick


def _ticks(array: NDArray[Any], name: str) -> tuple[NDArray[np.int64], Fraction]:
    """Times as whole ticks, and the seconds in a tick."""
    unit, multiple = np.datetime_data(array.dtype)
    if unit not in SECONDS:
        if array.dtype.kind == "m" and not np.isnat(array).all():
            raise ValueError(f"{name} is in a unit of no fixed length ({unit}); use days instead.")
        array, unit, multiple = array.astype(f"{array.dtype.kind}8[s]"), "s", 1
    return array.astype(np.int64), SECONDS[unit] * multiple
