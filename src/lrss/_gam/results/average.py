"""Mean predictions over a table's rows, with their changes and their slopes.

Each answer is a function of the means under some *scenarios*, which are the table with one column
set or nudged. A mean's error is that of its tangent in the coefficients, whose gradient is B' times
the rows' weights and slopes. So a scenario takes one pass, and no matrix with a row for each.
"""

from collections.abc import Hashable, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ..._blas import serial_blas
from ..._data.arrays import as_level
from ..._data.deferred import computed
from ..._data.frames import as_label
from ..._data.neighbours import spread_positions
from ..._data.notation import notation_of
from ..._data.rows import as_column, refuse_rows
from ..._data.table import Table
from ..._errors import listed
from ..._threads import run_tasks
from ..._types import Floats, Indices
from ..model.design import MOST_ENTRIES, Rows
from ..model.state import State
from ..rows.schema import find_column
from ..rows.source import PART, Batch
from .loadings import Loadings
from .predictions import Queries
from .requests import Request, Selection

_NUDGE = 1e-6  # of a column's range: the step of a slope's central difference
# Rows in all, and in each group at least, that show the errors which no coefficient carries.
_SAMPLED, _FEWEST_SAMPLED = 4096, 4
_SAME = 1e-5  # of an answer's error. Two whose difference has less are one, but for rounding.


class _Groups(NamedTuple):
    """The rows that count, group by group."""

    names: list[Any]
    rows: list[Indices]
    shares: Floats  # of each row, in its group's weight


class _Means(NamedTuple):
    """Under one scenario."""

    values: Floats  # [group and outcome], of which only classes have several
    gradients: Floats  # [group and outcome, local column]
    some: Batch  # a sample of each group's rows
    slopes: list[Any]  # for each predictor, [group and outcome, sampled row]: to stand for all


def average(
    queries: Queries,
    X: Any,
    by: Any,
    contrast: Any,
    slope: Any,
    ratio: Any,
    level: Any,
    w: Any,
    offset: Any,
) -> dict[str, Any]:
    from scipy.sparse import block_diag, csr_array, eye, kron
    from scipy.special import stdtrit

    state, level = queries.state, as_level(level)
    if contrast is not None and slope is not None:
        raise ValueError("contrast and slope are two questions; ask one in each call.")
    if not isinstance(ratio, bool | np.bool_) or (ratio and contrast is None):
        raise ValueError(f"ratio is {ratio!r}; use False, or True together with a contrast.")
    X, w, offset = computed(X, w, offset)
    table = Table(X, fitted=state.schema.known)
    queries.warn_if_sigma_is_unknown()
    ask, chosen, step = partial(queries.request, offset=offset), queries.whole, 1.0
    scenarios: list[Any] = [table]
    if contrast is not None:
        j, values, names = _contrasted(state, table, contrast)
        scenarios = [table.with_column(j, value) for value in values]
    elif slope is not None:
        j, names = _used(state, table, slope, "slope"), [f"slope in {slope}"]
        step, scenarios = _nudged(state, table, j)
        chosen = queries.selection((), True)
    else:
        names = ["mean"]
    first = ask(scenarios[0] if slope is None else table, chosen=queries.whole)
    groups = _groups(state, table, first.missing, by, w, len(scenarios))
    held = _nuggets(first, queries.whole, chosen)
    with serial_blas:
        found = [
            _means(
                queries,
                first if each is first.table else ask(each, chosen=chosen),
                chosen,
                groups,
                held,
            )
            for each in scenarios
        ]
    means = np.array([each.values for each in found])  # [scenario, group]
    if ratio and not (means > 0).all():
        raise ValueError("ratio needs means above zero, and some are not; drop it.")
    # Each answer is a later scenario less the first. A ratio is such a difference of logarithms.
    changes = np.eye(len(found))[1:] - np.eye(1, len(found)) if found[1:] else np.ones((1, 1))
    estimates = (changes / step @ (np.log(means) if ratio else means)).T.ravel()
    count, order = means.shape[1], np.arange(means.size).reshape(means.shape).T.ravel()
    weights = csr_array(kron(eye(count), changes / step))[:, np.argsort(order)]
    weights = csr_array(weights.multiply(1 / means.ravel() if ratio else 1.0))
    with serial_blas:
        each = Loadings.of_sums(
            state,
            np.vstack([one.gradients for one in found]),
            reduce(Batch.joined, [one.some for one in found]).packed(),
            [csr_array(block_diag(own)) for own in zip(*(x.slopes for x in found), strict=True)],
            chosen.terms_of,
            steps=slope is None,
        ).combined(weights)
        answers = len(estimates) // len(groups.names)  # for each group
        firsts = np.arange(len(estimates)) % answers  # the same answer for the first group
        between = csr_array(eye(len(firsts))) - csr_array(eye(len(firsts)))[firsts]
        errors, dfs = apart, dfs_apart = _errors(queries, each)
        if groups.names[1:]:
            apart, dfs_apart = _errors(queries, each.combined(between))
    classes = [x for x in state.outcomes if state.family.takes_classes for _ in names]
    half, back = -stdtrit(dfs, (1 - level) / 2) * errors, np.exp if ratio else np.asarray
    ends = (-np.inf, np.inf) if found[1:] else queries.range_of_means
    against_first = _chances(estimates - estimates[firsts], apart, dfs_apart)
    against_first[apart <= _SAME * errors] = 1.0
    against_first[:answers] = np.nan
    return {
        "group": [name for name in groups.names for _ in range(answers)],
        **({"class": classes * len(groups.names)} if classes else {}),
        "compared": [name.replace(" vs ", " / " if ratio else " - ") for name in names] * count,
        "estimate": back(estimates),
        "standard_error": errors * (back(estimates) if ratio else 1),
        "lower": back(estimates - half).clip(*ends),
        "upper": back(estimates + half).clip(*ends),
        "p_value": _chances(estimates, errors, dfs) if found[1:] else against_first,
    } | ({} if by is None else {"p_value_vs_first": against_first})


def _errors(queries: Queries, answers: Loadings) -> tuple[Floats, Floats]:
    """And their df."""
    return np.sqrt(answers.variances() * queries.factor), answers.errors_dfs()


def _chances(estimates: Floats, errors: Floats, dfs: Floats) -> Floats:
    from scipy.special import stdtr

    with np.errstate(divide="ignore", invalid="ignore"):
        found = 2 * stdtr(dfs, -abs(estimates) / errors)
    return np.where(estimates == 0, 1.0, found)


# ---- The scenarios


def _place(table: Table, label: Any, name: str) -> int:
    """Of one of X's own columns."""
    if isinstance(label, list | set | Mapping | np.ndarray) or (
        hasattr(label, "dtype") and np.ndim(label)
    ):
        raise ValueError(f"{name} is a {type(label).__name__}; give the label of a column of X.")
    try:
        return find_column(table, as_label(label))
    except ValueError as error:
        raise ValueError(f"In {name}: {error}") from None


def _used(state: State, table: Table, label: Any, name: str) -> int:
    """As `_place`, for a column that the model reads."""
    schema, j = state.schema, _place(table, label, name)
    used = [schema.labels[k] for k in sorted(schema.columns(range(len(schema.variables))))]
    is_named = table.names is not None and schema.names is not None
    own = table.labels if is_named or len(table.labels) != len(schema.labels) else schema.labels
    if j >= len(own) or own[j] not in used:
        raise ValueError(
            f"{name} is {label!r}, which is no column that the model uses; use one of "
            f"{listed(tuple(used))}."
        )
    return j


def _contrasted(state: State, table: Table, contrast: Any) -> tuple[int, list[Any], list[str]]:
    """The column, its values, and the name of each later one's change from the first."""
    if isinstance(contrast, Mapping):
        ((label, given), *others) = list(contrast.items()) or [(None, ())]
        if others or np.ndim(given) != 1 or len(given) < 2:
            raise ValueError(
                f'contrast is {contrast!r}; give one column and its values, as {{"age": (30, 40)}}.'
            )
        j, values = _used(state, table, label, "contrast"), list(given)
    else:
        label, j = contrast, _used(state, table, contrast, "contrast")
        values = _levels(state, table, j)
    return j, values, [f"{label}: {value} vs {values[0]}" for value in values[1:]]


def _fitted_levels(state: State, table: Table, j: int) -> list[Any]:
    """Those of a factor that is this column's own values, if the model has one."""
    schema = state.schema
    label = table.labels[j] if schema.names and table.names else schema.labels[j]
    for key, variable in enumerate(schema.variables):
        if variable.levels and [schema.labels[k] for k in schema.columns([key])] == [label]:
            is_column = variable.column < len(schema.labels)
            if is_column or (table.categories(j).recoded(variable.known, -2) != -2).all():
                return list(variable.levels)
    return []


def _levels(state: State, table: Table, j: int) -> list[Any]:
    """Those that were fitted, or else the two values that a column has in X."""
    if fitted := _fitted_levels(state, table, j):
        return fitted
    own = table.categories(j)
    if len(own.levels) != 2 and not (table.holds_labels(j) and own.levels[1:]):
        raise ValueError(
            f"contrast is {table.labels[j]!r}, which has no levels to compare; give its values, as "
            f"{{{table.labels[j]!r}: (30, 40)}}, or ask for its slope."
        )
    return list(own.levels)


def _nudged(state: State, table: Table, j: int) -> tuple[float, list[Table]]:
    """The distance between two scenarios, which is in seconds for times; and those."""
    is_spelt = table.holds_text(j) and notation_of(table.categories(j).levels, table.title(j), True)
    if (table.holds_labels(j) and not is_spelt) or _fitted_levels(state, table, j):
        raise ValueError(f"slope is {table.labels[j]!r}, which holds labels; use contrast.")
    x = table.values(j)
    if x.dtype.kind in "Mm":
        x, step = x.astype(f"{x.dtype.kind}8[us]", subok=True), np.timedelta64(1, "s")
        return 2.0, [table.with_column(j, x + sign * step, whole=True) for sign in (-1, 1)]
    x = x.astype(np.float64)
    size, width = (
        np.fmax.reduce(abs(x), initial=0),
        np.fmax.reduce(x, initial=-np.inf) - np.fmin.reduce(x, initial=np.inf),
    )
    half = _NUDGE * (max(width, 1e-4 * size) if width > 0 else size or 1.0)
    return 2 * half, [table.with_column(j, x + sign * half, whole=True) for sign in (-1, 1)]


def _nuggets(request: Request, whole: Selection, chosen: Selection) -> Any:
    """[row, predictor]: what the terms that a slope holds still add."""
    if len(chosen.terms) == len(whole.terms):
        return None
    return request.means(lambda b: (whole.links(b) - chosen.links(b)).T, (len(whole.views),))


# ---- The rows


def _groups(state: State, table: Table, missing: Any, by: Any, w: Any, scenarios: int) -> _Groups:
    """By the table's own values, and not by those of a scenario."""
    given = as_column(w, "sample_weight", len(missing))
    weights = np.ones(len(missing)) if given is None else given
    refuse_rows("sample_weight", "negative", weights < 0)
    refuse_rows("sample_weight", "infinite", np.isinf(weights))
    codes, names = np.zeros(len(missing), np.intc), list[Hashable]([None])
    if by is not None:
        labels = table.categories(
            *(_place(table, x, "by") for x in (by if isinstance(by, list) and by else [by]))
        ).merged()
        codes, names = labels.codes, list(labels.levels)
    gaps = {"X": missing, f"by, which is {by!r},": codes < 0, "sample_weight": np.isnan(weights)}
    for name, marks in () if state.settings.omit else gaps.items():
        refuse_rows(name, "missing", marks & (weights != 0))
    kept = np.flatnonzero(~missing & (codes >= 0) & (weights > 0))
    if not len(kept):
        raise ValueError("X has no rows that count; pass some of positive weight.")
    sizes = np.array([len(kept)]) if by is None else np.bincount(codes[kept])
    if scenarios * np.count_nonzero(sizes) * state.predictor.design.length > MOST_ENTRIES:
        raise ValueError(
            f"average would compare {np.count_nonzero(sizes):,} groups in {scenarios:,} scenarios, "
            "which is too many for this model; pass fewer groups or values at a time."
        )
    kept = kept if by is None else kept[np.argsort(codes[kept], kind="stable")]
    rows = np.split(kept, np.cumsum(sizes[sizes > 0])[:-1])
    shares = np.zeros(len(weights))
    for own in map(_as_slice, rows):
        shares[own] = weights[own] / weights[own].sum()
    return _Groups([names[k] for k in np.flatnonzero(sizes)], rows, shares)


def _means(
    queries: Queries, request: Request, chosen: Selection, groups: _Groups, held: Any
) -> _Means:
    from scipy.sparse import block_diag

    state, batch = queries.state, request.batch._replace(w=groups.shares)
    count = len(state.outcomes) if state.family.takes_classes else 1
    if groups.shares[request.missing].any():
        raise ValueError("contrast or slope leaves some rows without a value; use other values.")
    tasks = [
        (k, rows[i : i + PART])
        for k, rows in enumerate(groups.rows)
        for i in range(0, len(rows), PART)
    ]
    totals = np.zeros((len(groups.rows), count, 1 + state.predictor.design.length))

    def add(found: tuple[int, Floats]) -> None:
        totals[found[0]] += found[1]

    def added(rows: Any) -> Any:
        return 0.0 if held is None else held[rows].T

    def task(i: int) -> tuple[int, Floats]:
        rows = _as_slice(tasks[i][1])
        return tasks[i][0], _sums(queries, chosen, batch.take(rows), added(rows))

    run_tasks(task, len(tasks), state.settings.n_threads, add)
    size = max(_SAMPLED // len(groups.rows), _FEWEST_SAMPLED)
    samples = [rows[spread_positions(len(rows), size)] for rows in groups.rows]
    some = batch.take(which := np.concatenate(samples)).packed()
    edges = np.cumsum([len(x) for x in samples])[:-1]
    slopes = np.split(
        some.w * queries.outcomes_at(chosen.links(some) + added(which))[1], edges, axis=2
    )
    each = [x / groups.shares[rows].sum() for x, rows in zip(slopes, samples, strict=True)]
    identified, flat = request.identified.take(which), totals.reshape(-1, totals.shape[2])
    by_predictor = [block_diag([x[:, k] for x in each]) for k in range(len(chosen.views))]
    return _Means(flat[:, 0], flat[:, 1:], identified._replace(offset=None), by_predictor)


def _as_slice(rows: Indices) -> Any:
    """Of rows in order, which spares a copy if they have no gap."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows


def _sums(queries: Queries, chosen: Selection, batch: Batch, added: Any) -> Floats:
    """[outcome, 1 + local column]: the weighted sum of its means, and then the gradient of that.
    `added` goes on the predictors [K, row]."""
    at, found, edge = chosen.predictor, np.zeros(1), 0
    added = np.broadcast_to(added, (len(chosen.views), batch.rows))
    for part in batch.parts(at.design.height):
        each = [Rows(design, part) for design in chosen.views]
        means, slopes = queries.outcomes_at(
            at.of_each(each) + added[:, edge : (edge := edge + part.rows)]
        )
        sums = np.zeros((len(means), 1 + at.design.length))
        sums[:, 0] = means @ part.w
        for outcome, k in np.ndindex(slopes.shape[:2]):
            each[k].add_transposed(part.w * slopes[outcome, k], sums[outcome, 1:])
        found = found + sums
    return found
