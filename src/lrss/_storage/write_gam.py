"""A `GAM` as a header. `read_gam` is the mirror of this file."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from .._data.frames import as_label
from .._data.labels import as_labels
from .._gam.families.base import Family
from .._gam.model.design import Predictor
from .._gam.model.posterior import Covariance, Precision
from .._gam.model.state import State
from .._gam.model.triangle import as_triangle
from .._gam.settings import as_knots
from .._gam.terms.base import Bound
from .._gam.terms.blocks import Block
from .._gam.terms.margins import Margin, Patches, Plate, Splines
from .archive import Path, write
from .labels import write_label, write_labels
from .read_gam import as_classes, read_classifier, read_gam
from .write_shared import (
    Node,
    write_argument,
    write_arguments,
    write_axis,
    write_basis,
    write_kernel,
    write_partition,
    write_stated,
)


def save_gam(arguments: dict[str, Any], state: State, path: Path, errors: Any) -> None:
    write(write_gam(arguments, state, errors), path, read_gam)


def save_classifier(arguments: dict[str, Any], classes: Any, inner: Node, path: Path) -> None:
    """`inner` is what `write_gam` gave for its model."""
    known = as_labels(classes, "classes_")
    labels = tuple(known.levels[k] for k in known.codes)
    dtype = "T" if classes.dtype.kind == "T" else classes.dtype.str
    if not (as_classes(labels, dtype) == classes).all():
        raise ValueError(
            f"classes_ holds {classes[0]!r}, which a file cannot hold as it is; convert y to text "
            "or numbers before the fit, or use pickle."
        )
    own = {"arguments": _arguments(arguments), "classes": write_labels(labels), "dtype": dtype}
    write(inner | {"classifier": own}, path, lambda file: (read_gam(file), read_classifier(file)))


def _arguments(arguments: dict[str, Any]) -> Node:
    """The offset and the cluster are labels, and so is each key of the knots."""
    own = {name: write_label(as_label(arguments[name])) for name in ("offset", "cluster")}
    knots = as_knots(arguments["knots"])
    own["knots"] = knots and [[name, write_argument(ends)] for name, ends in knots.items()]
    return write_arguments({name: x for name, x in arguments.items() if name not in own}) | own


def write_gam(arguments: dict[str, Any], state: State, errors: Any) -> Node:
    if not isinstance(errors, bool | np.bool_):
        raise ValueError(f"errors is {errors!r}; use True or False.")
    schema, family = state.schema, state.family
    if bare := not (errors and state.errors) and not family.takes_classes:
        family = replace(family, origins=())  # and the noise's predictors are left out
    variables = [
        v._asdict() | {"axis": v.axis and write_axis(v.axis), "levels": write_labels(v.levels)}
        for v in schema.variables
    ]
    return {
        "kind": "gam",
        "arguments": _arguments(arguments),
        "fitted_with": _arguments(state.settings.arguments()),
        "labels": write_labels(schema.labels),
        "named": schema.names is not None,
        "variables": variables,
        "offset": schema.offset,
        "intercept": schema.intercept,
        "derived": [[write_label(label), recipe] for label, recipe in schema.derived],
        "remarks": state.remarks,
        "had_offset": state.had_offset,
        "outcomes": write_labels(state.outcomes),
        "response": write_label(state.response),
        "family": _family(family),
        "series": state.family.series and _family(state.family.series),
        "mean": _predictor(state.predictor, state.terms, bare),
        "totals": {name: np.array(each).item() for name, each in state.totals._asdict().items()},
        "advice": [[message, category.__name__] for message, category in state.advice],
        "errors": _errors(state) if errors and state.errors else None,
    }


def _family(family: Family) -> Node:
    """Its numbers. The settings give its link."""
    own = {field.name: getattr(family, field.name) for field in fields(family)}
    return {
        name: np.array(each).item()
        for name, each in own.items()
        if np.isscalar(each) and not isinstance(each, str)
    } | {name: list(each) for name, each in own.items() if each and type(each) is tuple}


def _errors(state: State) -> Node:
    """`tests` has each term's own, and then its test together with its nugget."""
    inference, variance, terms = state.inference, state.variance, range(len(state.terms))
    dfs, *figures = inference.estimates()
    tests = [[inference.test((k,)), inference.test(state.parts(k))] for k in terms]
    precision, warps = inference.precision(), variance.variances.warps if variance else {}
    return {
        "places": state.places,
        "pieces": _pieces(state, precision),
        "dfs": np.array(dfs, np.float64),
        "figures": np.array([*figures, inference.aic()], np.float64),
        "tests": np.array(tests, np.float64).reshape(-1, 2, 2),
        "concurvities": inference.concurvities(),
        "groups": [[k - 1 for k in group] for group in state.predictor.design.grouped],
        "information": precision and _information(precision),
        "covariance": None if precision else _covariance(inference.covariance()),
        "sandwich": inference.sandwich and inference.sandwich._asdict(),
        "variance": variance
        and _predictor(variance.variances.predictor, variance.terms)
        | {"df": variance.df, "warps": [[key, np.array(each)] for key, each in warps.items()]},
    }


def _information(precision: Precision) -> Node:
    starts, columns, values = as_triangle(precision.gram.design, precision.gram.matrix)
    columns = columns.astype(np.uint16 if len(starts) <= 2**16 else np.int32)
    return {"starts": starts, "columns": columns, "values": values, "mu": precision.mu}


def _covariance(covariance: Covariance) -> Node:
    return {
        name: getattr(covariance.parts[0], name) for name in ("dense", "slopes", "within", "held")
    }


def _pieces(state: State, precision: Precision | None) -> list[Node]:
    """In the order of the terms."""
    (columns, coupled, mu, b), spans, nodes = state.smoothing, state.predictor.design.spans, []
    slots = [None] * len(columns.fixed) + [*columns.slots]
    for (piece, rank, span), (_, leading, dense), slot in zip(
        columns.entries, coupled.entries, slots, strict=True
    ):
        kept = "term", "columns", "sizes", "level", "copies", "free", "constraints", "whole"
        node, first = {name: getattr(piece, name) for name in kept}, spans[piece.term + 1].start
        node |= {
            "rows": [piece.rows.start - first, piece.rows.stop - first],
            "rank": rank,
            "coupled": leading,
            "plate": piece.plate and {"duals": piece.plate.duals, "planes": piece.plate.planes},
            "coefficients": b[span],
            "ridge": precision and precision.ridge[dense],
        }
        if slot:
            node |= {"mu": mu[slot], "deviations": state.inference.deviations()[slot]}
        nodes.append(node)
    return sorted(nodes, key=lambda node: node["term"])


def _predictor(predictor: Predictor, terms: list[Bound], bare: bool = False) -> Node:
    design, beta = predictor.design, predictor.beta
    assert beta is not None
    each = zip(terms, design.blocks[1:], design.spans[1:], strict=True)
    return {
        "terms": [
            _term(bound, block) | {"coefficients": beta[span]}
            for bound, block, span in each
            if not (bare and bound.hidden)
        ],
        "intercept": float(beta[0]),
        "shift": float(predictor.shift),
    }


def _term(bound: Bound, block: Block) -> Node:
    if not bound.uses:
        return {"intercept_of": bound.predictor}
    if block.gaps:
        return {"gaps_of": bound.owner}
    if bound.parent is not None:
        return {"nugget_of": bound.parent, "values": block.values.points, "pools": block.pools}
    return {
        "term": write_stated(bound.term),
        "variables": bound.variables,
        "by": bound.by,
        "select": bound.select,
        "found": bound.found,
        "coding": bound.coding._asdict(),
        "slopes": bound.slopes,
        "mix": bound.mix,
        "companion_of": bound.owner,
        "predictor": bound.predictor,
        "hidden": bool(bound.hidden),
        "warp": block.warp and np.array(block.warp),
        "unknown": block.unknown,
        "kernels": [write_kernel(kernel) for kernel in bound.kernels],
        "margins": [_margin(margin) for margin in block.margins],
        "origin": block.origin,
        "scale": block.scale,
        "ends": [
            {name: getattr(ends, name) for name in ("variable", "data", "near", "slope", "widens")}
            for ends in block.ends
        ],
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
