"""The simulated tables on which additive models are measured."""

from typing import Any

import numpy as np
from cases import Floats

SIGMA = 2.0
ADDITIVE = ("four", "interaction", "random", "twenty", "binomial", "poisson", "ar1")


def gu_wahba(x: Floats) -> Floats:
    """Their four-column test function. The last column has no effect."""
    a, b, c = x.T[:3]
    return (
        2 * np.sin(np.pi * a)
        + np.exp(2 * b)
        + 0.2 * c**11 * (10 * (1 - c)) ** 6
        + 10 * (10 * c) ** 3 * (1 - c) ** 10
    )


def table(model: str, n: int, seed: int = 0) -> tuple[Floats, Floats, Floats]:
    """(X, y, the true linear predictor)"""
    generator = np.random.default_rng(seed)
    x = generator.random((n, {"interaction": 2, "random": 2, "twenty": 20}.get(model, 4)))
    if model == "interaction":
        eta = (
            2 * np.sin(np.pi * x[:, 0])
            + np.exp(2 * x[:, 1])
            + 2 * np.sin(4 * x[:, 0]) * np.cos(3 * x[:, 1])
        )
    elif model == "random":
        x[:, 1] = generator.integers(0, 2000, n)
        eta = 2 * np.sin(2 * np.pi * x[:, 0]) + generator.normal(size=2000)[x[:, 1].astype(int)]
    elif model == "twenty":
        eta = sum(gu_wahba(x[:, k : k + 4]) for k in range(0, 20, 4))
    else:
        eta = gu_wahba(x)
    if model in ("binomial", "poisson"):
        eta = (eta - eta.mean()) / 3
        y = (
            generator.poisson(np.exp(eta))
            if model == "poisson"
            else generator.random(n) < 1 / (1 + np.exp(-eta))
        )
        return x, y.astype(float), eta
    noise = generator.normal(0, SIGMA, n)
    if model == "ar1":
        from scipy.signal import lfilter

        noise = lfilter([0.6], [1, -0.8], noise)
    return x, eta + noise, eta


def model_for(lrss: Any, case: str) -> Any:
    """With every default that the case allows."""
    terms = {
        "interaction": [lrss.terms.Interaction(0, 1)],
        "random": [lrss.terms.Smooth(0), lrss.terms.Random(1)],
    }
    family = case if case in ("binomial", "poisson") else "gaussian"
    return lrss.GAM(terms.get(case), family=family, noise="ar1" if case == "ar1" else None)
