"""Everything that fitting leaves in a GAM. It is never changed, only replaced."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from ..._errors import NoErrors
from ..._types import Floats
from ..families.base import Family
from ..rows.schema import Schema
from ..settings import Settings
from ..terms.base import Bound, parts_of
from .design import Predictor
from .inference import Inference
from .mixed import Truncation
from .variances import VarianceFit

Advice = list[tuple[str, Any]]  # (message, the class of the warning)

_OF_ONE_CLUSTER = 4.0  # df, up to which a column is one cluster's difference from another


class Smoothing(NamedTuple):
    """The fit in its own columns. The covariance is of those that are `coupled`; each of the
    others is all but independent of the rest."""

    columns: Truncation
    coupled: Truncation
    mu: Floats  # for each lambda
    coefficients: Floats  # of the columns


class Errors(NamedTuple):
    """All that a model holds beyond what `predict` needs."""

    smoothing: Smoothing
    inference: Inference
    places: list[Floats]  # for each term, marks that sum up its rows, for rugs and maps
    variance: VarianceFit | None


class Totals(NamedTuple):
    rows: int
    weight: float  # the sum of the weights as given
    deviance: float
    null_deviance: float
    criterion: float
    omitted: int = 0  # rows with a gap or of no weight
    copies: int = 0  # rows that were merged into others
    mean: float = np.nan  # of y, by which two fits are seen to have the same rows
    information: float = np.nan  # -2 log likelihood, and 2 for each of the family's parameters


class State(NamedTuple):
    settings: Settings
    schema: Schema
    outcomes: tuple[Hashable, ...]  # y's labels, if it had any
    response: Hashable  # y's name
    had_offset: bool  # one that was passed as values
    terms: list[Bound]  # those stated, the effects of gaps, those that are hidden, and the nuggets
    family: Family
    predictor: Predictor
    totals: Totals
    advice: Advice
    errors: Errors | None
    remarks: tuple[str, ...] = ()  # for the summary

    @property
    def _errors(self) -> Errors:
        if self.errors is None:
            raise NoErrors(
                "The model was saved with errors=False, which keeps only what predict needs; fit "
                "it again, or load a file that was saved with its errors."
            )
        return self.errors

    @property
    def smoothing(self) -> Smoothing:
        return self._errors.smoothing

    @property
    def inference(self) -> Inference:
        return self._errors.inference

    @property
    def inflations(self) -> Floats:
        """For each lambda, the factor on the scale at which it was chosen."""
        sandwich = self.inference.sandwich
        return sandwich.inflations if sandwich else np.ones(len(self.smoothing.mu))

    @property
    def is_scored(self) -> bool:
        """Whether its errors come from the scores, and not from quadrature."""
        why = self.family.sampled, self.totals.copies, self.settings.cluster is not None
        return bool(self.inference.sandwich) and (any(why) or not self.family.discrete)

    @property
    def errors_df(self) -> float:
        """That of a band's errors. It is infinite unless they come from the scores. Columns that
        rest on one cluster, as a panel's own levels do, have no say in it unless all do."""
        sandwich, size = self.inference.sandwich, self.smoothing.columns.fixed_size
        if not (sandwich and self.is_scored):
            return np.inf
        shared = np.flatnonzero(sandwich.dfs[: size or None] > _OF_ONE_CLUSTER)
        return sandwich.df(shared if len(shared) else slice(size or None))

    @property
    def places(self) -> list[Floats]:
        return self._errors.places

    @property
    def variance(self) -> VarianceFit | None:
        return self._errors.variance

    @property
    def stated(self) -> list[Bound]:
        return [bound for bound in self.terms if bound.owner is None and not bound.hidden]

    def as_precision(self, w: Any) -> Any:
        """What a row's weight says of its own y: nothing, if it counts or samples rows."""
        family = self.family
        sampled = self.settings.sampled or (family.sampled and not family.may_disperse)
        return w * 0 + 1.0 if sampled or family.counts_rows else w

    @property
    def intercepts(self) -> list[float]:
        """Of each predictor."""
        design, beta, shift = self.predictor
        places = [design.spans[k + 1].start for k, bound in enumerate(self.terms) if not bound.uses]
        return (beta[[0, *places]] + (shift, *self.family.origins)).tolist()  # type: ignore[index]

    def outcome_of(self, bound: Bound) -> Hashable:
        """The class whose log odds a term is part of, if each has its own terms."""
        ranking = getattr(self.family, "ranking", None)
        return self.outcomes[ranking[1 + bound.predictor]] if ranking else None

    def titled(self, bound: Bound, text: str) -> str:
        """With any such class."""
        return f"{self.outcome_of(bound)}: {text}" if self.family.copies_terms else text

    def parts(self, term: int) -> tuple[int, ...]:
        return parts_of(self.terms, term)
