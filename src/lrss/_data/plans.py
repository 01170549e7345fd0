"""Lazy frames that are queries, such as polars' and DuckDB's. A query's rows have an order only if
every step keeps one, so two queries pair only then, or if one evaluation serves both."""

import re
import sys
from typing import Any

# The lines of a polars plan that keep the rows of their input in order, or that describe a scan.
_IN_ORDER = re.compile(
    r"(SELECT|FROM|WITH_COLUMNS|FILTER|SLICE|RENAME|ROW[ _]INDEX|UNNEST|EXPLODE|simple π|DF \[|\[|"
    r"\w+ SCAN|PROJECT |SELECTION|ESTIMATED ROWS|(END )?(UNION|HCONCAT)$|PLAN \d|UNPIVOT)"
)
# The functions in them that are known to give the same at each evaluation.
_STEADY = re.compile(
    r"(str|dt|name|struct|cat)\.\w+|(is|fill|cum|rolling|ewm|arc|forward|backward)_?\w*|alias|cast|"
    r"strict_cast|not|abs|negate|sign|round\w*|floor|ceil|clip|log\w*|exp|sqrt|cbrt|pow|"
    r"(sin|cos|tan)h?|radians|degrees|when|then|otherwise|replace\w*|coalesce|cut|shift|diff|over|"
    r"interpolate|mean|median|sum|std|var|min|max|count|len|first|last|to_physical|\w+_horizontal"
)
_CALLED = re.compile(r"\.([a-z_]\w*(?:\.\w+)?)\(")
# The steps of a DuckDB plan that keep an order. Any other word in capitals counts against it.
_DUCK_IN_ORDER = re.compile(r"\w*SCAN|READ_\w+|PROJECTION|FILTER|CAST|DOUBLE|NULL|INTEGER|BIGINT")
_QUOTED = re.compile(r'"[^"]*"')


def is_plan(value: Any) -> bool:
    kind = type(value)
    if hasattr(kind, "__dask_graph__") or not (
        hasattr(kind, "explain") or hasattr(kind, "execute")
    ):
        return False
    import narwhals

    return isinstance(narwhals.from_native(value, pass_through=True), narwhals.LazyFrame)


def collected_together(plans: list[Any], alone: bool) -> list[Any]:
    """`alone` says that no other argument has rows to pair with theirs."""
    polars = sys.modules.get("polars")
    if polars and all(isinstance(plan, polars.LazyFrame) for plan in plans):
        if all(_keeps_order(plan.explain(optimized=False)) for plan in plans):
            return [plan.collect() for plan in plans]
        if alone and (frames := _in_one_evaluation(polars, plans)):
            return frames
    elif all(map(_is_plain_scan, plans)):
        return [plan.fetch_arrow_table() for plan in plans]
    raise ValueError(
        "A lazy frame may give its rows in another order each time that it is evaluated, so the "
        "arguments' rows would not pair; collect() it once (in DuckDB, pl() or df()), and take X "
        "and y from that."
    )


def _keeps_order(plan: str) -> bool:
    lines = [line.strip() for line in _QUOTED.sub('""', plan).splitlines() if line.strip()]
    called = (name for line in lines for name in _CALLED.findall(line))
    return all(map(_IN_ORDER.match, lines)) and all(map(_STEADY.fullmatch, called))


def _is_plain_scan(plan: Any) -> bool:
    if "duckdb" not in type(plan).__module__:
        return False
    words = re.findall(r"\b[A-Z][A-Z_]{3,}\b|random|uuid", plan.explain())
    return all(map(_DUCK_IN_ORDER.fullmatch, words))


def _in_one_evaluation(polars: Any, plans: list[Any]) -> list[Any] | None:
    """None unless polars' own plan shows that all of them read one cached result, in its order."""
    names = [plan.collect_schema().names() for plan in plans]
    apart = [plan.select(polars.all().name.prefix(f"{k}:")) for k, plan in enumerate(plans)]
    joined = polars.concat(apart, how="horizontal")
    branches = re.split(r"^\s*PLAN \d+:", joined.explain(), flags=re.MULTILINE)[1:]
    found = [re.match(r"(.*?)(CACHE\[id: [\w-]+)", branch, re.DOTALL) for branch in branches]
    if len(found) != len(plans) or not all(found):
        return None
    above, caches = zip(*(each.groups() for each in found if each), strict=True)
    if len(set(caches)) > 1 or any(
        not _keeps_order(s) or re.search("FILTER|SLICE", s) for s in above
    ):
        return None
    frame = joined.collect()
    return [
        frame.select(polars.col(f"{k}:{name}").alias(name) for name in own)
        for k, own in enumerate(names)
    ]
