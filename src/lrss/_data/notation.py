"""Numbers and dates that arrive as text: which notation a column is in, and its values."""

import datetime as dt
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import as_array
from .times import ISO_DATE

POINT, COMMA, ISO, DAY_FIRST, MONTH_FIRST = NOTATIONS = "point", "comma", "iso", "dmy", "mdy"

# What people and spreadsheets write for no value, in lower case.
_BLANKS = frozenset(
    ["", "-", "--", "\u2013", "\u2014", ".", "..", "?", "na", "n/a", "n.a.", "n.a", "<na>", "nan"]
) | frozenset(["nat", "none", "null", "missing", "#n/a", "#value!", "#div/0!", "#num!", "\\n"])
_CURRENCY = r"(?:(?:US|[ACR])?[$€£¥₹₩₽₺]|USD|EUR|GBP|CHF|JPY|CAD|AUD|kr\.?|zł)"
_DRESSED = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+]?)\s*{_CURRENCY}?\s*(?P<late>-?)"
    rf"(?P<body>[.,]?\d(?:[\d.,' ]*[\d.])?)(?P<power>[eE][-+]?\d+)?"
    rf"\s*(?:{_CURRENCY}|%)?(?P<last>-?)(?(open)\))",
    re.ASCII,
)
# Typographic minus signs, spaces and apostrophes.
_PLAIN = str.maketrans("\u2212\u00a0\u202f\u2009\u2019", "-   '")
_MARKS = {POINT: ".", COMMA: ","}
_BODIES = {
    notation: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}([{groups}' ])(?:\d{{2,3}}\1)*\d{{3}})(?:[{mark}]\d*)?"
    )
    for notation, mark, groups in ((POINT, ".", ","), (COMMA, ",", "."))
}
_DATE = re.compile(
    r"(\d{1,4})[-/.](\d{1,2})[-/.](\d{1,4})(?:[ T](\d{1,2}):(\d\d)(?::(\d\d))?)?", re.ASCII
)
_NAMED_MONTHS = ("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y")
_LIKE_A_VALUE = re.compile(r"[<>~=\s]*[-+]?\d[-\d.,:/ ]*[.,:/][-\d.,:/ ]*(?:[ap]m|%)?", re.I)

_FEW = 12  # distinct texts, up to which levels fit as well as a curve would
_CODE_LENGTH = 5  # digits, from which strings of one length are postcodes or the like
_MOSTLY = 0.8  # the share of texts that must look like values for the rest to be strays


class Unclear(ValueError):
    """The text is meant as numbers or dates. If `ambiguous`, it reads in two ways."""

    def __init__(self, message: str, ambiguous: bool) -> None:
        super().__init__(message)
        self.ambiguous = ambiguous

    def __reduce__(self) -> tuple[Any, ...]:
        return Unclear, (str(self), self.ambiguous)


def notation_of(levels: Iterable[Any], name: str, wanted: bool = False) -> str | None:
    """How these distinct texts spell numbers or dates, or None if they are labels.

    Digits alone are labels, unless numbers are `wanted`.
    """
    levels = list(levels)
    if not all(isinstance(level, str | int | float) for level in levels):
        return None
    sample = [str(level) for level in levels[:: max(len(levels) // 64, 1)]]
    if not wanted and np.mean([any(map(str.isdigit, text)) for text in sample] or 0) < 0.5:
        return None
    texts = [text for level in levels if isinstance(level, str) and (text := _clean(level))]
    mixed = any(not isinstance(level, str | bool) for level in levels)
    if not wanted and not mixed and _are_codes(texts, len(levels)):
        return None
    fitting = [each for each in NOTATIONS if all(_value(text, each) is not None for text in texts)]
    if not fitting:
        _refuse_strays(texts, name, wanted)
        return None
    first, last = fitting[0], fitting[-1]
    disputed = [t for t in texts if _value(t, first) != _value(t, last)] if fitting[1:] else []
    if not disputed or (first == POINT and _has_plain_points(texts)):
        return first
    if len(texts) <= _FEW and not wanted:
        return None
    raise Unclear(
        f"{name} holds text such as {disputed[0]!r}, which is ambiguous: it may be "
        f"{_value(disputed[0], first)} or {_value(disputed[0], last)}. Convert it to "
        f"{'numbers' if first == POINT else 'dates'} first.",
        True,
    )


def values_in(levels: Sequence[Any], notation: str, name: str) -> NDArray[Any]:
    """The numbers or dates that the levels spell, and then a missing one."""
    found = []
    for level in levels:
        text = _clean(level) if isinstance(level, str) else None
        value = level if text is None else _value(text, notation) if text else None
        if text and value is None:
            raise ValueError(
                f"{name} holds the text {level!r}, which is not written as the fitted values were; "
                "convert the column to numbers or dates."
            )
        found.append(value)
    return as_array(np.array([*found, None], object), name, notation not in _MARKS)


def _clean(text: str) -> str:
    """Empty if it marks a missing value. Spreadsheets start text with an apostrophe."""
    text = (text if text.isascii() else text.translate(_PLAIN)).strip().removeprefix("'")
    return "" if text.lower() in _BLANKS else text


def _are_codes(texts: list[str], count: int) -> bool:
    """Digits alone. With a mark for the missing among them, they may be counts read as text."""
    if not all(text.isdigit() for text in texts):
        return False
    lengths = set(map(len, texts))
    return (
        len(texts) == count
        or len(texts) <= _FEW
        or (len(lengths) == 1 and min(lengths) >= _CODE_LENGTH)
        or any(text[0] == "0" and len(text) > 1 for text in texts)
    )


def _has_plain_points(texts: list[str]) -> bool:
    """Whether every number has a point, as a program writes them, or is in dollars or pounds."""
    return all("." in text for text in texts) or any("$" in text or "£" in text for text in texts)


def _refuse_strays(texts: list[str], name: str, wanted: bool) -> None:
    counts = {each: sum(_value(text, each) is not None for text in texts) for each in NOTATIONS}
    best = max(counts, key=counts.__getitem__)
    alike = sum(bool(_LIKE_A_VALUE.fullmatch(text)) for text in texts)
    if max(counts[best], alike) >= _MOSTLY * len(texts) and (wanted or len(texts) > _FEW):
        stray = next(text for text in texts if _value(text, best) is None)
        raise Unclear(
            f"{name} holds text that is mostly numbers or dates, but {stray!r} is not one that "
            "can be read with the rest; mend such values, or convert the column first.",
            False,
        )


def _value(text: str, notation: str) -> Any:
    """None if the text is not in this notation."""
    return _number(text, notation) if notation in _MARKS else _date(text, notation)


def _number(text: str, notation: str) -> float | None:
    found = _DRESSED.fullmatch(text)
    if not found or not _BODIES[notation].fullmatch(found["body"]):
        return None
    whole, _, part = found["body"].partition(_MARKS[notation])
    digits = whole if whole.isdigit() else "".join(filter(str.isdigit, whole))
    value = float(f"{digits}.{part}{found['power'] or ''}")
    negative = found["open"] or "-" in found["sign"] + found["late"] + found["last"]
    return -value if negative else value


def _date(text: str, notation: str) -> Any:
    try:
        if notation == ISO and (found := ISO_DATE.fullmatch(text)):
            return dt.datetime.fromisoformat(text if found[1] else f"{text}-01")
        if found := _DATE.fullmatch(text):
            a, b, c, hour, minute, second = (int(part or 0) for part in found.groups())
            year, month, day = {ISO: (a, b, c), DAY_FIRST: (c, b, a)}.get(notation, (c, a, b))
            return dt.datetime(year, month, day, hour, minute, second) if year > 999 else None
    except ValueError:
        return None
    for form in _NAMED_MONTHS if notation == ISO and text[-4:].isdigit() else ():
        try:
            return dt.datetime.strptime(text, form)
        except ValueError:
            continue
    return None
