"""`lrss.load`."""

from typing import Any

from .._bases.system import GridSystem
from .._blas import serial_blas
from .._storage.archive import Path, opened
from .._storage.many import read_many
from .._storage.read_gam import read_classifier, read_gam
from .._storage.read_shared import read_eigensystem
from .._storage.read_spline import read_groups, read_model
from .by_group import ByGroup
from .by_response import ByResponse
from .classifier import Classified, GAMClassifier
from .eigensystem import Eigensystem
from .gam import GAM
from .spline import SmoothingSpline


def load(path: Path) -> Any:
    """Read what `save` wrote, in this or any earlier release. No code in the file is run.

    Parameters
    ----------
    path : str, path-like, or a binary file object

    Returns
    -------
    SmoothingSpline, GAM, GAMClassifier, ByGroup, ByResponse or Eigensystem
        Whichever was saved. Type checkers see `Any`, so annotate the variable that takes it.
    """
    with opened(path) as file, serial_blas:
        model: Any
        if file.header["kind"] == "eigensystem":
            return Eigensystem._around(read_eigensystem(file, file.header))
        if file.header["kind"] == "gam":
            arguments, fitted = read_gam(file)
            model = GAM(**arguments)
            model._state = fitted
            if "classifier" in file.header:
                (arguments, classes), inner = read_classifier(file), model
                model = GAMClassifier(**arguments)
                model._state = Classified(inner, classes)
            return model
        if file.header["kind"] == "responses":
            arguments, many = read_many(file)
            model = ByResponse(GAM(**arguments))
            model._state = many
            return model
        if file.header["kind"] == "groups":
            arguments, groups = read_groups(file)
            model = ByGroup(_spline(arguments))
            model._state = groups
            return model
        arguments, state = read_model(file)
        model = _spline(arguments)
        model._state = state
        return model


def _spline(arguments: dict[str, Any]) -> SmoothingSpline:
    if isinstance(arguments["grid"], GridSystem):
        arguments["grid"] = Eigensystem._around(arguments["grid"])
    return SmoothingSpline(**arguments)
