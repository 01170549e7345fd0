"""A `GAM` as a header. `read_gam` is the mirror of this file."""

from dataclasses import fields
from typing import Any

import numpy as np

from .._data.frames import as_label
from .._data.labels import as_labels
from .._gam.model.design import Predictor
from .._gam.model.state import State
from .._gam.terms.base import Bound
from .._gam.terms.blocks import Block
from .._gam.terms.margins import Margin, Patches, Plate, Splines
from .._gam.terms.pieces import Piece
from .archive import Path, write
from .labels import write_label, write_labels
from .write_shared import (
    Node,
    write_arguments,
    write_axis,
    write_basis,
    write_kernel,
    write_partition,
    write_stated,
)


def save_gam(arguments: dict[str, Any], state: State, path: Path) -> None:
    write(_gam(arguments, state), path)


def save_classifier(
    arguments: dict[str, Any], classes: Any, inner: dict[str, Any], state: State, path: Path
) -> None:
    known = as_labels(classes, "classes_")
    labels = write_labels([known.levels[k] for k in known.codes])
    own = {"arguments": _arguments(arguments), "classes": labels, "dtype": classes.dtype.str}
    write(_gam(inner, state) | {"classifier": own}, path)


def _arguments(arguments: dict[str, Any]) -> Node:
    """The offset is a label."""
    others = write_arguments({name: each for name, each in arguments.items() if name != "offset"})
    return others | {"offset": write_label(as_label(arguments["offset"]))}


def _gam(arguments: dict[str, Any], state: State) -> Node:
    schema, variance, (basis, ranks, mu, coefficients) = (
        state.schema,
        state.variance,
        state.smoothing,
    )
    variables = [
        v._asdict() | {"axis": v.axis and write_axis(v.axis), "levels": write_labels(v.levels)}
        for v in schema.variables
    ]
    family = {field.name: getattr(state.family, field.name) for field in fields(state.family)}
    warps = variance.variances.warps if variance else {}
    return {
        "kind": "gam",
        "arguments": _arguments(arguments),
        "fitted_with": _arguments(state.settings.arguments()),
        "labels": write_labels(schema.labels),
        "named": schema.names is not None,
        "variables": variables,
        "offset": schema.offset,
        "had_offset": state.had_offset,
        "outcomes": write_labels(state.outcomes),
        "response": write_label(state.response),
        "family": {
            name: np.array(each).item() for name, each in family.items() if each is not None
        },
        "mean": _predictor(state.predictor, state.terms),
        "places": state.places,
        "fixed": [_piece(piece) for piece in basis.fixed],
        "penalized": [_piece(piece) for piece in basis.penalized],
        "smoothing": {"ranks": ranks.tolist(), "mu": mu, "coefficients": coefficients},
        "totals": np.array(state.totals, np.float64),
        "inference": _inference(state),
        "variance": variance
        and _predictor(variance.variances.predictor, variance.terms) | {"df": variance.df},
        "warps": [[key, np.array(each)] for key, each in warps.items()],
        "advice": [[message, category.__name__] for message, category in state.advice],
    }


def _inference(state: State) -> Node:
    """`tests` has each term's own, and then its test together with its nugget."""
    inference, terms = state.inference, range(len(state.terms))
    (dfs, *figures), covariance = inference.estimates(), inference.covariance()
    tests = [[inference.test((k,)), inference.test(state.parts(k))] for k in terms]
    return {
        "dfs": np.array(dfs, np.float64),
        "figures": np.array([*figures, inference.aic()], np.float64),
        "tests": np.array(tests, np.float64).reshape(-1, 2, 2),
        "concurvities": inference.concurvities(),
        "deviations": inference.deviations(),
        **{name: getattr(covariance, name) for name in ("dense", "spill", "within", "held")},
    }


def _predictor(predictor: Predictor, terms: list[Bound]) -> Node:
    return {
        "terms": [_term(*pair) for pair in zip(terms, predictor.design.blocks[1:], strict=True)],
        "groups": predictor.design.grouped,
        "beta": predictor.beta,
        "shift": float(predictor.shift),
    }


def _term(bound: Bound, block: Block) -> Node:
    if bound.parent is not None:
        return {"nugget_of": bound.parent, "values": block.values.points}
    return {
        "term": write_stated(bound.term),
        "variables": bound.variables,
        "by": bound.by,
        "kernels": [write_kernel(kernel) for kernel in bound.kernels],
        "margins": [_margin(margin) for margin in block.margins],
        "origin": block.origin,
        "scale": block.scale,
        "limits": list((block.limits or {}).items()),
    }


def _margin(margin: Margin) -> Node:
    node = {
        "domain": np.array([margin.placement.lower, margin.placement.upper]).reshape(2, -1),
        "exact": bool(margin.exact),
    }
    if isinstance(margin, Splines):
        return node | {"partition": write_partition(margin.splines.partition)}
    if isinstance(margin, Plate):
        return node | {"mesh": list(margin.mesh.breaks)}
    if isinstance(margin, Patches):
        return node | {"cells": list(margin.tensor.cells)}
    return node | {"basis": write_basis(margin.basis)}


def _piece(piece: Piece) -> Node:
    kept = "term", "columns", "sizes", "level", "copies", "free", "constraints", "whole"
    node = {name: getattr(piece, name) for name in kept}
    if piece.is_implicit:
        node["columns"] = {"duals": piece.columns.duals, "planes": piece.columns.planes}
    return node | {"rows": [piece.rows.start, piece.rows.stop]}
