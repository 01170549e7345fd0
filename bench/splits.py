"""`GAM`'s loss over `bam`'s on three kinds of held-out rows: writes docs/performance.md.

python bench/splits.py                # about three minutes; less once bam's answers are cached
python bench/splits.py wages hotel    # only prints, for these tables

Random rows flatter a nugget on a column that all but names a group or a day, as the rows that are
held out have neighbours in the fit. New groups and a later period have none.
"""

import hashlib
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from against_bam import bam_call, bam_term, deviance
from cases import Floats, publish, table
from in_r import in_r
from named_tables import JOBS, load, whole

from lrss import GAM

CACHE = Path.home() / ".cache" / "lrss-bench"
HELD_OUT = 0.2
SPLITS = "Random rows", "New groups", "A later period"
# Every one of the named tables that has a time and a grouping, with those two columns.
TABLES = {
    "flights": ("day_of_year", "dest"),
    "late flights": ("day_of_year", "dest"),
    "births": ("year", "state"),
    "murders": ("year", "countyid"),
    "wages": ("year", "occ10"),
    "young women": ("year", "idcode"),
    "crashes": ("yearacc", "district"),
    "hotel": ("arrival_date_num", "agent"),
    "colleges": ("year", "unitid"),
}


def trained_on(name: str) -> list[Any]:
    """Marks the rows that are fitted, for each split. No time or group is on both sides."""
    time, group = (whole(name)[column] for column in TABLES[name])
    codes, labels = pd.factorize(group, sort=True, use_na_sentinel=False)
    places = np.random.default_rng(0).permutation(len(labels))
    return [
        np.random.default_rng(0).random(len(time)) < 1 - HELD_OUT,
        places[codes] >= HELD_OUT * len(labels),
        (time < time.quantile(1 - HELD_OUT, interpolation="lower")).to_numpy(),
    ]


def by_bam(x: Any, y: Floats, train: Any, family: str) -> Floats:
    """Its means for the other rows, which depend on nothing of lrss's and so are kept."""
    rows, *code = bam_call(x, y, train, family)
    key = hashlib.sha256(repr(code).encode() + pd.util.hash_pandas_object(rows).values.tobytes())
    path = CACHE / f"{key.hexdigest()}.npy"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        np.save(path, in_r(rows, *code)[1])
    return np.load(path)


def loss_ratio(name: str, train: Any) -> float:
    (x, y), family = load(name), JOBS[name].family
    # Neither program predicts for a new level of a fixed factor, so such rows are not scored.
    known = np.ones(len(y), bool)
    for k in x:
        if x[k].dtype.kind not in "if" and bam_term(k, x[k][train]) == k:
            known &= x[k].isin(x[k][train]).to_numpy()
    x, y, train = x[known], y[known], train[known]
    ours = GAM(family=family).fit(x[train], y[train]).predict(x[~train])
    theirs = by_bam(x, y, train, family)
    return deviance(family, y[~train], ours) / deviance(family, y[~train], theirs)


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore")
    found = {name: [loss_ratio(name, t) for t in trained_on(name)] for name in names or TABLES}
    rows = [
        [name, *(f"`{column}`" for column in TABLES[name][::-1]), *(f"{x:.3f}" for x in ratios)]
        for name, ratios in found.items()
    ]
    medians = np.median(list(found.values()), axis=0)
    rows.append(["**Median**", "", "", *(f"**{x:.3f}**" for x in medians)])
    print(text := table(["Table", "Group", "Time", *SPLITS], rows))
    if not names:
        publish("performance.md", "splits", text)


if __name__ == "__main__":
    main(sys.argv[1:])
