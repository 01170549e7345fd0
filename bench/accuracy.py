"""Coverage and the certificate's tightness on the paper's cases: writes docs/accuracy.md."""

import warnings

import numpy as np
from cases import TRUTHS, publish, simulate, table
from tqdm import tqdm

from lrss import RankWarning, SmoothingSpline, theory

REPLICATES = 500


def coverage() -> str:
    grid, rows = np.linspace(0, 1, 1000), []
    for case, n in tqdm([(case, n) for case in (1, 2, 3) for n in (500, 10000)], "coverage"):
        truth, hits = TRUTHS[case](grid), []
        for seed in range(REPLICATES):
            model = SmoothingSpline().fit(*simulate(case, n, seed))
            fresh = truth + np.random.default_rng([1, seed]).normal(0, 0.1, len(grid))
            inside = []
            for kind, target in (
                ("confidence", truth),
                ("prediction", fresh),
                ("simultaneous", truth),
            ):
                lower, upper = model.interval(grid, kind=kind)
                inside.append((lower <= target) & (target <= upper))
            hits.append([inside[0].mean(), inside[1].mean(), inside[2].all()])
        rows.append([str(case), f"{n:,}", *(f"{share:.1%}" for share in np.mean(hits, axis=0))])
    return table(["Case", "n", "Confidence", "Prediction", "Simultaneous"], rows)


def tightness() -> str:
    rows = []
    for case in (1, 2, 3):
        x, y = simulate(case, 2000)
        for rank in (20, 30, 50, 100, 200):
            model = SmoothingSpline(rank=rank).fit(x, y)
            exact = SmoothingSpline(method="exact", lam=model.lam_).fit(x, y)
            true, bound = np.sqrt(np.mean((model(x) - exact(x)) ** 2)), model.bounds(x, y)
            theorem = np.sqrt(theory.truncation_bounds(x, y, rank, lam=model.lam_).f)
            cells = [f"{model.df_:.0f}", f"{true:.1e}", f"{bound.rms / true:.1f}"]
            rows.append([str(case), str(rank), *cells, f"{bound.relative:.2f}", f"{theorem:.0e}"])
    header = ["Case", "Rank", "df", "True RMS distance", "`rms` over it", "`relative`", "Theorem 1"]
    return table(header, rows)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=RankWarning):
        sections = {"tightness": tightness()}
    for name, text in (sections | {"coverage": coverage()}).items():
        publish("accuracy.md", name, text)
        print(text, end="\n\n")
