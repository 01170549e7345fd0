"""How figures are measured and reported. Each speed is a ratio of two times taken in one run."""

import tracemalloc
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from cases import show_time, table
from contenders import Missing, measure


class Target(NamedTuple):
    what: str
    value: float
    limit: float
    at_least: bool
    detail: str = ""


def report(found: Iterable[Target]) -> str:
    rows = []
    for what, value, limit, at_least, detail in found:
        met = value >= limit if at_least else value <= limit
        verdict = "not measured" if np.isnan(value) else "met" if met else "**missed**"
        rows.append(
            [what, f"{'≥' if at_least else '≤'} {limit:g}", f"{value:.3g}", verdict, detail]
        )
    return table(["Quantity", "Target", "Measured", "", "From"], rows)


class Figure(NamedTuple):
    """For the manual, which states what was measured and sets it no target."""

    what: str
    value: str
    detail: str = ""


def listing(found: Iterable[Figure]) -> str:
    rows = [list(figure) for figure in found]
    width = 2 + any(figure[2] for figure in rows)
    return table(["Quantity", "Measured", "Detail"][:width], [row[:width] for row in rows])


def time_ratio(
    what: str, top: float, bottom: float, limit: float, at_least: bool = False
) -> Target:
    return Target(what, top / bottom, limit, at_least, f"{show_time(top)} / {show_time(bottom)}")


def speedup(ours: str, peers: Iterable[str], case: int | str, n: int, limit: float) -> Target:
    times = {}
    for name in peers:
        try:
            times[name] = measure(name, case, n).seconds
        except Missing:
            continue  # the table of peers reports it
    if not times:
        return Target(f"Speed-up of {ours}, n = {n:,}", np.nan, limit, True, "no peer is installed")
    fastest = min(times, key=times.__getitem__)
    what = f"Speed-up of {ours} over {fastest}, {_named(case)}n = {n:,}"
    return time_ratio(what, times[fastest], measure(ours, case, n).seconds, limit, at_least=True)


def error_ratio(ours: str, peer: str, case: str, n: int, limit: float) -> Target:
    try:
        ratio = measure(ours, case, n).mse / measure(peer, case, n).mse
    except Missing:
        ratio = np.nan
    return Target(f"MSE of {ours} over that of {peer}, {case}, n = {n:,}", ratio, limit, False)


def _named(case: int | str) -> str:
    return f"{case}, " if isinstance(case, str) else ""


def peak_megabytes(call: Callable[[], object]) -> float:
    """Of what the call allocates. Resident size would hide the reuse of freed memory."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6
