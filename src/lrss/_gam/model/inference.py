"""What a model knows beyond its coefficients: the covariance, df, tests, and the AIC."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..._types import Floats
from ..solve.factors import Posterior


class Test(NamedTuple):
    statistic: float  # about a chi-square
    p_value: float


class Estimates(NamedTuple):
    dfs: list[float]  # of each term
    df: float
    scale: float  # of the noise
    factor: float  # on the covariance


class Inference(ABC):
    @abstractmethod
    def estimates(self) -> Estimates: ...

    @abstractmethod
    def covariance(self) -> Posterior:
        """Of the active coefficients, at unit scale."""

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
    """What an older format lacks is NaN."""

    answers: dict[Any, Any]

    def estimates(self) -> Estimates:
        return self.answers["estimates"]

    def covariance(self) -> Posterior:
        return self.answers["covariance"]

    def aic(self) -> float:
        return self.answers["aic"]

    def test(self, terms: tuple[int, ...]) -> Test:
        return self.answers[terms]

    def concurvities(self) -> Floats:
        return self.answers["concurvities"]

    def deviations(self) -> Floats:
        return self.answers["deviations"]
