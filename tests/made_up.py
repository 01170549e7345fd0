"""The table on which generated formulas are compared with R. bench/generated_formulas.py asks R."""

import re
from functools import cache

import numpy as np
import pandas as pd

from lrss import GAM

ROWS, NEW = 500, 25  # that are fitted, and that follow them


@cache
def made_up():
    """The columns depend on each other, so that a wrong centre or contrast shows."""
    generator, n = np.random.default_rng(0), ROWS + NEW
    g, h = generator.choice(list("pqr"), n, p=[0.5, 0.3, 0.2]), generator.choice(list("uv"), n)
    a, b, z = generator.uniform(0, 1, (3, n))
    a, b = a ** np.where(g == "p", 0.7, 1.3), 0.8 * b + 0.2 * a
    columns = {name: 0.2 + 1.7 * x for name, x in zip("abz", (a, b, z), strict=True)}
    for x in columns.values():  # R has no trend past the data
        x[ROWS:] = x[ROWS:].clip(0.5, 1.6)
    levels = ["low", "mid", "top"]
    return pd.DataFrame(columns).assign(
        c=generator.normal(size=n),
        g=g,
        h=h,
        o=pd.Categorical(generator.choice(levels, n), levels, ordered=True),
        n=generator.integers(1, 4, n),
        month=generator.integers(1, 13, n),
        site=[f"s{k}" for k in generator.integers(12, size=n)],
    )


def response(formula):
    """Gentle effects of the columns that the formula names, for which mgcv's own k is enough."""
    table, generator = made_up()[:ROWS], np.random.default_rng(1)
    site = generator.normal(0, 0.3, (2, 12))[:, table["site"].str[1:].astype(int)]
    effects = {
        "a": np.sin(2 * table["a"]) * (1 + 0.3 * (table["g"] == "q") + 0.2 * table["b"]),
        "b": 0.5 * (table["b"] - 1) ** 2 + 0.2 * table["b"] * (table["h"] == "u"),
        "z": np.log(table["z"] + 0.5) * (1 + 0.3 * table["o"].cat.codes),
        "month": 0.5 * np.sin(2 * np.pi * table["month"] / 11),
        "site": site[0] + site[1] * table["c"] * (" c" in formula or "(c |" in formula),
    }
    named = set(re.findall(r"\w+", formula))
    mean = sum((x for name, x in effects.items() if name in named), np.zeros(ROWS))
    return np.asarray(mean + table["c"] * ("offset" in formula) + generator.normal(0.1, 0.5, ROWS))


def distances(case):
    """From R's fit, in its standard errors and in root mean square: at old rows and new."""
    table, count = made_up(), len(case["fit"])
    model = GAM(case["formula"]).fit(table[:ROWS].assign(y=response(case["formula"])))
    apart = (model.predict(table[-count:]) - case["fit"]) / np.maximum(case["se"], 1e-3)
    return [np.sqrt(np.mean(np.square(part))) for part in (apart[:-NEW], apart[-NEW:])]
