"""The default `GAM` beside mgcv's `bam` on twelve real tables: writes docs/performance.md.

python bench/against_bam.py    # about three minutes
"""

import warnings
from functools import partial
from typing import Any

import numpy as np
from cases import Floats, best_times, machine, publish, show_time, table
from in_r import in_r
from named_tables import JOBS, load
from scipy.special import xlogy
from scipy.stats import gmean

from lrss import GAM

R_FAMILIES = {"gamma": "Gamma('log')", "negative_binomial": "nb()"}


def deviance(family: str, y: Floats, mean: Floats) -> float:
    """Counts are all scored by the Poisson's, which has no parameter to dispute."""
    if family == "gaussian":
        each = (y - mean) ** 2
    elif family == "gamma":
        each = y / mean - 1 - np.log(y / mean)
    elif family == "binomial":
        each = -np.log(np.where(y > 0, mean, 1 - mean))
    else:
        each = xlogy(y, y / mean) + mean - y
    return float(each.mean())


def bam_term(name: str, column: Any) -> str:
    """As `GAM` would choose."""
    count = column.nunique()
    if column.dtype.kind not in "if":
        return name if count <= 30 else f"s({name}, bs = 're')"
    return name if count <= 2 else f"s({name}, bs = 'cr', k = {min(count, 40)})"


def compare(name: str) -> tuple[int, float, float, float]:
    """Rows fitted, our time, bam's time, and our held-out deviance over bam's."""
    (x, y), family = load(name), JOBS[name].family
    train = np.random.default_rng(0).random(len(y)) < 0.8
    model, formula = GAM(family=family), " + ".join(bam_term(k, x[k][train]) for k in x)
    (ours,) = best_times(partial(model.fit, x[train], y[train]))
    theirs, means = in_r(
        x.assign(response=y, train=1 * train),
        f"bam(response ~ {formula}, {R_FAMILIES.get(family, family)}, train, discrete = TRUE, "
        "nthreads = threads, drop.unused.levels = FALSE)",
        "predict(model, rows[rows$train == 0, ], type = 'response', discrete = FALSE)",
        "for (k in names(rows)) if (is.logical(rows[[k]])) rows[[k]] <- factor(rows[[k]])\n"
        "train <- rows[rows$train == 1, ]",
    )
    losses = [deviance(family, y[~train], mean) for mean in (model.predict(x[~train]), means)]
    return int(train.sum()), ours, theirs, losses[0] / losses[1]


def main() -> None:
    warnings.simplefilter("ignore")
    found = {name: compare(name) for name in JOBS}
    rows = [
        [name, JOBS[name].family, f"{n:,}", show_time(ours), f"{theirs / ours:.2f}", f"{loss:.3f}"]
        for name, (n, ours, theirs, loss) in found.items()
    ]
    _, ours, theirs, losses = np.transpose(list(found.values()))
    rows.append(
        [
            "**Geometric mean**",
            "",
            "",
            "",
            f"**{gmean(theirs / ours):.2f}**",
            f"**{gmean(losses):.3f}**",
        ]
    )
    header = ["Table", "Family", "Rows", "lrss", "Speed over bam's", "Loss over bam's"]
    text = f"{table(header, rows)}\n\nMeasured on {machine()}."
    print(text)
    publish("performance.md", "real tables", text)
    speeds = theirs / ours
    headline = (
        f"On twelve real tables, `GAM` runs at {gmean(speeds):.1f} times the speed of mgcv's `bam` "
        f"(a geometric mean; from\n{speeds.min():.1f} to {speeds.max():.1f}), with "
        f"{gmean(losses):.2f} times its loss on held-out rows."
    )
    publish("../README.md", "real headline", headline)


if __name__ == "__main__":
    main()
