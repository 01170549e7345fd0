"""The function spaces that a `SmoothingSpline` can fit."""

from ._kernel import Kernel
from ._lspline import LSpline
from ._periodic import Periodic, Trigonometric
from ._polynomial import Polynomial
from ._spherical import Spherical
from ._thin_plate import ThinPlate

__all__ = ["Kernel", "LSpline", "Periodic", "Polynomial", "Spherical", "ThinPlate", "Trigonometric"]
