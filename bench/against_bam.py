"""The default `GAM` beside mgcv's `bam` on fourteen real tables: writes docs/performance.md.

python bench/against_bam.py                # about three minutes
python bench/against_bam.py wages films    # only prints, for these tables

`bam`'s fit forms the covariance, so lrss's time includes the first standard errors.
"""

import sys
import warnings
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from cases import Floats, machine, publish, show_time, table
from in_r import in_r
from named_tables import JOBS, load
from scipy.special import xlogy
from scipy.stats import gmean

from lrss import GAM

R_FAMILIES = {"gamma": "Gamma('log')", "negative_binomial": "nb()"}
LARGE_NUGGET = 100  # df


class Found(NamedTuple):
    rows: int
    seconds: float  # of the fit and the first standard errors
    summary: float  # seconds of the first summary after those
    nugget: float  # the df of the largest
    speed: float  # over bam's
    loss: float  # the held-out deviance, over bam's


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


def bam_call(
    x: Any, y: Floats, train: Any, family: str, more: str = ""
) -> tuple[Any, str, str, str]:
    """The arguments of `in_r` that fit the `train` rows, and predict the others."""
    formula = " + ".join(bam_term(k, x[k][train]) for k in x)
    return (
        x.assign(response=y, train=1 * train),
        f"bam(response ~ {formula}, {R_FAMILIES.get(family, family)}, train, discrete = TRUE, "
        f"drop.unused.levels = FALSE{more})",
        "predict(model, rows[rows$train == 0, ], type = 'response', discrete = FALSE)",
        "for (k in names(rows)) if (is.logical(rows[[k]])) rows[[k]] <- factor(rows[[k]])\n"
        "train <- rows[rows$train == 1, ]",
    )


def timed(model: GAM, x: Any, y: Floats) -> tuple[float, float]:
    """The shortest times of a fit with its first standard errors, and of the summary after it."""
    times, few = list[tuple[float, float]](), x[:100]
    while len(times) < 2 or np.sum(times) < 2:
        start = perf_counter()
        model.fit(x, y).standard_error(few)
        middle = perf_counter()
        model.summary()
        times.append((middle - start, perf_counter() - middle))
    return tuple(np.min(times, axis=0))


def largest_nugget(model: GAM) -> float:
    terms = model.table()
    parts = zip(terms["part"], terms["df"], strict=True)
    return max((df for part, df in parts if part == "nugget"), default=0.0)


def compare(name: str) -> Found:
    (x, y), family = load(name), JOBS[name].family
    train = np.random.default_rng(0).random(len(y)) < 0.8
    model = GAM(family=family)
    ours, summary = timed(model, x[train], y[train])
    theirs, predicted = in_r(*bam_call(x, y, train, family, ", nthreads = threads"))
    losses = [deviance(family, y[~train], mean) for mean in (model.predict(x[~train]), predicted)]
    nugget, ratios = largest_nugget(model), (theirs / ours, losses[0] / losses[1])
    return Found(int(train.sum()), ours, summary, nugget, *ratios)


def means(found: list[Found]) -> tuple[float, float]:
    """Of the speeds and of the losses."""
    return gmean([each.speed for each in found]), gmean([each.loss for each in found])


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore")
    found = {name: compare(name) for name in names or JOBS}
    rows = [
        [
            *(name, JOBS[name].family, f"{n:,}", f"{nugget:,.0f}" if nugget else ""),
            *(show_time(seconds), show_time(summary), f"{speed:.2f}", f"{loss:.3f}"),
        ]
        for name, (n, seconds, summary, nugget, speed, loss) in found.items()
    ]
    every = list(found.values())
    plain = [each for each in every if each.nugget < LARGE_NUGGET]
    for title, some in ("Geometric mean", every), (f"With no nugget of {LARGE_NUGGET} df", plain):
        if some:
            speed, loss = means(some)
            rows.append([f"**{title}**", *[""] * 5, f"**{speed:.2f}**", f"**{loss:.3f}**"])
    header = ["Table", "Family", "Rows", "Largest nugget's df", "Fit and errors", "First summary"]
    header += ["Speed over bam's", "Loss over bam's"]
    text = f"{table(header, rows)}\n\nMeasured on {machine()}."
    (speed, loss), speeds = means(every), [each.speed for each in every]
    headline = (
        f"On fourteen real tables, with standard errors included, `GAM` runs at {speed:.1f} times "
        f"the speed of mgcv's\n`bam` (a geometric mean; from {min(speeds):.2f} to "
        f"{max(speeds):.1f}), with {loss:.2f} times its loss on held-out rows."
    )
    print(text)
    if not names:
        publish("performance.md", "real tables", text)
        publish("../README.md", "real headline", headline)


if __name__ == "__main__":
    main(sys.argv[1:])
