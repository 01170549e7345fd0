"""Fits a billion generated rows on a local Dask cluster of two workers, each limited to 1 GB."""

import resource
import sys
from time import perf_counter

import dask.array as da
import numpy as np
from cases import TRUTHS, Floats, machine, publish
from distributed import Client, LocalCluster

import lrss

ROWS, BLOCK = 10**9, 2 * 10**6


def response(x: Floats, block_id: tuple[int] = (0,)) -> Floats:
    return TRUTHS[3](x) + np.random.default_rng([1, *block_id]).normal(0, 0.1, len(x))


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main() -> None:
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "1GB"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        x = da.random.default_rng(0).random(ROWS, chunks=BLOCK)
        y = x.map_blocks(response, meta=np.empty(0))
        start = perf_counter()
        y.sum().compute()
        generated = perf_counter()
        model = lrss.SmoothingSpline(lrss.kernels.Polynomial(domain=(0, 1)), rank=200)
        lrss.dask.fit(model, x, y)
        fitted = perf_counter()
        worker = max(client.run(peak_megabytes).values())
    grid = np.linspace(0, 1, 10001)
    error = np.sqrt(np.mean((model(grid) - TRUTHS[3](grid)) ** 2))
    text = (
        f"{model.n_obs_:,} rows of Case 3 at rank 200 took {fitted - generated:.0f} s; generating "
        f"and summing them alone took {generated - start:.0f} s. The larger worker peaked at "
        f"{worker:.0f} MB and the client at {peak_megabytes():.0f} MB. The RMS error against the "
        f"truth was {error:.1e}. Measured on {machine()}."
    )
    publish("large-data.md", "billion", text)
    print(text)


if __name__ == "__main__":
    main()
