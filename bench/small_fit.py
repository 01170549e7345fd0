"""Where the time of a fit at n = 200, rank 20 goes."""

from collections import defaultdict
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from cases import best_times, simulate, table

from lrss import SmoothingSpline, _core
from lrss._blas import serial_blas

STEPS = {
    "Rows into cells": [(_core.scan, "survey"), (_core.cells, "fold_rows")],
    "Cells into the factor": [
        (_core.cells, "stack"),
        (_core.linalg, "add_gram"),
        (_core.linalg, "factor_gram"),
    ],
    "Bidiagonalization and singular values (LAPACK)": [(_core.spectral, "Spectrum")],
    "The test for missed structure": [
        (_core.linalg, "product"),
        (_core.pieces, "evaluate_columns"),
        (_core.ordered, "clumping"),
    ],
}


def main() -> None:
    x, y = simulate(1, 200)

    def fit() -> None:
        SmoothingSpline(rank=20).fit(x, y)

    def hold_blas() -> None:
        with serial_blas:
            pass

    whole, hold = best_times(fit, hold_blas, seconds=10)
    times: dict[tuple[str, str], list[float]] = defaultdict(list)

    def timed(key: tuple[str, str], compiled: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start = perf_counter()
            result = compiled(*arguments)
            times[key].append(perf_counter() - start)
            return result

        return call

    for step, routines in STEPS.items():
        for module, name in routines:
            setattr(module, name, timed((step, name), getattr(module, name)))
    best_times(fit, seconds=10)
    spent = {step: sum(np.min(times[step, name]) for _, name in STEPS[step]) for step in STEPS}
    spent["Holding BLAS to one thread (threadpoolctl)"] = hold
    spent["The rest: Python, NumPy calls and the search for lambda"] = whole - sum(spent.values())
    spent["The whole fit"] = whole
    text = table(
        ["Step", "µs"], [[step, f"{1e6 * seconds:.0f}"] for step, seconds in spent.items()]
    )
    print(text)


if __name__ == "__main__":
    main()
