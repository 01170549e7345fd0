"""The estimator's arguments, checked against each other."""

from typing import Any, NamedTuple

import numpy as np

from .._bases import sampling
from .._bases.basis import HIGHEST_RANK, LARGEST_GRID
from .._bases.system import GridSystem, as_grid, system_of
from .._data.arrays import as_choice, as_count, as_positive, as_threads, as_tol
from ..kernels import Kernel
from ..kernels import _contract as contract
from ..kernels._polynomial import as_kernel
from .solve.smoothing import Rule, Smoothing

METHODS = ("auto", "eigen", "analytic", "exact", *sampling.METHODS)
_CRITERIA = {"gml": Smoothing(Rule.GML), "reml": Smoothing(Rule.GML), "gcv": Smoothing(Rule.GCV)}


class Settings(NamedTuple):
    kernel: Kernel
    method: str  # "auto" only if neither a rank nor a grid is given
    rank: int | None
    grid: Any  # None, a count, an array of points as given, or a GridSystem
    smoothing: Smoothing
    tol: float
    omit: bool
    n_threads: int | None
    random_state: Any

    @classmethod
    def of(
        cls,
        kernel: Any,
        method: Any,
        rank: Any,
        grid: Any,
        lam: Any,
        df: Any,
        tol: Any,
        nan_policy: Any,
        n_threads: Any,
        random_state: Any,
    ) -> "Settings":
        method = as_choice(method, "method", METHODS)
        omit = as_choice(nan_policy, "nan_policy", ("raise", "omit")) == "omit"
        if rank is not None:
            rank = as_count(rank, "rank", 1, HIGHEST_RANK)
            if method == "exact":
                raise ValueError('rank contradicts method="exact", which has none; drop one.')
        if grid is not None:
            if method not in ("auto", "eigen"):
                raise ValueError(f'grid contradicts method="{method}"; drop it, or use "eigen".')
            grid = system_of(grid) or as_grid(grid)
            size = len(points) if np.ndim(points := _plain(grid)) else points
            if rank is not None and rank > size:
                raise ValueError(
                    f"rank is {rank}, but grid has only {size} points; lower rank, or use a "
                    f"finer grid (at most {LARGEST_GRID} points)."
                )
        if method == "auto" and (rank is not None or grid is not None):
            method = "eigen"
        n_threads = as_threads(n_threads)
        if random_state is not None and not isinstance(random_state, _GENERATORS):
            random_state = as_count(random_state, "random_state", 0)
        smoothing, tol = _smoothing(lam, df), as_tol(tol)
        return cls(
            as_kernel(kernel), method, rank, grid, smoothing, tol, omit, n_threads, random_state
        )

    def arguments(self) -> dict[str, Any]:
        """Arguments that give these settings."""
        rule, value = self.smoothing
        return {
            "kernel": self.kernel,
            "method": self.method,
            "rank": self.rank,
            "grid": self.grid,
            "lam": {Rule.LAM: value, Rule.GCV: "gcv"}.get(rule, "gml"),
            "df": value if rule == Rule.DF else None,
            "tol": self.tol,
            "nan_policy": "omit" if self.omit else "raise",
            "n_threads": self.n_threads,
            "random_state": self.random_state,
        }

    def generator(self) -> np.random.Generator:
        if isinstance(self.random_state, np.random.RandomState):
            return np.random.default_rng(self.random_state.randint(2**31))
        return np.random.default_rng(self.random_state)

    def difference(self, other: "Settings") -> str | None:
        """The first argument in which two models differ so that their summaries cannot merge."""
        checks = {
            "kernel or domain": contract.same(self.kernel, other.kernel),
            "method": self.method == other.method,
            "rank": self.rank == other.rank,
            "grid": _same_grid(self, other),
            "lam or df": self.smoothing == other.smoothing,
        }
        return next((name for name, same in checks.items() if not same), None)


_GENERATORS = (np.random.Generator, np.random.RandomState)


def _plain(grid: Any) -> Any:
    """A count or points."""
    return grid.grid if isinstance(grid, GridSystem) else grid


def _same_grid(a: Settings, b: Settings) -> bool:
    ours, theirs = (default_grid(a.rank or 0) if s.grid is None else _plain(s.grid) for s in (a, b))
    return np.array_equal(ours, theirs)


def default_grid(rank: int) -> int:
    return max(100, 2 * rank)


def _smoothing(lam: Any, df: Any) -> Smoothing:
    if df is not None:
        if not isinstance(lam, str) or _CRITERIA.get(lam.lower()) != Smoothing():
            raise ValueError("lam and df contradict: each sets the smoothing. Give only one.")
        return Smoothing(Rule.DF, as_positive(df, "df"))
    if not isinstance(lam, str):
        return Smoothing(Rule.LAM, as_positive(lam, "lam"))
    if lam.lower() not in _CRITERIA:
        raise ValueError(f'lam is {lam!r}; use "gml", "gcv" or a positive number.')
    return _CRITERIA[lam.lower()]
