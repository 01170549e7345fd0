"""`GAM.average`: how often its intervals hold, and its errors beside those from draws.

python bench/averages.py [seed]    # a few minutes; a seed also writes docs/accuracy.md
"""

import sys
import warnings
from multiprocessing import Pool
from typing import Any

import numpy as np
import pandas as pd
from cases import Floats, best_times, publish, table
from numpy.random import Generator
from scipy.special import expit

from lrss import GAM

FAMILIES = "gaussian", "binomial", "poisson", "negative_binomial", "gamma", "tweedie", "beta"
QUESTIONS: dict[str, dict[str, Any]] = {
    "Mean": {},
    "By group": {"by": "kind"},
    "Levels": {"contrast": "kind"},
    "Values": {"contrast": {"a": (0.2, 0.6)}},
    "Ratio": {"contrast": "kind", "ratio": True},
    "Slope": {"slope": "b"},
}
REPEATS, ROWS, STEP = 400, 800, 1e-3


def true_means(family: str, X: Any) -> Floats:
    eta = (np.sin(5 * X.a) + X.b**2 + 0.5 * (X.kind == "y") - 0.5).to_numpy()
    return (
        eta + 3
        if family == "gaussian"
        else expit(eta)
        if family in ("binomial", "beta")
        else np.exp(eta)
    )


def drawn(family: str, n: int, generator: Generator) -> tuple[Any, Floats]:
    X = pd.DataFrame(generator.random((n, 2)), columns=["a", "b"])
    X["kind"] = np.where(generator.random(n) < 0.2 + 0.5 * X.a, "y", "x")
    mean = true_means(family, X)
    draws = {
        "gaussian": lambda: generator.normal(mean),
        "binomial": lambda: generator.binomial(1, mean),
        "poisson": lambda: generator.poisson(mean),
        "negative_binomial": lambda: generator.poisson(generator.gamma(2, mean / 2)),
        "gamma": lambda: generator.gamma(3, mean / 3),
        "tweedie": lambda: generator.gamma(generator.poisson(2 * mean**0.5), mean**0.5 / 2),
        "beta": lambda: generator.beta(8 * mean, 8 * (1 - mean)),
    }
    return X, draws[family]()


def answers(X: Any, means_of: Any) -> Floats:
    """To each question, from a function that gives means [..., row] for a table."""
    changes = (
        {"kind": "x"},
        {"kind": "y"},
        {"a": 0.2},
        {"a": 0.6},
        {"b": X.b - STEP},
        {"b": X.b + STEP},
    )
    own, *each = np.split(means_of(pd.concat([X, *(X.assign(**c) for c in changes)])), 7, axis=-1)
    x, y, low, high, before, after = (one.mean(axis=-1) for one in each)
    of_group = own[..., (X.kind == "y").to_numpy()].mean(axis=-1)
    return np.array(
        [own.mean(axis=-1), of_group, y - x, high - low, y / x, (after - before) / (2 * STEP)]
    )


def one_fit(family: Any, seed: Any) -> Floats:
    """For each question: whether its interval holds; in a few fits, its error over the draws'."""
    X, y = drawn(family, ROWS, np.random.default_rng(seed))
    model = GAM(family=family, n_threads=1).fit(X, y)
    found = [model.average(X, **question) for question in QUESTIONS.values()]
    lower, upper, errors = (
        np.array([x[k][-1] for x in found]) for k in ("lower", "upper", "standard_error")
    )
    truth, ratios = answers(X, lambda rows: true_means(family, rows)), np.full(len(found), np.nan)
    if seed[1] < 3:
        ratios = errors / answers(X, lambda rows: model.sample(rows, 4000, random_state=0)).std(
            axis=1
        )
    return np.array([(lower <= truth) & (truth <= upper), ratios])


def main(seed: int) -> str:
    with Pool(2) as pool:
        found = np.array(
            [pool.starmap(one_fit, [(f, [seed, k]) for k in range(REPEATS)]) for f in FAMILIES]
        )
    rows = [
        [f, *(f"{x:.0%}" for x in own)]
        for f, own in zip(FAMILIES, found[:, :, 0].mean(axis=1), strict=True)
    ]
    X, y = drawn("poisson", 10**6, np.random.default_rng(seed))
    model = GAM(family="poisson").fit(X, y)
    predict, average = best_times(
        lambda: model.predict(X), lambda: model.average(X, contrast="kind")
    )
    return (
        f"{table(['Family', *QUESTIONS], rows)}\n\nThe errors were "
        f"{np.nanmin(found[:, :, 1]):.2f} to "
        f"{np.nanmax(found[:, :, 1]):.2f} of those from 4,000 draws. On a million rows, each of a "
        f"contrast's two scenarios took {average / predict / 2:.1f} times as long as `predict`."
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(text := main(int((sys.argv[1:] or [0])[0])))
    if sys.argv[1:]:
        publish("accuracy.md", "averages", text)
