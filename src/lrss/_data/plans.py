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
# Expressions that may give another order each time.
_UNORDERED = re.compile(
    r"\.(shuffle|sample|unique|mode|value_counts|top_k|bottom_k|python_udf|map)"
)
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
    elif not plans:
        return []
    raise ValueError(
        "A lazy frame may give its rows in another order each time that it is evaluated, so the "
        "arguments' rows would not pair; collect() it once, and take X and y from that."
    )


def _keeps_order(plan: str) -> bool:
    lines = [line.strip() for line in _QUOTED.sub('""', plan).splitlines() if line.strip()]
    return all(_IN_ORDER.match(line) and not _UNORDERED.search(line) for line in lines)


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
