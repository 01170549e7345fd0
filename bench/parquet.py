"""Fits a Poisson model to 1e8 rows of Parquet, on two local Dask workers each limited to 1 GB."""

import tempfile
from pathlib import Path
from time import perf_counter

import dask.dataframe as dd
import numpy as np
import pandas as pd
from additive_cases import table
from billion import peak_megabytes
from cases import machine, publish
from distributed import Client, LocalCluster

import lrss

FILES, ROWS = 100, 10**6
COLUMNS = ["a", "b", "c", "d"]


def write(folder: str, index: int) -> None:
    x, y, _ = table("poisson", ROWS, index)
    frame = pd.DataFrame(x, columns=COLUMNS).assign(y=y).astype(np.float32)
    frame.to_parquet(Path(folder, f"{index}.parquet"), compression=None, use_dictionary=False)


def main() -> None:
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "1GB"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        client.gather(client.map(write, [folder] * FILES, range(FILES)))
        rows, start = dd.read_parquet(folder), perf_counter()
        model = lrss.dask.fit(lrss.GAM(family="poisson"), rows[COLUMNS], rows["y"])
        seconds, worker = perf_counter() - start, max(client.run(peak_megabytes).values())
    client_peak, (x, _, truth) = peak_megabytes(), table("poisson", ROWS, FILES)
    error = np.std(model.predict(x, link=True) - truth)
    text = (
        f"A Poisson model of four smooths was fitted to {model.n_obs_:,} rows of Parquet. "
        f"The larger worker peaked at {worker:.0f} MB and the client at {client_peak:.0f} MB. "
        f"The RMS error of the log mean was {error:.1e}. Measured on {machine()}."
    )
    print(f"{text} It took {seconds:.0f} s.")
    publish("large-data.md", "parquet", text)


if __name__ == "__main__":
    main()
