"""The estimator's arguments, checked against each other."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._data.arrays import as_array, as_choice, as_positive, as_threads
from .families import as_family, family_for
from .families.base import Family
from .families.quantile import Quantile
from .families.serial import Serial
from .families.skewed import SkewedFamily
from .families.student import Student
from .formula.text import Formula
from .noise_kinds import Noise
from .stated import as_column_label
from .terms import as_terms, labels_of
from .terms.base import Term


class Settings(NamedTuple):
    terms: tuple[Term, ...] | None
    family: Any  # a name, or an object from lrss.families
    noise: Noise
    scale: float | None
    tol: float
    omit: bool
    n_threads: int | None
    offset: Hashable  # a column's label, or None
    extrapolation: str
    average_unseen: bool
    sampled: bool  # the weights are a sample's
    formula: Formula | None  # in the place of the terms
    link: str | None
    select: bool
    interactions: int | str  # the most pairs to find, or "auto"
    keep: bool  # rows with gaps in X; `omit` is then true too, for y
    knots: dict[str, Any] | None  # the ends of a formula's cycles
    cluster: Hashable  # a column's label, or None

    @classmethod
    def of(
        cls,
        terms: Any = None,
        family: Any = "gaussian",
        noise: Any = None,
        scale: Any = None,
        tol: Any = 0.1,
        nan_policy: Any = "raise",
        n_threads: Any = None,
        offset: Any = None,
        extrapolation: Any = "trend",
        unseen: Any = "raise",
        weighting: Any = None,
        link: Any = None,
        select: Any = False,
        interactions: Any = 0,
        knots: Any = None,
        cluster: Any = None,
    ) -> "Settings":
        formula = Formula.of(terms) if isinstance(terms, str) else None
        terms, family, noise = (
            None if formula else as_terms(terms),
            as_family(family),
            Noise.of(noise),
        )
        link = family_for(family, None).checked_link(link)
        if formula and formula.has_trials and family not in ("binomial", "quasibinomial"):
            raise ValueError('cbind() gives successes and failures; use family="binomial".')
        if knots is not None and not formula:
            raise ValueError(
                "knots gives the ends of a formula's cycles, and terms is no formula; drop it, and "
                "give a Smooth the kernel lrss.kernels.Periodic(period)."
            )
        if not isinstance(select, bool | np.bool_):
            raise ValueError(f"select is {select!r}; use True or False.")
        _check_noise(noise, family, link, scale)
        _check_classes(family_for(family, None), noise, scale, offset, interactions)
        sampled = weighting is not None and bool(as_choice(weighting, "weighting", ("sampling",)))
        if sampled and (noise.stated or scale is not None or isinstance(family, Quantile)):
            other = "noise" if noise.stated else "a Quantile" if scale is None else "scale"
            raise ValueError(
                f'weighting="sampling" contradicts {other}, which takes the weights as precisions; '
                "drop one."
            )
        policy = as_choice(nan_policy, "nan_policy", ("raise", "omit", "keep"))
        return cls(
            terms,
            family,
            noise,
            None if scale is None else as_positive(scale, "scale"),
            as_positive(tol, "tol"),
            policy != "raise",
            as_threads(n_threads),
            None if offset is None else _as_offset(offset),
            as_choice(extrapolation, "extrapolation", ("trend", "linear", "constant")),
            as_choice(unseen, "unseen", ("raise", "average")) == "average",
            sampled,
            formula,
            link,
            bool(select),
            _as_interactions(interactions),
            policy == "keep",
            as_knots(knots),
            None if cluster is None else _as_cluster(cluster, noise),
        )

    def first_family(self) -> Family:
        own = family_for(self.family, self.scale).with_link(self.link)
        if self.noise.skewed:
            return SkewedFamily()
        return own if own.reweighted else _family_with(self.noise, self.scale) or own

    def first_series(self) -> Serial:
        """The working residuals' noise, under AR1 and another family."""
        series = _family_with(self.noise, self.scale)
        assert isinstance(series, Serial)
        return series

    @property
    def chooses_terms(self) -> bool:
        return self.terms is None and self.formula is None

    def used_columns(self) -> set[Hashable] | None:
        """None if the terms are to be chosen."""
        if self.formula and not self.noise.stated:
            names = {
                *self.formula.names(self.formula.right),
                *self.formula.names(self.formula.response),
            }
            return None if "." in names else (names | {self.offset, self.cluster}) - {None}
        if self.terms is None or any(isinstance(each, str) for each in self.noise.terms):
            return None
        of_noise: Any = tuple(term for each in self.noise.terms for term in each or ())
        return {self.offset, self.cluster}.union(*map(labels_of, self.terms + of_noise)) - {None}

    def arguments(self) -> dict[str, Any]:
        """Arguments that give these settings."""
        return {
            "terms": self.formula.text if self.formula else self.terms,
            "family": self.family,
            "noise": [*self.noise.stated.values(), *["even"] * self.noise.even],
            "scale": self.scale,
            "tol": self.tol,
            "nan_policy": "keep" if self.keep else "omit" if self.omit else "raise",
            "n_threads": self.n_threads,
            "offset": self.offset,
            "extrapolation": self.extrapolation,
            "unseen": "average" if self.average_unseen else "raise",
            "weighting": "sampling" if self.sampled else None,
            "link": self.link,
            "select": self.select,
            "interactions": self.interactions,
            "knots": self.knots,
            "cluster": self.cluster,
        }


def _check_noise(noise: Noise, family: Any, link: str | None, scale: Any) -> None:
    shown = f'"{family}"' if isinstance(family, str) else repr(family)
    if family == "gaussian":
        if link and (noise.uneven or noise.robust or noise.skewed):
            raise ValueError(
                "link contradicts uneven, skewed and robust noise; drop one, or transform y."
            )
    elif noise.ar1 and noise.uneven:
        raise ValueError(
            f'This noise is for family="gaussian", and family is {shown}; use uneven noise or '
            "AR(1), and not both."
        )
    elif noise.robust or noise.skewed or (noise.ar1 and isinstance(family, Quantile)):
        raise ValueError(f'This noise is for family="gaussian", and family is {shown}; drop one.')
    elif noise.uneven and not family_for(family, None).has_dispersion:
        others = {"poisson": '"negative_binomial" or "quasipoisson"', "binomial": '"quasibinomial"'}
        raise ValueError(
            f"Uneven noise is for a family with a dispersion, and family is {shown}; "
            + (f"use {others[family]}." if family in others else "drop one.")
        )
    if scale is not None and (noise.uneven or noise.skewed):
        raise ValueError(
            "scale contradicts uneven and skewed noise, whose size is estimated; drop one."
        )


def _check_classes(family: Family, noise: Noise, scale: Any, offset: Any, pairs: Any) -> None:
    given = {
        "noise": noise.stated,
        "scale": scale not in (None, 1),
        "interactions": _as_interactions(pairs),
        "offset": offset is not None and family.copies_terms,
    }
    for name in (name for name, is_given in given.items() if is_given and family.takes_classes):
        remedies = {"interactions": "state the pairs as terms", "scale": "drop it, or state 1"}
        remedy = remedies.get(name, "drop it")
        raise ValueError(f'{name} does not combine with family="{family.name}"; {remedy}.')


def _family_with(noise: Noise, scale: float | None) -> Family | None:
    """None if the noise leaves the family as it is."""
    if noise.robust:
        return Student(scale, nu=noise.robust.nu or 4.0, estimates_nu=noise.robust.nu is None)
    if noise.ar1:
        rho = noise.ar1.rho
        return Serial(scale, rho=0.5 if rho is None else rho, estimates_rho=rho is None)
    return None


def as_knots(value: Any) -> dict[str, Any] | None:
    if value is None:
        return None
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise ValueError(
            f'knots is {value!r}; give each cycle by its column, as {{"month": (0.5, 12.5)}}.'
        )
    found = {name: as_array(ends, f"knots[{name!r}]", dates=True) for name, ends in value.items()}
    for name, ends in found.items():
        if (
            ends.ndim != 1
            or len(ends) < 2
            or not np.isfinite(ends).all()
            or (ends == ends[0]).all()
        ):
            raise ValueError(f"knots[{name!r}] is {value[name]!r}; give the two ends of the cycle.")
    return found


def _as_interactions(value: Any) -> int | str:
    if isinstance(value, str) and value == "auto":
        return value
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 0:
        raise ValueError(f'interactions is {value!r}; use the most pairs to add, or "auto".')
    return int(value)


def _as_cluster(value: Any, noise: Noise) -> Hashable:
    if noise.ar1:
        raise ValueError(
            "cluster contradicts AR1, as it lets a cluster's rows depend on each other in any way; "
            "drop one."
        )
    try:
        return as_column_label(value, "cluster")
    except ValueError:
        raise ValueError(
            f"cluster is a {type(value).__name__}; give the label of one column of X. For nested "
            "groups that is the outermost."
        ) from None


def _as_offset(value: Any) -> Hashable:
    try:
        return as_column_label(value, "offset")
    except ValueError:
        raise ValueError(
            f"offset is a {type(value).__name__}; give the label of a column of X here, or pass "
            "the values to fit as offset=."
        ) from None
