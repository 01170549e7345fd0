"""The speed and memory targets. Each speed is a ratio of two times taken in one run."""

import tracemalloc
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from cases import TRUTHS, best_times, show_time, simulate, table
from contenders import PEERS, Missing, measure
from scipy.linalg.blas import dgemm

from lrss import RankWarning, SmoothingSpline, kernels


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


def _ratio(what: str, top: float, bottom: float, limit: float, at_least: bool = False) -> Target:
    return Target(what, top / bottom, limit, at_least, f"{show_time(top)} / {show_time(bottom)}")


def _speedup(ours: str, peers: Iterable[str], case: int | str, n: int, limit: float) -> Target:
    times = {}
    for name in peers:
        try:
            times[name] = measure(name, case, n).seconds
        except Missing:
            continue  # the table of peers reports it
    if not times:
        return Target(f"Speed-up of {ours}, n = {n:,}", np.nan, limit, True, "no peer is installed")
    fastest = min(times, key=times.__getitem__)
    what = f"Speed-up of {ours} over {fastest}, n = {n:,}"
    return _ratio(what, times[fastest], measure(ours, case, n).seconds, limit, at_least=True)


def against_peers() -> Iterator[Target]:
    yield _speedup("lrss, rank 20", PEERS, 1, 200, 20)
    yield _speedup("lrss, rank 50", PEERS, 1, 10**4, 20)
    yield _speedup("lrss, rank 50", PEERS, 1, 10**6, 200)
    yield _speedup("lrss, default", PEERS, 1, 10**4, 5)
    yield _speedup("lrss, default", PEERS, 1, 10**6, 50)
    yield _speedup("lrss, exact", ["smooth.spline, default knots"], 1, 10**6, 1)
    yield _speedup("lrss, thin plate", ["bam, thin plate"], "plane", 10**5, 8)
    yield _speedup("lrss, sphere", ["bam, sphere"], "sphere", 10**5, 15)
    for ours, peer, case, limit in (
        ("lrss, thin plate", "bam, thin plate, undiscretized", "plane", 1.1),
        ("lrss, sphere", "bam, sphere", "sphere", 1),
    ):
        try:
            ratio = measure(ours, case, 10**5).mse / measure(peer, case, 10**5).mse
        except Missing:
            ratio = np.nan
        yield Target(f"MSE of {ours} over that of {peer}", ratio, limit, False)


def alone() -> Iterator[Target]:
    for group in (_memory, _streaming_speed, _small, _default, _many_curves, _blocked):
        yield from group()


def _peak_megabytes(call: Callable[[], object]) -> float:
    """Of what the call allocates. Resident size would hide the reuse of freed memory."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _memory() -> Iterator[Target]:
    x, y = simulate(1, 10**7)
    rise = _peak_megabytes(lambda: SmoothingSpline(rank=50).fit(x, y))
    yield Target("MB beyond the inputs, rank 50, n = 1e7", rise, 32, False)
    for case, kernel in (("plane", kernels.ThinPlate()), ("sphere", kernels.Spherical())):
        x, y = simulate(case, 10**6)
        model = SmoothingSpline(kernel, rank=100)
        rise = _peak_megabytes(lambda model=model, x=x, y=y: model.fit(x, y).predict(x))
        yield Target(f"MB beyond the inputs, fit and predict, {case}, n = 1e6", rise, 200, False)


def _streaming_speed() -> Iterator[Target]:
    x, y = simulate(1, 10**7)
    model = SmoothingSpline(rank=50, grid=100).fit(x, y)
    read, fit, predict = best_times(
        lambda: x.sum() + y.sum(), lambda: model.fit(x, y), lambda: model.predict(x), seconds=3
    )
    yield _ratio("Rank-50 fit over `x.sum() + y.sum()`, n = 1e7", fit, read, 3)
    yield _ratio("Predict over `x.sum() + y.sum()`, n = 1e7", predict, read, 5)
    order, tied = np.argsort(x), np.round(x, 2)
    variants = {
        "sorted x": (x[order], y[order]),
        "weights": (x, y, np.random.default_rng(1).uniform(0.5, 2, len(x))),
        "101 distinct x": (tied, y - TRUTHS[1](x) + TRUTHS[1](tied)),
    }
    for name, data in variants.items():
        plain, other = best_times(lambda: model.fit(x, y), lambda data=data: model.fit(*data))
        yield _ratio(f"That fit with {name}, over the plain one", other, plain, 1.5)


def _small() -> Iterator[Target]:
    x, y = simulate(1, 200)
    (fit,) = best_times(lambda: SmoothingSpline(rank=20).fit(x, y))
    yield Target("Microseconds for a fit at n = 200, rank 20", fit * 1e6, 150, False)
    model = SmoothingSpline(rank=20).fit(x, y)
    ppoly = model.to_ppoly()
    ours, theirs = best_times(lambda: model.predict(0.3), lambda: ppoly(0.3))
    yield _ratio("Scalar predict over SciPy's PPoly", ours, theirs, 1)


def _default() -> Iterator[Target]:
    for n in (10**4, 10**6):
        x, y = simulate(1, n)
        models = [SmoothingSpline(method=method).fit(x, y) for method in ("auto", "exact")]
        auto, exact = (np.mean((model(x) - TRUTHS[1](x)) ** 2) for model in models)
        yield Target(
            f"MSE of the default over the exact spline's, n = {n:,}", auto / exact, 1.1, False
        )
    bounds, argsort = best_times(lambda: models[0].bounds(x, y), lambda: np.argsort(x))
    yield _ratio("`bounds` over `np.argsort(x)`, n = 1e6", bounds, argsort, 3)


def _many_curves() -> Iterator[Target]:
    x, _ = simulate(1, 500)
    y = TRUTHS[1](x)[:, None] + np.random.default_rng(1).normal(0, 0.1, (500, 10000))
    columns, model = y.T.copy(), SmoothingSpline(rank=30)
    with warnings.catch_warnings(action="ignore", category=RankWarning):
        loop, shared = best_times(
            lambda: [model.fit(x, c) for c in columns], lambda: model.fit(x, y)
        )
    yield _ratio("A loop over one fit of 10,000 curves, n = 500", loop, shared, 20, at_least=True)


def _blocked() -> Iterator[Target]:
    """Counts the flops that the route does: 2 N K a row for Z, and K^2 for its Gram matrix."""
    a = np.asfortranarray(np.random.default_rng(0).random((2000, 2000)))
    (product,) = best_times(lambda: dgemm(1.0, a, a))
    x, y = simulate("plane", 2 * 10**5)
    for rank in (100, 300):
        model = SmoothingSpline(kernels.ThinPlate(), rank=rank, grid=2 * rank)
        (fit,) = best_times(lambda model=model: model.fit(x, y), seconds=3)
        ours, peak = len(x) * (4 * rank**2 + (rank + 3) ** 2) / fit, 2 * len(a) ** 3 / product
        detail = f"{ours / 1e9:.0f} / {peak / 1e9:.0f} Gflop/s"
        yield Target(
            f"Blocked route over dgemm's rate, rank {rank}", ours / peak, 0.5, True, detail
        )
