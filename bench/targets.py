"""The speed and memory targets of SmoothingSpline and ByGroup."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from cases import TRUTHS, best_times, simulate
from contenders import PEERS
from ratios import Target, error_ratio, peak_megabytes, speedup, time_ratio
from scipy.linalg.blas import dgemm

from lrss import RankWarning, SmoothingSpline, kernels
from lrss.functionals import Integral


def against_peers() -> Iterator[Target]:
    yield speedup("lrss, rank 20", PEERS, 1, 200, 20)
    yield speedup("lrss, rank 50", PEERS, 1, 10**4, 20)
    yield speedup("lrss, rank 50", PEERS, 1, 10**6, 200)
    yield speedup("lrss, default", PEERS, 1, 10**4, 30)
    yield speedup("lrss, default", PEERS, 1, 10**6, 250)
    yield speedup("lrss, exact", ["smooth.spline, default knots"], 1, 10**6, 1)
    yield speedup("lrss, thin plate", ["bam, thin plate"], "plane", 10**5, 8)
    yield speedup("lrss, sphere", ["bam, sphere"], "sphere", 10**5, 15)
    yield error_ratio("lrss, thin plate", "bam, thin plate, undiscretized", "plane", 10**5, 1.1)
    yield error_ratio("lrss, sphere", "bam, sphere", "sphere", 10**5, 1)
    yield speedup("lrss, default thin plate", ["bam, thin plate"], "waves", 10**5, 5)
    yield speedup("lrss, default thin plate", ["bam, thin plate"], "waves", 10**6, 20)
    yield speedup("lrss, default sphere", ["bam, sphere"], "sphere", 10**5, 2)
    yield speedup("lrss, default", ["smooth.spline, default knots"], 1, 200, 3)
    yield speedup("lrss ByGroup", ["smooth.spline, by 100 rows"], 1, 10**6, 10)


def alone() -> Iterator[Target]:
    for group in (
        _memory,
        _streaming_speed,
        _small,
        _default,
        _many_curves,
        _surfaces,
        _queries,
        _blocked,
    ):
        yield from group()


def _memory() -> Iterator[Target]:
    x, y = simulate(1, 10**7)
    rise = peak_megabytes(lambda: SmoothingSpline(rank=50).fit(x, y))
    yield Target("MB beyond the inputs, rank 50, n = 1e7", rise, 32, False)
    for case, kernel in (("plane", kernels.ThinPlate()), ("sphere", kernels.Spherical())):
        x, y = simulate(case, 10**6)
        model = SmoothingSpline(kernel, rank=100)
        rise = peak_megabytes(lambda model=model, x=x, y=y: model.fit(x, y).predict(x))
        yield Target(f"MB beyond the inputs, fit and predict, {case}, n = 1e6", rise, 200, False)


def _streaming_speed() -> Iterator[Target]:
    x, y = simulate(1, 10**7)
    model = SmoothingSpline(rank=50, grid=100).fit(x, y)
    read, fit, predict = best_times(
        lambda: x.sum() + y.sum(), lambda: model.fit(x, y), lambda: model.predict(x), seconds=3
    )
    yield time_ratio("Rank-50 fit over `x.sum() + y.sum()`, n = 1e7", fit, read, 2)
    yield time_ratio("Predict over `x.sum() + y.sum()`, n = 1e7", predict, read, 5)
    order, tied = np.argsort(x), np.round(x, 2)
    variants = {
        "sorted x": (x[order], y[order]),
        "weights": (x, y, np.random.default_rng(1).uniform(0.5, 2, len(x))),
        "101 distinct x": (tied, y - TRUTHS[1](x) + TRUTHS[1](tied)),
    }
    for name, data in variants.items():
        plain, other = best_times(lambda: model.fit(x, y), lambda data=data: model.fit(*data))
        yield time_ratio(f"That fit with {name}, over the plain one", other, plain, 1.5)


def _small() -> Iterator[Target]:
    x, y = simulate(1, 200)
    (fit,) = best_times(lambda: SmoothingSpline(rank=20).fit(x, y))
    yield Target("Microseconds for a fit at n = 200, rank 20", fit * 1e6, 150, False)
    model = SmoothingSpline(rank=20).fit(x, y)
    ppoly = model.to_ppoly()
    ours, theirs = best_times(lambda: model.predict(0.3), lambda: ppoly(0.3))
    yield time_ratio("Scalar predict over SciPy's PPoly", ours, theirs, 1)


def _default() -> Iterator[Target]:
    for n in (10**4, 10**6):
        x, y = simulate(1, n)
        models = [SmoothingSpline(method=method).fit(x, y) for method in ("auto", "exact")]
        auto, exact = (np.mean((model(x) - TRUTHS[1](x)) ** 2) for model in models)
        yield Target(
            f"MSE of the default over the exact spline's, n = {n:,}", auto / exact, 1.1, False
        )
    bounds, argsort = best_times(lambda: models[0].bounds(x, y), lambda: np.argsort(x))
    yield time_ratio("`bounds` over `np.argsort(x)`, n = 1e6", bounds, argsort, 3)


def _many_curves() -> Iterator[Target]:
    x, _ = simulate(1, 500)
    y = TRUTHS[1](x)[:, None] + np.random.default_rng(1).normal(0, 0.1, (500, 10000))
    columns, model = y.T.copy(), SmoothingSpline(rank=30)
    with warnings.catch_warnings(action="ignore", category=RankWarning):
        loop, shared = best_times(
            lambda: [model.fit(x, c) for c in columns], lambda: model.fit(x, y)
        )
    yield time_ratio(
        "A loop over one fit of 10,000 curves, n = 500", loop, shared, 20, at_least=True
    )


def _surfaces() -> Iterator[Target]:
    x, y = simulate("waves", 10**5)
    model = SmoothingSpline(kernels.ThinPlate())
    fit, both = best_times(lambda: model.fit(x, y), lambda: model.fit(x, y).standard_error(x))
    yield time_ratio(
        "Standard errors over the fit, default thin plate, n = 1e5", both - fit, fit, 1
    )
    model, few, many = (
        SmoothingSpline(kernels.Spherical()),
        *(simulate("sphere", n) for n in (10**5, 10**6)),
    )
    times = best_times(lambda: model.fit(*many), lambda: model.fit(*few))
    yield time_ratio("Default sphere at n = 1e6 over n = 1e5", *times, 3)


def _queries() -> Iterator[Target]:
    x, y = simulate(1, 10**6)
    model = SmoothingSpline(method="exact").fit(x, y)
    integrals = Integral(0, np.linspace(0.01, 0.99, 100))
    (seconds,) = best_times(lambda: model.standard_error(integrals))
    yield Target("Seconds for errors of 100 integrals on 1e6 knots", seconds, 2, False)
    for kernel in (kernels.LSpline([0, 1, 1]), kernels.Trigonometric(1)):
        rows = [(x[:n], y[:n]) for n in (10**6, 10**5)]
        calls = [partial(SmoothingSpline(kernel).fit(*each).bounds, *each) for each in rows]
        yield time_ratio(
            f"`bounds` at n = 1e6 over n = 1e5, {type(kernel).__name__}", *best_times(*calls), 15
        )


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
