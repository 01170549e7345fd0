"""The terms of a `GAM`. Columns are named by label, or by position in an array."""

from ._gam.specs import Categorical, Interaction, Linear, Random, Smooth

__all__ = ["Categorical", "Interaction", "Linear", "Random", "Smooth"]
