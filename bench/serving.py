"""Single rows and the size of saved files: writes docs/performance.md."""

import io
from collections.abc import Iterator

import numpy as np
from cases import best_times, machine, publish
from named_tables import load
from ratios import Target, report, time_ratio
from scipy.interpolate import CubicSpline

from lrss import GAM
from lrss.terms import Random

CALLS = 200


def megabytes(model: GAM, errors: bool = True) -> float:
    model.save(file := io.BytesIO(), errors)
    return len(file.getvalue()) / 1e6


def targets() -> Iterator[Target]:
    X, y = load("diamonds")
    model, frame = GAM(family="gamma").fit(X, y), X[:1]
    (row,), spline = frame.to_dict("records"), CubicSpline(np.arange(100), np.arange(100) ** 0.5)
    of_dict, of_frame, of_splines = (
        seconds / CALLS
        for seconds in best_times(
            lambda: [model.predict(row) for _ in range(CALLS)],
            lambda: [model.predict(frame) for _ in range(CALLS)],
            lambda: [[spline(0.5) for _ in X] for _ in range(CALLS)],
        )
    )
    yield time_ratio(
        "A diamond from a dict, over a `CubicSpline` call for each column", of_dict, of_splines, 1
    )
    yield time_ratio("The same from a pandas frame", of_frame, of_splines, 10)
    flights = GAM().fit(*load("flights"))
    yield Target("MB in the file for flights", megabytes(flights), 8, False)
    yield Target("The same with `errors=False`", megabytes(flights, False), 0.2, False)
    generator = np.random.default_rng(0)
    a, b = generator.integers(5000, size=50_000), generator.integers(2500, size=50_000)
    y = (
        generator.normal(size=5000)[a]
        + generator.normal(size=2500)[b]
        + generator.normal(size=50_000)
    )
    crossed = GAM([Random("a"), Random("b")]).fit({"a": a, "b": b}, y)
    yield Target(
        "MB for 5,000 levels crossed with 2,500, in 50,000 rows", megabytes(crossed), 10, False
    )


if __name__ == "__main__":
    print(text := f"{report(targets())}\n\nMeasured on {machine()}.")
    publish("performance.md", "serving", text)
