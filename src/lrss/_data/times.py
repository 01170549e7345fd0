"""Dates and durations that arrive as text, in several units, or with a zone.

Times are held in UTC, and those without a zone as their clock shows. The two can be compared only
if that shifts no clock, so each column of times has a `Zoned`.
"""

import datetime as dt
import re
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

SECONDS = {"W": Fraction(604800), "D": Fraction(86400), "h": Fraction(3600), "m": Fraction(60)}
SECONDS |= {
    unit: Fraction(1, 1000**k) for k, unit in enumerate(("s", "ms", "us", "ns", "ps", "fs", "as"))
}
_SPELLINGS = {"w": "W", "week": "W", "d": "D", "day": "D", "H": "h", "hr": "h", "hour": "h"}
_SPELLINGS |= {"min": "m", "minute": "m", "S": "s", "sec": "s", "second": "s"}
ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ][\d:.]+(?P<zone>Z|[+-][\d:]+)?)?)?")

# True for a zone other than UTC, and False for no zone. None agrees with both: it is for UTC, whose
# clock needs no shift, for what is no time, and for a file that does not say.
Zoned: TypeAlias = bool | None


def zoned_item(item: Any) -> Zoned:
    """Of one value, which may be ISO text."""
    if isinstance(item, str) and (found := ISO_DATE.fullmatch(item.strip())):
        return bool(found["zone"]) and (bool(found["zone"].strip("Z+-0:")) or None)
    if (zone := getattr(item, "tzinfo", None)) is not None:
        return zone.utcoffset(None) != dt.timedelta(0) or None
    is_time = isinstance(item, dt.date | np.datetime64) or type(item).__name__ == "Period"
    return False if is_time and item == item else None


def common_zoned(found: Iterable[Zoned], name: str) -> Zoned:
    """Of times that are to be compared with each other."""
    if len(kinds := set(found) - {None}) > 1:
        raise ValueError(
            f"{name} mixes times with a zone and times without one, which cannot be compared; give "
            "them all a zone, or none."
        )
    return kinds.pop() if kinds else None


def check_zoned(given: Zoned, fitted: Zoned, name: str) -> None:
    if {given, fitted} == {True, False}:
        ours, theirs, mend = ("with", "none", "None") if given else ("without", "one", "zone")
        raise ValueError(
            f"{name} has times {ours} a zone, but the fitted times had {theirs}, so their clocks "
            f"cannot be compared; pass them as they were fitted, as by pandas' tz_localize({mend})."
        )


def marked(times: NDArray[Any], zoned: Zoned) -> NDArray[Any]:
    """NumPy has no zones, so the mark goes in the dtype, which slices and copies keep."""
    if zoned is False or times.dtype.kind != "M":
        return times
    return times.view(np.dtype(times.dtype.str, metadata={"zoned": zoned}))


def zoned_array(array: NDArray[Any]) -> Zoned:
    """What `marked` left. Dates without a mark came without a zone."""
    if array.dtype.kind != "M" or np.isnat(array).all():
        return None
    return array.dtype.metadata.get("zoned", False) if array.dtype.metadata else False


def parse_date(text: str, name: str) -> np.datetime64 | dt.datetime:
    """Only ISO 8601, since other orders of day and month are ambiguous."""
    text = str(text).strip()
    found = ISO_DATE.fullmatch(text)
    try:
        if found:
            return dt.datetime.fromisoformat(text) if found["zone"] else np.datetime64(text)
    except ValueError:
        pass
    raise ValueError(
        f'{name} holds text, {text!r}, that is no ISO date such as "2024-01-31"; convert it to '
        "real numbers or dates first."
    )


def as_duration(text: str, name: str) -> np.timedelta64:
    """From a count and a unit, such as "7D", "365.25 days" or "90min"."""
    found = re.fullmatch(r"\s*(\d+\.?\d*)?\s*([a-zA-Z]+)\s*", text)
    count, word = (found[1] or "1", found[2]) if found else ("", "")
    unit = (
        word
        if word in SECONDS
        else _SPELLINGS.get(word) or _SPELLINGS.get(word.lower().removesuffix("s"))
    )
    if unit:
        seconds = Fraction(count) * SECONDS[unit]
        for candidate, tick in SECONDS.items():
            if tick <= SECONDS[unit] and seconds % tick == 0 and seconds / tick < 2**63:
                return np.timedelta64(int(seconds / tick), candidate)  # type: ignore[call-overload]
    raise ValueError(
        f'{name} is {text!r}; use a number, or a count of a unit of fixed length such as "7D", '
        '"24h" or "365.25D". Months and years have no fixed length.'
    )


def common_times(items: list[Any], kind: Any) -> NDArray[Any]:
    """Times and Nones, in the finest of their units in which none would wrap around."""
    items = [kind("NaT", "s") if item is None else item for item in items]
    dtypes = {item.dtype for item in items}
    units = [np.datetime_data(dtype)[0] for dtype in dtypes]
    if len(dtypes) == 1 or not (ticks := [SECONDS[unit] for unit in units if unit in SECONDS]):
        return np.array(items)
    letter = dtypes.pop().kind
    seconds = np.array([item.astype(f"{letter}8[s]") for item in items])
    reach = int(abs(seconds[~np.isnat(seconds)].astype(np.int64)).max(initial=0)) + 1
    fitting = [
        unit
        for unit, tick in SECONDS.items()
        if tick >= min([*ticks, Fraction(1)]) and reach / tick < 2**63
    ]
    return np.array([item.astype(f"{letter}8[{fitting[-1]}]") for item in items])
