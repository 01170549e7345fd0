"""Errors under sampling weights and clusters: null tests, null curves, and R's own errors.

    python bench/dependent.py [seed]    # a few minutes; a seed also writes docs/accuracy.md

No column has any effect. The comparison needs R, with the packages sandwich and survey.
"""

import io
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from multiprocessing import Pool
from typing import Any

import numpy as np
import pandas as pd
from cases import Floats, publish, table
from numpy.random import Generator

from lrss import GAM
from lrss.terms import Categorical, Linear, Smooth

Rows = tuple[Any, Floats, Any, dict[str, Any]]  # X, noise of unit variance, weights, arguments
REPEATS = 300


def sampled(kind: str, generator: Generator) -> Rows:
    """`between` marks the heavy rows, if there are any."""
    n = 3000
    X = pd.DataFrame({"within": generator.random(n), "between": generator.random(n)})
    X["group"] = X.between > 0.99 if kind == "on 1% of the rows" else generator.random(n) < 0.3
    weights = {
        "wide": generator.lognormal(0, 1, n),
        "follow a column": np.exp(3 * X.within),
        "on 1% of the rows": np.where(X.group, 30.0, 1.0),
    }[kind]
    X["between"] = generator.random(n)
    return X, generator.normal(size=n), weights, {"weighting": "sampling"}


def clustered(count: int, generator: Generator) -> Rows:
    """Sizes vary threefold about their median. Half of the noise is shared, and a column that
    varies within clusters also has a part that does not."""
    sizes = np.ceil(generator.lognormal(np.log(1500 / count + 2), 0.55, count)).astype(int)
    ids, shared = np.repeat(np.arange(count), sizes), generator.normal(size=(4, count))
    own = generator.normal(size=(2, len(ids)))
    X = pd.DataFrame({"within": own[0] + shared[0, ids], "between": shared[1, ids], "id": ids})
    X["group"] = (np.arange(count) % 5 < 2)[ids]
    noise = 0.6 * shared[2, ids] + 0.37 * shared[3, ids] * own[0] + 0.71 * own[1]
    return X, noise, None, {"cluster": "id"}


DESIGNS: dict[str, Callable[[Generator], Rows]] = {
    **{
        f"Weights: {x}": partial(sampled, x)
        for x in ("wide", "follow a column", "on 1% of the rows")
    },
    **{f"{count} clusters": partial(clustered, count) for count in (30, 100, 500)},
}


def response(family: str, noise: Floats) -> Floats:
    return noise if family == "gaussian" else 1.0 * (noise > 0.3)


def null_fit(design: str, family: Any, seed: Any) -> list[float]:
    """Whether each line, the factor and each curve is rejected; and the curves' df."""
    X, noise, w, arguments = DESIGNS[design](np.random.default_rng(seed))
    tables = [
        GAM([kind("within"), kind("between"), Categorical("group")], family=family, **arguments)
        .set_params(n_threads=1)
        .fit(X, response(family, noise), w)
        for kind in (Linear, Smooth)
    ]
    curves = [tables[1].effect(column) for column in ("within", "between")]
    chances = [*tables[0].table()["p_value"], *(curve.p_value_ for curve in curves)]
    return [*(np.array(chances) < 0.05), np.mean([curve.df_ for curve in curves])]


def null_rows(seed: int, repeats: int = REPEATS) -> Iterator[list[str]]:
    with Pool(2) as pool:
        for design in DESIGNS:
            jobs = [
                (design, f, [seed, k, ord(f[0])])
                for f in ("gaussian", "binomial")
                for k in range(repeats)
            ]
            found = np.array(pool.starmap(null_fit, jobs))
            shares = [f"{share:.1%}" for share in found[:, :-1].mean(axis=0)]
            yield [design, *shares, f"{found[:, -1].mean():.1f}"]


def by_r(frame: Any, family: str, is_clustered: bool) -> Floats:
    """sandwich's errors with Bell and McCaffrey's correction, or survey's."""
    formula = "y ~ within + between + group"
    errors = (
        f"diag(sandwich::vcovCL(glm({formula}, {family}, d), cluster = ~id, type = 'HC2'))"
        if is_clustered
        else f"diag(vcov(survey::svyglm({formula}, survey::svydesign(~1, weights = ~w, data = d),"
        f" family = {'quasi' * (family != 'gaussian')}{family})))"
    )
    code = f"d <- read.csv(file('stdin')); cat(sqrt({errors})[-1])"
    given = {"input": frame.to_csv(), "text": True, "capture_output": True, "check": True}
    return np.loadtxt(io.StringIO(subprocess.run(["Rscript", "-e", code], **given).stdout))


def beside_r(seed: int) -> Iterator[float]:
    """Our errors over R's."""
    terms = [Linear("within"), Linear("between"), Categorical("group")]
    for k, design in enumerate(DESIGNS.values()):
        X, noise, w, arguments = design(np.random.default_rng([seed, k]))
        for family in "gaussian", "binomial":
            y = response(family, noise)
            ours = GAM(terms, family=family, **arguments).fit(X, y, w).table("coefficients")  # type: ignore[arg-type]
            yield from ours["standard_error"][1:] / by_r(X.assign(y=y, w=w), family, w is None)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    seed = int(sys.argv[1]) if sys.argv[1:] else 0
    header = ["", "Line within", "Line between", "Factor", "Curve within", "Curve between", "df"]
    ratios = np.array(list(beside_r(seed)))
    text = (
        f"{table(header, list(null_rows(seed)))}\n\nWith no curves, {len(ratios)} errors were "
        f"{ratios.min():.3f} to {ratios.max():.3f} of those from R's `sandwich` and `survey`."
    )
    publish("accuracy.md", "dependent", text) if sys.argv[1:] else print(text)
