"""Models and eigensystems as headers. `read_spline` is the mirror of this file."""

from typing import Any

import numpy as np

from .. import kernels
from .._bases.basis import Basis, PiecewiseBasis, RepresenterBasis
from .._bases.system import GridSystem, system_of
from .._data.arrays import as_array
from .._data.forms import Atoms
from .._piecewise import Partition
from .._spline.curves.basis_curve import BasisCurve
from .._spline.curves.chain_curve import ChainCurve
from .._spline.curves.curve import Curve
from .._spline.reduce.cells import Cells
from .._spline.reduce.qr import QRSummary
from .._spline.reduce.summary import Summary
from .._spline.routes.part import Part
from .._spline.state import State
from ..kernels import _contract as contract
from ..kernels._kernel import BuiltIn, Kernel
from .archive import Path, write
from .labels import write_labels

Node = dict[str, Any]


def save_model(arguments: dict[str, Any], state: State, path: Path) -> None:
    header = {
        "kind": "model",
        "arguments": _arguments(arguments),
        "fitted_with": _arguments(state.settings.arguments()),
        "axis": {"kind": state.axis.kind, "origin": state.axis.origin.as_integer_ratio()},
        "matrix": state.matrix,
        "x_names": write_labels(state.x_names),
        "y_names": write_labels(state.y_names),
        "parts": [_part(part) for part in state.parts],
    }
    write(header, path)


def save_eigensystem(system: GridSystem, path: Path) -> None:
    write(_eigensystem(system), path)


def _eigensystem(system: GridSystem) -> Node:
    return {
        "kind": "eigensystem",
        "kernel": _kernel(system.kernel),
        "grid": _argument(system.grid),
        "names": write_labels(system.names),
        "basis": _basis(system.basis),
    }


def _arguments(arguments: dict[str, Any]) -> Node:
    return {name: _argument(value) for name, value in arguments.items()}


def _argument(value: Any) -> Any:
    if value is None or type(value) in (str, int, float):
        return value
    if isinstance(value, str):
        return str(value)
    if isinstance(value, Kernel):
        return _kernel(value)
    if system := system_of(value):
        return _eigensystem(system)
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return None
    array = as_array(value, "an argument", dates=True)
    return array.item() if array.ndim == 0 and array.dtype.kind not in "Mm" else array


def _kernel(kernel: Kernel) -> Node:
    name = type(kernel).__name__
    if not isinstance(kernel, BuiltIn) or getattr(kernels, name, None) is not type(kernel):
        raise ValueError(
            f"kernel {name} is your own code, which a saved file cannot hold; use pickle instead."
        )
    return {"kind": "kernel", "name": name, "arguments": _arguments(contract.arguments(kernel))}


def _part(part: Part) -> Node:
    return {
        "domain": np.array([part.placement.lower, part.placement.upper]).reshape(2, -1),
        "survey": part.survey._asdict(),
        "basis": part.basis and _basis(part.basis),
        "summary": part.summary and _summary(part.summary),
        "curve": part.curve and _curve(part.curve),
        "advice": part.advice,
    }


def _partition(partition: Partition) -> Node:
    return {"breaks": partition.breaks, "uniform": partition.uniform}


def _basis(basis: Basis) -> Node:
    if isinstance(basis, PiecewiseBasis):
        return {
            "kind": "piecewise",
            "values": basis.values,
            "partition": _partition(basis.pieces.partition),
            "coefficients": basis.pieces.coefficients,
        }
    if isinstance(basis, RepresenterBasis):
        return {
            "kind": "representers",
            "values": basis.values,
            "centres": _atoms(basis.centres),
            "transform": basis.transform,
            "correction": basis.correction,
            "lift": basis.lift,
            "null_gram": basis.null_gram,
        }
    return {"kind": "analytic", "values": basis.values}


def _atoms(atoms: Atoms) -> Node:
    if atoms.mix is None:
        return {"point": atoms.point}
    mix = atoms.mix.tocoo()
    return {
        "point": atoms.point,
        "order": np.asarray(atoms.order, np.int64),
        "entries": np.array([mix.row, mix.col], np.int64),
        "weights": mix.data,
    }


def _summary(summary: Summary) -> Node:
    if isinstance(summary, Cells):
        return {"kind": "cells", **summary._asdict(), "partition": _partition(summary.partition)}
    return {"kind": "factor" if isinstance(summary, QRSummary) else "knots", **summary._asdict()}


def _curve(curve: Curve) -> Node:
    estimates = np.array(curve.estimates)
    if isinstance(curve, ChainCurve):
        return {
            "kind": "chain",
            "estimates": estimates,
            "summary": _summary(curve.summary),
            "pieces": curve.pieces,
            "states": curve.states,
        }
    assert isinstance(curve, BasisCurve)
    return {
        "kind": "basis",
        "estimates": estimates,
        "method": curve.method,
        "rank": curve.rank,
        "stands_for_exact": curve.stands_for_exact,
        "basis": _basis(curve.basis),
        "triangle": curve.triangle,
        "coefficients": curve.coefficients,
        "shift": curve.shift,
    }
