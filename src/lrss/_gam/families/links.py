"""The links between a mean and its linear predictor."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np


class Link(NamedTuple):
    name: str
    code: int  # in `_core/links.pxd`
    of_mean: Callable[[Any], Any]
    mean: Callable[[Any], Any]
    slope: Callable[[Any], Any]  # of the mean, in eta
    reach: float = np.inf  # in eta, over which a quadratic model of the loss says anything
    ends: tuple[float, float] = -np.inf, np.inf  # of the eta whose means the family has

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.ends).any())

    def unit(self, eta: float) -> float:
        """A change in a typical eta that changes the curvature much. A power has y's units."""
        return 1.0 if self.reach < np.inf else abs(eta) or 1.0

    def limits(self, lower: Any, upper: Any) -> tuple[Any, Any]:
        """Of the mean, from those of eta."""
        ends = self.mean(lower), self.mean(upper)
        return ends[::-1] if self.name == "inverse" else ends

    def check(self, eta: Any) -> Any:
        """Refuses predictions that the family could not have."""
        if self.is_bounded and (outside := (eta < self.ends[0]) | (eta > self.ends[1])).any():
            raise ValueError(
                f'Under link="{self.name}" the mean leaves its range in {outside.sum():,} of X\'s '
                f"rows, first at position {outside.argmax()}. Stay within the fitted data, ask "
                "for link=True, or fit with the family's own link."
            )
        return eta


def _same(values: Any) -> Any:
    return values


def _exp(eta: Any) -> Any:
    with np.errstate(over="ignore"):
        return np.exp(eta)


def _logit(mean: Any) -> Any:
    return np.log(mean) - np.log1p(-mean)


def _special(name: str, values: Any) -> Any:
    from scipy import special

    return getattr(special, name)(values)


def _expit_slope(eta: Any) -> Any:
    return _special("expit", eta) * _special("expit", -eta)


def _normal_density(eta: Any) -> Any:
    return _exp(-eta * eta / 2) / np.sqrt(2 * np.pi)


def _cloglog(mean: Any) -> Any:
    return np.log(-np.log1p(-mean))


def _extreme(eta: Any) -> Any:
    return -np.expm1(-_exp(eta))


def _extreme_density(eta: Any) -> Any:
    return _exp(eta - _exp(eta))


def _power(factor: float, exponent: float, values: Any) -> Any:
    with np.errstate(divide="ignore", over="ignore"):
        return factor * np.power(values, exponent)


def _clipped(mean: Callable[[Any], Any], ends: tuple[float, float], eta: Any) -> Any:
    return mean(np.clip(eta, *ends))


_INVERTED, _POSITIVE = partial(_power, 1.0, -1.0), (0.0, np.inf)
IDENTITY = Link("identity", 1, _same, _same, np.ones_like)
LOG = Link("log", 2, np.log, _exp, _exp, 4.0)
LOGIT = Link("logit", 3, _logit, partial(_special, "expit"), _expit_slope, 4.0)
LINKS = {
    link.name: link
    for link in (
        IDENTITY,
        LOG,
        LOGIT,
        Link(
            "probit", 4, partial(_special, "ndtri"), partial(_special, "ndtr"), _normal_density, 2
        ),
        Link("cloglog", 5, _cloglog, _extreme, _extreme_density, 3.0),
        Link("inverse", 6, _INVERTED, _INVERTED, partial(_power, -1.0, -2.0), ends=_POSITIVE),
        Link("sqrt", 7, np.sqrt, np.square, partial(_power, 2.0, 1.0), ends=_POSITIVE),
    )
}
# By a family's own link, which shows the range of its mean.
SUITING = {
    "identity": ("identity", "log", "inverse", "sqrt"),
    "log": ("log", "identity", "inverse", "sqrt"),
    "logit": ("logit", "probit", "cloglog", "log", "identity"),
}


@cache
def link_for(name: str, own: str) -> Link:
    """Its means stop at the ends of the range that the family's own link has."""
    link = LINKS[name]
    ends = {("identity", "log"): _POSITIVE, ("identity", "logit"): (0.0, 1.0)}
    found = (ends | {("log", "logit"): (-np.inf, 0.0)}).get((name, own), link.ends)
    link = link._replace(ends=found)
    return link._replace(mean=partial(_clipped, link.mean, found)) if link.is_bounded else link
