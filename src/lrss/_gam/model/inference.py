"""What a model knows beyond its coefficients: the covariance, df, tests, and the AIC."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..._blas import serial_blas
from ..._lazy import lazy
from ..._types import Floats
from .posterior import Covariance, Precision, Sandwich


class Test(NamedTuple):
    statistic: float  # about a chi-square
    p_value: float


class Estimates(NamedTuple):
    dfs: list[float]  # of each term
    df: float
    scale: float  # of the noise
    factor: float  # on the covariance


class Inference(ABC):
    sandwich: Sandwich | None  # if the errors come from the scores

    @abstractmethod
    def estimates(self) -> Estimates: ...

    @abstractmethod
    def plain_covariance(self) -> Covariance:
        """Of the active coefficients, at unit scale, by the family alone."""

    def covariance(self) -> Covariance:
        """The same, or by the scores if the errors come from those."""
        return self._by_scores if self.sandwich else self.plain_covariance()

    @lazy
    def _by_scores(self) -> Covariance:
        assert self.sandwich
        return self.sandwich.applied(self.plain_covariance())

    @abstractmethod
    def precision(self) -> Precision | None:
        """The inverse of the plain one, unless a file held only that covariance."""

    @abstractmethod
    def aic(self) -> float: ...

    @abstractmethod
    def test(self, terms: tuple[int, ...]) -> Test:
        """Of leaving out a term, or a curve with its nugget."""

    @abstractmethod
    def concurvities(self) -> Floats: ...

    @abstractmethod
    def deviations(self) -> Floats:
        """For each lambda of random levels: their standard deviation, and its 95% interval."""


@dataclass(frozen=True)
class Stored(Inference):
    """From a file. What an older format lacks is NaN, and "precision" is a function."""

    answers: dict[Any, Any]
    sandwich: Sandwich | None = None

    def estimates(self) -> Estimates:
        return self.answers["estimates"]

    def plain_covariance(self) -> Covariance:
        if "covariance" not in self.answers:
            with serial_blas:
                self.answers["covariance"] = self.answers["precision"]().covariance()
        return self.answers["covariance"]

    def precision(self) -> Precision | None:
        return self.answers["precision"]() if "precision" in self.answers else None

    def __getstate__(self) -> dict[str, Any]:
        """A covariance that can be made again is left out."""
        again = "covariance" if "precision" in self.answers else None
        answers = {key: each for key, each in self.answers.items() if key != again}
        return {"answers": answers, "sandwich": self.sandwich}

    def aic(self) -> float:
        return self.answers["aic"]

    def test(self, terms: tuple[int, ...]) -> Test:
        return self.answers[terms]

    def concurvities(self) -> Floats:
        return self.answers["concurvities"]

    def deviations(self) -> Floats:
        return self.answers["deviations"]
