"""`python -m lrss`: fit a million simulated rows of Xu and Wang's Case 3."""

from time import perf_counter

import numpy as np

from . import SmoothingSpline
from ._types import Floats


def _truth(x: Floats) -> Floats:
    return np.sin(32 * np.pi * x) - 8 * (x - 0.5) ** 2


def _main() -> None:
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


if __name__ == "__main__":
    _main()
