"""The default `GAM` on random real tables: its time, and whether its nuggets help on unseen rows.
Then the time and convergence of robust and uneven fits.

python bench/random_defaults.py [tables [seed]]    # the thresholds were chosen on another seed
"""

import sys
import warnings
from itertools import islice
from time import perf_counter
from typing import Any

import numpy as np
from real_tables import random_tables
from scipy.stats import gmean

from lrss import GAM
from lrss.terms import Smooth

FOLDS, TIE = 3, 0.02  # errors within this share of each other are a draw


def held_out(terms: Any, x: Any, y: Any) -> float:
    folds = np.random.default_rng(0).permutation(len(y)) % FOLDS
    found = np.empty(len(y))
    for k in range(FOLDS):
        found[folds == k] = GAM(terms).fit(x[folds != k], y[folds != k])(x[folds == k])
    return float(np.mean((found - y) ** 2))


def with_noise(noise: str, tables: list[tuple[str, Any, Any]]) -> None:
    seconds, unsettled = [], []
    for name, x, y in tables:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            start = perf_counter()
            GAM(noise=noise).fit(x, y)
        seconds.append(perf_counter() - start)
        unsettled += [name] * any("converge" in str(each.message) for each in caught)
    print(
        f'noise="{noise}": median {np.median(seconds):.3f} s, {np.sum(np.array(seconds) > 2)} over '
        f"2 s, longest {max(seconds):.1f} s. Did not converge: {unsettled}"
    )


def main(count: int = 300, seed: int = 1221) -> None:
    warnings.simplefilter("ignore")
    times, ratios, refused = {}, {}, 0
    tables = list(islice(random_tables(seed, 100, 20000, 4), count))
    for k, (name, x, y) in enumerate(tables):
        try:
            start = perf_counter()
            model = GAM().fit(x, y)
            times[k, name] = perf_counter() - start
            if any(model.effect(term).nugget_ for term in model.terms_):
                plain = [Smooth(*term.columns, nugget=False) for term in model.terms_]
                ratios[k, name] = held_out(model.terms_, x, y) / held_out(plain, x, y)
        except ValueError as error:
            refused += 1
            print(f"{name}: {error}")
    seconds, found = np.array([*times.values()]), np.array([*ratios.values()])
    print(
        f"{len(times)} fitted, {refused} refused. "
        f"Median {np.median(seconds):.3f} s, {np.sum(seconds > 2)} over 2 s."
    )
    print("Slowest:", [(key, round(times[key], 2)) for key in sorted(times, key=times.get)[-4:]])
    wins, losses = np.sum(found < 1 - TIE), np.sum(found > 1 + TIE)
    print(
        f"{len(found)} took a nugget: error {gmean(found):.3f} of nugget=False's "
        f"(median {np.median(found):.3f}),"
    )
    print(
        f"{wins} wins and {losses} losses. Worst:",
        [(key, round(ratios[key], 2)) for key in sorted(ratios, key=ratios.get)[-4:]],
    )
    for noise in ("robust", "uneven"):
        with_noise(noise, tables)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
