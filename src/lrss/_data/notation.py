"""Numbers and dates that arrive as text: which notation a column is in, and its values.

A number is what `float` reads, once a sign of currency or of percent and the marks between groups
of three digits are gone. A date is what `fromisoformat` or `strptime` reads. All else is a label.
"""

import datetime as dt
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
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
# Typographic minus signs and spaces.
_PLAIN = str.maketrans("\u2212\u00a0\u202f\u2009", "-   ")
_UNIT = re.compile(r" ?[$£¥\u20a0-\u20bf%] ?")  # the range is Unicode's block of currencies
_MARKS = {POINT: (".", ","), COMMA: (",", ".")}  # before the decimals, and between groups
# An exponent needs a sign, or decimals before it, since "12E3" is as likely a seat or a well.
_NUMBERS = {
    notation: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d?\d?(?:[{group} ]\d{{3}})+)"
        rf"(?:[{mark}]\d+(?:[eE][-+]?\d+)?|(?<=\d)(?:[eE][-+]\d+)?)",
        re.ASCII,
    )
    for notation, (mark, group) in _MARKS.items()
}
# With a space for whatever parts the fields.
_DATES = {
    ISO: ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"),
    DAY_FIRST: ("%d %m %Y",),
    MONTH_FIRST: ("%m %d %Y",),
}
_CLOCKS = ("", " %H:%M", " %H:%M:%S")  # by their count of colons
# Text that is not read, but deserves a word: "<0.5", "12:30", "(4.50)" or "CHF 4.50".
_LIKE_A_VALUE = re.compile(
    r"(?:[A-Z]{3} |[^\w\[])*\d[-\d/' ]*[.,:/][-\d.,:/ ]*(?:[AaPp][Mm]|[A-Z]{3}|[^\w\]])?"
)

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

    Codes are labels, unless numbers are `wanted`.
    """
    levels = list(levels)
    if not all(isinstance(level, str | int | float) for level in levels):
        return None
    sample = [str(level) for level in levels[:: max(len(levels) // 64, 1)]]
    if not wanted and 2 * sum([any(map(str.isdigit, x)) for x in sample]) < max(len(sample), 1):
        return None
    texts = [text for level in levels if isinstance(level, str) and (text := _clean(level))]
    mixed = any(not isinstance(level, str | bool) for level in levels)
    if not wanted and not mixed and _are_codes(texts, len(levels)):
        return None
    fitting = [each for each in NOTATIONS if all(_value(text, each) is not None for text in texts)]
    if not fitting:
        _refuse_strays(texts, name, wanted)
        return None
    if len(units := {unit.strip() for text in texts for unit in _UNIT.findall(text)}) > 1:
        if len(texts) <= _FEW and not wanted:
            return None
        raise Unclear(
            f"{name} holds numbers in several units, {' and '.join(sorted(units))}; convert them "
            "to one.",
            False,
        )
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
                f"{name} holds the text {level!r}, which cannot be read as one of the fitted "
                "column's numbers or dates; convert the column first."
            )
        found.append(value)
    return as_array(np.array([*found, None], object), name, notation not in _MARKS)


def _clean(text: str) -> str:
    """Empty if it marks a missing value."""
    text = (text if text.isascii() else text.translate(_PLAIN)).strip()
    return "" if text.lower() in _BLANKS else text


def _are_codes(texts: list[str], count: int) -> bool:
    """Numbers with a leading zero, as the diagnosis "038.9" has, or digits alone.

    With a mark for the missing among them, digits may be counts that were read as text.
    """
    if any(text[0] == "0" and re.fullmatch(r"\d{2,}(\.\d+)?", text) for text in texts):
        return True
    if not all(text.isdigit() for text in texts):
        return False
    lengths = set(map(len, texts))
    return (
        len(texts) == count
        or len(texts) <= _FEW
        or (len(lengths) == 1 and min(lengths) >= _CODE_LENGTH)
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
    # A unit stands at one end, though a sign may come before it.
    bare = text.lstrip("+-")
    if (unit := _UNIT.search(bare)) and (unit.start() == 0 or unit.end() == len(bare)):
        text = text.replace(unit[0], "", 1)
    if not _NUMBERS[notation].fullmatch(text):
        return None
    mark, group = _MARKS[notation]
    return float(text.replace(group, "").replace(" ", "").replace(mark, "."))


def _date(text: str, notation: str) -> dt.datetime | None:
    if notation == ISO and (found := ISO_DATE.fullmatch(text)):
        with suppress(ValueError):
            return dt.datetime.fromisoformat(text if found[1] else f"{text}-01")
    fields, colons = re.split(r"[-/., ]+", text), text.count(":")
    if len(fields) == 3 + bool(colons) and colons < len(_CLOCKS):
        for form in _DATES[notation]:
            with suppress(ValueError):
                return dt.datetime.strptime(" ".join(fields), form + _CLOCKS[colons])
    return None
