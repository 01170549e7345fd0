"""Dates and durations that arrive as text, or in several units."""

import datetime as dt
import re
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

SECONDS = {"W": Fraction(604800), "D": Fraction(86400), "h": Fraction(3600), "m": Fraction(60)}
SECONDS |= {
    unit: Fraction(1, 1000**k) for k, unit in enumerate(("s", "ms", "us", "ns", "ps", "fs", "as"))
}
_SPELLINGS = {"w": "W", "week": "W", "d": "D", "day": "D", "H": "h", "hr": "h", "hour": "h"}
_SPELLINGS |= {"min": "m", "minute": "m", "S": "s", "sec": "s", "second": "s"}
ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ][\d:.]+(?P<zone>Z|[+-][\d:]+)?)?)?")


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
