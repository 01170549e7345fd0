"""Single rows and the size of saved files: writes docs/performance.md."""

import io
from collections.abc import Iterator

import numpy as np
from cases import best_times, machine, publish, show_time
from named_tables import load
from ratios import Figure, listing
from scipy.interpolate import CubicSpline

from lrss import GAM
from lrss.terms import Random

CALLS = 200


def megabytes(model: GAM, errors: bool = True) -> str:
    model.save(file := io.BytesIO(), errors)
    return f"{len(file.getvalue()) / 1e6:.3g} MB"


def figures() -> Iterator[Figure]:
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
    yield Figure("`predict` of one diamond, from a dict", show_time(of_dict))
    yield Figure("The same from a pandas frame", show_time(of_frame))
    yield Figure(
        "For scale: a call of SciPy's `CubicSpline` for each column", show_time(of_splines)
    )
    flights = GAM().fit(*load("flights"))
    yield Figure("The file for flights", megabytes(flights))
    yield Figure("The same with `errors=False`", megabytes(flights, False))
    generator = np.random.default_rng(0)
    a, b = generator.integers(5000, size=50_000), generator.integers(2500, size=50_000)
    y = (
        generator.normal(size=5000)[a]
        + generator.normal(size=2500)[b]
        + generator.normal(size=50_000)
    )
    crossed = GAM([Random("a"), Random("b")]).fit({"a": a, "b": b}, y)
    yield Figure("The file for 5,000 levels crossed with 2,500, in 50,000 rows", megabytes(crossed))


if __name__ == "__main__":
    print(text := f"{listing(figures())}\n\nMeasured on {machine()}.")
    publish("performance.md", "serving", text)
