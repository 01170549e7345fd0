"""A header as a `GAM`. Every shape is checked here, for the core trusts them."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from .._data.expressions import is_sound
from .._data.notation import NOTATIONS
from .._errors import NoiseWarning, RankWarning
from .._gam.families.base import Family
from .._gam.families.classes import MOST_CLASSES
from .._gam.model.state import State, Totals
from .._gam.rows.schema import Schema, Variable
from .._gam.settings import Settings
from . import format_2, format_3
from .archive import Reader, require
from .labels import read_label, read_labels
from .read_design import read_index, read_predictor
from .read_errors import read_errors
from .read_shared import read_arguments, read_axis, read_number

_WARNINGS = {kind.__name__: kind for kind in (UserWarning, RankWarning, NoiseWarning)}


def read_gam(file: Reader, node: Any = None) -> tuple[dict[str, Any], State]:
    """The constructor's arguments, and the fitted state. `node` is by default the header."""
    node = node or (format_2.upgraded(file) if file.version < 3 else file.header)
    settings, labels = Settings.of(**_arguments(file, node["fitted_with"])), _labels(node["labels"])
    derived: Any = tuple((read_label(a), read_label(b)) for a, b in node.get("derived", ()))
    require(all(is_sound(each, len(labels)) for _, each in derived), "an expression is unknown")
    variables = tuple(_variable(each, len(labels) + len(derived)) for each in node["variables"])
    if file.version < 5:  # such a model took times without a zone as UTC
        variables = tuple(each._replace(zoned=None) for each in variables)
    offset = None if node["offset"] is None else read_index(node["offset"], len(variables))
    require(offset is None or variables[offset].axis, "its offset is no number")
    names, intercept = labels if node["named"] else None, bool(node.get("intercept", True))
    schema = Schema(labels, names, variables, offset, derived, intercept)
    node = format_3.upgraded(file, node, schema) if file.version < 4 else node
    groups = node["errors"]["groups"] if node["errors"] else []
    # Before version 5, every grouping but the last was in effect among the dense columns.
    terms, predictor = read_predictor(
        file, node["mean"], schema, groups[-1:] if file.version < 5 else groups
    )
    kinds = Totals.__annotations__
    totals = Totals(**{name: kinds[name](each) for name, each in node["totals"].items()})
    require(totals.rows > 1 and totals.weight > 0, "a count is out of range")
    outcomes, family = (
        _labels(node["outcomes"]),
        _family(node["family"], settings.first_family(), schema),
    )
    count = len(predictor.design.views)
    require(
        len(outcomes) in ((count + 1,) if family.takes_classes else (0, 2)), "y has other labels"
    )
    noise, later = settings.noise, count - 1
    if not family.takes_classes:  # Gaussian uneven noise is a predictor of its own, in the errors
        later = 3 if noise.skewed else int(bool(noise.uneven) and not family.additive)
        later *= bool(node["errors"])
    require(len(family.origins) == count - 1 == later, "its predictors do not suit its family")
    ranking = getattr(family, "ranking", range(len(outcomes)))
    require(sorted(ranking) == list(range(len(outcomes))), "a class has no predictor")
    if node.get("series"):
        family = replace(family, series=_family(node["series"], settings.first_series(), schema))
    state = State(
        settings,
        schema,
        outcomes,
        read_label(node["response"]),
        bool(node["had_offset"]),
        terms,
        family,
        predictor,
        totals,
        [(str(message), _WARNINGS[kind]) for message, kind in node["advice"]],
        read_errors(file, node["errors"], schema, terms, predictor.design)
        if node["errors"]
        else None,
        tuple(map(str, node.get("remarks", ()))),
    )
    return _arguments(file, node["arguments"]), state


def read_classifier(file: Reader) -> tuple[dict[str, Any], Any]:
    """The constructor's arguments, and the classes."""
    node = file.header["classifier"]
    return _arguments(file, node["arguments"]), as_classes(_labels(node["classes"]), node["dtype"])


def as_classes(labels: tuple[Any, ...], name: str) -> Any:
    """Text of any length has had several names as a type, and NumPy 1 holds it as objects."""
    if name.lstrip("|").startswith(("T", "StringDType")):
        name = "T" if hasattr(np.dtypes, "StringDType") else "O"
    dtype = np.dtype(name)
    require(
        2 <= len(labels) <= MOST_CLASSES and dtype.kind != "V" and dtype.itemsize < 2**20,
        "its classes are out of range",
    )
    return np.fromiter(labels, object).astype(dtype)


def _arguments(file: Reader, node: Any) -> dict[str, Any]:
    """Format 2 has no extrapolation, as its curves all went on as lines."""
    own: dict[str, Any] = {name: read_label(node.get(name)) for name in ("offset", "cluster")}
    own["knots"] = (knots := node.get("knots")) and {
        str(x): _ends(file.raw(ends)) for x, ends in knots
    }
    others = read_arguments(file, {name: each for name, each in node.items() if name not in own})
    return {"extrapolation": "linear"} | others | own


def _ends(knots: Any) -> tuple[Any, ...]:
    return tuple(knots if knots.dtype.kind in "Mm" else knots.tolist())


def _labels(node: Any) -> tuple[Any, ...]:
    labels = read_labels(node)
    assert labels is not None
    return labels


def _variable(node: Any, columns: int) -> Variable:
    axis, levels = (
        None if node["axis"] is None else read_axis(node["axis"]),
        _labels(node["levels"]),
    )
    require(
        len(set(levels)) == len(levels) and (axis is not None or levels),
        "its levels repeat, or are missing",
    )
    column, *more = (read_index(each, columns) for each in (node["column"], *node["more"]))
    require(
        node["notation"] in (None, *NOTATIONS) and not (more and axis),
        "a column's notation is unknown",
    )
    zoned = None if node["zoned"] is None else bool(node["zoned"])
    return Variable(
        column,
        axis,
        levels,
        bool(node["open"]),
        tuple(more),
        node["notation"],
        zoned,
        bool(node.get("keeps")),
    )


def _number(value: Any) -> float:
    return value if isinstance(value, int) else read_number(value)


def _family(node: Any, family: Family, schema: Schema) -> Family:
    stored = {field.name: node[field.name] for field in fields(family) if field.name in node}
    checked: Any = {
        k: tuple(map(_number, v)) if k in ("origins", "ranking") else _number(v)
        for k, v in stored.items()
    }
    family = replace(family, **checked)
    for key in family.ordered_by:
        read_index(key, len(schema.variables))
    return family
