"""`GAM.plot`, and the plot of one effect."""

from typing import Any, NamedTuple

import numpy as np

from .._blas import serial_blas
from .._data.axis import Axis
from .._data.labels import in_order
from .._data.neighbours import spread_positions
from .._gam.model.state import State
from .._gam.results.effects import TermQueries
from .._gam.results.predictions import Queries
from .._gam.results.requests import listed_terms, named
from .._gam.rows.census import FEW_VALUES
from .._gam.rows.source import Batch
from .._types import Floats
from . import draw

_MOST_NAMED = 40  # levels that fit along an axis
_MOST_CURVES = 10  # of a `by`, each in its own colour; more are a bundle
_MOST_BUNDLED, _MOST_SUMMED = (
    40,
    500,
)  # curves that a bundle draws, and that its range is taken from
_FLATTENED = 4.0  # times the height that most rows need, at which their curve is hard to read
_ROOM = 1.5  # times a curve's height, that residuals may take on each side of it
_MOST_VIEWS, _SLICES = 6, (0.1, 0.5, 0.9)
_TAIL = 0.005  # of the rows at each end of a column, which a map of an interaction leaves out
_MONTH = 30 * 86400  # seconds
_FEWEST_PLACES = 20
_MOST_SHOWN = 2000  # levels of a large factor, drawn in order


class View(NamedTuple):
    """Where a map is cut through its other columns."""

    level: int = 0
    share: float = 0.5  # of the rows below


def plot(queries: Queries, X: Any, y: Any, offset: Any, terms: Any, share_y: Any) -> Any:
    state = queries.state
    data = rows_to_draw(queries, X, y, offset)
    if not isinstance(share_y, bool | np.bool_):
        raise ValueError(f"share_y is {share_y!r}; use True or False.")
    effects = [TermQueries(queries, k) for k in chosen_terms(state, terms)]
    views = [(effect, view) for effect in effects for view in _views(effect)]
    axes = draw.panels(len(views))
    queries.warn_if_sigma_is_unknown()
    with serial_blas:
        if (
            len(state.stated) == len(state.terms[0].uses) == 1
            and effects[0].block.margins
            and not state.family.takes_classes
            and not (effects[0].of_missing() or (data and data.has_gaps))
        ):
            _whole_curve(axes[0], effects[0], data)
            return axes[0].figure
        residuals = None if data is None else _residuals(state, data)
        for ax, (effect, view) in zip(axes, views, strict=True):
            _panel(ax, effect, data, residuals, view)
    if share_y:
        draw.share_y([ax for ax, (each, _) in zip(axes, views, strict=True) if not _is_map(each)])
    return axes[0].figure


def rows_to_draw(queries: Queries, X: Any, y: Any, offset: Any) -> Batch | None:
    has_y = y is not None or (X is not None and queries.state.settings.formula is not None)
    if (X is None) == has_y or (X is None and offset is not None):
        raise ValueError(
            "X and y go together, with any offset; pass them to draw the data, or none."
        )
    if not queries.state.stated:
        raise ValueError("The model has only an intercept, so there is no term to plot.")
    return None if X is None else queries.rows(X, y, None, offset)


def chosen_terms(state: State, terms: Any) -> list[int]:
    """A column stands for every term that uses it."""
    if terms is None:
        return list(range(len(state.stated)))
    found = [k for item in listed_terms(state, terms) for k in named(state, item, "terms")]
    if not found:
        raise ValueError("terms is empty; name the terms or columns to draw, or pass None.")
    return [k for k in dict.fromkeys(found) if k < len(state.stated)]


def _residuals(state: State, data: Batch) -> Floats | None:
    """On the link scale. Those of counts and of zeros say too little to draw."""
    family, eta = state.family, state.predictor.link(data)
    if not family.additive and family.reweighted and family.admits(0.0):
        return None
    with np.errstate(all="ignore"):
        return np.nan_to_num(
            family.link.of_mean(data.y) - eta, nan=-1e300, posinf=1e300, neginf=-1e300
        )


def _is_map(effect: TermQueries) -> bool:
    return effect.bound.picture != "levels" and len(effect.bound.variables) > 1


def plot_effect(effect: TermQueries, ax: Any) -> Any:
    views = _views(effect)
    axes = [ax] if ax else draw.panels(len(views))
    effect.queries.warn_if_sigma_is_unknown()
    with serial_blas:
        for each, view in zip(axes, [views[len(views) // 2]] if ax else views, strict=True):
            _panel(each, effect, None, None, view)
    return axes[0]


def axis_of(effect: TermQueries, key: int) -> tuple[Axis, str]:
    schema = effect.state.schema
    axis, name = schema.variables[key].axis, schema.label(key)
    assert axis is not None
    return axis, str(name) if schema.names or name != schema.variables[
        key
    ].column else f"X[:, {name}]" if len(schema.labels) > 1 else "x"


def response_of(effect: TermQueries) -> str:
    return "y" if effect.state.response == 0 else str(effect.state.response)


def _quantity(effect: TermQueries) -> str:
    state, link, response = effect.state, effect.state.family.link.name, response_of(effect)
    if ranking := getattr(state.family, "ranking", None):
        return f"log odds of {state.outcome_of(effect.bound)} against {state.outcomes[ranking[0]]}"
    return f"effect on {response if link == 'identity' else f'{link} {response}'}"


def _wrapped(effect: TermQueries, x: Floats) -> Floats:
    return x % effect.block.margins[0].placement.upper if _is_cycle(effect) else x


def _is_cycle(effect: TermQueries) -> bool:
    return any(margin.placement.space.periodic for margin in effect.block.margins[:1])


def _whole_curve(ax: Any, effect: TermQueries, data: Batch | None) -> None:
    """A model of one column is drawn as y is, with the intercept and through the link."""
    state, queries, (key,), mean = (
        effect.state,
        effect.queries,
        effect.bound.variables,
        effect.state.family.link.mean,
    )
    (axis, name), grid, trend = axis_of(effect, key), effect.grid(1000), queries.selection((), True)
    eta = trend.predictor.link(grid)
    variances = queries.link_variances(
        trend, queries.covariance(), grid
    ) + effect.trend.added_variances(grid)
    half = queries.widened(draw.BAND) * np.sqrt(variances.clip(0) * queries.factor)
    draw.curve(ax, axis, grid.numbers[key], mean(eta), mean(eta - half), mean(eta + half))
    if values := effect.values():
        draw.values(
            ax, axis, _wrapped(effect, values.numbers[key]), mean(state.predictor.link(values))
        )
    if data is None:
        draw.rug(ax, axis, _wrapped(effect, effect.places[:, 0]))
    else:
        draw.rows(ax, axis, _wrapped(effect, data.numbers[key]), _without_offset(effect, data))
    draw.legend(ax, crowded=data is not None and data.rows > draw.MOST_DOTS)
    offset = state.had_offset or state.schema.offset is not None
    draw.label(
        ax, draw.axis_title(axis, name), response_of(effect) + ", at an offset of zero" * offset
    )


def _without_offset(effect: TermQueries, data: Batch) -> Floats:
    link = effect.state.family.link
    with np.errstate(divide="ignore"):
        return data.y if data.offset is None else link.mean(link.of_mean(data.y) - data.offset)


def _panel(
    ax: Any, effect: TermQueries, data: Batch | None, residuals: Floats | None, view: View
) -> None:
    bound, by = effect.bound, effect.bound.by_of(effect.bound.term)
    if bound.picture == "levels" and not bound.shrunk and (names := _two_factors(effect)):
        _cells(ax, effect, names)
    elif bound.picture == "levels":
        _levels(ax, effect)
    elif _has_few_values(effect):
        _few_values(ax, effect)
    elif _is_map(effect):
        _map(ax, effect, view)
    elif bound.picture == "bundle" or _level_count(effect) > _MOST_CURVES:
        _bundle(ax, effect)
    else:
        _curves(ax, effect, data, residuals)
    draw.thin_ticks(ax)
    _missing(ax, effect)
    if any("separation" in text and repr(bound.term) in text for text, _ in effect.state.advice):
        draw.remark(ax, "separation: see the summary")
    parts = [*map(str, bound.term.columns), *([] if by is None else [f"by {by}"])]
    title = f"{type(bound.term).__name__}({', '.join(parts)}), df {effect.trend.df:.1f}"
    title += _cut(effect, view) if _is_map(effect) else ""
    draw.label(ax, title=title + f"\nand a nugget of sd {effect.nugget:.2g}" * bool(effect.nugget))


def _level_count(effect: TermQueries) -> int:
    return effect.block.n_levels - effect.bound.allows_unseen(effect.state.schema)


def _two_factors(effect: TermQueries) -> list[str] | None:
    """Their names, if the levels are the cells of two. The columns that are read do not tell, as
    one factor may be worked out from several, and two from one."""
    (key,), schema = effect.bound.variables, effect.state.schema
    variable, label = schema.variables[key], schema.label(key)
    cells: Any = variable.levels
    if not (variable.more or schema.is_cross(key)) or len(cells[0]) != 2:
        return None
    return list(map(str, label)) if isinstance(label, tuple) else str(label).split(":", 1)


def _cells(ax: Any, effect: TermQueries, names: list[str]) -> None:
    """Of two factors, as a table of colours."""
    (key,), schema = effect.bound.variables, effect.state.schema
    cells: Any = schema.variables[key].levels
    sides = [list(in_order(set(side))) for side in zip(*cells, strict=True)]
    table = np.full((len(sides[1]), len(sides[0])), np.nan)
    for (a, b), value in zip(cells, effect.means(effect.levels()), strict=True):
        table[sides[1].index(b), sides[0].index(a)] = value
    draw.table(ax, table, sides, _quantity(effect))
    draw.label(ax, *names)


def _missing(ax: Any, effect: TermQueries) -> None:
    """The effect of the rows that lack a value, beside the others'."""
    if (found := effect.of_missing()) and not _is_map(effect):
        draw.beside(ax, "missing", found[0], draw.BAND * found[1])
    elif found:
        draw.remark(ax, f"missing: {found[0]:.2g} ± {draw.BAND * found[1]:.2g}")


def _per_unit(effect: TermQueries) -> str:
    if effect.bound.slopes:
        return f", at {' = '.join(map(str, effect.bound.term.slopes))} = 0"
    multiplied = effect.bound.by is not None and effect.bound.by == effect.block.factor
    return f", per unit of {effect.bound.by_of(effect.bound.term)}" * multiplied


def _levels(ax: Any, effect: TermQueries) -> None:
    (key,), batch = effect.bound.variables, effect.levels()
    schema, mean, half = effect.state.schema, effect.means(batch), draw.BAND * effect.errors(batch)
    order = (
        np.argsort(mean)
        if effect.bound.shrunk or batch.rows > _MOST_NAMED
        else np.arange(batch.rows)
    )
    quantity = _quantity(effect) + _per_unit(effect)
    ax.axhline(0, color="0.6", linewidth=0.6)
    if batch.rows <= _MOST_NAMED:
        draw.levels(
            ax,
            [level_name(schema.variables[key].levels[k]) for k in order],
            mean[order],
            half[order],
        )
        draw.label(ax, level_name(schema.label(key)), quantity)
        return
    places = np.unique(np.linspace(0, batch.rows - 1, _MOST_SHOWN).astype(np.intp))
    mean, half = mean[order[places]], half[order[places]]
    draw.curve(ax, Axis(), np.asarray(places + 1, np.float64), mean, mean - half, mean + half)
    draw.label(ax, f"{schema.label(key)}: {batch.rows:,} levels, in order of effect", quantity)


def _has_few_values(effect: TermQueries) -> bool:
    """A curve's band would balloon between them, where there is nothing to know."""
    most = FEW_VALUES if effect.bound.kernels else 2
    return len(effect.bound.uses) == 1 and 0 < len(effect.places) <= most


def _few_values(ax: Any, effect: TermQueries) -> None:
    (key,), x = effect.bound.variables, effect.places[:, 0].copy()
    (axis, name), batch = axis_of(effect, key), Batch({key: x}, {}, x)
    ax.axhline(0, color="0.6", linewidth=0.6)
    names = list(map(axis.show, x))
    draw.levels(ax, names, effect.means(batch), draw.BAND * effect.errors(batch))
    draw.label(ax, name, _quantity(effect))


def _curves(ax: Any, effect: TermQueries, data: Batch | None, residuals: Floats | None) -> None:
    (key,), block, schema, trend = (
        effect.bound.variables,
        effect.block,
        effect.state.schema,
        effect.trend,
    )
    (axis, name), grid = (
        axis_of(effect, key),
        effect.grid(int(np.clip(8 * trend.df / block.n_levels, 400, 8000))),
    )
    first, last = _view(effect, grid)
    grid = grid.take(np.flatnonzero(_between(grid.numbers[key], first, last))).packed()
    for level in range(_level_count(effect)):
        part = effect.at_level(grid, level)
        mean, half = trend.means(part), draw.BAND * trend.errors(part)
        style = (
            ("C3",)
            if block.levels is None
            else (f"C{level}", level_name(schema.variables[block.levels].levels[level]))
        )
        draw.curve(ax, axis, part.numbers[key], mean, mean - half, mean + half, *style)
    if block.levels is not None:
        draw.legend(ax, title=level_name(schema.label(block.levels)))
    if values := effect.values():
        near = _between(x := _wrapped(effect, values.numbers[key]), first, last)
        draw.values(ax, axis, x[near], effect.means(values)[near])
    if data is not None and residuals is not None and not _per_unit(effect):
        present = effect.block.present(data)
        kept = slice(None) if present is None else present > 0
        data, residuals = data.take(kept).packed(), residuals[kept]
        partial = effect.means(data) + residuals
        near = _between(x := _wrapped(effect, data.numbers[key]), first, last)
        if cut := np.count_nonzero(near & ~_between(partial, *(ends := _height(ax, partial)))):
            draw.remark(ax, f"{cut:,} far residuals not shown")
        near &= _between(partial, *ends)
        if near.any():
            draw.rows(ax, axis, x[near], partial[near])
    x = _wrapped(effect, effect.places[:, 0])
    draw.rug(ax, axis, x[_between(x, first, last)])
    title = str(draw.axis_title(axis, name)) + " (its far tail is not shown)" * bool(
        np.isfinite(last)
    )
    draw.label(ax, title, _quantity(effect) + _per_unit(effect))


def _height(ax: Any, partial: Floats) -> tuple[float, float]:
    """The residuals to draw: not those so far out that they would flatten what is drawn so far."""
    (low, high), (first, last) = ax.dataLim.intervaly, np.nanquantile(partial, [0.25, 0.75])
    reach = max(_ROOM * (high - low), min(last - first, _FLATTENED * (high - low)))
    return low - reach, high + reach


def _between(x: Floats, first: float, last: float) -> Any:
    return (first <= x) & (x <= last)


def _view(effect: TermQueries, grid: Batch) -> tuple[float, float]:
    """The range of x to draw: all, unless the band among a few far rows would flatten the rest."""
    places, x = effect.places[:, 0], grid.numbers[effect.bound.variables[0]]
    if len(places) < _FEWEST_PLACES or _is_cycle(effect):
        return -np.inf, np.inf
    mean, half = effect.trend.means(grid), draw.BAND * effect.trend.errors(grid)
    near = _between(x, places[2], places[-3])
    whole, bulk = (np.ptp([(mean - half)[k], (mean + half)[k]]) for k in (slice(None), near))
    is_tail = half.max() > bulk or np.ptp(places[2:-2]) <= np.ptp(places) / 2
    return (places[2], places[-3]) if is_tail and whole > _FLATTENED * bulk else (-np.inf, np.inf)


def _bundle(ax: Any, effect: TermQueries) -> None:
    """A sample of the levels' curves, over the range that most of them lie in."""
    (key,), count = effect.bound.variables, _level_count(effect)
    (axis, name), grid = axis_of(effect, key), effect.grid(100)
    grid = grid.take(np.unique(np.linspace(0, grid.rows - 1, 150).astype(np.intp))).packed()
    some = spread_positions(count, _MOST_SUMMED)
    curves = np.array([effect.means(effect.at_level(grid, level)) for level in some])
    draw.bundle(ax, axis, grid.numbers[key], curves, _MOST_BUNDLED)
    shown = f"{_MOST_BUNDLED} of " * (count > _MOST_BUNDLED)
    draw.legend(ax, True, f"{shown}{count:,} levels")
    draw.rug(ax, axis, _wrapped(effect, effect.places[:, 0]))
    draw.label(ax, draw.axis_title(axis, name), _quantity(effect))


def _views(effect: TermQueries) -> list[View]:
    """A map of more than two columns is drawn at a few values of the others, or of its levels."""
    if not _is_map(effect):
        return [View()]
    keys, count = _map_keys(effect), _level_count(effect)
    if count > 1:
        return [View(level) for level in sorted(spread_positions(count, _MOST_VIEWS).tolist())]
    return [View(0, share) for share in _SLICES] if keys[2:] else [View()]


def _map_keys(effect: TermQueries) -> list[int]:
    """A surface's come first."""
    return [
        key for keys in sorted(effect.bound.margin_variables, key=len, reverse=True) for key in keys
    ]


def _mesh_rows(effect: TermQueries, mesh: Floats, view: View) -> Batch:
    keys, one = _map_keys(effect), effect.grid(2).take(np.zeros(mesh[..., 0].size, np.intp))
    held = dict(
        zip(effect.bound.variables, np.quantile(effect.places, view.share, axis=0), strict=True)
    )
    numbers = {key: np.full(one.rows, held[key]) for key in keys[2:]}
    numbers |= dict(zip(keys[:2], mesh.reshape(-1, 2).T, strict=True))
    return effect.at_level(one._replace(numbers=one.numbers | numbers), view.level)


def level_name(label: Any) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _cut(effect: TermQueries, view: View) -> str:
    """A line of the title, which says where a map is cut."""
    schema, key, notes = effect.state.schema, effect.block.levels, []
    for k in _map_keys(effect)[2:]:
        (axis, name), x = axis_of(effect, k), effect.places[:, effect.bound.variables.index(k)]
        digits = 2 - int(np.floor(np.log10(np.ptp(x) or 1.0)))
        shown = axis.show(round(float(np.quantile(x, view.share)), digits))
        by_day = axis.kind == "dates" and np.ptp(x) > _MONTH
        notes.append(f"{name} = {shown[:10] if by_day else shown}")
    if key is not None:
        notes.append(
            f"{level_name(schema.label(key))} = "
            f"{level_name(schema.variables[key].levels[view.level])}"
        )
    return f"\nat {', '.join(notes)}" * bool(notes)


def _scattered(marks: Floats) -> Floats:
    """Marks stand for cells of rows, and a map must show each cell whole. So they are strewn
    halfway to their neighbours, but into a gap no further than the other neighbour is."""
    points, generator = marks.copy(), np.random.default_rng(0)
    for column in points.T:
        values, which = np.unique(column, return_inverse=True)
        if len(values) > FEW_VALUES:
            gaps = np.diff(values, prepend=values[0], append=values[-1])
            gaps[[1, -2]] *= 2  # the outermost values are the ends, and have no cells
            below, above = np.minimum(gaps[:-1] / 2, gaps[1:]), np.minimum(gaps[1:] / 2, gaps[:-1])
            column += generator.uniform(-below[which], above[which])
    return points


def _map(ax: Any, effect: TermQueries, view: View) -> None:
    """All of a term's views have the same colours."""
    keys = _map_keys(effect)
    marks = effect.places[:, [effect.bound.variables.index(key) for key in keys[:2]]]
    places = _scattered(marks)
    surface = next((m.placement for m in effect.block.margins if len(m.variables) == 2), None)
    ends = np.quantile(places, [0, 1] if surface else [_TAIL, 1 - _TAIL], axis=0)
    ends = np.where(ends[1] > ends[0], ends, np.quantile(places, [0, 1], axis=0))
    mesh = np.stack(np.meshgrid(*np.linspace(ends[0], ends[1], 120).T), axis=-1)
    batch, views = _mesh_rows(effect, mesh, view), _views(effect)
    at_places = (effect.means(_mesh_rows(effect, places[None], each)) for each in views)
    axes, names = zip(*(axis_of(effect, key) for key in keys[:2]), strict=True)
    draw.surface(
        ax,
        mesh,
        effect.means(batch).reshape(120, 120),
        list(names),
        _quantity(effect) + _per_unit(effect),
        surface,
        places,
        None,
        axes,
        max(float(np.quantile(abs(each), 1 - _TAIL)) for each in at_places) or 1.0,
        marks,
    )
