"""A header as a `GAM`. Every shape is checked here, for the core trusts them."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from .._bases.band import ENTRIES
from .._data.notation import NOTATIONS
from .._errors import NoiseWarning, RankWarning
from .._gam.families.base import Family
from .._gam.model.design import Design
from .._gam.model.inference import Estimates, Stored, Test
from .._gam.model.state import Smoothing, State, Totals
from .._gam.model.variances import Ranks, VarianceFit, Variances
from .._gam.rows.schema import Schema, Variable
from .._gam.settings import Settings
from .._gam.solve.factors import Posterior
from .._gam.solve.levels import Covariance
from .._gam.solve.plate import PlateCovariance
from .._gam.terms.base import Bound
from .archive import Reader, require
from .format_2 import upgraded
from .labels import read_label, read_labels
from .read_design import read_index, read_predictor, read_smoothing
from .read_shared import read_arguments, read_axis, read_number

_WARNINGS = {kind.__name__: kind for kind in (UserWarning, RankWarning, NoiseWarning)}


def read_gam(file: Reader) -> tuple[dict[str, Any], State]:
    """The constructor's arguments, and the fitted state."""
    node = upgraded(file) if file.version < 3 else file.header
    settings, labels = Settings.of(**_arguments(file, node["fitted_with"])), _labels(node["labels"])
    variables = tuple(_variable(each, len(labels)) for each in node["variables"])
    offset = None if node["offset"] is None else read_index(node["offset"], len(variables))
    require(offset is None or variables[offset].axis, "its offset is no number")
    schema = Schema(labels, labels if node["named"] else None, variables, offset)
    terms, predictor = read_predictor(file, node["mean"], schema)
    pairs = zip(terms, node["places"], strict=True)
    smoothing = read_smoothing(file, node, terms, predictor)
    totals, outcomes = (
        Totals(*file.array(node["totals"], 5, finite=False).tolist()),
        _labels(node["outcomes"]),
    )
    require(totals.rows > 1 and totals.weight > 0, "a count is out of range")
    require(len(outcomes) in (0, 2), "y has not two labels")
    state = State(
        settings,
        schema,
        outcomes,
        read_label(node["response"]),
        bool(node["had_offset"]),
        terms,
        [file.array(places, None, len(bound.variables)) for bound, places in pairs],
        _family(node["family"], settings, schema),
        predictor,
        smoothing,
        totals._replace(rows=int(totals.rows)),
        _inference(file, node["inference"], terms, predictor.design, smoothing),
        node["variance"] and _variance(file, node, schema),
        [(str(message), _WARNINGS[kind]) for message, kind in node["advice"]],
    )
    return _arguments(file, node["arguments"]), state


def read_classifier(file: Reader) -> tuple[dict[str, Any], Any]:
    """The constructor's arguments, and the classes."""
    node = file.header["classifier"]
    dtype, labels = np.dtype(node["dtype"]), _labels(node["classes"])
    require(
        len(labels) == 2 and dtype.kind != "V" and dtype.itemsize < 2**20, "it has not two classes"
    )
    return _arguments(file, node["arguments"]), np.fromiter(labels, object, 2).astype(dtype)


def _arguments(file: Reader, node: Any) -> dict[str, Any]:
    others = read_arguments(file, {name: each for name, each in node.items() if name != "offset"})
    return others | {"offset": read_label(node.get("offset"))}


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
    return Variable(column, axis, levels, bool(node["open"]), tuple(more), node["notation"], zoned)


def _family(node: Any, settings: Settings, schema: Schema) -> Family:
    family = settings.first_family()
    stored = {field.name: node[field.name] for field in fields(family) if field.name in node}
    family = replace(
        family, **{k: v if isinstance(v, int) else read_number(v) for k, v in stored.items()}
    )
    for key in family.ordered_by:
        read_index(key, len(schema.variables))
    return family


def _variance(file: Reader, node: Any, schema: Schema) -> VarianceFit:
    terms, logs = read_predictor(file, node["variance"], schema)
    used, variables = {key for bound in terms for key in bound.uses}, schema.variables
    warps = {
        read_index(key, len(variables)): Ranks(*file.array(pair, 2, None))
        for key, pair in node["warps"]
    }
    ranked = (
        key in used and variables[key].axis and len(each.values) for key, each in warps.items()
    )
    require(all(ranked), "a rank is of no variable")
    return VarianceFit(Variances(logs, warps), terms, read_number(node["variance"]["df"]))


def _inference(
    file: Reader, node: Any, terms: list[Bound], design: Design, smoothing: Smoothing
) -> Stored:
    count, mu = len(terms), smoothing.mu
    df, scale, factor, aic = file.array(node["figures"], 4, finite=False).tolist()
    require(scale >= 0 and factor >= 0, "a variance is negative")
    answers: dict[Any, Any] = {
        "estimates": Estimates(file.array(node["dfs"], count).tolist(), df, scale, factor),
        "aic": aic,
        "concurvities": file.array(node["concurvities"], count, finite=False),
        "deviations": file.array(node["deviations"], len(mu), 3, finite=False),
        "covariance": _covariance(file, node, design, smoothing),
    }
    for k, (own, whole) in enumerate(file.array(node["tests"], count, 2, 2, finite=False).tolist()):
        answers[k, *(j for j, bound in enumerate(terms) if bound.parent == k)] = Test(*whole)
        answers[k,] = Test(*own)
    return Stored(answers)


def _covariance(file: Reader, node: Any, design: Design, smoothing: Smoothing) -> Posterior:
    (basis, ranks, _, coefficients), last = smoothing, design.groups[-1] if design.groups else None
    count, depth = basis.level_index(last, ranks).shape if last else (0, 1)
    size = len(coefficients) - count * depth
    depth, width = (last.depth, ENTRIES) if last and last.inner else (depth, depth)
    parts = (
        file.array(node["dense"], size, size),
        file.array(node["spill"], count, depth, size),
        file.array(node["within"], count, depth, width),
        file.array(node["held"], count, depth, None),
    )
    return PlateCovariance(*parts, last.inner) if last and last.inner else Covariance(*parts)
