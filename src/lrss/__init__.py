"""Smoothing splines and additive models for large data, with honest error bars."""

from . import dask, functionals, kernels, noise, terms, theory
from ._errors import NoiseWarning, RankWarning
from ._estimators.by_group import ByGroup
from ._estimators.eigensystem import Eigensystem
from ._estimators.gam import GAM
from ._estimators.load import load
from ._estimators.spline import SmoothingSpline
from ._progress import progress

__version__ = "0.2.0"

__all__ = [
    "GAM",
    "ByGroup",
    "Eigensystem",
    "NoiseWarning",
    "RankWarning",
    "SmoothingSpline",
    "dask",
    "functionals",
    "kernels",
    "load",
    "noise",
    "progress",
    "terms",
    "theory",
]
