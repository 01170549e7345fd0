"""The predicted mean as plain data. docs/serving.md gives the layout, and a reader for it."""

import datetime as dt
from collections.abc import Hashable
from decimal import Decimal
from typing import Any

from ..model.state import State
from ..rows.schema import Schema
from ..terms.base import Bound
from ..terms.blocks import Block

Node = dict[str, Any]

_KINDS = {bool: "booleans", dt.date: "dates"}  # of labels that have several spellings


def export(state: State) -> Node:
    schema, (design, beta, shift) = state.schema, state.predictor
    assert beta is not None
    if dense := [
        b.term
        for b, block in zip(state.terms, design.blocks[1:], strict=True)
        if not block.is_piecewise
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
    each = zip(state.terms, design.blocks[1:], design.spans[1:], strict=True)
    return {
        "format": "lrss-export",
        "version": 1,
        "link": state.family.link.name,
        "classes": [as_text(label) for label in state.outcomes] or None,
        "intercept": float(beta[0] + shift),
        "offset": None if schema.offset is None else _number(schema, schema.offset),
        "derived": {
            as_text(name): _recipe(schema, recipe)
            for j, (name, recipe) in enumerate(schema.derived, len(schema.labels))
            if any(j in variable.columns for variable in schema.variables)
        },
        "terms": [
            _term(schema, bound, block)
            | {"coefficients": beta[span].reshape(block.n_levels, -1).tolist()}
            for bound, block, span in each
        ],
    }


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
        limits = (block.limits or {}).get(key)
        node["splines"].append(
            _number(schema, key)
            | {
                "limits": None if limits is None else limits.tolist(),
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
