"""Everything that fitting leaves in a GAM. It is never changed, only replaced."""

from collections.abc import Hashable
from typing import Any, NamedTuple

from ..._types import Floats, Indices
from ..families.base import Family
from ..rows.schema import Schema
from ..settings import Settings
from ..solve.eigenbasis import Eigenbasis
from ..terms.base import Bound
from .design import Predictor
from .inference import Inference
from .variances import VarianceFit

Advice = list[tuple[str, Any]]  # (message, the class of the warning)


class Smoothing(NamedTuple):
    """The fit in its eigenbasis."""

    basis: Eigenbasis
    ranks: Indices
    mu: Floats  # for each lambda
    coefficients: Floats  # active

    def lambdas(self, term: int) -> list[int]:
        """A term's places in `mu`."""
        pairs = zip(self.basis.penalized, self.basis.slots, strict=True)
        return [j for piece, s in pairs if piece.term == term for j in range(s.start, s.stop)]


class Totals(NamedTuple):
    rows: int
    weight: float  # the sum of the weights as given
    deviance: float
    null_deviance: float
    criterion: float


class State(NamedTuple):
    settings: Settings
    schema: Schema
    outcomes: tuple[Hashable, ...]  # y's two labels, if it had labels
    response: Hashable  # y's name
    had_offset: bool  # one that was passed as values
    terms: list[Bound]  # the nuggets come last
    places: list[Floats]  # for each term, a few of the fitted rows' values, for rugs and maps
    family: Family
    predictor: Predictor
    smoothing: Smoothing
    totals: Totals
    inference: Inference
    variance: VarianceFit | None
    advice: Advice

    @property
    def stated(self) -> list[Bound]:
        return [bound for bound in self.terms if bound.parent is None]

    def parts(self, term: int) -> tuple[int, ...]:
        """A term, and then its nugget."""
        return term, *(k for k, bound in enumerate(self.terms) if bound.parent == term)
