"""Everything that fitting leaves in a GAM. It is never changed, only replaced."""

from collections.abc import Hashable
from typing import Any, NamedTuple

from .._types import Floats, Indices
from .design import Predictor
from .eigen import Eigenbasis
from .families import Family
from .intake import Bound
from .schema import Schema
from .settings import Settings
from .uneven import Variances


class Posterior(NamedTuple):
    """Of the active coefficients: (C, U, D) as `Solution.posterior` gives them, at unit scale."""

    basis: Eigenbasis
    ranks: Indices
    mu: Floats  # for each penalized piece
    fixed: Floats  # the unpenalized coefficients
    covariance: Floats
    spill: Floats
    level_variances: Floats
    scale: float


class Statistics(NamedTuple):
    rows: int
    weight: float  # the sum of the weights as given
    df: float
    scale: float  # of the noise
    deviance: float
    null_deviance: float
    aic: float
    criterion: float
    noise_df: float  # of an Uneven's terms


class TermFit(NamedTuple):
    df: float
    p_value: float
    places: Floats  # a few of the fitted rows' values, a column a variable, for rugs and maps


class State(NamedTuple):
    settings: Settings
    schema: Schema
    outcomes: tuple[Hashable, ...]  # y's two labels, if it had labels
    response: Hashable  # y's name
    terms: list[Bound]
    term_fits: list[TermFit]
    family: Family
    predictor: Predictor
    posterior: Posterior
    statistics: Statistics
    variances: Variances | None
    noise_terms: list[Bound]
    order: tuple[int | None, int | None]  # the variables of time and group, under AR1
    advice: list[tuple[str, Any]]  # (message, the class of the warning)
