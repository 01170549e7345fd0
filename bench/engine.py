"""The GAM's engine: threads, passes over a Dask table, and times beside an older lrss.

python bench/engine.py           # threads and passes
python bench/engine.py FOLDER    # also times, beside `pip install --target FOLDER` of another
"""

import json
import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from cases import Floats, best_times, machine, show_time, simulate, table
from scipy.special import expit
from scipy.stats import gmean
from sweep import SUITS, random_rows

import lrss
import lrss.dask
from lrss.families import Quantile
from lrss.kernels import ThinPlate
from lrss.terms import Random, Smooth

FAMILIES = "gaussian", "binomial", "poisson", "negative_binomial", "gamma", "tweedie", "beta"
TABLES = 30  # of each family
_CHILD = "--times"


def simulated(family: str, n: int, seed: int = 0) -> tuple[Any, Floats]:
    """Four columns, of which three matter."""
    generator = np.random.default_rng(seed)
    X = pd.DataFrame(generator.random((n, 4)), columns=list("abcd"))
    eta = (np.sin(6 * X.a) + 2 * (X.b - 0.4) ** 2 + 0.3 * np.cos(9 * X.c)).to_numpy()
    mean, chance = np.exp(eta), expit(eta)
    draws: dict[str, Callable[[], Any]] = {
        "gaussian": lambda: generator.normal(eta, 0.5),
        "binomial": lambda: generator.binomial(1, chance),
        "poisson": lambda: generator.poisson(mean),
        "negative_binomial": lambda: generator.negative_binomial(3, 3 / (3 + mean)),
        "gamma": lambda: generator.gamma(4, mean / 4),
        "tweedie": lambda: generator.gamma(2 * generator.poisson(mean), 0.5),
        "beta": lambda: generator.beta(10 * chance, 10 * (1 - chance)),
    }
    return X, draws[family]().astype(float)


def fit_with_errors(model: lrss.GAM, X: Any, y: Floats) -> None:
    model.fit(X, y).standard_error(X[:100])


def throughput(family: str, n: int) -> float:
    """Of two threads that each make small fits, over that of one."""
    tables = [simulated(family, n, seed) for seed in range(20)]

    def fit(rows: tuple[Any, Floats]) -> None:
        fit_with_errors(lrss.GAM(family=family, n_threads=1), *rows)  # type: ignore[arg-type]

    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(2) as two:
        times = best_times(lambda: list(one.map(fit, tables)), lambda: list(two.map(fit, tables)))
    return times[0] / times[1]


def passes(model: lrss.GAM, X: Any, y: Floats) -> int:
    """How often the fit reads the last partition of a Dask frame."""
    import dask
    import dask.dataframe as dd

    frame, reads = X.assign(y=y), []
    step = len(frame) // 4

    def read(part: int) -> Any:
        reads.append(part)
        return frame[part * step : (part + 1) * step]

    with dask.config.set(scheduler="synchronous"):
        lazy = dd.from_map(read, range(4), meta=frame[:0])
        lrss.dask.fit(model, lazy[list(X)], lazy["y"])
    return reads.count(3)


def pass_counts(n: int = 200_000) -> Iterator[tuple[str, int]]:
    for family in FAMILIES:
        yield family, passes(lrss.GAM(family=family), *simulated(family, n))  # type: ignore[arg-type]
    others = {
        "quasibinomial": (lrss.GAM(family="quasibinomial"), "beta"),
        "quasipoisson": (lrss.GAM(family="quasipoisson"), "negative_binomial"),
        "quantile": (lrss.GAM(family=Quantile(0.9)), "gaussian"),
        "uneven noise": (lrss.GAM(noise="uneven"), "gamma"),
        "robust noise": (lrss.GAM(noise="robust"), "gaussian"),
    }
    for name, (model, family) in others.items():
        yield name, passes(model, *simulated(family, n))


def real_tables(family: str) -> Iterator[tuple[Any, Floats]]:
    """Of 100 rows or more, with their columns of numbers."""
    generator = np.random.default_rng(list(SUITS).index(family))
    while True:
        _, X, y = random_rows(generator, family)
        if len(y) >= 100 and len((X := X.select_dtypes("number")).columns) >= 2:
            yield X, y


def large_jobs() -> Iterator[tuple[str, Callable[[], object]]]:
    generator = np.random.default_rng(0)
    x, y = simulate("plane", 100_000)
    yield "A surface, 1e5 rows", partial(fit_with_errors, lrss.GAM([Smooth(0, 1)]), x, y)
    yield "ThinPlate, 1e5 even sites", partial(lrss.SmoothingSpline(ThinPlate()).fit, x, y)
    X, y = simulated("gaussian", 200_000)
    X["group"] = generator.integers(10_000, size=len(X))
    y = y + generator.normal(0, 0.5, 10_000)[X["group"]]
    model = lrss.GAM([*map(Smooth, "abcd"), Random("group")])
    yield "10,000 groups, 2e5 rows", partial(fit_with_errors, model, X, y)
    x = generator.random((20_000, 100))
    y = np.sin(x[:, :50] * np.linspace(1, 8, 50)).sum(axis=1) + generator.normal(size=len(x))
    yield "100 smooths, 2e4 rows", partial(fit_with_errors, lrss.GAM(), x, y)


def shortest(call: Callable[[], object]) -> float:
    """Of up to three runs. NaN if the fit is refused."""
    times = list[float]()
    while len(times) < 3 and sum(times) < 3:
        start = perf_counter()
        try:
            call()
        except ValueError:
            return np.nan
        times.append(perf_counter() - start)
    return min(times)


def times() -> dict[str, list[float]]:
    found = {}
    for family in FAMILIES:
        model = lrss.GAM(family=family)  # type: ignore[arg-type]
        found[f"Real tables, {family}"] = [
            shortest(partial(fit_with_errors, model, *rows))
            for rows in islice(real_tables(family), TABLES)
        ]
    return found | {name: [shortest(call)] for name, call in large_jobs()}


def beside(folder: str) -> str:
    command, settings = [sys.executable, __file__, _CHILD], os.environ | {"PYTHONPATH": folder}
    child = subprocess.run(command, env=settings, check=True, stdout=subprocess.PIPE)
    place, older = json.loads(child.stdout)
    if place == lrss.__file__:
        raise SystemExit(f"{folder} does not hold another lrss: both are {place}.")
    rows = []
    for name, ours in times().items():
        pairs = np.array([older[name], ours])
        then, now = pairs[:, np.isfinite(pairs).all(axis=0)]
        speeds = then / now
        figures = [f"{each(speeds):.2f}" for each in (np.median, gmean, np.min)]
        seconds = [show_time(each) for each in (np.median(then), np.median(now), now.max())]
        rows.append([name, *seconds, *figures])
    header = ["Job", "Median then", "Median now", "Longest now"]
    return table([*header, "Median speed-up", "Geometric mean", "Least"], rows)


def main(arguments: list[str]) -> None:
    warnings.simplefilter("ignore")
    if arguments == [_CHILD]:
        print(json.dumps([lrss.__file__, times()]))
        return
    jobs = [(family, n) for family in ("gaussian", "poisson") for n in (500, 10_000)]
    rows = [[family, f"{n:,}", f"{throughput(family, n):.2f}"] for family, n in jobs]
    print(table(["Family", "Rows", "Two threads' throughput over one's"], rows), end="\n\n")
    rows = [[name, str(count)] for name, count in pass_counts()]
    print(table(["Family or noise", "Passes over a Dask table"], rows), end="\n\n", flush=True)
    for folder in arguments:
        print(beside(folder), end="\n\n")
    print(f"Measured on {machine()}.")


if __name__ == "__main__":
    main(sys.argv[1:])
