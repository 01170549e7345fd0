"""Smoothing splines and additive models for large data, with honest error bars."""

from . import dask, families, functionals, kernels, noise, terms, theory
from ._errors import NoiseWarning, RankWarning
from ._estimators.by_group import ByGroup
from ._estimators.by_response import ByResponse
from ._estimators.classifier import GAMClassifier
from ._estimators.effect import Effect
from ._estimators.eigensystem import Eigensystem
from ._estimators.gam import GAM
from ._estimators.load import load
from ._estimators.spline import SmoothingSpline
from ._progress import progress

__version__ = "0.5.0"

__all__ = [
    "GAM",
    "ByGroup",
    "ByResponse",
    "Effect",
    "Eigensystem",
    "GAMClassifier",
    "NoiseWarning",
    "RankWarning",
    "SmoothingSpline",
    "dask",
    "families",
    "functionals",
    "kernels",
    "load",
    "noise",
    "progress",
    "terms",
    "theory",
]
