"""`lrss.load`."""

import os
from typing import Any

from ._estimator import SmoothingSpline
from ._storage.archive import opened
from ._storage.read import read_eigensystem, read_model
from ._threads import serial_blas


def load(path: str | os.PathLike[str]) -> Any:
    """The `SmoothingSpline` or `Eigensystem` that `save` wrote. No code in the file is run."""
    with opened(os.fspath(path)) as file, serial_blas:
        if file.header["kind"] == "eigensystem":
            return read_eigensystem(file, file.header)
        arguments, state = read_model(file)
        model = SmoothingSpline(**arguments)
        model._state = state
        return model
