"""The summary's figures, as rows."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ..._data.arrays import as_choice
from ..model.state import State
from ..terms.base import Bound
from ..terms.blocks import Block
from ..terms.hidden import BoundIntercept
from .differences import DifferenceRow, difference_rows
from .effects import TermQueries
from .predictions import Queries

NAN = float("nan")
_SEARCHED = "found by a search, so it has no p-value"
_VANISHED = 0.05  # df; a term with fewer moves no prediction by a twentieth of its error


class TermRow(NamedTuple):
    """A nugget, each part of a random curve, and each of a level's effects, has a row below its
    term's."""

    term: str
    part: str = ""
    df: float = NAN
    rank: float = NAN
    statistic: float = NAN
    p_value: float = NAN
    concurvity: float = NAN
    sd: float = NAN
    sd_lower: float = NAN
    sd_upper: float = NAN
    correlation: float = NAN
    note: str = ""


class CoefficientRow(NamedTuple):
    coefficient: str
    estimate: float
    standard_error: float
    statistic: float
    p_value: float
    note: str


def term_rows(queries: Queries) -> list[TermRow]:
    state, inference, rows = queries.state, queries.state.inference, []
    for k in (part for index in range(len(state.stated)) for part in state.parts(index)):
        bound, effect = state.terms[k], TermQueries(queries, k, trend=True)
        if bound.slopes:
            rows += _of_slopes(effect) if bound.owner is None else []
            continue
        row = TermRow(
            state.titled(bound, repr(bound.term)),
            "" if bound.owner is None else "missing" if bound.parent is None else "nugget",
            float(inference.estimates().dfs[k]),
            effect.rank if effect.lambdas and not effect.block.gaps else NAN,
            *inference.test((k,)),
            float(inference.concurvities()[k]),
        )
        names = bound.deviations(len(effect.lambdas))
        found = [inference.deviations()[j].tolist() for j in effect.lambdas[: len(names)]]
        parts = [dict(zip(("sd", "sd_lower", "sd_upper"), each, strict=True)) for each in found]
        if names == [""]:
            rows.append(row._replace(**parts[0]))
            continue
        free = sum(piece.width for piece in state.smoothing.columns.fixed if piece.term == k)
        stiff = (
            len(bound.kernels) == 1
            and not (names or bound.options.fix_lambda)
            and row.df < free + 1e-3
        )
        vanished = bound.select and row.df < _VANISHED
        note = "vanished" if vanished else _unpenalized(bound, effect.block) * stiff
        rows.append(row._replace(note=_SEARCHED if bound.found else note))
        rows += [TermRow(row.term, name, **part) for name, part in zip(names, parts, strict=True)]
    return rows


def _of_slopes(effect: TermQueries) -> list[TermRow]:
    """The term; and then the deviation of each of its effects, and their correlations."""
    state, term = effect.state, effect.bound.term
    title, names = state.titled(effect.bound, repr(term)), ["intercept", *map(str, term.slopes)]
    df = sum(state.inference.estimates().dfs[k] for k in effect.parts[: len(names)])
    deviations = np.sqrt(effect.covariance.diagonal())
    with np.errstate(invalid="ignore"):
        correlations = effect.covariance / deviations / deviations[:, None]
    return [
        TermRow(title, "", df, effect.rank, *state.inference.test(effect.parts)),
        *(TermRow(title, name, sd=sd) for name, sd in zip(names, deviations.tolist(), strict=True)),
        *(
            TermRow(title, f"{names[j]} with {names[k]}", correlation=float(correlations[j, k]))
            for j, k in combinations(range(len(names)), 2)
        ),
    ]


def _unpenalized(bound: Bound, block: Block) -> str:
    """What a term is when its smooth part has vanished."""
    if len(bound.kernels) != 1 or bound.product:
        return ""
    space = block.margins[0].placement.space
    if space.null_size == 1:
        return "flat"
    if len(bound.variables) > 1:
        return "a plane" if space.null_size == len(bound.variables) + 1 else "a polynomial"
    return "a straight line" if space.key == ("polynomial", 2) else "its unpenalized part alone"


def _origin(state: State) -> str:
    """Where the linear predictor is the intercept."""
    terms, blocks = state.stated, state.predictor.design.blocks[1 : 1 + len(state.stated)]
    kinds = {
        "curves at their means": any(b.kernels and not b.shrunk for b in terms),
        "slopes at their columns' means": any(k.origin for k in blocks),
        "first levels": any(b.picture == "levels" and not (b.shrunk or b.product) for b in terms)
        and not state.settings.keep,
        "random levels at zero": any(b.shrunk and b.parent is None for b in terms),
    }
    found = [name for name, present in kinds.items() if present]
    return f"with {', '.join(found)}" * bool(found)


def _intercept_name(state: State, bound: Bound) -> str:
    if state.family.in_an_order and (k := bound.predictor):
        return f"threshold {state.outcomes[k]} | {state.outcomes[k + 1]}"
    return state.titled(bound, "intercept")


def coefficient_rows(queries: Queries) -> list[list[CoefficientRow]]:
    """For the intercept, and for each term that has any."""
    from scipy.special import stdtr

    state, (basis, _, _, b) = queries.state, queries.state.smoothing
    covariance = state.inference.covariance().dense
    errors = np.sqrt(covariance.diagonal() * queries.factor)
    residual_df = max(state.totals.rows - state.inference.estimates().df, 1e-3)
    residual_df = residual_df if state.family.estimates_scale or state.family.shown else 1e9

    sandwich = state.inference.sandwich
    dfs = sandwich.dfs if sandwich else np.full(len(errors), residual_df)
    usual = state.errors_df if sandwich else residual_df

    def row(
        name: str, value: float, error: float, note: str = "", df: float = usual
    ) -> CoefficientRow:
        chance = 2 * stdtr(df, -abs(value) / error) if error else float(value == 0)
        return CoefficientRow(
            name,
            float(value),
            float(error),
            float(value / error) if error else NAN,
            float(chance),
            note,
        )

    found, shift, has_intercept = list[Any](), state.predictor.shift, state.schema.intercept
    entries = basis.entries[1 : len(basis.fixed)] + [each for each in [basis.eliminated] if each]
    for piece, _, span in sorted(entries, key=lambda entry: entry[0].term):
        bound, block = state.terms[piece.term], state.predictor.design.blocks[piece.term + 1]
        if bound.hidden:
            if state.family.takes_classes:
                name, value = _intercept_name(state, bound), state.intercepts[bound.predictor]
                found.append([row(name, value, errors[span].item(), "", dfs[span].item())])
            continue
        listed, values, own_errors = (
            bound.coefficients(state.schema, block, piece),
            b[span],
            errors[span],
        )
        if piece.free:  # its levels were eliminated, and the first is held at zero
            place = state.smoothing.coupled.eliminated[2]  # type: ignore[index]
            variances = state.inference.covariance().by_level(place, piece.copies).ravel()
            values, own_errors = values[1:], np.sqrt(variances[1:] * queries.factor)
        if has_intercept and (levels := bound.level_means(state.schema, piece)):
            # The formula has no intercept, so ours is the first level's mean, and joins the others.
            spreads = covariance[0, 0] + 2 * covariance[0, span] + covariance.diagonal()[span]
            means, spreads = np.append(0, b[span]), np.append(covariance[0, 0], spreads)
            own = map(row, levels, means + b[0] + shift, np.sqrt(spreads * queries.factor))
            found, has_intercept = [*found, list(own)], False
            continue
        own_dfs = [usual] * len(values) if piece.free else dfs[span]
        each = zip(listed, values.tolist(), own_errors.tolist(), own_dfs, strict=False)
        found.append(
            [
                row(state.titled(bound, name), v * x, error * x, note, df)
                for (name, x, note), v, error, df in each
            ]
        )
    if has_intercept:
        name = _intercept_name(state, BoundIntercept.for_predictor(0))
        found.insert(0, [row(name, b[0] + shift, errors[0], _origin(state), dfs[0])])
    return found


def table(queries: Queries, which: Any) -> dict[str, Any]:
    """Text is in lists, and numbers in arrays."""
    makers: dict[str, Any] = {
        "terms": (TermRow, term_rows),
        "coefficients": (
            CoefficientRow,
            lambda each: [row for own in coefficient_rows(each) for row in own],
        ),
        "differences": (DifferenceRow, difference_rows),
    }
    kind, make = makers[as_choice(which, "which", tuple(makers))]
    rows = make(queries)
    columns = {name: [row[k] for row in rows] for k, name in enumerate(kind._fields)}
    texts = {name for name, hint in kind.__annotations__.items() if hint is str}
    return {
        name: each if name in texts else np.array(each, np.float64)
        for name, each in columns.items()
    }
