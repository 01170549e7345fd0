"""The nodes that any header may have. Every shape is checked, for the core trusts them."""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from .. import kernels
from .._bases.basis import HIGHEST_RANK, AnalyticBasis, Basis, PiecewiseBasis, RepresenterBasis
from .._bases.mesh import Mesh
from .._bases.remeshing import MOST_CELLS
from .._bases.system import GridSystem, as_grid
from .._data.axis import Axis
from .._data.forms import Atoms
from .._piecewise import Partition, Piecewise
from .._space import Space
from ..kernels._kernel import Kernel
from .archive import Reader, require
from .labels import read_label, read_labels
from .stated import STATED

_STATED = {kind.__name__: kind for kind in STATED}


def read_eigensystem(file: Reader, node: Any) -> GridSystem:
    kernel, grid = read_kernel(file, node["kernel"]), as_grid(read_argument(file, node["grid"]))
    names = read_labels(node.get("names"))
    return GridSystem(kernel, grid, lambda space: read_basis(file, node["basis"], space), names)


def read_whole(value: Any) -> int:
    require(type(value) is int, "a count is not a whole number")
    return value


def read_number(value: Any) -> float:
    require(type(value) in (int, float) and math.isfinite(value), "a number is not finite")
    return float(value)


def read_arguments(file: Reader, node: Any) -> dict[str, Any]:
    return {name: read_argument(file, value) for name, value in node.items()}


def read_argument(file: Reader, node: Any) -> Any:
    if isinstance(node, list):
        return [read_argument(file, item) for item in node]
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return file.raw(node)[()]
    if node["kind"] == "stated":
        return read_stated(file, node)
    return read_kernel(file, node) if node["kind"] == "kernel" else read_eigensystem(file, node)


def read_kernel(file: Reader, node: Any) -> Kernel:
    require(node["name"] in set(kernels.__all__) - {"Kernel"}, "its kernel is unknown")
    arguments = read_arguments(file, node["arguments"])
    if isinstance(domain := arguments.get("domain"), list):  # dates, as text
        arguments["domain"] = tuple(domain)
    elif isinstance(domain, np.ndarray):
        ends = domain if domain.dtype.kind in "Mm" else domain.tolist()
        arguments["domain"] = tuple(tuple(end) if np.ndim(end) else end for end in ends)
    return getattr(kernels, node["name"])(**arguments)


def read_increasing(file: Reader, reference: Any, least: int) -> Any:
    points = file.array(reference, None)
    require(least <= len(points) < 2**31 and (points[1:] > points[:-1]).all(), "knots are unsorted")
    return points


def read_partition(file: Reader, node: Any) -> Partition:
    partition = Partition(read_increasing(file, node["breaks"], 2), uniform=bool(node["uniform"]))
    require(partition.breaks[0] == 0 and partition.breaks[-1] == 1, "cells do not span the domain")
    return partition


def read_basis(file: Reader, node: Any, space: Space) -> Basis:
    values, p = file.array(node["values"], None), space.null_size
    rank = len(values)
    require((values > 0).all(), "an eigenvalue is not positive")
    if node["kind"] == "analytic":
        require(0 < rank <= HIGHEST_RANK, "its rank is out of range")
        return AnalyticBasis(space, rank)
    if node["kind"] == "piecewise":
        require(space.piece_order, "its kernel has no pieces")
        partition = read_partition(file, node["partition"])
        shape = partition.cells, 2 * space.piece_order + 1, p + rank
        pieces = Piecewise(partition, file.array(node["coefficients"], *shape))
        return PiecewiseBasis(space, values, pieces)
    require(node["kind"] == "representers", "its basis is unknown")
    transform = file.array(node["transform"], None, rank)
    return RepresenterBasis(
        space,
        values,
        read_atoms(file, node["centres"], space, len(transform)),
        transform,
        file.array(node["correction"], p, rank),
        file.array(node["lift"], len(transform), p),
        file.array(node["null_gram"], p, p),
    )


def read_atoms(file: Reader, node: Any, space: Space, count: int) -> Atoms:
    from scipy.sparse import coo_array

    tail = space.grid(2).shape[1:]
    if "order" not in node:
        return Atoms(file.array(node["point"], count, *tail))
    point = file.array(node["point"], None, *tail)
    order = file.array(node["order"], len(point), dtype=np.int64).astype(np.intp)
    require((order[1:] >= order[:-1]).all(), "functionals are unsorted")
    require(((order >= -space.calculus) & (order < space.smoothness)).all(), "an order is wrong")
    entries = file.array(node["entries"], 2, None, dtype=np.int64)
    weights = file.array(node["weights"], entries.shape[1])
    return Atoms(point, order, coo_array((weights, tuple(entries)), (count, len(point))).tocsc())


def read_axis(node: Any) -> Axis:
    axis = Axis(node["kind"], Fraction(*map(read_whole, node["origin"])), node.get("zoned"))
    require(isinstance(axis.zoned, bool | None), "its zone is unknown")
    require(axis.kind in ("numbers", "dates", "durations"), "its axis is unknown")
    require(abs(axis.origin) < 2**128, "its origin is out of range")
    return axis


def read_stated(file: Reader, node: Any) -> Any:
    """A term, or a kind of noise."""
    kind: Any = _STATED[node["name"]]
    labels: dict[str, Any] = {name: read_label(label) for name, label in node["labels"].items()}
    return kind(*labels.pop("columns", ()), **labels, **read_arguments(file, node["arguments"]))


def read_mesh(file: Reader, node: Any) -> Mesh:
    across, along = (file.array(breaks, None) for breaks in node)
    fits = min(len(across), len(along)) > 4 and len(across) + len(along) <= 2 * MOST_CELLS
    rising = fits and all((np.diff(b) > 1e-10 * np.ptp(b)).all() for b in (across, along))
    require(rising, "a mesh is out of range")
    return Mesh([across, along])
