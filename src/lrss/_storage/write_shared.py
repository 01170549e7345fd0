"""The nodes that any header may have. `read_shared` is the mirror of this file."""

from typing import Any

import numpy as np

from .. import kernels
from .._bases.basis import Basis, PiecewiseBasis, RepresenterBasis
from .._bases.system import GridSystem, system_of
from .._data.arrays import as_array
from .._data.axis import Axis
from .._data.forms import Atoms
from .._piecewise import Partition
from ..kernels import _contract as contract
from ..kernels._kernel import BuiltIn, Kernel
from .archive import Path, write
from .labels import write_label, write_labels
from .read_shared import read_eigensystem
from .stated import STATED

Node = dict[str, Any]


def save_eigensystem(system: GridSystem, path: Path) -> None:
    write(write_eigensystem(system), path, lambda file: read_eigensystem(file, file.header))


def write_eigensystem(system: GridSystem) -> Node:
    return {
        "kind": "eigensystem",
        "kernel": write_kernel(system.kernel),
        "grid": write_argument(system.grid),
        "names": write_labels(system.names),
        "basis": write_basis(system.basis),
    }


def write_arguments(arguments: dict[str, Any]) -> Node:
    return {name: write_argument(value) for name, value in arguments.items()}


def write_argument(value: Any) -> Any:
    if value is None or type(value) in (str, int, float):
        return value
    if isinstance(value, str):
        return str(value)
    if isinstance(value, STATED):
        return write_stated(value)
    if isinstance(value, list | tuple) and all(
        isinstance(item, (*STATED, str, Kernel, type(None))) for item in value
    ):
        return [write_argument(item) for item in value]
    if isinstance(value, Kernel):
        return write_kernel(value)
    if system := system_of(value):
        return write_eigensystem(system)
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return None
    array = as_array(value, "an argument", dates=True)
    return array.item() if array.ndim == 0 and array.dtype.kind not in "Mm" else array


def write_kernel(kernel: Kernel) -> Node:
    name = type(kernel).__name__
    if not isinstance(kernel, BuiltIn) or getattr(kernels, name, None) is not type(kernel):
        raise ValueError(
            f"kernel {name} is your own code, which a saved file cannot hold; use pickle instead."
        )
    return {
        "kind": "kernel",
        "name": name,
        "arguments": write_arguments(contract.arguments(kernel)),
    }


def write_partition(partition: Partition) -> Node:
    return {"breaks": partition.breaks, "uniform": partition.uniform}


def write_basis(basis: Basis) -> Node:
    if isinstance(basis, PiecewiseBasis):
        return {
            "kind": "piecewise",
            "values": basis.values,
            "partition": write_partition(basis.pieces.partition),
            "coefficients": basis.pieces.coefficients,
        }
    if isinstance(basis, RepresenterBasis):
        return {
            "kind": "representers",
            "values": basis.values,
            "centres": write_atoms(basis.centres),
            "transform": basis.transform,
            "correction": basis.correction,
            "lift": basis.lift,
            "null_gram": basis.null_gram,
        }
    return {"kind": "analytic", "values": basis.values}


def write_atoms(atoms: Atoms) -> Node:
    if atoms.mix is None:
        return {"point": atoms.point}
    mix = atoms.mix.tocoo()
    return {
        "point": atoms.point,
        "order": np.asarray(atoms.order, np.int64),
        "entries": np.array([mix.row, mix.col], np.int64),
        "weights": mix.data,
    }


def write_axis(axis: Axis) -> Node:
    return {"kind": axis.kind, "origin": axis.origin.as_integer_ratio(), "zoned": axis.zoned}


def write_stated(value: Any) -> Node:
    """A term, or a kind of noise."""
    stated = vars(value)
    labels = {
        name: write_label(stated[name])
        for name in ("columns", "by", "slopes", "time", "group")
        if name in stated
    }
    arguments = write_arguments({name: item for name, item in stated.items() if name not in labels})
    name = next(kind.__name__ for kind in STATED if isinstance(value, kind))
    return {"kind": "stated", "name": name, "labels": labels, "arguments": arguments}
