"""Column names and category levels as JSON, each with its type."""

import datetime as dt
from collections.abc import Hashable, Sequence
from decimal import Decimal
from typing import Any

from .archive import require

# Types that JSON lacks, as {tag: text}. A subclass comes before its base.
_TAGGED: dict[str, tuple[type, Any, Any]] = {
    "datetime": (dt.datetime, dt.datetime.isoformat, dt.datetime.fromisoformat),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "microseconds": (
        dt.timedelta,
        lambda span: span // dt.timedelta(microseconds=1),
        lambda count: dt.timedelta(microseconds=count),
    ),
    "decimal": (Decimal, str, Decimal),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


def write_labels(labels: Sequence[Hashable] | None) -> list[Any] | None:
    return None if labels is None else [write_label(label) for label in labels]


def read_labels(node: Any) -> tuple[Hashable, ...] | None:
    require(node is None or isinstance(node, list), "its labels are not a list")
    return None if node is None else tuple(map(read_label, node))


def write_label(label: Any) -> Any:
    """`as_label` has left only these types."""
    if isinstance(label, tuple):
        return [write_label(part) for part in label]
    for tag, (kind, write, _) in _TAGGED.items():
        if isinstance(label, kind):
            return {tag: write(label)}
    return label


def read_label(node: Any) -> Hashable:
    if isinstance(node, list):
        return tuple(map(read_label, node))
    if isinstance(node, dict):
        ((tag, text),) = node.items()
        return _TAGGED[tag][2](text)
    return node
