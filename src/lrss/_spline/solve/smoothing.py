"""How the smoothing is to be chosen, and what a solve reports."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..._errors import TooLittleData
from ..._types import Floats


class Rule(IntEnum):
    GML = 0
    GCV = 1
    LAM = 2
    DF = 3


class Smoothing(NamedTuple):
    rule: Rule = Rule.GML
    value: float = 0.0  # lam or df, where the rule is given one

    @property
    def from_data(self) -> bool:
        return self.rule <= Rule.GCV

    def bounded(self) -> "Smoothing":
        """Beyond these limits of lam a fit no longer changes, but its arithmetic might overflow."""
        return (
            self._replace(value=min(max(self.value, 1e-120), 1e60))
            if self.rule == Rule.LAM
            else self
        )

    def lams(self, mu: Floats, weight: Floats) -> Floats:
        """For each curve; NaN for one that was not fitted. A given lam comes back unrounded."""
        return (
            np.where(np.isnan(mu), np.nan, self.value)
            if self.rule == Rule.LAM
            else mu / weight.clip(1e-300)
        )

    def check(self, null_size: int, penalized: int) -> None:
        """Refuse data that determine only `penalized` directions, if those are too few."""
        if penalized < 1:
            raise TooLittleData(
                f"x has too few distinct points: this kernel needs at least {null_size + 1}. "
                "Add data, or use a kernel of lower order."
            )
        if self.rule == Rule.DF and self.value > null_size + penalized:
            raise TooLittleData(
                f"df is {self.value:g}, but the rank and the distinct x allow at most "
                f"{null_size + penalized}; lower df, or raise rank."
            )


class Estimates(NamedTuple):
    """One entry a curve. mu is lam times the total weight, and `noise` is sigma^2."""

    mu: Floats
    df: Floats
    rss: Floats
    noise: Floats
    criterion: Floats  # the log of GML's, or of RSS / (n - df)^2 for GCV
