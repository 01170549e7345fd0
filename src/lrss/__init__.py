"""Smoothing splines for large data, with honest error bars."""

from . import dask, functionals, kernels, theory
from ._errors import RankWarning
from ._estimators.eigensystem import Eigensystem
from ._estimators.load import load
from ._estimators.spline import SmoothingSpline

__all__ = [
    "Eigensystem",
    "RankWarning",
    "SmoothingSpline",
    "dask",
    "functionals",
    "kernels",
    "load",
    "theory",
]
