"""The estimator's arguments, checked against each other."""

from collections.abc import Hashable
from typing import Any, NamedTuple

from .._data.arrays import as_choice, as_positive, as_threads
from .families import as_family, family_for
from .families.base import Family
from .families.quantile import Quantile
from .families.serial import Serial
from .families.student import Student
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
    flat: bool  # curves hold their end values
    average_unseen: bool
    sampled: bool  # the weights are a sample's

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
        extrapolation: Any = "linear",
        unseen: Any = "raise",
        weighting: Any = None,
    ) -> "Settings":
        terms, family, noise = as_terms(terms), as_family(family), Noise.of(noise)
        if noise.stated and family != "gaussian":
            shown = f'"{family}"' if isinstance(family, str) else repr(family)
            raise ValueError(f'noise is for family="gaussian", and family is {shown}; drop one.')
        if scale is not None and noise.uneven:
            raise ValueError("scale contradicts uneven noise, whose size is estimated; drop one.")
        sampled = weighting is not None and bool(as_choice(weighting, "weighting", ("sampling",)))
        if sampled and (noise.stated or scale is not None or isinstance(family, Quantile)):
            other = "noise" if noise.stated else "a Quantile" if scale is None else "scale"
            raise ValueError(
                f'weighting="sampling" contradicts {other}, which takes the weights as precisions; '
                "drop one."
            )
        return cls(
            terms,
            family,
            noise,
            None if scale is None else as_positive(scale, "scale"),
            as_positive(tol, "tol"),
            as_choice(nan_policy, "nan_policy", ("raise", "omit")) == "omit",
            as_threads(n_threads),
            None if offset is None else _as_offset(offset),
            as_choice(extrapolation, "extrapolation", ("linear", "constant")) == "constant",
            as_choice(unseen, "unseen", ("raise", "average")) == "average",
            sampled,
        )

    def first_family(self) -> Family:
        return _family_with(self.noise, self.scale) or family_for(self.family, self.scale)

    def used_columns(self) -> set[Hashable] | None:
        """None if the terms are to be chosen."""
        if self.terms is None:
            return None
        of_noise = self.noise.uneven.terms or () if self.noise.uneven else ()
        return {self.offset}.union(*map(labels_of, self.terms + of_noise)) - {None}

    def arguments(self) -> dict[str, Any]:
        """Arguments that give these settings."""
        return {
            "terms": self.terms,
            "family": self.family,
            "noise": list(self.noise.stated.values()),
            "scale": self.scale,
            "tol": self.tol,
            "nan_policy": "omit" if self.omit else "raise",
            "n_threads": self.n_threads,
            "offset": self.offset,
            "extrapolation": "constant" if self.flat else "linear",
            "unseen": "average" if self.average_unseen else "raise",
            "weighting": "sampling" if self.sampled else None,
        }


def _family_with(noise: Noise, scale: float | None) -> Family | None:
    """None if the noise leaves the family as it is."""
    if noise.robust:
        return Student(scale, nu=noise.robust.nu or 4.0, estimates_nu=noise.robust.nu is None)
    if noise.ar1:
        rho = noise.ar1.rho
        return Serial(scale, rho=0.5 if rho is None else rho, estimates_rho=rho is None)
    return None


def _as_offset(value: Any) -> Hashable:
    try:
        return as_column_label(value, "offset")
    except ValueError:
        raise ValueError(
            f"offset is a {type(value).__name__}; give the label of a column of X here, or pass "
            "the values to fit as offset=."
        ) from None
