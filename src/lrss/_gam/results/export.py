"""The predicted mean as plain data. docs/serving.md gives the layout, and a reader for it."""

import datetime as dt
from collections.abc import Hashable, Iterator
from decimal import Decimal
from itertools import product
from typing import Any

import numpy as np

from ..._types import Floats
from ..families.classes import Multinomial
from ..model.state import State
from ..rows.schema import Schema
from ..terms.base import Bound
from ..terms.blocks import Block
from ..terms.ends import Ends

Node = dict[str, Any]

_KINDS = {bool: "booleans", dt.date: "dates"}  # of labels that have several spellings


def export(state: State) -> Node:
    schema, (design, beta, _) = state.schema, state.predictor
    assert beta is not None
    if dense := [
        b.term
        for b, block in zip(state.terms, design.blocks[1:], strict=True)
        if not (block.is_piecewise or b.hidden)
    ]:
        raise ValueError(
            f"export needs piecewise polynomials and tables, and {' and '.join(map(repr, dense))} "
            "has functions that are neither, as a surface on few rows or of few df does too; use a "
            "Polynomial or Periodic kernel, or an Interaction for two columns, or ship the model "
            "with save."
        )
    _require_distinct(
        [as_text(schema.labels[j]) for j in schema.columns(range(len(schema.variables)))], "X"
    )
    family, intercepts = state.family, state.intercepts
    terms: list[list[Node]] = [[] for _ in design.views]
    for bound, block, span in zip(state.terms, design.blocks[1:], design.spans[1:], strict=True):
        if not bound.hidden:
            own = beta[span].reshape(block.n_levels, -1)
            for each, weight in block.unmixed():
                terms[bound.predictor] += _terms(schema, bound, each, weight * own)
    offset = None if schema.offset is None else _number(schema, schema.offset)
    if state.had_offset:  # so that a reader cannot forget it
        offset = {"column": "offset", "kind": "numbers", "zero": 0}
        if "offset" in (schema.labels[j] for j in schema.columns(range(len(schema.variables)))):
            raise ValueError(
                'export names an offset that was given as values "offset", and a term uses a '
                "column of that name; put the offset in a column, and name it with GAM(offset=...)."
            )
    found = {
        "format": "lrss-export",
        "version": 1,
        "link": state.family.link.name,
        "classes": [as_text(label) for label in state.outcomes] or None,
        "intercept": intercepts[0],
        "offset": offset,
        "derived": {
            as_text(name): _recipe(schema, recipe)
            for j, (name, recipe) in enumerate(schema.derived, len(schema.labels))
            if any(j in variable.columns for variable in schema.variables)
        },
        "terms": terms[0],
    }
    if isinstance(family, Multinomial):  # a reader of version 1 would give the wrong answer
        ranked = [(0.0, []), *zip(intercepts, terms, strict=True)]
        odds = [
            dict(zip(("intercept", "terms"), ranked[k], strict=True))
            for k in np.argsort(family.ranking)
        ]
        del found["intercept"], found["terms"]
        return found | {"version": 2, "link": "softmax", "predictors": odds}
    if family.in_an_order:
        return found | {"version": 2, "thresholds": [0.0, *intercepts[1:]]}
    return found


def as_text(label: Any) -> str:
    """A name or a level. JSON would round a large number, and has no dates."""
    if isinstance(label, tuple):  # a cell of crossed factors
        return ":".join(map(as_text, label))
    if isinstance(label, bool):
        return str(label).lower()
    if isinstance(label, dt.timedelta):
        label = label.total_seconds()
    if isinstance(label, float | Decimal) and float(label).is_integer():
        return str(int(label))
    if isinstance(label, dt.datetime) and label.tzinfo:
        label = label.astimezone(dt.UTC).replace(tzinfo=None)
    if isinstance(label, dt.date | dt.time):
        return label.isoformat().removesuffix("T00:00:00")
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def _require_distinct(texts: list[Any], owner: str) -> None:
    if len(set(texts)) < len(texts):
        raise ValueError(
            f"{owner} has labels that differ only in type, and export holds them as text; convert "
            "them all to text, and fit again."
        )


def _recipe(schema: Schema, recipe: Any) -> list[Any]:
    kind, *parts = recipe
    if kind in ("column", "constant"):
        return [kind, as_text(schema.labels[parts[0]]) if kind == "column" else parts[0]]
    return [kind, *(_recipe(schema, part) for part in parts)]


def _number(schema: Schema, key: int) -> Node:
    axis = schema.variables[key].axis
    assert axis is not None
    zero = int(axis.origin) if axis.origin.denominator == 1 else float(axis.origin)
    return {"column": as_text(schema.label(key)), "kind": axis.kind, "zero": zero}


def _terms(schema: Schema, bound: Bound, block: Block, beta: Floats) -> Iterator[Node]:
    """For coefficients [level, column]. Where each level has its own ends, each is a term of its
    own, after a table of zeros that refuses any other level."""
    node = _term(schema, bound, block)
    if not block.ends or block.ends[0].by is None:
        yield from _with_ends(node, block, beta, 0)
        return
    yield node | {"splines": [], "coefficients": [[0.0]] * len(beta)}
    for k, own in enumerate(beta):
        alone = node["levels"] | {"labels": node["levels"]["labels"][k : k + 1], "open": True}
        yield from _with_ends(node | {"levels": alone}, block, np.array([own, 0 * own]), k)


def _with_ends(node: Node, block: Block, beta: Floats, copy: int) -> Iterator[Node]:
    """The term within its limits; and then, for each set of its margins, the product of their ramps
    with the other margins' splines. A ramp is a broken line, so it is B-splines too."""
    splines = dict(zip((key for key, _ in block.splines()), node["splines"], strict=True))
    for ends in block.ends:
        if np.isfinite(limits := ends.limits[copy]).all():
            splines[ends.variable] = splines[ends.variable] | {"limits": limits.tolist()}
    sides = [
        [(None, [each for key, each in splines.items() if key in margin.variables])]
        + [
            _ramp(ends, splines[ends.variable], copy)
            for ends in block.ends
            if ends.slope is not None and ends.variable in margin.variables
        ]
        for margin in block.margins
    ]
    for count, choice in enumerate(product(*sides)):
        own = beta.reshape(len(beta), *(margin.size for margin in block.margins))
        for axis, (change, _) in enumerate(choice, 1):
            own = (
                own
                if change is None
                else np.moveaxis(np.tensordot(change, own, (1, axis)), 0, axis)
            )
        yield node | {
            "name": node["name"] + " trend" * bool(count),
            "splines": [each for _, nodes in choice for each in nodes],
            "coefficients": own.reshape(len(beta), -1).tolist(),
        }


def _ramp(ends: Ends, node: Node, copy: int) -> tuple[Any, list[Node]]:
    """The matrix from a margin's coefficients to those of its ramp, and the ramp's node."""
    assert ends.slope is not None
    (lower, upper), near = ends.data[copy], ends.near[copy]
    breaks = np.array([2 * lower - upper, lower - near, upper + near, 2 * upper - lower])
    heights, length = breaks - breaks[[1, 1, 2, 2]], float(breaks[3] - breaks[0])
    ramp = {"limits": breaks[[0, 3]].tolist(), "origin": float(breaks[0]), "scale": 1 / length}
    ramp |= {"breaks": ((breaks - breaks[0]) / length).tolist(), "size": 4}
    return np.outer(heights, ends.slope[copy]), [node | ramp | {"pieces": [[[1, 0], [-1, 1]]] * 5}]


def _term(schema: Schema, bound: Bound, block: Block) -> Node:
    node: Node = {
        "name": repr(bound.term)
        + " nugget" * (bound.parent is not None)
        + " missing" * bool(block.gaps),
        "splines": [],
    }
    kept = [schema.variables[key] for key in bound.uses if schema.variables[key].keeps]
    if needs := [as_text(schema.column_label(j)) for each in kept for j in each.columns]:
        node |= {"needs": needs, "if_missing": bool(block.gaps)}
    for key, (_, partition, table, width, size) in block.splines():
        node["splines"].append(
            _number(schema, key)
            | {
                "limits": None,
                "origin": float(partition.origin),
                "scale": float(partition.scale),
                "periodic": bool(partition.periodic),
                "breaks": partition.breaks.tolist(),
                "size": size,
                "pieces": table.swapaxes(1, 2).reshape(len(table), width, -1)[..., :width].tolist(),
            }
        )
    if block.factor is not None:
        scaling = {"origin": float(block.origin), "scale": float(block.scale)}
        node["times"] = _number(schema, block.factor) | scaling
    if block.levels is not None and block.values is not None:
        matching = {"single": block.values.single, "values": block.values.keys.tolist()}
        node["nugget"] = _number(schema, block.levels) | matching
    elif block.levels is not None:
        node["levels"] = _levels(schema, block.levels)
    return node


def _levels(schema: Schema, key: int) -> Node:
    variable = schema.variables[key]
    rows: Any = variable.levels if variable.more else [(level,) for level in variable.levels]
    labels: list[tuple[Hashable, ...]] = [tuple(map(as_text, row)) for row in rows]
    _require_distinct(labels, schema.title(key))
    columns = [as_text(schema.column_label(column)) for column in variable.columns]
    kinds = [
        next((name for kind, name in _KINDS.items() if isinstance(label, kind)), "text")
        for label in rows[0]
    ]
    return {
        "columns": columns,
        "kinds": kinds,
        "labels": list(map(list, labels)),
        "open": variable.open,
    }
