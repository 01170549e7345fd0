"""The kinds of noise, as the user states them. `lrss.noise` exports these."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._data.arrays import as_choice, as_positive, is_real
from .formula.text import Formula
from .stated import Stated, as_column_label
from .terms import as_terms
from .terms.base import Term


@dataclass(frozen=True, init=False, repr=False)
class Uneven(Stated):
    """Noise whose size changes from row to row: the log of sigma, or of another family's
    dispersion, is itself an additive model.

    Parameters
    ----------
    terms : list of lrss.terms, or str, optional
        Those of that model, or a formula such as "~ s(age) + sex". By default, a smooth curve in
        the ranks of each column of numbers in the model, and a random effect for each categorical
        one.

    Examples
    --------
    >>> from lrss import noise, terms
    >>> noise.Uneven([terms.Linear("size")])
    Uneven(terms=(Linear('size'),))
    """

    __module__ = "lrss.noise"
    terms: tuple[Term, ...] | str | None

    def __init__(self, terms: Iterable[Term] | str | None = None) -> None:
        self._store(terms=_as_noise_terms(terms, "Uneven's terms"))


@dataclass(frozen=True, init=False, repr=False)
class Skewed(Stated):
    """Noise from the sinh-arcsinh distribution, whose skewness and tails are additive models.

    Parameters
    ----------
    terms : list of lrss.terms, or str, optional
        Those of both, or a formula such as "~ s(age)". With "~ 1" the shape is the same in every
        row. By default as for `Uneven`, and each vanishes unless the data call for it.

    Examples
    --------
    >>> from lrss import noise
    >>> noise.Skewed("~ 1")
    Skewed(terms='~ 1')
    """

    __module__ = "lrss.noise"
    terms: tuple[Term, ...] | str | None

    def __init__(self, terms: Iterable[Term] | str | None = None) -> None:
        self._store(terms=_as_noise_terms(terms, "Skewed's terms"))


def _as_noise_terms(value: Any, name: str) -> tuple[Term, ...] | str | None:
    if not isinstance(value, str):
        return as_terms(value, name)
    if "~" not in value or Formula.of(value).response:
        raise ValueError(f'{name} are {value!r}; start the formula at a tilde, as in "~ s(age)".')
    return value


@dataclass(frozen=True, init=False, repr=False)
class StudentT(Stated):
    """Noise with heavy tails, so that outliers have little pull on the fit.

    Parameters
    ----------
    nu : float, optional
        The degrees of freedom, at least 1: the fewer, the heavier the tails. By default estimated.

    Examples
    --------
    >>> from lrss import noise
    >>> noise.StudentT(4)
    StudentT(nu=4.0)
    """

    __module__ = "lrss.noise"
    nu: float | None

    def __init__(self, nu: float | None = None) -> None:
        if nu is not None and as_positive(nu, "nu") < 1:
            raise ValueError(f"nu is {nu!r}, too heavy a tail to fit stably; use 1 or more.")
        self._store(nu=None if nu is None else float(nu))


@dataclass(frozen=True, init=False, repr=False)
class AR1(Stated):
    """Errors that correlate as rho^|t - t'| within a group. The rows may be in any order.

    Parameters
    ----------
    time : label or int, optional
        A column of numbers or dates, which may have gaps. By default the smoothed column if there
        is just one, and otherwise the order of the rows.
    group : label or int, optional
        A column of labels. Errors in different groups are independent.
    rho : float, optional
        The correlation over one median step of `time`, between -1 and 1. By default estimated.

    Examples
    --------
    >>> from lrss import noise
    >>> noise.AR1("day", group="station")
    AR1(time='day', group='station')
    """

    __module__ = "lrss.noise"
    time: Hashable
    group: Hashable
    rho: float | None

    def __init__(
        self, time: Hashable = None, group: Hashable = None, rho: float | None = None
    ) -> None:
        if rho is not None and not (is_real(rho) and -1 < rho < 1):
            raise ValueError(f"rho is {rho!r}; use a number between -1 and 1.")
        self._store(
            time=None if time is None else as_column_label(time, "time"),
            group=None if group is None else as_column_label(group, "group"),
            rho=None if rho is None else float(rho),
        )


KINDS = {"uneven": Uneven, "robust": StudentT, "ar1": AR1, "skewed": Skewed}


class Noise(NamedTuple):
    """What is stated of each kind, or None."""

    uneven: Uneven | None = None
    robust: StudentT | None = None
    ar1: AR1 | None = None
    skewed: Skewed | None = None
    even: bool = False  # its size is to stay the same, even if that bends a curve

    @classmethod
    def of(cls, noise: Any) -> "Noise":
        listed = [] if noise is None else noise if isinstance(noise, list | tuple) else [noise]
        found: dict[str, Any] = {}
        for item in listed:
            name = next((name for name, kind in KINDS.items() if isinstance(item, kind)), None)
            if name is None:
                name = as_choice(item, "noise", (*KINDS, "even"))
                item = name == "even" or KINDS[name]()
            if name in found:
                raise ValueError(
                    f"noise is {noise!r}, which repeats a kind; give each at most once."
                )
            found[name] = item
        if "robust" in found and "ar1" in found:
            raise ValueError("noise has both StudentT and AR1, which do not combine; drop one.")
        if "skewed" in found and ("robust" in found or "ar1" in found):
            raise ValueError('noise is skewed, which combines only with "uneven"; drop the other.')
        if "even" in found and "uneven" in found:
            raise ValueError("noise is both even and uneven; drop one.")
        return cls(**found)

    @property
    def terms(self) -> list[tuple[Term, ...] | str | None]:
        """Those that are stated for the size, and for the shape."""
        return [kind and kind.terms for kind in (self.uneven, self.skewed)]  # type: ignore[misc]

    @property
    def stated(self) -> dict[str, Any]:
        """The kinds that change the fit."""
        return {name: kind for name, kind in zip(KINDS, self, strict=False) if kind}
