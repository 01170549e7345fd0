"""Generated designs of random intercepts and slopes: is lrss's REML criterion as low as lme4's?

python bench/variance_components.py 100 0    # so many designs, from this seed. It only prints.

Both are scored by lme4's own criterion, at the standard deviations that each has found.
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lrss import GAM

ALLOWED = 0.01  # in -2 log REML
SCRIPT = """
suppressMessages(library(lme4))
for (path in commandArgs(TRUE)) {
  rows <- read.csv(path); stated <- readLines(sub("csv$", "txt", path))
  control <- lmerControl(check.nobs.vs.nRE = "ignore")
  parts <- lFormula(as.formula(stated[1]), rows, control = control)
  criterion <- do.call(mkLmerDevfun, parts)
  ours <- setNames(as.numeric(strsplit(stated[3], " ")[[1]]), strsplit(stated[2], " ")[[1]])
  at_ours <- criterion(unname(ours[paste(names(parts$reTrms$cnms), parts$reTrms$cnms)
    |> sub(pattern = " ", replacement = ".")]))
  cat(at_ours - optimizeLmer(criterion)$fval, "\\n")
}
"""


def design(generator: np.random.Generator) -> tuple[Any, list[tuple[str, str]]]:
    """Pupils within schools, crossed with raters, in uneven numbers; and its (group, slope)s."""
    n = int(generator.choice([300, 1000, 4000]))

    def uneven(levels: int, count: int) -> Any:
        return generator.choice(levels, count, p=generator.dirichlet(np.full(levels, 1.5)))

    pupils = n // int(generator.choice([3, 5, 12]))
    rows = pd.DataFrame(
        {"pupil": uneven(pupils, n), "rater": uneven(generator.integers(5, 150), n)}
    )
    rows["school"] = uneven(max(pupils // generator.integers(4, 30), 4), pupils)[rows["pupil"]]
    rows["t"] = generator.normal(generator.choice([0, 0.5]), 1, n)
    effects = [(group, slope) for group in rows.columns[:3] for slope in ("(Intercept)", "t")]
    effects = [each for each in effects if generator.random() < 0.7] or effects[:1]
    rows["y"] = rows["t"] + generator.normal(size=n)
    for group, slope in effects:
        own = generator.normal(0, generator.choice([0, 0.05, 0.15, 0.5, 2]), rows[group].max() + 1)
        rows["y"] += own[rows[group]] * rows.get(slope, 1.0)
    return rows, effects


def main(count: int = 100, seed: int = 0) -> None:
    with tempfile.TemporaryDirectory() as folder:
        paths, formulas = [Path(folder, f"{k}.csv") for k in range(count)], []
        for k, path in enumerate(paths):
            rows, effects = design(np.random.default_rng([seed, k]))
            bars = [f"({'0 + t' if slope == 't' else 1} | {group})" for group, slope in effects]
            formulas.append(formula := " + ".join(["y ~ t", *bars]))
            model = GAM(formula).fit(rows)
            ratios = model.table()["sd"][1:] / model.scale_**0.5
            names = " ".join(map(".".join, effects))
            path.with_suffix(".txt").write_text(
                f"{formula}\n{names}\n{' '.join(map(str, ratios))}\n"
            )
            rows.to_csv(path, index=False)
        (script := Path(folder, "fit.R")).write_text(SCRIPT)
        said = subprocess.run(["Rscript", script, *paths], check=True, stdout=subprocess.PIPE)
    excess = np.array(said.stdout.split(), float)
    for k in np.flatnonzero(excess > ALLOWED):
        print(f"Design {k}, {formulas[k]}: higher by {excess[k]:.3g}")
    print(
        f"Of {count} designs, {np.sum(excess <= ALLOWED)} are within {ALLOWED} of lme4's criterion "
        f"or lower, and {np.sum(excess < -ALLOWED)} lower by more. The worst is {excess.max():.3g}."
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*map(int, sys.argv[1:]))
