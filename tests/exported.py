"""The manual's own reader of exports, and a check of a model's copies against the model."""

import io
import json
import re
from pathlib import Path

import numpy as np

import lrss
from lrss._gam.results.export import as_text
from lrss._gam.results.requests import Request

_PAGE = (Path(__file__).parents[1] / "docs" / "serving.md").read_text(encoding="utf-8")
(_CODE,) = (b for b in re.findall(r"```python\n(.*?)```", _PAGE, re.DOTALL) if "def predict" in b)
exec(_CODE, _NAMES := {})


def by_reader(model, columns):
    """Through JSON, both for the model and for the rows."""
    exported = json.loads(json.dumps(model.export(), allow_nan=False))
    plain = {str(name): _as_json(np.asarray(values)) for name, values in columns.items()}
    rows = [dict(zip(plain, row, strict=True)) for row in zip(*plain.values(), strict=True)]
    return np.array([_NAMES["predict"](exported, row) for row in rows])


def _as_json(values):
    return (values.astype(str) if values.dtype.kind == "M" else values).tolist()


def reloaded(model, *errors):
    model.save(file := io.BytesIO(), *errors)
    return lrss.load(io.BytesIO(file.getvalue()))


def check_copies(model, X):
    """At a few of the fitted rows, as the model has read them."""
    state = model._state
    try:
        whole, small = reloaded(model)._state, reloaded(model, False)._state
    except ValueError as error:
        assert "your own code" in str(error)
        return
    try:
        request = Request(state, X, model._queries.whole.variables)
    except ValueError as error:  # a level is only in rows that the fit omitted
        assert "fit did not see" in str(error)
        return
    rows = request.batch.take(np.flatnonzero(~request.missing)[:5]).packed()
    wanted = state.predictor.link(rows)
    room = 1e-9 * (abs(state.predictor.beta).max() + abs(wanted).max())
    assert np.array_equal(whole.predictor.link(rows), wanted)
    np.testing.assert_allclose(small.predictor.link(rows), wanted, rtol=0, atol=room)
    covariances = (each.inference.covariance().dense for each in (whole, state))
    np.testing.assert_array_equal(*covariances)
    if not all(block.is_piecewise for block in state.predictor.design.blocks):
        return
    axes = {(v.column, v.axis) for v in state.schema.variables if v.axis}
    if len(axes) > len(dict(axes)):  # one record cannot hold a column counted from two zeros
        return
    exported = json.loads(json.dumps(model.export(), allow_nan=False))
    if state.family.takes_classes:
        wanted = state.family.chances(state.predictor.links(rows)).T
    else:
        exported["link"] = "identity"
    # The rows hold the derived columns already, and were read without the offset.
    exported |= {"derived": {}, "offset": None}
    for node in _numbers_in(exported):  # the rows are already counted from each column's zero
        node.update(kind="numbers", zero=0)
    for k, value in enumerate(wanted):
        np.testing.assert_allclose(
            _NAMES["predict"](exported, _row(state, rows, k)), value, 0, room
        )


def _numbers_in(exported):
    nodes = []
    for term in (x for each in exported.get("predictors", [exported]) for x in each["terms"]):
        nodes += [*term["splines"], term.get("times"), term.get("nugget")]
    return filter(None, nodes)


def _row(state, rows, k):
    schema, row = state.schema, {}
    alone = {as_text(schema.column_label(v.column)) for v in schema.variables if not v.more}
    for key, codes in sorted(
        rows.codes.items(), key=lambda each: not schema.variables[each[0]].more
    ):
        variable = schema.variables[key]
        level = (*variable.levels, None)[codes[k]]
        parts = level if variable.more else [level]
        for j, column in enumerate(variable.columns):
            row[as_text(schema.column_label(column))] = as_text(parts and parts[j])
    for key, x in sorted(rows.numbers.items(), reverse=True):  # the masks come last
        if key >= 0 or not x[k]:
            variable = schema.variables[max(key, -2 - key)]
            for column in variable.columns:
                name = as_text(schema.column_label(column))
                if key >= 0 or not variable.more or name not in alone:
                    row[name] = float(x[k]) if key >= 0 else None
    return row
