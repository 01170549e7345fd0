"""Counts of a fit's passes and factorizations. Unlike times they are exact, for tests to bound."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_counts: ContextVar[Counter[str] | None] = ContextVar("work", default=None)


@contextmanager
def counted() -> Iterator[Counter[str]]:
    token = _counts.set(counts := Counter[str]())
    try:
        yield counts
    finally:
        _counts.reset(token)


def count(what: str, times: int = 1) -> None:
    if (counts := _counts.get()) is not None:
        counts[what] += times
