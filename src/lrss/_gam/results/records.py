"""Predictions for a few plain rows in plain Python, where arrays would cost more than the sums.

It serves only what it reads exactly as `Table` would. For anything else, such as a missing value,
a date or a level that was not seen, it gives None, and the general path answers.
"""

from bisect import bisect_right
from collections.abc import Callable, Mapping
from math import isfinite
from operator import mul
from typing import Any

import numpy as np

from ..._data.axis import NUMBERS
from ..._lazy import lazy
from ..model.state import State
from ..terms.blocks import Block
from ..terms.ends import Ends
from ..terms.margins import Run

_MOST_ROWS = 16  # beyond which arrays are sooner
_NUMBERS = frozenset({float, int, np.float64, np.float32, np.int64, np.int32})
_LEVELS = frozenset({str, int, bool, float, np.str_, np.int64, np.int32, np.bool_})
_SCALARS = _NUMBERS | _LEVELS | {type(None)}
_LARGEST_SINGLE = float(np.finfo(np.float32).max)

Row = Mapping[Any, Any]


class _Unusual(Exception):
    """A value that the general path must read."""


class RecordPredictor:
    def __init__(self, state: State) -> None:
        self._state, schema = state, state.schema
        plain = all(
            v.axis in (None, NUMBERS) and not v.more and not v.zoned for v in schema.variables
        )
        dense = any(block.is_dense for block in state.predictor.design.blocks)
        self._serves = (
            plain
            and not dense
            and schema.names is not None
            and bool(state.terms)
            and not schema.derived
        )

    def link(self, X: Any) -> Any:
        """The linear predictor, or None."""
        if not self._serves:
            return None
        try:
            if type(X) is dict:
                single = _SCALARS.issuperset(map(type, X.values()))
                return np.float64(self._of_row(X)) if single else None
            rows = _few_rows(X)
            return np.array(list(map(self._of_row, rows))) if rows else None
        except (_Unusual, KeyError, OverflowError):
            return None

    def _of_row(self, row: Row) -> float:
        total = 0.0
        for term in self._terms:
            total += term(row)
        if not isfinite(total):
            raise _Unusual
        return total + self._state.predictor.shift

    @lazy
    def _terms(self) -> list[Callable[[Row], float]]:
        (design, beta, _), schema = self._state.predictor, self._state.schema
        assert beta is not None
        pairs = zip(design.blocks, design.spans, strict=True)
        own = ((block, span) for block, span in pairs if not (block.gaps or block.predictor))
        terms = [
            self._term(each, (w * beta[span]).tolist())
            for block, span in own
            for each, w in block.unmixed()
        ]
        return terms + ([] if schema.offset is None else [_number(schema.label(schema.offset))])

    def _term(self, block: Block, beta: list[float]) -> Callable[[Row], float]:
        label, size = self._state.schema.label, block.level_size
        level = None if block.levels is None else self._level(block, block.levels)
        factor = None if block.factor is None else _number(label(block.factor))
        runs = block.splines()
        sides = [_splines(label(key), run) for key, run in runs]
        ends = [_past(label(each.variable), each, block, beta) for each in block.ends]
        outer, inner = sides[:-1], sides[-1] if sides else None
        stride = runs[-1][1].size if runs else 0

        def term(row: Row) -> float:
            start, onward = (place := level(row) if level else 0) * size, 0.0
            for past in ends:
                row, rise = past(row, place)
                onward += rise
            if inner is None:
                value = beta[start]
            else:
                cell, values = inner(row)
                first, shares = outer[0](row) if outer else (0, (1.0,))
                value, start = onward, start + cell + first * stride
                for share in shares:
                    value += share * sum(map(mul, values, beta[start : start + len(values)]))
                    start += stride
            return value * (factor(row) - block.origin) * block.scale if factor else value

        return term

    def _level(self, block: Block, key: int) -> Callable[[Row], int]:
        schema, values = self._state.schema, block.values
        label, number = schema.label(key), _number(schema.label(key))
        known = schema.variables[key].levels if values is None else values.keys.tolist()
        places = {each: k for k, each in enumerate(known)}

        def of_label(row: Row) -> int:
            if type(value := row[label]) not in _LEVELS:
                raise _Unusual
            return places[value]

        def of_number(row: Row) -> int:
            if abs(x := number(row)) > _LARGEST_SINGLE:
                raise _Unusual
            return places.get(float(np.float32(x)) if values.single else x, len(places))

        return of_label if values is None else of_number


def _few_rows(X: Any) -> list[Row] | None:
    """Of a short list of dicts, or a short pandas frame."""
    if type(X) is list:
        return X if len(X) <= _MOST_ROWS and all(type(row) is dict for row in X) else None
    is_frame = type(X).__module__.partition(".")[0] == "pandas" and getattr(X, "ndim", 0) == 2
    if is_frame and len(X) <= _MOST_ROWS and len(set(names := X.columns.tolist())) == len(names):
        return [dict(zip(names, row, strict=True)) for row in X.to_numpy(object).tolist()]
    return None


def _number(label: Any) -> Callable[[Row], float]:
    def read(row: Row) -> float:
        if type(value := row[label]) not in _NUMBERS or not isfinite(value):
            raise _Unusual
        return float(value)

    return read


def _past(label: Any, ends: Ends, block: Block, beta: list[float]) -> Callable[[Row, int], Any]:
    """From a row and its level: the row as the splines see it, and what the average slope adds."""
    number, by_level = _number(label), ends.by is not None
    bounds, slopes = np.hstack([ends.limits, ends.data]).tolist(), None
    if ends.slope is not None:
        alone = len(block.margins) == 1
        slopes = (np.reshape(beta, (block.n_levels, -1)) * ends.slope).sum(1) if alone else ()

    def past(row: Row, level: int) -> tuple[Row, float]:
        (first, last, lower, upper), x = bounds[level * by_level], number(row)
        if lower <= x <= upper:
            return row, 0.0
        if not 2 * lower - upper <= x <= 2 * upper - lower:  # which may call for a warning
            raise _Unusual
        near = min(max(x, first), last)
        if slopes is not None and not len(slopes):  # a product's slope varies along its margins
            raise _Unusual
        return {**row, label: near}, 0.0 if slopes is None else (x - near) * float(slopes[level])

    return past


def _splines(label: Any, run: Run) -> Callable[[Row], tuple[int, list[float]]]:
    """A row's first B-spline that is not zero, and the values from there on."""
    _, partition, table, width, _ = run
    number, breaks, inner = _number(label), partition.breaks.tolist(), partition.cells
    origin, scale, periodic = float(partition.origin), float(partition.scale), partition.periodic
    pieces = table.swapaxes(2, 3).reshape(len(table), -1, width)[:, :width, ::-1].tolist()

    def splines(row: Row) -> tuple[int, list[float]]:
        u = (number(row) - origin) * scale
        u = u % 1 if periodic else u
        cell = bisect_right(breaks, u, 1, inner) - 1
        t, values = (u - breaks[cell]) / (breaks[cell + 1] - breaks[cell]), []
        for powers in pieces[cell + 1 + (t > 1) - (t < 0)]:
            value = 0.0
            for coefficient in powers:
                value = value * t + coefficient
            values.append(value)
        return cell, values

    return splines
