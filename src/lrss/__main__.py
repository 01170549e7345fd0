"""`python -m lrss`: fit a curve to Xu and Wang's Case 3, and an additive model to a table."""

from time import perf_counter

import numpy as np

from . import GAM, SmoothingSpline
from ._types import Floats


def _truth(x: Floats) -> Floats:
    return np.sin(32 * np.pi * x) - 8 * (x - 0.5) ** 2


def _curve() -> None:
    generator = np.random.default_rng(0)
    x = generator.random(1_000_000)
    y = _truth(x) + generator.normal(0, 0.1, len(x))
    print(f"{len(x):,} rows of sin(32 pi x) - 8 (x - 1/2)^2, with noise of sigma 0.1\n")

    times = []
    for _ in range(2):
        start = perf_counter()
        model = SmoothingSpline().fit(x, y)
        times.append(1000 * (perf_counter() - start))
    print(model.summary())

    grid = np.linspace(0, 1, 10_001)
    lower, upper = model.interval(grid)
    covered = np.mean((lower <= _truth(grid)) & (_truth(grid) <= upper))
    print(f"\nFit time: {times[1]:.1f} ms ({times[0]:.1f} ms for the first call)")
    print(f"RMS error against the truth: {np.sqrt(np.mean((model(grid) - _truth(grid)) ** 2)):.5f}")
    print(f"The 95% interval covers {covered:.1%} of the true curve")
    print(f"Proven distance to the exact spline: {model.bounds(x, y).relative:.3f} standard errors")


def _table() -> None:
    generator, rows = np.random.default_rng(0), 100_000
    hour, warmth = generator.uniform(0, 24, rows), generator.normal(15, 6, rows)
    day = generator.choice(["weekday", "weekend"], rows)
    rate = np.exp(np.sin(hour / 4) - ((warmth - 20) / 20) ** 2 + 0.5 * (day == "weekend"))
    table, counts = {"hour": hour, "warmth": warmth, "day": day}, generator.poisson(rate)
    print(f"\n{rows:,} simulated counts, by hour, warmth and kind of day\n")

    start = perf_counter()
    model = GAM(family="poisson").fit(table, counts)
    seconds = perf_counter() - start
    print(model.summary())
    print(f"\nFit time: {1000 * seconds:.0f} ms")
    print(f"RMS error against the true rate: {np.sqrt(np.mean((model(table) - rate) ** 2)):.4f}")


if __name__ == "__main__":
    _curve()
    _table()
