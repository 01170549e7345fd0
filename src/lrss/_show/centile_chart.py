"""A centile chart: the quantiles of a new y along each curve's column."""

from typing import Any

import numpy as np

from .._blas import serial_blas
from .._gam.model.state import State
from .._gam.results.effects import TermQueries
from .._gam.results.predictions import Queries
from .._gam.rows.source import Batch
from .._types import Floats
from . import draw
from .gam_plot import axis_of, chosen_terms, level_name, response_of, rows_to_draw

_USUAL = 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97  # as on a growth chart
_MOST_PANELS = 4  # levels of a factor that each get one


def wanted(queries: Queries, centiles: Any) -> Floats | None:
    """The chances to draw, if any."""
    state = queries.state
    if centiles is None:
        noise, used = state.settings.noise, queries.whole.variables | queries.noise_used
        is_curve = len(used) == len(state.stated) == 1 and state.stated[0].kernels
        centiles = bool(noise.skewed and is_curve)
    if isinstance(centiles, bool | np.bool_):
        return np.array(_USUAL) if centiles else None
    return np.unique(queries.as_chances(centiles, "centiles"))


def plot(queries: Queries, X: Any, y: Any, offset: Any, terms: Any, chances: Floats) -> Any:
    state, data = queries.state, rows_to_draw(queries, X, y, offset)
    used, schema = queries.whole.variables | queries.noise_used, queries.state.schema
    effects = (TermQueries(queries, k) for k in chosen_terms(state, terms))
    curves = {x.bound.variables[0]: x for x in effects if _is_along_numbers(state, x, used)}
    if state.family.takes_classes:
        raise ValueError("centiles is for a y of measurements, and y has classes; drop it.")
    if not curves:
        raise ValueError(
            "centiles needs a curve or a line in one column, which no other term transforms; call "
            "quantile on rows of your own, and draw those."
        )
    random = {bound.grouping(schema) for bound in state.stated if bound.shrunk}
    factors = [key for key in sorted(used - random) if schema.variables[key].levels]
    split = next((k for k in factors if len(schema.variables[k].levels) <= _MOST_PANELS), None)
    levels = range(1 if split is None else len(schema.variables[split].levels))
    views = [(key, effect, level) for key, effect in curves.items() for level in levels]
    axes = draw.panels(len(views))
    with serial_blas, np.errstate(all="ignore"):
        for ax, (key, effect, level) in zip(axes, views, strict=True):
            grid, held = _held(queries, effect.grid(300), key, used, {split: level})
            _panel(ax, effect, grid, chances)
            own = (
                []
                if split is None
                else [
                    f"{schema.label(split)} = {level_name(schema.variables[split].levels[level])}"
                ]
            )
            draw.label(ax, title=", ".join(own + held))
            if data is not None and not held and data.offset is None:
                rows = data if split is None else data.take(data.codes[split] == level)
                rows = rows if (known := rows.present(used)) is None else rows.take(known > 0)
                if rows.rows:
                    draw.rows(ax, axis_of(effect, key)[0], rows.numbers[key], rows.y)
    return axes[0].figure


def _is_along_numbers(state: State, effect: TermQueries, used: set[int]) -> bool:
    """Whether its one variable is of numbers, and gives every other of the same column."""
    (key, *others), schema = effect.bound.variables, state.schema
    kin = [schema.variables[k] for k in used if schema.columns([k]) & schema.columns([key])]
    return not others and all(x.axis and x.column == schema.variables[key].column for x in kin)


def _held(
    queries: Queries, grid: Batch, along: int, used: set[int], levels: dict[Any, int]
) -> tuple[Batch, list[str]]:
    """With each other number at its median, each factor at its first level, and each random
    grouping at a new level. Also says in words where they are held."""
    state, numbers, codes, held = queries.state, {along: grid.numbers[along]}, {}, []
    for key in sorted(used - {along}):
        variable, name = state.schema.variables[key], state.schema.label(key)
        users = [(k, bound) for k, bound in enumerate(state.terms) if key in bound.uses]
        if variable.axis and variable.column == (own := state.schema.variables[along]).column:
            numbers[key] = numbers[along] + float(own.axis.origin - variable.axis.origin)  # type: ignore[union-attr]
        elif variable.axis:
            marks = [
                state.places[k][:, b.variables.index(key)] for k, b in users if key in b.variables
            ]
            value = float(np.median(next((x for x in marks if len(x)), 1.0)))
            numbers[key] = np.full(grid.rows, value)
            held.append(f"{name} = {variable.axis.show(float(f'{value:.6g}'))}")
        else:
            is_new = all(bound.shrunk for _, bound in users) and variable.open
            code = levels.get(key, len(variable.levels) * is_new)
            codes[key] = np.full(grid.rows, code, np.intc)
            if key not in levels and not is_new:
                held.append(f"{name} = {level_name(variable.levels[0])}")
    return Batch(numbers, codes, grid.y), held


def _panel(ax: Any, effect: TermQueries, grid: Batch, chances: Floats) -> None:
    queries, (key,) = effect.queries, effect.bound.variables
    state, trend, (axis, name) = queries.state, queries.selection((), True), axis_of(effect, key)
    variances = queries.link_variances(queries.whole, queries.covariance(), grid)
    errors, w = np.sqrt(variances.clip(0) * queries.factor), queries.usual_weight
    given = errors, queries.precisions(grid) * state.as_precision(w), queries.scales(grid)
    lines = state.family.quantiles(trend.predictor.link(grid), *given, chances)
    draw.centiles(ax, axis, grid.numbers[key], lines, chances)
    offset = state.had_offset or state.schema.offset is not None
    draw.label(
        ax, draw.axis_title(axis, name), response_of(effect) + ", at an offset of zero" * offset
    )
