"""The families of a `GAM` that take arguments. The others go by name."""

from ._gam.families.quantile import Quantile
from ._gam.families.tweedie import Tweedie

__all__ = ["Quantile", "Tweedie"]
