"""How a `GAM`'s time and memory grow with its rows, levels and columns: writes docs/performance.md.

python bench/growth.py    # about a minute
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from cases import Floats, best_times, machine, publish, show_time, table
from engine import fit_with_errors
from ratios import peak_megabytes

from lrss import GAM
from lrss.terms import Categorical, Random, Smooth

Job = tuple[GAM, Any, Floats]


def curves(rows: int, columns: int = 4, family: Any = "gaussian") -> Job:
    generator = np.random.default_rng(0)
    X = pd.DataFrame(generator.random((rows, columns))).add_prefix("x")
    eta = np.sin(X.to_numpy() * np.linspace(3, 8, columns)).sum(axis=1) / columns**0.5
    y = generator.poisson(np.exp(eta)) if family == "poisson" else generator.normal(eta, 0.5)
    return GAM(family=family), X, y.astype(float)


def levels(count: int, kind: type[Random] | type[Categorical]) -> Job:
    """With ten rows for each."""
    (_, X, y), groups = curves(10 * count), np.arange(10 * count) % count
    y += np.random.default_rng(1).normal(size=count)[groups]
    return GAM([*map(Smooth, X), kind("group")]), X.assign(group=groups), y


# Each takes a factor on its size.
JOBS: dict[str, Callable[[int], Job]] = {
    "100,000 rows of four smooths": lambda k: curves(100_000 * k),
    "The same with Poisson counts": lambda k: curves(100_000 * k, family="poisson"),
    "5,000 random levels, of ten rows each": lambda k: levels(5000 * k, Random),
    "5,000 fixed levels, of ten rows each": lambda k: levels(5000 * k, Categorical),
    "8 smooths in 20,000 rows": lambda k: curves(20_000, 8 * k),
}


def measured(model: GAM, X: Any, y: Floats) -> tuple[float, float]:
    """The seconds and megabytes of a fit with its first standard errors."""

    call = partial(fit_with_errors, model, X, y)
    return best_times(call)[0], peak_megabytes(call)


def main() -> None:
    warnings.simplefilter("ignore")
    rows = []
    for name, job in JOBS.items():
        (seconds, memory), (more_seconds, more_memory) = measured(*job(1)), measured(*job(10))
        ratios = f"{more_seconds / seconds:.1f}", f"{more_memory / memory:.1f}"
        rows.append([name, show_time(seconds), f"{memory:.0f}", *ratios])
    header = ["Job", "Time", "Peak MB", "Time at ten times the size", "Memory at that size"]
    print(text := f"{table(header, rows)}\n\nMeasured on {machine()}.")
    publish("performance.md", "growth", text)


if __name__ == "__main__":
    main()
