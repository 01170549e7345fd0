"""Links, selection and counts in series, beside mgcv's `bam`. It only prints.

python bench/formulas.py               # about two minutes
python bench/formulas.py 1 selection   # the repeats, then any of: links, selection, series

`bam`'s fit forms the covariance, so lrss's time includes the first standard errors.
"""

import sys
from functools import partial
from subprocess import CalledProcessError

import numpy as np
import pandas as pd
from cases import Floats, best_times, machine, show_time, table
from in_r import in_r
from scipy.signal import lfilter

from lrss import GAM, noise

LINKS = {  # a family's own comes first
    "gaussian": ["identity", "log", "inverse", "sqrt"],
    "binomial": ["logit", "probit", "cloglog", "log", "identity"],
    "poisson": ["log", "identity", "sqrt", "inverse"],
    "gamma": ["log", "identity", "inverse", "sqrt"],
}
REAL, USELESS = 6, 14
DROPPED = 0.1  # df
SERIES_PER_REPEAT = 10


def formula(columns: list[str], options: str = "") -> str:
    return "y ~ " + " + ".join(f"s({name}{options})" for name in columns)


def fit(model: GAM, rows: pd.DataFrame) -> None:
    model.fit(rows).standard_error(rows[:100])


def bam(rows: pd.DataFrame, columns: list[str], options: str, k: int) -> tuple[float, Floats]:
    """Its time, and each smooth's df. A small fit first takes what R spends on loading."""
    terms = formula(columns, f", bs = 'cr', k = {k}")
    return in_r(
        rows,
        f"bam({terms}, data = rows, discrete = TRUE, {options})",
        "sapply(model$smooth, function(s) sum(model$edf[s$first.para:s$last.para]))",
        f"small <- bam(y ~ s({columns[0]}), data = rows[1:200, ], discrete = TRUE)",
    )


def links(repeats: int, n: int = 20_000) -> str:
    generator, lines = np.random.default_rng(0), []
    rows = pd.DataFrame(generator.random((n, 3)), columns=(columns := list("abc")))
    mean = 6 + 2 * np.sin(6 * rows["a"]) + 3 * rows["b"] ** 2 + np.cos(9 * rows["c"])
    responses = {
        "gaussian": np.abs(generator.normal(mean, 1)),
        "binomial": generator.binomial(1, mean / 16),
        "poisson": generator.poisson(mean),
        "gamma": generator.gamma(10, mean / 10),
    }
    for family, names in LINKS.items():
        rows["y"], speeds = responses[family], []
        for link, select in [*((name, False) for name in names), (names[0], True)]:
            model = GAM(formula(columns), family=family, link=link, select=select)
            (ours,) = best_times(partial(fit, model, rows), seconds=0.05 * repeats)
            options = f"family = {family.replace('gamma', 'Gamma')}(make.link('{link}'))"
            try:
                theirs = bam(rows, columns, f"{options}, select = {'FT'[select]}", 20)[0]
            except CalledProcessError:  # its steps can leave a bounded link's range
                theirs = np.nan
            speeds.append(theirs / ours)
            times = (
                show_time(ours),
                show_time(theirs) if theirs > 0 else "fails",
                f"{speeds[-1]:.1f}",
            )
            what = "select" if select else link
            lines.append([family, what, *times, f"{speeds[-1] / speeds[0]:.2f}"])
    return table(["Family", "Link", "lrss", "bam", "Speed-up", "Over the plain fit's"], lines)


def selection(repeats: int, n: int = 2000) -> str:
    columns, found = [f"x{k}" for k in range(REAL + USELESS)], []
    for seed in range(repeats):
        generator = np.random.default_rng(seed)
        rows = pd.DataFrame(x := generator.random((n, len(columns))), columns=columns)
        a, b, c, d, e, f = x.T[:REAL]
        truth = np.sin(6 * a) + 2 * b**2 + np.exp(-50 * (c - 0.4) ** 2) + 0.6 * d
        rows["y"] = generator.normal(truth + 0.4 * np.cos(12 * e) + 2 * (f - 0.5) ** 2)
        model = GAM(formula(columns), select=True)
        (seconds,) = best_times(partial(fit, model, rows), seconds=0)
        ours = seconds, np.array([model.effect(name).df_ for name in columns])
        found.append(
            [
                [time, *np.sum(df[REAL:, None] < [DROPPED, 0.5], 0), np.sum(df[:REAL] > 0.5)]
                for time, df in (ours, bam(rows, columns, "select = TRUE", 10))
            ]
        )
    means = np.mean(found, axis=0)
    lines = [
        [name, *(f"{count:.1f}" for count in counts), show_time(time), f"{means[1, 0] / time:.1f}"]
        for name, (time, *counts) in zip(["lrss", "bam"], means, strict=True)
    ]
    header = ["", f"Useless with df < {DROPPED}, of {USELESS}", "With df < 0.5"]
    return table([*header, f"Real kept, of {REAL}", "Time", "Speed-up"], lines)


def series(repeats: int, n: int = 1000) -> str:
    """The truth's df are those of a fit to independent noise of the same long-run variance."""
    t, lines, spread = np.arange(n), [], 0.3
    for family, level, rho in [
        ("poisson", 30, 0.7),
        ("poisson", 3, 0.7),
        ("poisson", 30, 0.9),
        ("negative_binomial", 30, 0.7),
    ]:
        truth, found = np.log(level) + 0.5 * np.sin(2 * np.pi * t / n), []
        long_run = np.sqrt(spread**2 * (1 + rho) / (1 - rho) + np.exp(-truth))
        for seed in range(SERIES_PER_REPEAT * repeats):
            generator = np.random.default_rng(seed)
            shocks = generator.normal(0, spread * np.sqrt(1 - rho**2), n + 100)
            latent = lfilter([1], [1, -rho], shocks)[100:] - spread**2 / 2
            y = generator.poisson(np.exp(truth + latent))
            rows = {"t": t, "z": generator.random(n), "y": y}
            model = GAM("y ~ s(t) + s(z)", family=family, noise=noise.AR1("t")).fit(rows)
            lower, upper = model.interval(rows, link=True, exclude=["z"])
            ideal = GAM("~ s(t)").fit(rows, generator.normal(truth, long_run))
            covered = np.mean((lower < truth) & (truth < upper))
            dfs = model.effect("t").df_, ideal.effect("t").df_
            found.append([*dfs, model.rho_, covered, model.effect("z").p_value_ < 0.05])
        means = np.mean(found, axis=0)
        figures = [f"{value:.2f}" for value in means[:3]] + [f"{value:.1%}" for value in means[3:]]
        lines.append([family, str(level), str(rho), *figures])
    header = ["Family", "Mean", "Latent rho", "Trend's df", "Truth's df", "Fitted rho"]
    return table([*header, "95% band covers", "Useless p < 0.05"], lines)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (links, selection, series)}
    print(machine())
    for name in sys.argv[2:] or parts:
        print(f"\n{parts[name](int(sys.argv[1]) if sys.argv[1:] else 4)}", flush=True)
