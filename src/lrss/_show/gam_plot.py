"""`GAM.plot`, and the plot of one effect."""

from typing import Any

import numpy as np

from .._blas import serial_blas
from .._data.axis import Axis
from .._gam.effects import TermQueries
from .._gam.queries import Queries
from .._gam.source import Batch
from .._gam.specs import Categorical, Interaction, Random
from .._types import Floats
from . import draw

_MOST_NAMED = 40  # levels that fit along an axis
_MOST_CURVES = 10  # of a `by`, each in its own colour; more go without bands or names
_MOST_SHOWN = 2000  # levels of a large factor, drawn in order


def plot(queries: Queries, X: Any, y: Any) -> Any:
    state = queries.state
    if (X is None) != (y is None):
        raise ValueError("X and y go together; pass both to draw the data, or neither.")
    if not state.terms:
        raise ValueError("The model has only an intercept, so there is no term to plot.")
    data = None if X is None else queries.rows(X, y, None, None)
    effects, axes = (
        [TermQueries(queries, k) for k in range(len(state.terms))],
        draw.panels(len(state.terms)),
    )
    queries.warn_if_sigma_is_unknown()
    with serial_blas:
        if len(effects) == len(state.terms[0].uses) == 1 and effects[0].block.margins:
            _whole_curve(axes[0], effects[0], data)
            return axes[0].figure
        residuals = None
        if data is not None and not state.family.discrete:  # those of counts are too wild to see
            eta = state.predictor.link(data)
            residuals = (data.y - state.family.mean(eta)) / state.family.slope(eta)
        for ax, effect in zip(axes, effects, strict=True):
            _panel(ax, effect, data, residuals)
    return axes[0].figure


def plot_effect(effect: TermQueries, ax: Any) -> Any:
    ax = ax or draw.panels(1)[0]
    effect.queries.warn_if_sigma_is_unknown()
    with serial_blas:
        _panel(ax, effect, None, None)
    return ax


def _axis(effect: TermQueries, key: int) -> tuple[Axis, str]:
    schema = effect.state.schema
    axis, name = schema.variables[key].axis, schema.label(key)
    assert axis is not None
    return axis, str(name) if schema.names or name != schema.variables[
        key
    ].column else f"X[:, {name}]" if len(schema.labels) > 1 else "x"


def _response(effect: TermQueries) -> str:
    return "y" if effect.state.response == 0 else str(effect.state.response)


def _quantity(effect: TermQueries) -> str:
    link, response = effect.state.family.link, _response(effect)
    return f"effect on {response if link == 'identity' else f'{link} {response}'}"


def _wrapped(effect: TermQueries, x: Floats) -> Floats:
    placement = effect.block.margins[0].placement if effect.block.margins else None
    return x % placement.upper if placement and placement.space.periodic else x


def _whole_curve(ax: Any, effect: TermQueries, data: Batch | None) -> None:
    """A model of one column is drawn as y is, with the intercept and through the link."""
    state, (key,) = effect.state, effect.bound.variables
    (axis, name), grid = _axis(effect, key), effect.grid(1000)
    eta = state.predictor.link(grid)
    half = draw.BAND * np.sqrt(effect.queries.link_variances(grid).clip(0) * state.posterior.scale)
    draw.curve(
        ax,
        axis,
        grid.numbers[key],
        state.family.mean(eta),
        state.family.mean(eta - half),
        state.family.mean(eta + half),
    )
    if data is None:
        draw.rug(ax, axis, _wrapped(effect, state.term_fits[0].places[:, 0]))
    else:
        draw.rows(ax, axis, _wrapped(effect, data.numbers[key]), data.y)
    draw.legend(ax, crowded=data is not None and data.rows > draw.MOST_DOTS)
    draw.label(ax, draw.axis_title(axis, name), _response(effect))


def _panel(ax: Any, effect: TermQueries, data: Batch | None, residuals: Floats | None) -> None:
    term, count = effect.bound.term, len(effect.bound.variables)
    if isinstance(term, Categorical | Random):
        _levels(ax, effect)
    elif count == 1:
        _curves(ax, effect, data, residuals)
    else:
        _map(ax, effect)
    by = getattr(term, "by", None)
    parts = [*map(str, term.columns), *([] if by is None else [f"by {by}"])]
    name = f"{type(term).__name__}({', '.join(parts)})"
    draw.label(ax, title=f"{name}, df {effect.state.term_fits[effect.index].df:.1f}")


def _levels(ax: Any, effect: TermQueries) -> None:
    (key,), batch = effect.bound.variables, effect.levels()
    schema, mean, half = effect.state.schema, effect.means(batch), draw.BAND * effect.errors(batch)
    order = (
        np.argsort(mean)
        if isinstance(effect.bound.term, Random) or batch.rows > _MOST_NAMED
        else np.arange(batch.rows)
    )
    ax.axhline(0, color="0.6", linewidth=0.6)
    if batch.rows <= _MOST_NAMED:
        draw.levels(
            ax, [str(schema.variables[key].levels[k]) for k in order], mean[order], half[order]
        )
        draw.label(ax, schema.label(key), _quantity(effect))
        return
    places = np.unique(np.linspace(0, batch.rows - 1, _MOST_SHOWN).astype(np.intp))
    mean, half = mean[order[places]], half[order[places]]
    draw.curve(ax, Axis(), np.asarray(places + 1, np.float64), mean, mean - half, mean + half)
    draw.label(
        ax, f"{schema.label(key)}: {batch.rows:,} levels, in order of effect", _quantity(effect)
    )


def _curves(ax: Any, effect: TermQueries, data: Batch | None, residuals: Floats | None) -> None:
    (key,), block, schema = effect.bound.variables, effect.block, effect.state.schema
    fit = effect.state.term_fits[effect.index]
    (axis, name), grid = (
        _axis(effect, key),
        effect.grid(int(np.clip(8 * fit.df / block.n_levels, 400, 8000))),
    )
    multiplied = effect.bound.by is not None and block.levels is None
    for level, part in enumerate(grid.parts(grid.rows // block.n_levels)):
        mean, half = (
            effect.means(part),
            draw.BAND * effect.errors(part) * (block.n_levels <= _MOST_CURVES),
        )
        style = (
            ("C3",)
            if block.levels is None
            else (f"C{level % 10}", str(schema.variables[block.levels].levels[level]))
        )
        draw.curve(ax, axis, part.numbers[key], mean, mean - half, mean + half, *style)
    if block.levels is not None and block.n_levels <= _MOST_CURVES:
        draw.legend(ax, title=str(schema.label(block.levels)))
    if data is not None and residuals is not None and not multiplied:
        draw.rows(ax, axis, _wrapped(effect, data.numbers[key]), effect.means(data) + residuals)
    draw.rug(ax, axis, _wrapped(effect, fit.places[:, 0]))
    per = f", per unit of {getattr(effect.bound.term, 'by', '')}" * multiplied
    draw.label(ax, draw.axis_title(axis, name), _quantity(effect) + per)


def _map(ax: Any, effect: TermQueries) -> None:
    """With more than two columns, a slice through the others' medians; with levels, the first."""
    keys, places = effect.bound.variables, effect.state.term_fits[effect.index].places
    lower, upper = effect.extent()
    mesh = np.stack(np.meshgrid(*np.linspace(lower[:2], upper[:2], 120).T), axis=-1)
    columns = [
        *mesh.reshape(-1, 2).T,
        *(np.full(120**2, middle) for middle in np.median(places, axis=0)[2:]),
    ]
    one = effect.grid(2).take(np.zeros(120**2, np.intp))
    batch = one._replace(numbers=one.numbers | dict(zip(keys, columns, strict=True)))
    axes, names = zip(*(_axis(effect, key) for key in keys[:2]), strict=True)
    same_units = len(keys) == 2 and not isinstance(effect.bound.term, Interaction)
    notes = [f"median {effect.state.schema.label(key)}" for key in keys[2:]]
    if effect.block.levels is not None:
        notes.append(str(effect.state.schema.variables[effect.block.levels].levels[0]))
    quantity = _quantity(effect) + f", at {', '.join(notes)}" * bool(notes)
    placement = effect.block.margins[0].placement if same_units else None
    draw.surface(
        ax,
        mesh,
        effect.means(batch).reshape(120, 120),
        list(names),
        quantity,
        placement,
        places[:, :2],
        None,
        axes,
        True,
    )
