"""Data and small tools that the tests share."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import beta

from lrss import kernels

DATA = Path(__file__).parent / "data"
UNIT = kernels.Polynomial(domain=(0, 1))

any_rank = pytest.mark.filterwarnings("ignore::lrss.RankWarning")

CASES = {
    1: lambda x: 0.6 * beta.pdf(x, 30, 17) + 0.4 * beta.pdf(x, 3, 11),
    2: lambda x: (beta.pdf(x, 20, 5) + beta.pdf(x, 12, 12) + beta.pdf(x, 7, 30)) / 3,
    3: lambda x: np.sin(32 * np.pi * x) - 8 * (x - 0.5) ** 2,
}


class Brownian(kernels.Kernel):
    """A user's kernel. With the constant unpenalized, it gives the linear spline."""

    domain = (0, 1)

    def __call__(self, x, z):
        return np.minimum(x[:, None], z)


FAMILIES = {
    "linear": kernels.Polynomial(1, (0, 1)),
    "cubic": UNIT,
    "quintic": kernels.Polynomial(3, (0, 1)),
    "periodic": kernels.Periodic(1),
    "trigonometric": kernels.Trigonometric(1),
    "l-spline": kernels.LSpline([40, 2, 1], (0, 1)),
    "thin plate": kernels.ThinPlate(domain=((0, 0), (1, 1))),
    "sphere": kernels.Spherical(),
    "user": Brownian(),
}


def wave(x):
    return np.sin(2 * np.pi * x) + 0.5 * np.cos(6 * np.pi * x)


def sample(n, truth=wave, seed=0, sigma=0.1):
    """Unsorted x that includes 0 and 1."""
    generator = np.random.default_rng(seed)
    x = generator.permutation(np.concatenate([[0, 1], generator.random(n - 2)]))
    return x, truth(x) + generator.normal(0, sigma, n)


def sample_for(family, n, seed=0):
    """x, y and weights that suit one of FAMILIES."""
    generator = np.random.default_rng(seed)
    u, v = generator.random((2, n))
    x, truth = u, wave(u)
    if family == "thin plate":
        x, truth = np.column_stack([u, v]), np.sin(3 * u) * np.cos(2 * v)
    elif family == "sphere":
        x = np.column_stack([np.degrees(np.arcsin(2 * u - 1)), 360 * v])
        truth = u**2 + np.sqrt(u * (1 - u)) * np.cos(2 * np.pi * v)
    w = generator.uniform(0.5, 2, n)
    return x, truth + generator.normal(0, 0.1, n) / np.sqrt(w), w


def reference(name):
    content = json.loads((DATA / f"{name}.json").read_text())
    return {key: np.array(value) for key, value in content.items()}


def close(actual, wanted, tolerance):
    np.testing.assert_allclose(actual, wanted, rtol=0, atol=tolerance, equal_nan=False)


def rms(values, weights=None):
    return np.sqrt(np.average(np.square(values), weights=weights))


def distance(model, exact, x):
    """In RMS standard errors of the exact fit to unweighted rows."""
    return rms(model(x) - exact(x)) / (exact.sigma_ * np.sqrt(exact.df_ / exact.n_obs_))


def run_python(code, env=None):
    done = subprocess.run(
        [sys.executable, "-c", code], env=env, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
