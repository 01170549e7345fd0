"""The speed and memory targets of GAM."""

from collections.abc import Iterator

import numpy as np
from additive_cases import table
from cases import best_times
from ratios import Target, error_ratio, peak_megabytes, speedup, time_ratio
from scipy.signal import lfilter

from lrss import GAM

OURS, BAM = "lrss GAM", "bam, additive"
RUST = ("gamrs, k = 40", "mgcv-rust, k = 40")
SPEEDUPS = {
    ("four", 10**4): 10,
    ("four", 10**6): 40,
    ("interaction", 10**6): 10,
    ("random", 10**5): 100,
    ("binomial", 10**4): 5,
    ("binomial", 10**6): 20,
    ("poisson", 10**4): 5,
    ("poisson", 10**6): 20,
}


def against_peers() -> Iterator[Target]:
    for (case, n), limit in SPEEDUPS.items():
        yield speedup(OURS, [BAM], case, n, limit)
    for n in (10**4, 10**6):
        yield error_ratio(OURS, BAM, "four", n, 1.1)


def alone() -> Iterator[Target]:
    x, y, _ = table("four", 10**7)
    rise = peak_megabytes(lambda: GAM().fit(x, y))
    yield Target("MB beyond the inputs, GAM, four, n = 1e7", rise, 100, False)
    times = best_times(lambda: GAM().fit(x, y), lambda: GAM().fit(x[: 10**6], y[: 10**6]))
    yield time_ratio("GAM, four, at n = 1e7 over n = 1e6", *times, 10)
    x, y, _ = table("twenty", 10**5)
    (seconds,) = best_times(lambda: GAM().fit(x, y))
    yield Target("Seconds for twenty smooths, n = 1e5", seconds, 5, False)
    steps, noise = np.arange(1e6), np.random.default_rng(0).normal(0, 0.3, 10**6)
    plain = np.sin(steps / 1.6e5) + noise
    drifting = plain - noise + lfilter([0.436], [1, -0.9], noise)
    times = best_times(
        lambda: GAM(noise="ar1").fit(steps, drifting), lambda: GAM().fit(steps, plain)
    )
    yield time_ratio("AR(1) over the plain GAM, one smooth, n = 1e6", *times, 3)
