"""The terms and the noise, as the user states them. `lrss.terms` and `lrss.noise` export these."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, fields
from typing import Any, Literal

import numpy as np

from .._data.arrays import as_choice, as_count, as_positive, is_real
from .._data.frames import as_label
from ..kernels import Kernel
from ..kernels._polynomial import as_kernel

HIGHEST_RANK = 1024
SHAPES = ("increasing", "decreasing", "convex", "concave")


class _Stated:
    """An immutable value that prints as the call that makes it."""

    def _store(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        shown: list[str] = []
        for field in fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if field.name == "columns":
                shown += map(repr, value)
            elif value is not None:
                shown.append(f"{field.name}={value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"


def _column(value: Any, name: str = "column") -> Hashable:
    if (
        value is None
        or isinstance(value, Kernel | Term | list | dict | set)
        or np.ndim(value) > isinstance(value, tuple)
    ):
        raise ValueError(
            f"{name} is a {type(value).__name__}; give a column's label, or its position in an "
            "array. Several columns are separate arguments, and options are keywords."
        )
    return as_label(value)


def _rank(value: Any) -> int | None:
    return None if value is None else as_count(value, "rank", 1, HIGHEST_RANK)


@dataclass(frozen=True, init=False, repr=False)
class Term(_Stated):
    columns: tuple[Hashable, ...]


@dataclass(frozen=True, init=False, repr=False)
class Smooth(Term):
    """A smooth function of one column, or of several at once.

    Parameters
    ----------
    *columns : label or int
        Columns of numbers or dates, by label, or by position in an array.
    kernel : str or lrss.kernels.Kernel, optional
        By default the cubic spline for one column, and `ThinPlate` for more.
    by : label or int, optional
        A column of numbers multiplies the curve. A column of text, booleans or categories gives
        each level its own mean, curve and lambda.
    rank : int, optional
        The number of penalized functions, up to 1024. By default as many as `tol` needs.
    lam : float, optional
        The smoothing parameter, as for `SmoothingSpline`. By default REML chooses it.
    df : float, optional
        In place of `lam`: the degrees of freedom that the term would have if it were fitted
        alone, not counting the intercept.
    shape : {"increasing", "decreasing", "convex", "concave"}, optional
        For the cubic spline, a constraint that holds at every x.

    Examples
    --------
    >>> from lrss import kernels, terms
    >>> terms.Smooth("hour", kernel=kernels.Periodic(24), by="weekend")
    Smooth('hour', kernel=Periodic(period=24, order=2), by='weekend')
    """

    __module__ = "lrss.terms"
    kernel: Kernel | None
    by: Hashable
    rank: int | None
    lam: float | None
    df: float | None
    shape: str | None

    def __init__(
        self,
        *columns: Hashable,
        kernel: Kernel | str | None = None,
        by: Hashable = None,
        rank: int | None = None,
        lam: float | None = None,
        df: float | None = None,
        shape: Literal["increasing", "decreasing", "convex", "concave"] | None = None,
    ) -> None:
        labels = tuple(map(_column, columns))
        if not labels or len(set(labels)) < len(labels):
            raise ValueError(f"columns is {labels!r}; give Smooth one or more different columns.")
        if lam is not None and df is not None:
            raise ValueError("lam and df contradict: each sets the smoothing. Give only one.")
        self._store(
            columns=labels,
            kernel=None if kernel is None else as_kernel(kernel),
            by=None if by is None else _column(by, "by"),
            rank=_rank(rank),
            lam=None if lam is None else as_positive(lam, "lam"),
            df=None if df is None else as_positive(df, "df"),
            shape=None if shape is None else as_choice(shape, "shape", SHAPES),
        )


@dataclass(frozen=True, init=False, repr=False)
class Interaction(Term):
    """What two columns do together, beyond the sum of their separate curves.

    It is the interaction of a smoothing-spline ANOVA. Each column has the kernel of its own
    `Smooth`, which is added to the model if it is missing.

    Parameters
    ----------
    a, b : label or int
        Two columns of numbers or dates.
    rank : int, optional
        The most penalized functions in each of its three parts. By default as many as `tol` needs.

    Examples
    --------
    >>> from lrss import terms
    >>> terms.Interaction("wind", "temperature")
    Interaction('wind', 'temperature')
    """

    __module__ = "lrss.terms"
    rank: int | None

    def __init__(self, a: Hashable, b: Hashable, *, rank: int | None = None) -> None:
        if _column(a, "a") == _column(b, "b"):
            raise ValueError(f"a and b are both {a!r}; give Interaction two different columns.")
        self._store(columns=(as_label(a), as_label(b)), rank=_rank(rank))


class _OfOneColumn(Term):
    def __init__(self, column: Hashable) -> None:
        self._store(columns=(_column(column),))


class Linear(_OfOneColumn):
    """A straight line in one column.

    Parameters
    ----------
    column : label or int
        A column of numbers or dates.

    Examples
    --------
    >>> from lrss import terms
    >>> terms.Linear("dose")
    Linear('dose')
    """

    __module__ = "lrss.terms"


class Categorical(_OfOneColumn):
    """A free effect for each level of a column, relative to the first level.

    Parameters
    ----------
    column : label or int
        A column of any labels. Levels are in their declared order, or else sorted. One that
        `fit` did not see is an error in `predict`.

    Examples
    --------
    >>> from lrss import terms
    >>> terms.Categorical("airport")
    Categorical('airport')
    """

    __module__ = "lrss.terms"


class Random(_OfOneColumn):
    """A random effect for each level of a column, shrunk towards zero by as much as REML finds.

    Parameters
    ----------
    column : label or int
        A column of any labels. A level that `fit` did not see has the effect zero, with the
        variance that the effects have among themselves.

    Examples
    --------
    >>> from lrss import terms
    >>> terms.Random("patient")
    Random('patient')
    """

    __module__ = "lrss.terms"


def as_terms(value: Any, name: str = "terms") -> tuple[Term, ...] | None:
    if value is None:
        return None
    listed = tuple(value) if isinstance(value, list | tuple) else (value,)
    for term in listed:
        if not isinstance(term, Term):
            raise ValueError(
                f"{name} holds {term!r}; use a list of objects from lrss.terms, such as "
                '[Smooth("age"), Categorical("sex")], or None to have them chosen.'
            )
    return listed


@dataclass(frozen=True, init=False, repr=False)
class Uneven(_Stated):
    """Noise whose size changes from row to row: the log of sigma is itself an additive model.

    Parameters
    ----------
    terms : list of lrss.terms, optional
        Those of log sigma. By default, a smooth curve in the ranks of each column of numbers
        in the model, and a random effect for each categorical one.

    Examples
    --------
    >>> from lrss import noise, terms
    >>> noise.Uneven([terms.Linear("size")])
    Uneven(terms=(Linear('size'),))
    """

    __module__ = "lrss.noise"
    terms: tuple[Term, ...] | None

    def __init__(self, terms: Iterable[Term] | None = None) -> None:
        self._store(terms=as_terms(terms, "Uneven's terms"))


@dataclass(frozen=True, init=False, repr=False)
class StudentT(_Stated):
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
class AR1(_Stated):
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
            time=None if time is None else _column(time, "time"),
            group=None if group is None else _column(group, "group"),
            rho=None if rho is None else float(rho),
        )


ALL = (Smooth, Interaction, Linear, Categorical, Random, Uneven, StudentT, AR1)
