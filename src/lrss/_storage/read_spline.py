"""A header as a `SmoothingSpline`. Every shape is checked here, for the core trusts them."""

from math import prod
from typing import Any

import numpy as np

from .. import _core
from .._bases.basis import Basis
from .._bases.mesh import Mesh
from .._data.axis import NUMBERS
from .._data.survey import Survey
from .._space import Placement, spanning
from .._spline.curves.basis_curve import BasisCurve
from .._spline.curves.bundle import FIGURES, Bundle, BundleCurve
from .._spline.curves.chain_curve import ChainCurve
from .._spline.curves.curve import Curve
from .._spline.curves.plane_curve import PlaneCurve
from .._spline.groups import Groups
from .._spline.reduce.cells import Cells
from .._spline.reduce.knots import Knots
from .._spline.reduce.moments import FINEST, Information, Moments, plane_cells, sides_of
from .._spline.reduce.qr import QRSummary
from .._spline.reduce.summary import Summary
from .._spline.routes.part import Part
from .._spline.settings import METHODS, Settings
from .._spline.solve.lowrank import Solution
from .._spline.solve.smoothing import Estimates
from .._spline.state import State, kept_of
from .._spline.uneven import NoiseSize
from ..kernels import _contract as contract
from .archive import Reader, require
from .labels import read_labels
from .read_shared import (
    read_arguments,
    read_axis,
    read_basis,
    read_increasing,
    read_mesh,
    read_number,
    read_partition,
    read_whole,
)


def read_model(file: Reader) -> tuple[dict[str, Any], State]:
    """The constructor's arguments, and the fitted state."""
    node = file.header
    require(node["kind"] == "model", "it holds an unknown kind of object")
    settings = Settings.of(**read_arguments(file, node["fitted_with"]))
    axis = read_axis(node["axis"])
    parts = [kept_of(_part(file, part, settings), settings, axis) for part in node["parts"]]
    names = [read_labels(node.get(key)) for key in ("x_names", "y_names")]  # not in version 1
    advice, copies = node.get("noise_advice"), read_whole(node.get("copies", 0))
    curves = sum(len(part.survey.y_min) for part in parts)
    # Version 1 says only whether y was a matrix.
    shape = (
        tuple(map(read_whole, node["shape"]))
        if "shape" in node
        else (curves,) * bool(node["matrix"])
    )
    state = State(settings, axis, parts, shape, names[0], names[1], advice and str(advice), copies)
    require(
        parts and prod(shape) == curves and min(shape, default=1) > 0,
        "its curves do not match y's shape",
    )
    require(
        len(parts) == 1 or not any(isinstance(part.curve, BundleCurve) for part in parts),
        "it splits a bundle",
    )
    require(len(parts) in (1, state.curves), "its curves are grouped wrongly")
    require(len({part.placement.space.dimension for part in parts}) == 1, "its dimensions differ")
    if lines := node.get("noise_size"):
        require(
            curves == 1 and len(lines) >= parts[0].placement.space.dimension, "its noise is of no x"
        )
        even = tuple(_part(file, part, settings) for part in node["even"][:1])
        state = state._replace(
            noise_size=NoiseSize([file.array(x, 2, None) for x in lines]), even=even
        )
    return read_arguments(file, node["arguments"]), state


def read_groups(file: Reader) -> tuple[dict[str, Any], Groups]:
    """The arguments of the model, and the fitted groups."""
    node = file.header
    settings, labels = (
        Settings.of(**read_arguments(file, node["fitted_with"])),
        read_labels(node["labels"]),
    )
    assert labels is not None
    placement = _placement(file, node, settings)
    bundle = node["bundle"] and _bundle(file, node["bundle"], placement, len(labels))
    axis = read_axis(node["axis"])
    parts = {
        read_whole(index): kept_of(_part(file, part, settings), settings, axis)
        for index, part in node["parts"]
    }
    require(all(0 <= index < len(labels) for index in parts), "a group is out of range")
    require(
        len(set(labels)) == len(labels) > 0 and (bundle or len(parts) == len(labels)),
        "its groups are incomplete",
    )
    require(
        all(
            len(p.survey.y_min) == 1 and p.placement.space.dimension == placement.space.dimension
            for p in parts.values()
        ),
        "a group is not one curve",
    )
    groups = Groups(
        settings,
        axis,
        read_labels(node["x_names"]),
        labels,
        placement,
        bundle or None,
        parts,
        None if node.get("zoned") is None else bool(node["zoned"]),
    )
    return read_arguments(file, node["arguments"]), groups


def _placement(file: Reader, node: Any, settings: Settings) -> Placement:
    lower, upper = file.array(node["domain"], 2, contract.dimension(settings.kernel))
    return contract.place(settings.kernel, NUMBERS, spanning(lower, upper, "domain"))


def _bundle(file: Reader, node: Any, placement: Placement, curves: int) -> Bundle:
    require(placement.space.banded, "its kernel has no bundle")
    m, knots = placement.space.null_size, file.array(node["knots"], 3, None)
    starts, counts = (
        file.array(node[key], curves + more, dtype=np.int64).astype(np.intp)
        for key, more in (("starts", 1), ("counts", 0))
    )
    require(
        starts[0] == 0 and starts[-1] == knots.shape[1] and starts.min() >= 0,
        "its knots are misplaced",
    )
    require(
        ((counts <= np.diff(starts)) & ((counts == 0) | (counts > m))).all(),
        "a curve has too many knots, or too few",
    )
    pieces, states = (
        file.array(node["pieces"], knots.shape[1], 2 * m),
        file.array(node["states"], curves, 2, m),
    )
    return Bundle(
        starts,
        counts,
        knots,
        pieces,
        states,
        file.array(node["figures"], curves, len(FIGURES), finite=False),
    )


def _part(file: Reader, node: Any, settings: Settings) -> Part:
    placement = _placement(file, node, settings)
    survey = _survey(file, node["survey"], placement.space.dimension)
    curves = len(survey.y_min)
    basis = read_basis(file, node["basis"], placement.space) if node["basis"] else None
    summary = _summary(file, node["summary"], placement, basis, curves) if node["summary"] else None
    curve = _curve(file, node["curve"], placement, curves) if node["curve"] else None
    require(curve is None or (survey.rows > 0 and survey.weight > 0), "it has a curve of no rows")
    return Part(placement, survey, basis, summary, curve, node["advice"] and str(node["advice"]))


def _survey(file: Reader, node: Any, dimension: int) -> Survey:
    rows, curves = read_whole(node["rows"]), len(file.raw(node["y_min"]))
    require(0 <= rows < 2**62 and curves > 0, "a count is out of range")
    sizes = dict.fromkeys(("lower", "upper"), dimension)
    sizes |= dict.fromkeys(("y_min", "y_max", "y_sum"), curves)
    ranges = {
        name: file.array(
            node[name], size, finite=rows > 0 and (curves == 1 or name in ("lower", "upper"))
        )
        for name, size in sizes.items()
    }
    digest = None if node["digest"] is None else read_whole(node["digest"])
    return Survey(rows, read_number(node["weight"]), digest=digest, **ranges)


def _summary(
    file: Reader, node: Any, placement: Placement, basis: Basis | None, curves: int
) -> Summary:
    if node["kind"] == "moments" and basis is None:
        sums = file.array(node["sums"], None, None, _core.patches.WIDTH)
        mesh = _mesh(file, node, placement, curves, sums.shape[:2])
        return Moments(sums, read_number(node["shift"]), mesh)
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
    shift, within, m = (
        read_number(node["shift"]),
        read_number(node["within"]),
        placement.space.piece_order,
    )
    if node["kind"] == "knots" and basis is None:
        x = read_increasing(file, node["x"], m + 1)
        y, w = (file.array(node[name], len(x)) for name in ("y", "w"))
        require((w > 0).all(), "a weight is not positive")
        return Knots(x, y, w, within, shift)
    require(node["kind"] == "cells", "its summary is unknown")
    partition = read_partition(file, node["partition"])
    cells = partition.cells
    if basis is None:
        require(partition.uniform and cells.bit_count() == 1, "its cells are uneven")
    else:
        require(basis.pieces and basis.pieces.partition.cells == cells, "its cells miss its basis")
    factors = file.array(node["factors"], cells, 2 * m + 1, 2 * m + 2)
    rss, counts = (file.array(node[name], cells) for name in ("rss", "counts"))
    return Cells(placement.place(partition), factors, rss, counts, shift, within)


def _mesh(
    file: Reader, node: Any, placement: Placement, curves: int, shape: tuple[int, ...]
) -> Mesh | None:
    """Of a plane with so many cells along each side, or None if they are equal."""
    require(placement.space.planar and curves == 1, "its cells do not suit its kernel")
    if node.get("mesh"):
        mesh = read_mesh(file, node["mesh"])
        fits = shape == tuple(mesh.sides[k].cells for k in mesh.order)
        require(fits and min(shape) > 0, "its cells do not suit its mesh")
        return mesh
    known = max(shape, default=0) in (16, 32, 64, FINEST)
    require(known and shape == plane_cells(placement, max(shape)), "its cells miss its domain")
    return None


def _information(file: Reader, node: Any, placement: Placement, curves: int) -> Information:
    shape = tuple(map(read_whole, node["shape"]))
    mesh = _mesh(file, node, placement, curves, shape)
    found = Information(np.empty(0), shape, read_number(node["shift"]), mesh)
    a, b = sides_of(found)
    return found._replace(gram=file.array(node["gram"], 4 * a.size, 7 * b.size))


def _curve(file: Reader, node: Any, placement: Placement, curves: int) -> Curve:
    if node["kind"] == "bundle":
        return BundleCurve(_bundle(file, node, placement, curves), placement, bool(node["stated"]))
    estimates = Estimates(*file.array(node["estimates"], 5, curves))
    require((estimates.mu > 0).all() and (estimates.noise >= 0).all(), "a variance is negative")
    if node["kind"] == "plane":
        moments = (
            _information(file, node["information"], placement, curves)
            if "information" in node
            else _summary(file, node["summary"], placement, None, curves)  # up to version 4
        )
        assert isinstance(moments, Moments | Information)
        size = prod(side.size for side in sides_of(moments))
        return PlaneCurve(placement, moments, estimates, file.array(node["coefficients"], size))
    if node["kind"] == "chain":
        summary = _summary(file, node["summary"], placement, None, curves)
        assert isinstance(summary, Cells | Knots)
        m = placement.space.piece_order
        exact = isinstance(summary, Knots)
        cells = len(summary.x) - 1 if isinstance(summary, Knots) else summary.partition.cells
        pieces = file.array(node["pieces"], cells, 2 * m)
        states = file.array(node["states"], 2, m if exact else 2 * m - 1)
        return ChainCurve(placement, summary, estimates, pieces, states)
    require(node["kind"] == "basis" and node["method"] in METHODS, "its curve is unknown")
    basis, rank = read_basis(file, node["basis"], placement.space), read_whole(node["rank"])
    require(0 < rank <= basis.rank, "its rank is out of range")
    solution = Solution(file.array(node["coefficients"], basis.size, curves), estimates, rank)
    triangle = file.array(node["triangle"], basis.size, basis.size)
    shift, exact = file.array(node["shift"], curves), bool(node["stands_for_exact"])
    return BasisCurve(placement, node["method"], basis, triangle, solution, shift, exact)
