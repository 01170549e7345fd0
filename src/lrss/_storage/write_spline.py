"""A `SmoothingSpline` as a header. `read_spline` is the mirror of this file."""

from typing import Any

import numpy as np

from .._spline.curves.basis_curve import BasisCurve
from .._spline.curves.bundle import Bundle, BundleCurve
from .._spline.curves.chain_curve import ChainCurve
from .._spline.curves.curve import Curve
from .._spline.curves.plane_curve import PlaneCurve
from .._spline.groups import Groups
from .._spline.reduce.cells import Cells
from .._spline.reduce.moments import Information, Moments
from .._spline.reduce.qr import QRSummary
from .._spline.reduce.summary import Summary
from .._spline.routes.part import Part
from .._spline.state import State
from .archive import Path, write
from .labels import write_labels
from .read_spline import read_groups, read_model
from .write_shared import (
    Node,
    write_arguments,
    write_axis,
    write_basis,
    write_partition,
)


def save_model(arguments: dict[str, Any], state: State, path: Path) -> None:
    header = {
        "kind": "model",
        "arguments": write_arguments(arguments),
        "fitted_with": write_arguments(state.settings.arguments()),
        "axis": write_axis(state.axis),
        "shape": state.shape,
        "x_names": write_labels(state.x_names),
        "y_names": write_labels(state.y_names),
        "noise_advice": state.noise_advice,
        "copies": state.copies,
        "noise_size": state.noise_size and state.noise_size.lines,
        "even": [write_part(part) for part in state.even],
        "parts": [write_part(part) for part in state.parts],
    }
    write(header, path, read_model)


def write_part(part: Part) -> Node:
    return {
        "domain": np.array([part.placement.lower, part.placement.upper]).reshape(2, -1),
        "survey": part.survey._asdict(),
        "basis": part.basis and write_basis(part.basis),
        "summary": part.summary and _summary(part.summary),
        "curve": part.curve and _curve(part.curve),
        "advice": part.advice,
    }


def _summary(summary: Summary) -> Node:
    if isinstance(summary, Moments):
        return {"kind": "moments", **_on_cells(summary)}
    if isinstance(summary, Cells):
        return {
            "kind": "cells",
            **summary._asdict(),
            "partition": write_partition(summary.partition),
        }
    return {"kind": "factor" if isinstance(summary, QRSummary) else "knots", **summary._asdict()}


def _on_cells(summary: Moments | Information) -> Node:
    return summary._asdict() | {"mesh": summary.mesh and list(summary.mesh.breaks)}


def _curve(curve: Curve) -> Node:
    if isinstance(curve, BundleCurve):
        return {"kind": "bundle", "stated": curve.stated, **write_bundle(curve.bundle)}
    estimates = np.array(curve.estimates)
    if isinstance(curve, PlaneCurve):
        return {
            "kind": "plane",
            "estimates": estimates,
            "information": _on_cells(curve.information()),
            "coefficients": curve.coefficients,
        }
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
        "basis": write_basis(curve.basis),
        "triangle": curve.triangle,
        "coefficients": curve.coefficients,
        "shift": curve.shift,
    }


def write_bundle(bundle: Bundle) -> Node:
    return bundle._asdict() | {
        "starts": bundle.starts.astype(np.int64),
        "counts": bundle.counts.astype(np.int64),
    }


def save_groups(arguments: dict[str, Any], groups: Groups, path: Path) -> None:
    header = {
        "kind": "groups",
        "arguments": write_arguments(arguments),
        "fitted_with": write_arguments(groups.settings.arguments()),
        "axis": write_axis(groups.axis),
        "x_names": write_labels(groups.x_names),
        "labels": write_labels(groups.labels),
        "zoned": groups.zoned,
        "domain": np.array([groups.placement.lower, groups.placement.upper]).reshape(2, -1),
        "bundle": groups.bundle and write_bundle(groups.bundle),
        "parts": [[index, write_part(part)] for index, part in groups.parts.items()],
    }
    write(header, path, read_groups)
