"""The true functions and the simulated data that the benchmarks share."""

import platform
from collections.abc import Callable
from importlib.metadata import version
from math import gamma
from os import cpu_count
from pathlib import Path
from time import perf_counter

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

DOCS = Path(__file__).resolve().parents[1] / "docs"


def _beta(x: Floats, p: int, q: int) -> Floats:
    return gamma(p + q) / (gamma(p) * gamma(q)) * x ** (p - 1) * (1 - x) ** (q - 1)


def _surface(x: Floats) -> Floats:
    """Two bumps on the unit square."""
    u, v = x.T
    near = np.exp(-((u - 0.2) ** 2) / 0.09 - (v - 0.3) ** 2 / 0.16)
    return 1.2 * near + 0.8 * np.exp(-((u - 0.7) ** 2) / 0.09 - (v - 0.8) ** 2 / 0.16)


def _globe(x: Floats) -> Floats:
    latitude, longitude = np.radians(x).T
    east, north = np.cos(latitude) * np.cos(longitude), np.sin(latitude)
    return np.sin(3 * east) * np.cos(2 * north) + np.exp(np.cos(latitude) * np.sin(longitude)) / 2


TRUTHS: dict[int | str, Callable[[Floats], Floats]] = {
    1: lambda x: 0.6 * _beta(x, 30, 17) + 0.4 * _beta(x, 3, 11),
    2: lambda x: (_beta(x, 20, 5) + _beta(x, 12, 12) + _beta(x, 7, 30)) / 3,
    3: lambda x: np.sin(32 * np.pi * x) - 8 * (x - 0.5) ** 2,
    "plane": _surface,
    "waves": lambda x: np.sin(4 * x[:, 0]) * np.cos(3 * x[:, 1]),
    "sphere": _globe,
}


def simulate(case: int | str, n: int, seed: int = 0, sigma: float = 0.1) -> tuple[Floats, Floats]:
    """Unsorted, uniform x, and y with normal noise."""
    generator = np.random.default_rng(seed)
    x = generator.random(n if isinstance(case, int) else (n, 2))
    sigma *= 2 if case == "waves" else 1
    if case == "sphere":
        x = np.column_stack([np.degrees(np.arcsin(2 * x[:, 0] - 1)), 360 * x[:, 1] - 180])
    return x, TRUTHS[case](x) + generator.normal(0, sigma, n)


def best_times(*calls: Callable[[], object], seconds: float = 1.0) -> list[float]:
    """Each call's shortest time, taken in turns so that they see the same machine."""
    best, rounds, start = [np.inf] * len(calls), 0, perf_counter()
    while rounds < 3 or perf_counter() - start < seconds:
        rounds += 1
        for index, call in enumerate(calls):
            for _ in range(2):  # the first refills the caches that the other calls emptied
                before = perf_counter()
                call()
                best[index] = min(best[index], perf_counter() - before)
    return best


def show_time(seconds: float) -> str:
    scale, unit = (1e6, "µs") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return f"{float(f'{seconds * scale:.3g}'):g} {unit}"


def machine() -> str:
    processor = platform.processor() or platform.machine()
    if Path("/proc/cpuinfo").exists():
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        facts = dict(map(str.strip, line.split(":", 1)) for line in lines if ":" in line)
        processor = f"{facts.get('model name', processor)} (family {facts.get('cpu family')})"
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy"))
    python = platform.python_version()
    return f"{cpu_count()} cores of {processor}, {platform.system()}, Python {python}, {libraries}"


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(
        "| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows]
    )


def publish(page: str, name: str, text: str) -> None:
    """Replace the named, generated section of a page in docs/."""
    path = DOCS / page
    before, rest = path.read_text(encoding="utf-8").split(f"<!-- {name} -->\n")
    after = rest.split(f"<!-- /{name} -->\n")[1]
    path.write_text(f"{before}<!-- {name} -->\n{text}\n<!-- /{name} -->\n{after}", encoding="utf-8")
