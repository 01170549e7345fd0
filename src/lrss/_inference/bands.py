"""The multiple of the standard error that makes a band hold everywhere at once."""

from collections.abc import Callable

import numpy as np

from .._types import Floats

_DRAWS = 4000


def normal_multiplier(level: float) -> float:
    """For one point at a time."""
    from scipy.special import ndtri

    return float(-ndtri((1 - level) / 2))


def by_upcrossings(sd: Floats, changes: Floats, level: float) -> Floats:
    """From the deviations along a path (rows), and the variances of its steps, for each column.

    The tube formula is an upper bound, and tight at usual levels:

        P(max |Z| > c) <= 2 Phi(-c) + length exp(-c^2 / 2) / pi,

    where the length sums the angles between neighbours. Bonferroni's bound caps it.
    """
    from scipy.special import ndtr, ndtri

    chord, product = changes - np.diff(sd, axis=0) ** 2, 4 * sd[:-1] * sd[1:]
    half = np.divide(chord, product, out=np.zeros_like(chord), where=product > 0)
    length = 2 * np.arcsin(np.sqrt(np.clip(half, 0, 1))).sum(axis=0)
    lower = np.zeros(sd.shape[1])
    upper = lower - ndtri((1 - level) / (2 * max(len(sd), 1)))
    for _ in range(50):
        c = (lower + upper) / 2
        enough = 2 * ndtr(-c) + length * np.exp(-c * c / 2) / np.pi < 1 - level
        lower, upper = np.where(enough, lower, c), np.where(enough, c, upper)
    return upper


def by_simulation(
    root: Floats, rest: Floats, level: float, generator: np.random.Generator
) -> float:
    """The quantile of max |Z| over draws with the covariance root root' + diag(rest)."""
    sd = np.maximum(np.sqrt((root**2).sum(axis=1) + rest), 1e-300)

    def draw(count: int) -> Floats:
        draws = generator.standard_normal((count, root.shape[1])) @ root.T
        if rest.any():  # taken as independent, which can only widen the band
            draws += generator.standard_normal(draws.shape) * np.sqrt(rest)
        return draws / sd

    return of_draws(draw, level)


def of_draws(draw: Callable[[int], Floats], level: float) -> float:
    """The quantile of max |Z|, where draw(count) gives so many rows of Z."""
    return float(np.quantile([abs(draw(500)).max(axis=1) for _ in range(_DRAWS // 500)], level))
