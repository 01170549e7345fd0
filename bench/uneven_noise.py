"""How often the default mends uneven noise, and whether that predicts held-out rows better.

python bench/uneven_noise.py [seed]    # a few minutes; a seed also writes docs/noise.md
"""

import sys
import warnings
from itertools import islice
from typing import Any

import numpy as np
from cases import TRUTHS, Floats, publish
from real_tables import random_tables

from lrss import GAM, SmoothingSpline


def is_mended(model: Any) -> bool:
    return "would have bent" in model.summary()


def held_out_ratios(models: tuple[Any, Any], X: Any, y: Floats) -> Floats:
    """By five folds: the first's mean squared and absolute errors, over the second's."""
    fold, errors = np.random.default_rng(0).permutation(len(y)) % 5, np.empty((2, len(y)))
    for k in range(5):
        for own, model in zip(errors, models, strict=True):
            own[fold == k] = y[fold == k] - model.fit(X[fold != k], y[fold != k])(X[fold == k])
    sizes = np.array([(errors**2).mean(axis=1), abs(errors).mean(axis=1)])
    return sizes[:, 0] / sizes[:, 1]


def on_real_tables(seed: int, count: int, columns: int, models: tuple[Any, Any]) -> str:
    """`models` are the default, and one with even noise."""
    ratios = []
    for _, table, y in islice(random_tables(seed, 50, 20000, columns), count):
        X = table.to_numpy()[:, 0] if columns == 1 else table
        if is_mended(models[0].fit(X, y)):
            ratios.append(held_out_ratios(models, X, y))
    squared, absolute = np.median(ratios, axis=0)
    return (
        f"`{type(models[0]).__name__}` did so on {len(ratios)} of {count} real tables. There "
        f"its held-out absolute error was {absolute:.3f} of even noise's, and its squared error "
        f"{squared:.3f}, in the median."
    )


def main(seed: int) -> str:
    generator, simulated = np.random.default_rng(seed), 0
    for _ in range(2000):
        n = int(np.exp(generator.uniform(np.log(30), np.log(5000))))
        x = generator.lognormal(size=n) if generator.random() < 0.3 else generator.random(n)
        truth = TRUTHS[int(generator.integers(1, 4))](x / x.max())
        y = truth + generator.normal(0, 10 ** generator.uniform(-2, 0), n)
        simulated += is_mended(SmoothingSpline().fit(x, y))
    return "\n".join(
        [
            f"The default mended {simulated} of 2,000 simulations with even noise.",
            on_real_tables(seed, 1500, 1, (SmoothingSpline(), SmoothingSpline(method="exact"))),
            on_real_tables(
                seed, 1000, 4, (GAM(unseen="average"), GAM(unseen="average", noise="even"))
            ),
        ]
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(text := main(int((sys.argv[1:] or [0])[0])))
    if sys.argv[1:]:
        publish("noise.md", "mended", text)
