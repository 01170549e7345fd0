"""`lrss.load`."""

import os
from typing import Any

from .._bases.system import GridSystem
from .._blas import serial_blas
from .._storage.archive import opened
from .._storage.read_spline import read_eigensystem, read_model
from .eigensystem import Eigensystem
from .spline import SmoothingSpline


def load(path: str | os.PathLike[str]) -> Any:
    """The `SmoothingSpline` or `Eigensystem` that `save` wrote. No code in the file is run."""
    with opened(os.fspath(path)) as file, serial_blas:
        if file.header["kind"] == "eigensystem":
            return Eigensystem._around(read_eigensystem(file, file.header))
        arguments, state = read_model(file)
        if isinstance(arguments["grid"], GridSystem):
            arguments["grid"] = Eigensystem._around(arguments["grid"])
        model = SmoothingSpline(**arguments)
        model._state = state
        return model
