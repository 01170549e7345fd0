"""The estimator's arguments, checked against each other."""

from typing import Any, NamedTuple

from .._data.arrays import as_choice, as_positive, as_threads
from .families import FAMILIES
from .specs import AR1, StudentT, Term, Uneven, as_terms

_NOISE = {"uneven": Uneven, "robust": StudentT, "ar1": AR1}


class Settings(NamedTuple):
    terms: tuple[Term, ...] | None
    family: str
    uneven: Uneven | None
    student: StudentT | None
    ar1: AR1 | None
    scale: float | None
    tol: float
    omit: bool
    n_threads: int | None

    @classmethod
    def of(
        cls,
        terms: Any,
        family: Any,
        noise: Any,
        scale: Any,
        tol: Any,
        nan_policy: Any,
        n_threads: Any,
    ) -> "Settings":
        family, kinds = as_choice(family, "family", tuple(FAMILIES)), _noise(noise)
        if kinds and family != "gaussian":
            raise ValueError(f'noise is for family="gaussian", and family is "{family}"; drop one.')
        if StudentT in kinds and AR1 in kinds:
            raise ValueError("noise has both StudentT and AR1, which do not combine; drop one.")
        if scale is not None:
            scale = as_positive(scale, "scale")
            if Uneven in kinds:
                raise ValueError(
                    "scale contradicts uneven noise, whose size is estimated; drop one."
                )
        return cls(
            as_terms(terms),
            family,
            kinds.get(Uneven),
            kinds.get(StudentT),
            kinds.get(AR1),
            scale,
            as_positive(tol, "tol"),
            as_choice(nan_policy, "nan_policy", ("raise", "omit")) == "omit",
            as_threads(n_threads),
        )

    @property
    def noise(self) -> list[Any]:
        return [kind for kind in (self.uneven, self.student, self.ar1) if kind]

    def arguments(self) -> dict[str, Any]:
        """Arguments that give these settings."""
        return {
            "terms": self.terms,
            "family": self.family,
            "noise": self.noise,
            "scale": self.scale,
            "tol": self.tol,
            "nan_policy": "omit" if self.omit else "raise",
            "n_threads": self.n_threads,
        }


def _noise(noise: Any) -> dict[type, Any]:
    listed = [] if noise is None else list(noise) if isinstance(noise, list | tuple) else [noise]
    made = [
        item
        if isinstance(item, Uneven | StudentT | AR1)
        else _NOISE[as_choice(item, "noise", tuple(_NOISE))]()
        for item in listed
    ]
    kinds = {type(item): item for item in made}
    if len(kinds) < len(made):
        raise ValueError(f"noise is {noise!r}, which repeats a kind; give each at most once.")
    return kinds
