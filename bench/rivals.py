"""Xu and Wang's truncation beside Wood's and Hastie's, at equal rank: writes docs/paper.md.

python bench/rivals.py    # needs R and mgcv; fails if our version of Wood's is not mgcv's
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from cases import TRUTHS, Floats, best_times, publish, show_time, simulate, table
from in_r import in_r
from scipy.linalg import eigh, null_space, solveh_banded
from scipy.optimize import minimize_scalar
from scipy.sparse import diags_array
from scipy.sparse.linalg import eigsh

from lrss import RankWarning, SmoothingSpline

N, REPLICATES = 2000, 5
PILOT_DF = 0.5  # of the rank: the smoother whose leading directions a pseudospline copies


def by_gml(columns: Floats, penalty: Floats, y: Floats) -> Floats:
    """The fitted values, for a penalty that leaves two directions free."""
    frame, triangle = np.linalg.qr(columns)
    sizes, turn = eigh(penalty, triangle.T @ triangle)
    frame, sizes = frame @ (triangle @ turn), np.append([0, 0], sizes[2:])
    scores = frame.T @ y

    def criterion(rho: float) -> float:
        lost = 1 / (1 + np.exp(-rho) / sizes[2:])
        squares = y @ y - scores @ scores + lost @ scores[2:] ** 2
        return float((len(y) - 2) * np.log(squares) - np.log(lost).sum())

    start = min(np.arange(-12, 5, 0.5) - np.log(sizes[2]) - 8, key=criterion)
    rho = minimize_scalar(criterion, bounds=(start - 0.5, start + 0.5), options={"xatol": 1e-7}).x
    return frame @ (scores / (1 + np.exp(rho) * sizes))


def wood(x: Floats, y: Floats, rank: int) -> Floats:
    """Thin plate regression splines: Lanczos on the kernel matrix at the data."""
    line = np.vander(x, 2)
    values, vectors = eigsh(abs(x[:, None] - x) ** 3 / 12, rank + 2, v0=np.cos(7 * x))
    allowed = null_space(line.T @ vectors)
    penalty = np.pad(allowed.T @ (values[:, None] * allowed), (2, 0))
    return by_gml(np.hstack([line, (vectors * values) @ allowed]), penalty, y)


def hastie(x: Floats, y: Floats, rank: int) -> Floats:
    """Pseudosplines: the exact smoother's eigensystem within polynomials, once iterated."""
    gaps, mu = np.diff(x), len(x) / (np.pi * PILOT_DF * rank) ** 4
    ends = 1 / gaps[:-1], -1 / gaps[:-1] - 1 / gaps[1:], 1 / gaps[1:]
    second = diags_array(ends, offsets=(0, 1, 2), shape=(len(x) - 2, len(x))).tocsr()
    gram = mu * (second @ second.T)
    bands = np.array([np.pad(gram.diagonal(k), (0, k)) for k in range(3)])
    bands[0] += (gaps[:-1] + gaps[1:]) / 3
    bands[1, :-1] += gaps[1:-1] / 6

    def smoothed(columns: Floats) -> Floats:
        """By Reinsch's algorithm."""
        return columns - mu * (second.T @ solveh_banded(bands, second @ columns, lower=True))

    frame = np.linalg.qr(smoothed(np.polynomial.legendre.legvander(2 * x - 1, rank + 1)))[0]
    shares, turn = np.linalg.eigh(frame.T @ smoothed(frame))
    return by_gml(frame @ turn, np.diag((1 / shares - 1).clip(0)), y)


def ours(x: Floats, y: Floats, rank: int) -> Floats:
    return SmoothingSpline(rank=rank, grid=100).fit(x, y)(x)


def distance_from_mgcv(x: Floats, y: Floats, rank: int) -> float:
    fit = f"gam(y ~ s(x, bs = 'tp', k = {rank + 2}), data = rows, method = 'REML')"
    fitted = in_r(pd.DataFrame({"x": x, "y": y}), fit, "fitted(model)")[1]
    return float(abs(wood(x, y, rank) - fitted).max() / y.std())


def main() -> None:
    warnings.simplefilter("ignore", RankWarning)
    x, rows, methods = np.linspace(0, 1, N), [], (ours, wood, hastie)
    noises = np.random.default_rng(0).normal(0, 0.1, (REPLICATES, N))
    for case, rank in [(1, 10), (1, 20), (1, 40), (2, 20), (3, 30), (3, 40), (3, 50)]:
        truth = TRUTHS[case](x)
        errors = [np.mean([(f(x, truth + e, rank) - truth) ** 2 for e in noises]) for f in methods]
        times = best_times(*(partial(f, x, truth + noises[0], rank) for f in methods))
        cells = [f"{1e4 * e:.2f} in {show_time(t)}" for e, t in zip(errors, times, strict=True)]
        rows.append([str(case), str(rank), *cells])
    distance = distance_from_mgcv(*simulate(1, 500), 20)
    text = table(["Case", "Rank", "Xu and Wang", "Wood", "Hastie"], rows)
    text += f"\n\nThis version of Wood's matches mgcv's `tp` basis to {distance:.0e} of y's spread."
    print(text)
    assert distance < 1e-4
    publish("paper.md", "rivals", text)


if __name__ == "__main__":
    main()
