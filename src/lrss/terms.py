"""The terms of a `GAM`. Columns are named by label, or by position in an array."""

from ._gam.terms.base import Term
from ._gam.terms.categorical import Categorical
from ._gam.terms.interaction import Interaction
from ._gam.terms.linear import Linear
from ._gam.terms.random import Random
from ._gam.terms.random_smooth import RandomSmooth
from ._gam.terms.smooth import Smooth

__all__ = ["Categorical", "Interaction", "Linear", "Random", "RandomSmooth", "Smooth", "Term"]
