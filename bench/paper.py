"""Xu and Wang's Tables 1 and 2 and timing figures, beside the paper's: writes docs/paper.md.

python bench/paper.py    # about two minutes; fails if an EIGEN row is off
"""

import json
import sys
import warnings
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
from cases import DOCS, TRUTHS, Floats, best_times, machine, publish, table
from matplotlib.figure import Figure
from tqdm import tqdm

from lrss import RankWarning, SmoothingSpline, kernels

REPLICATES, N = 100, 10000
SETTINGS = [(sigma, case) for sigma in (0.1, 0.2) for case in (1, 2, 3)]
RANKS = (50, 40, 30, 20, 10)
METHODS = {"ALL": {"method": "exact"}, "RSR": {"method": "rsr"}}
METHODS |= {f"E{rank}": {"rank": rank, "grid": 100} for rank in RANKS}
METHODS |= {f"N{rank}": {"method": "nystrom", "rank": rank} for rank in RANKS}
# For each method and setting: the published squared bias, variance and MSE (1e-4), and seconds.
PUBLISHED = json.loads(Path(__file__).with_name("published.json").read_text())


def simulate(n: int, sigma: float, case: int, seed: int) -> tuple[Floats, Floats]:
    x = np.linspace(0, 1, n)  # not the text's i / n: only this gives the published biases
    return x, TRUTHS[case](x) + np.random.default_rng([seed, case, round(10 * sigma)]).normal(
        0, sigma, n
    )


def fit(method: str, x: Floats, y: Floats, seed: int = 0) -> SmoothingSpline:
    kernel = kernels.Polynomial(domain=(0, 1))
    return SmoothingSpline(kernel, random_state=seed, **METHODS[method]).fit(x, y)


def replicate(method: str, sigma: float, case: int) -> Floats:
    """Squared bias, variance, MSE and its Monte Carlo error (all in 1e-4), and median seconds."""
    errors, times = [], []
    for seed in range(REPLICATES):
        x, y = simulate(N, sigma, case, seed)
        start = perf_counter()
        model = fit(method, x, y, seed)
        times.append(perf_counter() - start)
        errors.append(model(x) - TRUTHS[case](x))
    each, bias = np.mean(np.square(errors), axis=1), np.mean(np.mean(errors, axis=0) ** 2)
    found = [bias, each.mean() - bias, each.mean(), each.std(ddof=1) / np.sqrt(REPLICATES)]
    return np.array([*np.multiply(found, 1e4), np.median(times)])


def standardized(results: dict, method: str, setting: int) -> float:
    """Our MSE less the paper's, in Monte Carlo errors of such a difference."""
    _, _, mse, error, _ = results[method, setting]
    return (mse - PUBLISHED[method][setting][2]) / (np.sqrt(2) * error)


def table_1(results: dict) -> str:
    parts = []
    for setting, (sigma, case) in enumerate(SETTINGS):
        rows = []
        for method in METHODS:
            pairs = zip(results[method, setting][:3], PUBLISHED[method][setting][:3], strict=True)
            cells = [f"{ours:.3f} ({theirs:.3f})" for ours, theirs in pairs]
            rows.append([method, *cells, f"{standardized(results, method, setting):+.1f}"])
        header = ["Method", "Bias²", "Variance", "MSE", "z"]
        parts.append(f"### Case {case}, σ = {sigma}\n\n{table(header, rows)}")  # noqa: RUF001
    return "\n\n".join(parts)


def table_2(results: dict) -> str:
    header = ["Method", *(f"Case {case}, {sigma}" for sigma, case in SETTINGS)]
    rows = [
        [method]
        + [
            f"{1e3 * results[method, k][4]:.2f} ({1e3 * PUBLISHED[method][k][3]:,.0f})"
            for k in range(6)
        ]
        for method in METHODS
    ]
    return f"Measured on {machine()}.\n\n{table(header, rows)}"


def draw_times() -> None:
    small, large = [500, 1000, 2500, 5000, 10000], list(range(20000, 100001, 10000))
    plans = [
        ("Figure 1a", ["ALL", "RSR", "E30", "N30"], small),
        ("Figure 1b", ["RSR", "E30", "N30"], large),
        ("Figure 2", [f"E{rank}" for rank in RANKS], small + large),
    ]
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    for ax, (title, methods, sizes) in zip(figure.subplots(1, 3), plans, strict=True):
        calls = [partial(fit, m, *simulate(n, 0.1, 3, 0)) for m in methods for n in sizes]
        times = 1e3 * np.reshape(best_times(*calls, seconds=5), (len(methods), -1))
        ax.plot(sizes, times.T, "o-", markersize=3, label=methods)
        ax.set(title=title, xlabel="n", ylabel="milliseconds", ylim=0)
        ax.legend()
    figure.savefig(DOCS / "images" / "paper-times.png", dpi=90)


def main() -> None:
    warnings.simplefilter("ignore", RankWarning)  # the low ranks are meant to be too low
    runs = [(method, setting) for setting in range(len(SETTINGS)) for method in METHODS]
    results = {(m, k): replicate(m, *SETTINGS[k]) for m, k in tqdm(runs, "Tables 1 and 2")}
    draw_times()
    for name, text in (("table 1", table_1(results)), ("table 2", table_2(results))):
        publish("paper.md", name, text)
        print(text, end="\n\n")
    worst = max(abs(standardized(results, m, k)) for m, k in runs if m.startswith("E"))
    print(f"The EIGEN rows are within {worst:.1f} Monte Carlo errors of the paper's.")
    sys.exit(int(worst > 3))


if __name__ == "__main__":
    main()
