"""Correlated intercepts and slopes beside lme4's `lmer`.

    python bench/slopes.py        # times in 100 to 100,000 groups; it writes docs/groups.md
    python bench/slopes.py 100    # so many awkward designs; it only prints

Both are scored by lme4's own REML criterion, at the covariance that each has found. lrss has one
thread, and its time includes its first standard errors.
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from cases import best_times, machine, publish, show_time, table
from in_r import in_r

from lrss import GAM

ALLOWED = 0.01  # in -2 log REML


def panel(generator: np.random.Generator, groups: int, root: Any, origin: float = 0.0) -> Any:
    """Two to nine visits each. root[effect, any] is a square root of the effects' covariance."""
    ids = np.repeat(np.arange(groups), generator.integers(2, 10, groups))
    rows = pd.DataFrame({"id": ids, "t": generator.uniform(0, 5, len(ids))})
    rows["u"] = generator.normal(size=len(ids))
    effects = (generator.normal(size=(groups, root.shape[1])) @ root.T)[ids]
    columns = np.column_stack([np.ones(len(ids)), rows.t, rows.u])[:, : len(root)]
    y = rows.t + (effects * columns).sum(axis=1) + generator.normal(size=len(ids))
    return rows.assign(t=rows.t + origin, y=y)


def beside_lmer(rows: Any, formula: str, model: GAM) -> tuple[float, float]:
    """lmer's time, and by how much its criterion is lower than at this model's covariance."""
    found = model.table()
    sds, correlations = (found[x][~np.isnan(found[x])] for x in ("sd", "correlation"))
    matrix, upper = np.eye(len(sds)), np.triu_indices(len(sds), 1)
    matrix[upper] = matrix.T[upper] = correlations
    values, vectors = np.linalg.eigh(matrix)
    root = np.linalg.qr((sds[:, None] * vectors * np.sqrt(values.clip(0) / model.scale_)).T, "r")
    theta = ", ".join(map(str, root[np.triu_indices(len(sds))]))
    seconds, (excess,) = in_r(
        rows,
        f"suppressMessages(suppressWarnings(lmer({formula}, rows)))",
        f"lmer({formula}, rows, devFunOnly = TRUE)(c({theta})) - REMLcrit(model)",
        "invisible(lmer(Reaction ~ Days + (Days | Subject), sleepstudy))",  # to load its code
    )
    return seconds, excess


def times() -> None:
    formula, lines = "y ~ t + (t | id)", []
    for groups in 100, 1000, 10_000, 100_000:
        rows = panel(np.random.default_rng(groups), groups, np.array([[1, 0], [-0.2, 0.3]]))
        model = GAM(formula, n_threads=1)
        (ours,) = best_times(lambda: model.fit(rows).standard_error(rows[:100]))  # noqa: B023
        theirs, excess = beside_lmer(rows, formula, model)
        lines.append([f"{groups:,}", show_time(ours), show_time(theirs), f"{theirs / ours:.0f}x"])
        lines[-1].append(f"{excess:+.4f}")
    print(text := table(["Groups", "lrss", "lmer", "Faster by", "Criterion less lmer's"], lines))
    publish("groups.md", "slopes", f"{text}\n\nMeasured on {machine()}.")


def awkward(count: int) -> None:
    """Few groups, covariances that are singular or all but zero, and a t far from zero."""
    excess = []
    for k in range(count):
        generator = np.random.default_rng([1, k])
        size = generator.integers(2, 4)
        root = generator.normal(size=(size, generator.integers(1, size + 1)))
        root *= generator.choice([0, 0.05, 0.3, 1, 5], (size, 1))
        rows = panel(
            generator, generator.choice([8, 20, 100, 500]), root, generator.choice([0, 20])
        )
        formula = "y ~ t + (t | id)" if size == 2 else "y ~ t + u + (t + u | id)"
        excess.append(beside_lmer(rows, formula, GAM(formula).fit(rows))[1])
        if excess[-1] > ALLOWED:
            print(f"Design {k}, {formula}, {rows.id.nunique()} groups: higher by {excess[-1]:.3g}")
    within, lower = (sum(x <= bound for x in excess) for bound in (ALLOWED, -ALLOWED))
    print(f"Of {count}, {within} are within {ALLOWED} of lmer or lower, and {lower} lower by more.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    awkward(int(sys.argv[1])) if sys.argv[1:] else times()
