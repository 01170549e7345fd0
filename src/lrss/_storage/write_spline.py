"""A `SmoothingSpline` as a header. `read_spline` is the mirror of this file."""

from typing import Any

import numpy as np

from .._spline.curves.basis_curve import BasisCurve
from .._spline.curves.chain_curve import ChainCurve
from .._spline.curves.curve import Curve
from .._spline.reduce.cells import Cells
from .._spline.reduce.qr import QRSummary
from .._spline.reduce.summary import Summary
from .._spline.routes.part import Part
from .._spline.state import State
from .archive import Path, write
from .labels import write_labels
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
        "matrix": state.matrix,
        "x_names": write_labels(state.x_names),
        "y_names": write_labels(state.y_names),
        "noise_advice": state.noise_advice,
        "parts": [_part(part) for part in state.parts],
    }
    write(header, path)


def _part(part: Part) -> Node:
    return {
        "domain": np.array([part.placement.lower, part.placement.upper]).reshape(2, -1),
        "survey": part.survey._asdict(),
        "basis": part.basis and write_basis(part.basis),
        "summary": part.summary and _summary(part.summary),
        "curve": part.curve and _curve(part.curve),
        "advice": part.advice,
    }


def _summary(summary: Summary) -> Node:
    if isinstance(summary, Cells):
        return {
            "kind": "cells",
            **summary._asdict(),
            "partition": write_partition(summary.partition),
        }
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
        "basis": write_basis(curve.basis),
        "triangle": curve.triangle,
        "coefficients": curve.coefficients,
        "shift": curve.shift,
    }
