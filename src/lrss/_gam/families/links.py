"""The links between a mean and its linear predictor."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Link(NamedTuple):
    name: str
    of_mean: Callable[[Any], Any]
    mean: Callable[[Any], Any]
    slope: Callable[[Any], Any]  # of the mean, in eta
    highest: float = np.inf  # of the mean
    reach: float = np.inf  # in eta, over which a quadratic model of the loss says anything

    def limits(self, lower: Any, upper: Any) -> tuple[Any, Any]:
        """Of the mean, from those of eta."""
        return self.mean(lower), self.mean(upper)


def _same(values: Any) -> Any:
    return values


def _exp(eta: Any) -> Any:
    with np.errstate(over="ignore"):
        return np.exp(eta)


def _logit(mean: Any) -> Any:
    return np.log(mean) - np.log1p(-mean)


def _expit(eta: Any) -> Any:
    from scipy.special import expit

    return expit(eta)


def _expit_slope(eta: Any) -> Any:
    return _expit(eta) * _expit(-eta)


IDENTITY = Link("identity", _same, _same, np.ones_like)
LOG = Link("log", np.log, _exp, _exp, reach=4.0)
LOGIT = Link("logit", _logit, _expit, _expit_slope, 1.0, 4.0)
