"""A `GAM` as a header. `read_gam` is the mirror of this file."""

from dataclasses import asdict
from typing import Any

import numpy as np

from .._gam.blocks import Block
from .._gam.design import Predictor
from .._gam.eigen import Piece
from .._gam.intake import Bound
from .._gam.margins import Margin, Patches, Splines
from .._gam.state import State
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
    schema, posterior, variances = state.schema, state.posterior, state.variances
    variables = [
        {
            "column": v.column,
            "axis": v.axis and write_axis(v.axis),
            "levels": write_labels(v.levels),
            "open": v.open,
        }
        for v in schema.variables
    ]
    family = {name: value for name, value in asdict(state.family).items() if value is not None}
    header = {
        "kind": "gam",
        "arguments": write_arguments(arguments),
        "fitted_with": write_arguments(state.settings.arguments()),
        "labels": write_labels(schema.labels),
        "named": schema.names is not None,
        "variables": variables,
        "outcomes": write_labels(state.outcomes),
        "response": write_label(state.response),
        "family": family,
        "mean": _predictor(state.predictor, state.terms),
        "term_fits": [fit._asdict() for fit in state.term_fits],
        "fixed": [_piece(piece) for piece in posterior.basis.fixed],
        "penalized": [_piece(piece) for piece in posterior.basis.penalized],
        "posterior": posterior._asdict() | {"basis": None, "ranks": posterior.ranks.tolist()},
        "statistics": {
            name: np.array(value, np.float64) for name, value in state.statistics._asdict().items()
        },
        "variance": variances and _predictor(variances.predictor, state.noise_terms),
        "warps": [
            [key, np.array(ranks)] for key, ranks in (variances.warps if variances else {}).items()
        ],
        "order": state.order,
        "advice": [[message, category.__name__] for message, category in state.advice],
    }
    write(header, path)


def _predictor(predictor: Predictor, terms: list[Bound]) -> Node:
    return {
        "terms": [_term(*pair) for pair in zip(terms, predictor.design.blocks[1:], strict=True)],
        "eliminated": predictor.design.eliminated,
        "beta": predictor.beta,
        "shift": float(predictor.shift),
    }


def _term(bound: Bound, block: Block) -> Node:
    return {
        "term": write_stated(bound.term),
        "variables": bound.variables,
        "by": bound.by,
        "kernels": [write_kernel(kernel) for kernel in bound.kernels],
        "margins": [_margin(margin) for margin in block.margins],
        "origin": block.origin,
        "scale": block.scale,
    }


def _margin(margin: Margin) -> Node:
    node = {
        "domain": np.array([margin.placement.lower, margin.placement.upper]).reshape(2, -1),
        "exact": bool(margin.exact),
    }
    if isinstance(margin, Splines):
        return node | {"partition": write_partition(margin.splines.partition)}
    if isinstance(margin, Patches):
        return node | {"cells": list(margin.tensor.cells)}
    return node | {"basis": write_basis(margin.basis)}


def _piece(piece: Piece) -> Node:
    rows = [piece.rows.start, piece.rows.stop]
    return {
        "term": piece.term,
        "rows": rows,
        "columns": piece.columns,
        "sizes": piece.sizes,
        "level": piece.level,
    }
