"""Headers as models and eigensystems. Every shape is checked here, for the core trusts them."""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from .. import kernels
from .._bases.basis import HIGHEST_RANK, AnalyticBasis, Basis, PiecewiseBasis, RepresenterBasis
from .._bases.system import GridSystem, as_grid
from .._data.axis import NUMBERS, Axis
from .._data.forms import Atoms
from .._data.survey import Survey
from .._piecewise import Partition, Piecewise
from .._space import Placement, Space, spanning
from .._spline.curves.basis_curve import BasisCurve
from .._spline.curves.chain_curve import ChainCurve
from .._spline.curves.curve import Curve
from .._spline.reduce.cells import Cells
from .._spline.reduce.knots import Knots
from .._spline.reduce.qr import QRSummary
from .._spline.reduce.summary import Summary
from .._spline.routes.part import Part
from .._spline.settings import METHODS, Settings
from .._spline.solve.lowrank import Solution
from .._spline.solve.smoothing import Estimates
from .._spline.state import State
from ..kernels import _contract as contract
from ..kernels._kernel import Kernel
from .archive import Reader, require
from .labels import read_labels


def read_model(file: Reader) -> tuple[dict[str, Any], State]:
    """The constructor's arguments, and the fitted state."""
    node = file.header
    require(node["kind"] == "model", "it holds an unknown kind of object")
    settings = Settings.of(**_arguments(file, node["fitted_with"]))
    axis = Axis(node["axis"]["kind"], Fraction(*map(_whole, node["axis"]["origin"])))
    require(axis.kind in ("numbers", "dates", "durations"), "its axis is unknown")
    require(abs(axis.origin) < 2**128, "its origin is out of range")
    parts = [_part(file, part, settings) for part in node["parts"]]
    names = [read_labels(node.get(key)) for key in ("x_names", "y_names")]  # not in version 1
    state = State(settings, axis, parts, bool(node["matrix"]), *names)
    require(state.curves == 1 or (state.matrix and parts), "its curves do not match y's shape")
    require(len(parts) in (1, state.curves), "its curves are grouped wrongly")
    require(len({part.placement.space.dimension for part in parts}) == 1, "its dimensions differ")
    return _arguments(file, node["arguments"]), state


def read_eigensystem(file: Reader, node: Any) -> GridSystem:
    kernel, grid = _kernel(file, node["kernel"]), as_grid(_argument(file, node["grid"]))
    names = read_labels(node.get("names"))
    return GridSystem(kernel, grid, lambda space: _basis(file, node["basis"], space), names)


def _whole(value: Any) -> int:
    require(type(value) is int, "a count is not a whole number")
    return value


def _number(value: Any) -> float:
    require(type(value) in (int, float) and math.isfinite(value), "a number is not finite")
    return float(value)


def _arguments(file: Reader, node: Any) -> dict[str, Any]:
    return {name: _argument(file, value) for name, value in node.items()}


def _argument(file: Reader, node: Any) -> Any:
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return file.raw(node)[()]
    return _kernel(file, node) if node["kind"] == "kernel" else read_eigensystem(file, node)


def _kernel(file: Reader, node: Any) -> Kernel:
    require(node["name"] in set(kernels.__all__) - {"Kernel"}, "its kernel is unknown")
    arguments = _arguments(file, node["arguments"])
    if isinstance(domain := arguments.get("domain"), np.ndarray):
        ends = domain if domain.dtype.kind in "Mm" else domain.tolist()
        arguments["domain"] = tuple(tuple(end) if np.ndim(end) else end for end in ends)
    return getattr(kernels, node["name"])(**arguments)


def _part(file: Reader, node: Any, settings: Settings) -> Part:
    lower, upper = file.array(node["domain"], 2, contract.dimension(settings.kernel))
    placement = contract.place(settings.kernel, NUMBERS, spanning(lower, upper, "domain"))
    survey = _survey(file, node["survey"], placement.space.dimension)
    curves = len(survey.y_min)
    basis = _basis(file, node["basis"], placement.space) if node["basis"] else None
    summary = _summary(file, node["summary"], placement, basis, curves) if node["summary"] else None
    curve = _curve(file, node["curve"], placement, curves) if node["curve"] else None
    require(curve is None or (survey.rows > 0 and survey.weight > 0), "it has a curve of no rows")
    return Part(placement, survey, basis, summary, curve, node["advice"] and str(node["advice"]))


def _survey(file: Reader, node: Any, dimension: int) -> Survey:
    rows, curves = _whole(node["rows"]), len(file.raw(node["y_min"]))
    require(0 <= rows < 2**62 and curves > 0, "a count is out of range")
    sizes = dict.fromkeys(("lower", "upper"), dimension)
    sizes |= dict.fromkeys(("y_min", "y_max", "y_sum"), curves)
    ranges = {name: file.array(node[name], size, finite=rows > 0) for name, size in sizes.items()}
    digest = None if node["digest"] is None else _whole(node["digest"])
    return Survey(rows, _number(node["weight"]), digest=digest, **ranges)


def _increasing(file: Reader, reference: Any, least: int) -> Any:
    points = file.array(reference, None)
    require(least <= len(points) < 2**31 and (points[1:] > points[:-1]).all(), "knots are unsorted")
    return points


def _partition(file: Reader, node: Any) -> Partition:
    partition = Partition(_increasing(file, node["breaks"], 2), uniform=bool(node["uniform"]))
    require(partition.breaks[0] == 0 and partition.breaks[-1] == 1, "cells do not span the domain")
    return partition


def _basis(file: Reader, node: Any, space: Space) -> Basis:
    values, p = file.array(node["values"], None), space.null_size
    rank = len(values)
    require((values > 0).all(), "an eigenvalue is not positive")
    if node["kind"] == "analytic":
        require(0 < rank <= HIGHEST_RANK, "its rank is out of range")
        return AnalyticBasis(space, rank)
    if node["kind"] == "piecewise":
        require(space.piece_order, "its kernel has no pieces")
        partition = _partition(file, node["partition"])
        shape = partition.cells, 2 * space.piece_order + 1, p + rank
        pieces = Piecewise(partition, file.array(node["coefficients"], *shape))
        return PiecewiseBasis(space, values, pieces)
    require(node["kind"] == "representers", "its basis is unknown")
    transform = file.array(node["transform"], None, rank)
    return RepresenterBasis(
        space,
        values,
        _atoms(file, node["centres"], space, len(transform)),
        transform,
        file.array(node["correction"], p, rank),
        file.array(node["lift"], len(transform), p),
        file.array(node["null_gram"], p, p),
    )


def _atoms(file: Reader, node: Any, space: Space, count: int) -> Atoms:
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


def _summary(
    file: Reader, node: Any, placement: Placement, basis: Basis | None, curves: int
) -> Summary:
    if node["kind"] == "factor" and basis is not None:
        return QRSummary(
            file.array(node["triangle"], basis.size, basis.size),
            file.array(node["rotated"], basis.size, curves),
            file.array(node["rss"], curves),
            file.array(node["shift"], curves),
        )
    require(
        curves == 1 and (basis or placement.space.banded), "its summary does not suit its kernel"
    )
    shift, within, m = _number(node["shift"]), _number(node["within"]), placement.space.piece_order
    if node["kind"] == "knots" and basis is None:
        x = _increasing(file, node["x"], m + 1)
        y, w = (file.array(node[name], len(x)) for name in ("y", "w"))
        require((w > 0).all(), "a weight is not positive")
        return Knots(x, y, w, within, shift)
    require(node["kind"] == "cells", "its summary is unknown")
    partition = _partition(file, node["partition"])
    cells = partition.cells
    if basis is None:
        require(partition.uniform and cells.bit_count() == 1, "its cells are uneven")
    else:
        require(basis.pieces and basis.pieces.partition.cells == cells, "its cells miss its basis")
    factors = file.array(node["factors"], cells, 2 * m + 1, 2 * m + 2)
    rss, counts = (file.array(node[name], cells) for name in ("rss", "counts"))
    return Cells(placement.place(partition), factors, rss, counts, shift, within)


def _curve(file: Reader, node: Any, placement: Placement, curves: int) -> Curve:
    estimates = Estimates(*file.array(node["estimates"], 5, curves))
    require((estimates.mu > 0).all() and (estimates.noise >= 0).all(), "a variance is negative")
    if node["kind"] == "chain":
        summary = _summary(file, node["summary"], placement, None, curves)
        assert not isinstance(summary, QRSummary)
        m = placement.space.piece_order
        exact = isinstance(summary, Knots)
        cells = len(summary.x) - 1 if isinstance(summary, Knots) else summary.partition.cells
        pieces = file.array(node["pieces"], cells, 2 * m)
        states = file.array(node["states"], 2, m if exact else 2 * m - 1)
        return ChainCurve(placement, summary, estimates, pieces, states)
    require(node["kind"] == "basis" and node["method"] in METHODS, "its curve is unknown")
    basis, rank = _basis(file, node["basis"], placement.space), _whole(node["rank"])
    require(0 < rank <= basis.rank, "its rank is out of range")
    solution = Solution(file.array(node["coefficients"], basis.size, curves), estimates, rank)
    triangle = file.array(node["triangle"], basis.size, basis.size)
    shift, exact = file.array(node["shift"], curves), bool(node["stands_for_exact"])
    return BasisCurve(placement, node["method"], basis, triangle, solution, shift, exact)
