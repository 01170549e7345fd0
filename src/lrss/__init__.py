"""Smoothing splines for large data, with honest error bars."""

from . import dask, functionals, kernels, theory
from ._eigensystem import Eigensystem
from ._errors import RankWarning
from ._estimator import SmoothingSpline
from ._load import load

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
