"""Runs lrss or a peer in a process of its own, and reports time, peak memory and accuracy."""

import json
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from additive_cases import ADDITIVE, model_for, table
from cases import TRUTHS, Floats, simulate

# The cubic-spline peers, at a basis of size 52.
PEERS = ("smooth.spline", "bam", "gamrs", "mgcv-rust", "scatter-smooth")
_SCORED = 10000  # rows on which the MSE is taken


class Result(NamedTuple):
    seconds: float
    megabytes: float  # the rise in peak resident memory during the first fit; Linux only
    mse: float
    version: str


class Missing(Exception):
    """A peer is not installed, or failed."""


@cache
def measure(name: str, case: int | str, n: int, seed: int = 0) -> Result:
    if case in ADDITIVE:
        x, y, truth = table(str(case), n, seed)
    else:
        x, y = simulate(case, n, seed)
        truth = TRUTHS[case](x[:_SCORED])
    here = Path(__file__).resolve()
    in_python = name in _PYTHON
    if not in_python and not shutil.which("Rscript"):
        raise Missing("Rscript is not installed")
    with tempfile.TemporaryDirectory() as folder:
        np.column_stack([x, y]).T.tofile(Path(folder, "data"))
        program = [sys.executable, here] if in_python else ["Rscript", here.with_suffix(".R")]
        arguments = [*program, name, folder, str(n), str(_SCORED), str(case)]
        run = subprocess.run(arguments, capture_output=True, text=True, check=False)
        if run.returncode:
            raise Missing(" ".join(run.stderr.strip().splitlines()[-1:]))
        seconds, megabytes, release = json.loads(run.stdout.splitlines()[-1])
        fitted = np.fromfile(Path(folder, "fitted"))
    mse = float(np.mean((fitted - truth[:_SCORED]) ** 2))
    return Result(seconds, megabytes, mse, release)


def _lrss(kernel: str = "", **arguments: Any) -> Callable[..., Any]:
    def fit(lrss: Any, x: Floats, y: Floats) -> Any:
        space = getattr(lrss.kernels, kernel)() if kernel else "cubic"
        return lrss.SmoothingSpline(space, **arguments).fit(x, y)

    return fit


def _gam(module: Any, x: Floats, y: Floats) -> Any:
    """Default options: neither `discrete` nor fREML makes these two any faster."""
    model = module.Gam(k_default=52).fit(x[:, None], y)
    return lambda points: model.predict(points[:, None])


def _scatter_smooth(module: Any, x: Floats, y: Floats) -> Any:
    model = module.SplineSmoother(x, n_knots=50)
    model.solve_gcv(y)
    return model.predict


def _additive(lrss: Any, x: Floats, y: Floats, case: str) -> Any:
    model = model_for(lrss, case).fit(x, y)
    return lambda points: model.predict(points, link=True)


def _by_group(lrss: Any, x: Floats, y: Floats) -> Any:
    groups = np.arange(len(x)) // 100
    model = lrss.ByGroup(lrss.SmoothingSpline()).fit(x, y, groups)
    return lambda points: model.predict(points, groups[: len(points)])


def _additive_peer(module: Any, x: Floats, y: Floats, case: str) -> Any:
    return module.Gam(k_default=40).fit(x, y).predict


_PYTHON: dict[str, tuple[str, Callable[..., Any]]] = {
    "lrss, rank 20": ("lrss", _lrss(rank=20)),
    "lrss, rank 50": ("lrss", _lrss(rank=50, grid=100)),
    "lrss, default": ("lrss", _lrss()),
    "lrss, exact": ("lrss", _lrss(method="exact")),
    "lrss, thin plate": ("lrss", _lrss("ThinPlate", rank=100)),
    "lrss, sphere": ("lrss", _lrss("Spherical", rank=100)),
    "lrss, default thin plate": ("lrss", _lrss("ThinPlate")),
    "lrss, default sphere": ("lrss", _lrss("Spherical")),
    "lrss ByGroup": ("lrss", _by_group),
    "lrss GAM": ("lrss", _additive),
    "gamrs, k = 40": ("gamrs", _additive_peer),
    "mgcv-rust, k = 40": ("mgcv_rust", _additive_peer),
    "gamrs": ("gamrs", _gam),
    "mgcv-rust": ("mgcv_rust", _gam),
    "scatter-smooth": ("scatter_smooth", _scatter_smooth),
}


def _peak_rise(call: Callable[[], object]) -> float:
    """The rise in this process's peak resident memory, in MB, while the call runs."""
    status = Path("/proc/self/status")
    if not status.exists():
        call()
        return np.nan

    def peak() -> float:
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6

    Path("/proc/self/clear_refs").write_text("5")
    before = peak()
    call()
    return peak() - before


def _work(name: str, folder: str, n: str, scored: str, case: str) -> None:
    warnings.simplefilter("ignore")
    package, fit = _PYTHON[name]
    module = import_module(package)
    fit = partial(fit, case=case) if case in ADDITIVE else fit
    columns = np.fromfile(Path(folder, "data")).reshape(-1, int(n))
    x, y = columns[0] if len(columns) == 2 else columns[:-1].T.copy(), columns[-1]
    megabytes = _peak_rise(lambda: fit(module, x, y))
    times: list[float] = []
    while sum(times) < 2:
        start = perf_counter()
        predict = fit(module, x, y)
        times.append(perf_counter() - start)
    np.asarray(predict(x[: int(scored)]), np.float64).tofile(Path(folder, "fitted"))
    print(json.dumps([min(times), megabytes, version(package)]))


if __name__ == "__main__":
    _work(*sys.argv[1:])
