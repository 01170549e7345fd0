"""One term of a fitted GAM, on the link scale."""

from collections.abc import Hashable
from math import comb, factorial
from typing import Any

import numpy as np

from ..._blas import serial_blas
from ..._data.arrays import as_choice, as_count, as_level
from ..._data.frames import as_label
from ..._data.table import Table
from ..._errors import listed
from ..._inference.bands import by_simulation, by_upcrossings, normal_multiplier, of_draws
from ..._types import Floats
from ..model.state import State
from ..rows.source import Batch, mask_of
from ..terms.base import Bound, Term
from ..terms.margins import Splines
from .loadings import Loadings
from .predictions import Queries
from .requests import Request
from .truncation import left_by_nugget, remainders

_MOST_PATHS = 64  # levels whose curves stand for all, in a simultaneous band


def find_term(
    state: State, columns: tuple[Any, ...], by: Hashable, outcome: Hashable = None
) -> int:
    terms, bys = [b.term for b in state.stated], [b.by_of(b.term) for b in state.stated]
    if len(columns) == 1 and isinstance(columns[0], Term):
        found = [k for k, term in enumerate(terms) if term == columns[0]]
    else:
        spellings = [columns]
        if len(columns) == 1 and isinstance(columns[0], tuple | list):
            spellings = [(tuple(columns[0]),), tuple(columns[0])]
        wanted = [set(map(as_label, each)) for each in spellings]
        if state.schema.names is None and len(state.schema.labels) == 1 and wanted == [{0}]:
            wanted.append({state.schema.labels[0]})
        same = [k for k, term in enumerate(terms) if set(term.columns) in wanted] or [
            k for k, bound in enumerate(state.stated) if _sources(state, bound) in wanted
        ]
        found = [k for k in same if bys[k] == by] or (same if by is None else [])
    if outcome is not None or state.family.copies_terms:
        classes = tuple(dict.fromkeys(map(state.outcome_of, state.stated)))
        if not state.family.copies_terms:
            raise ValueError('outcome is for family="multinomial", whose classes differ; drop it.')
        if (outcome is not None or classes[1:]) and as_label(outcome) not in classes:
            raise ValueError(
                f"outcome is {outcome!r}; name the class whose log odds are wanted, from "
                f"{listed(classes)}. The other class is the reference."
            )
        wanted_class = classes[0] if outcome is None else as_label(outcome)
        found = [k for k in found if state.outcome_of(state.terms[k]) == wanted_class]
    if len(found) != 1:
        asked = ", ".join(map(repr, columns)) + (f", by={by!r}" if by is not None else "")
        raise ValueError(
            f"effect({asked}) matches {len(found) or 'none'} of the model's terms, {terms}; name "
            "one term's columns, or pass the term itself."
        )
    return found[0]


def _sources(state: State, bound: Bound) -> set[Hashable]:
    return {state.schema.labels[j] for j in state.schema.columns(bound.variables)}


class TermQueries:
    """Of a term with its nugget or, for the `trend`, without."""

    def __init__(self, queries: Queries, index: int, trend: bool = False) -> None:
        self.queries, self.state, self.index = queries, queries.state, index
        self.bound, self.block = (
            self.state.terms[index],
            self.state.predictor.design.blocks[index + 1],
        )
        parts, terms = self.state.parts(index), self.state.terms
        self.nuggets = [k for k in parts[1:] if terms[k].parent is not None and not trend]
        self.parts = tuple(
            k for k in parts if k in (index, *self.nuggets) or terms[k].parent is None
        )

    @property
    def lambdas(self) -> list[int]:
        own = self.parts[: 1 + len(self.bound.slopes)]
        return [j for k in own for j in self.state.smoothing.columns.lambdas_of(k)]

    @property
    def trend(self) -> "TermQueries":
        return TermQueries(self.queries, self.index, trend=True)

    def _rows(self, batch: Batch, order: int) -> tuple[Any, Batch, int]:
        """The design, the rows and the order to form it with.

        A derivative is the trend's, and that of a slope is its value a unit from its origin.
        """
        design, block = self.state.predictor.design, self.block
        design = design.only({k + 1 for k in self.parts[: 1 if order else None]})
        if order and not block.margins:
            assert block.factor is not None
            moved = {block.factor: np.full(batch.rows, block.origin + (order == 1))}
            return design, batch._replace(numbers=batch.numbers | moved), 0
        return design, batch, order

    def means(self, batch: Batch, order: int = 0) -> Floats:
        design, batch, order = self._rows(batch, order)
        return design.each(batch, lambda rows: rows.times(self.state.predictor.beta), order)

    def variances(self, batch: Batch, order: int = 0) -> Floats:
        """At unit scale, given the lambdas."""
        design, batch, order = self._rows(batch, order)
        covariance = self.queries.covariance()
        spanned = design.each(batch, lambda rows: rows.quadratic(covariance), order)
        return spanned + self.queries.unspanned(self.index, self.parts, batch, order)

    def added_variances(self, batch: Batch, order: int = 0) -> Any:
        """By not knowing its own lambdas. A nugget makes up for a share of the trend's error."""
        wide, state = self.queries.widening(self.index), self.state
        if wide is None:
            return 0.0
        among, (_, batch, order) = () if order else self.parts, self._rows(batch, order)
        found = wide.design.each(batch, lambda rows: rows.quadratic(wide.covariance), order)
        mus = [wide.mu, state.smoothing.mu]
        averaged, own = remainders(state, self.index, among, batch, order, mus)
        found *= left_by_nugget(state, self.index, among, batch)
        return np.maximum(found + averaged - own, 0)

    def band_variances(self, batch: Batch, order: int = 0) -> Floats:
        return self.variances(batch, order) + self.added_variances(batch, order)

    def errors(self, batch: Batch) -> Floats:
        """Those of its band, of which a normal multiple gives its width."""
        z = normal_multiplier(0.95)
        errors = np.sqrt(np.maximum(self.band_variances(batch), 0) * self.queries.factor)
        return errors * (self.queries.widened(z) / z)

    def _request(self, X: Any, derivative: Any, bounded: bool) -> tuple[Request, int]:
        order, margins = as_count(derivative, "derivative", 0, 100), self.block.margins
        if order and len(margins) == 1:
            margins[0].placement.check_orders(
                order, 0, bounded and not self.bound.options.rank, "derivative"
            )
        elif order and (margins or self.block.factor is None):
            raise ValueError(
                f"derivative is for a curve in one column, and this is {self.bound.term!r}; use 0."
            )
        labels, schema = self.bound.labels, self.state.schema
        table = Table(X, fitted=schema.known)
        if (
            table.names is None
            and not table.bare
            and 1 < len(table.labels) == len(labels) < len(schema.labels)
        ):
            table.names = table.labels = labels  # the term's own columns
        return Request(self.state, table, set(self.bound.uses)), order

    def predict(self, X: Any, derivative: Any) -> Any:
        request, order = self._request(X, derivative, False)
        return request.shaped(request.means(lambda batch: self.means(batch, order)))

    def standard_error(self, X: Any, derivative: Any) -> Any:
        request, order = self._request(X, derivative, True)
        self.queries.warn_if_sigma_is_unknown()
        return request.shaped(
            request.errors(lambda batch: self.variances(batch, order), self.queries.factor)
        )

    def interval(self, X: Any, level: Any, kind: Any, derivative: Any) -> tuple[Any, Any]:
        level, kind = as_level(level), as_choice(kind, "kind", ("confidence", "simultaneous"))
        request, order = self._request(X, derivative, True)
        self.queries.warn_if_sigma_is_unknown()
        multiplier = normal_multiplier(level)
        if kind == "simultaneous":
            with serial_blas:
                multiplier = max(
                    multiplier,
                    self.simultaneous_multiplier(
                        request.batch.take(~request.missing), order, level
                    ),
                )
        means = request.means(lambda batch: self.means(batch, order))
        half = self.queries.widened(multiplier) * request.errors(
            lambda batch: self.band_variances(batch, order), self.queries.factor
        )
        return request.shaped(means - half), request.shaped(means + half)

    def simultaneous_multiplier(self, asked: Batch, order: int, level: float) -> float:
        """Over the whole domain or every level, and any points asked for beyond it."""
        block, design, wide = (
            self.block,
            self.state.predictor.design,
            self.queries.widening(self.index),
        )
        if not block.margins:  # every point of a line has the same Z
            return normal_multiplier(1 - (1 - level) / max(block.n_levels - 1, 1))
        if self.nuggets and not order:  # the values take half of the chance, and the trend the rest
            count, level = design.blocks[self.nuggets[0] + 1].n_levels, (1 + level) / 2
            return max(
                normal_multiplier(1 - (1 - level) / count),
                self.trend.simultaneous_multiplier(asked, 0, level),
            )
        df = self.trend.df / block.n_levels
        if block.plate:
            grid, generator = self.grid(int(np.clip(15 * df, 900, 8000))), np.random.default_rng(0)
            loadings, sd = (
                Loadings.of_term(self.state, self.index, grid),
                self.variances(grid) ** 0.5,
            )
            return of_draws(
                lambda count: loadings.draws(generator, count) / np.maximum(sd, 1e-300), level
            )
        if len(self.bound.variables) > 1:
            span = design.spans[self.index + 1]
            table = self.queries.covariance().table[span, span]
            table = table + (wide.covariance.table[: block.size, : block.size] if wide else 0)
            grid = self.grid(int(np.clip(15 * df, 900, 4000)))
            rows = np.vstack([block.matrix(self.at_level(grid, k)) for k in range(block.n_levels)])
            values, vectors = np.linalg.eigh(table)
            root = rows @ (vectors * np.sqrt(values.clip(0)))
            return by_simulation(root, np.zeros(len(root)), level, np.random.default_rng(0))
        shared = tuple(ends for ends in block.ends if ends.by is None)  # as these rows serve all
        grid = self.grid(int(np.clip(12 * df, 400, 4000)), asked)
        rows = block.for_one_level()._replace(ends=shared).matrix(grid, order)
        steps, some = (
            np.diff(rows, axis=0, append=rows[-1:]),
            slice(None, None, -(-block.n_levels // _MOST_PATHS)),
        )
        tables = design.by_level(self.queries.covariance(), self.index + 1)[some]
        tables = tables + (wide.design.by_level(wide.covariance, 0)[some] if wide else 0)
        sd, changes = (
            np.einsum("lij,ij->li", each @ tables, each).clip(0) for each in (rows, steps)
        )
        changes[:, -1] = np.inf  # the next level's curve is another start
        level = 1 - (1 - level) * len(tables) / block.n_levels
        return float(
            by_upcrossings(np.sqrt(sd).reshape(-1, 1), changes.reshape(-1, 1)[:-1], level)[0]
        )

    @property
    def places(self) -> Floats:
        return self.state.places[self.index]

    def extent(self) -> tuple[Floats, Floats]:
        """Of the term's variables: its domain in one, and otherwise its data."""
        if len(self.bound.variables) == 1 and self.block.margins:
            placement = self.block.margins[0].placement
            return np.array([placement.lower]), np.array([placement.upper])
        return self.places.min(axis=0), self.places.max(axis=0)

    def grid(self, count: int, beyond: Batch | None = None) -> Batch:
        """About so many even points, at the first level of any `by`. A number `by` is 1."""
        keys, (lower, upper) = self.bound.variables, self.extent()
        axes = np.linspace(lower, upper, max(2, round(count ** (1 / len(keys))))).T
        curve = len(keys) == len(self.block.margins) == 1
        if curve and not self.block.margins[0].placement.space.periodic:
            x = np.zeros(0) if beyond is None else beyond.numbers[keys[0]]
            ends = (x.min(initial=lower[0]), lower[0]), (upper[0], x.max(initial=upper[0]))
            more = self.places[:, 0], *(np.linspace(*end, 50) for end in ends)
            axes = np.unique(np.concatenate([axes[0], *more]))[None]
        numbers = dict(zip(keys, (values.ravel() for values in np.meshgrid(*axes)), strict=True))
        rows = len(numbers[keys[0]])
        if self.block.levels is None and self.bound.by is not None:
            numbers.setdefault(self.bound.by, np.ones(rows))
        return self.at_level(Batch(numbers, {}, np.zeros(rows)), 0)

    def at_level(self, batch: Batch, level: int) -> Batch:
        key = self.block.levels
        return (
            batch
            if key is None
            else batch._replace(codes={key: np.full(batch.rows, level, np.intc)})
        )

    def levels(self) -> Batch:
        """Each level that was fitted. A number `by` is 1, and the columns of any slopes 0."""
        (key,), by = self.bound.variables, self.bound.by
        count = len(self.state.schema.variables[key].levels)
        numbers = {} if by is None else {by: np.ones(count)}
        numbers |= dict.fromkeys(self.bound.slopes, np.zeros(count))
        return Batch(numbers, {key: np.arange(count, dtype=np.intc)}, np.zeros(count))

    def of_missing(self) -> tuple[float, float] | None:
        """The effect of the rows that lack a value, and its error, if the fit had any."""
        if len(self.parts) == 1 + len(self.nuggets) + len(self.bound.slopes):
            return None
        row = (self.grid(2) if len(self.places) else self.levels()).take(slice(1))
        row = row._replace(numbers=row.numbers | {mask_of(self.bound.uses[0]): np.zeros(1)})
        return self.means(row).item(), (self.variances(row).item() * self.queries.factor) ** 0.5

    def values(self) -> Batch | None:
        """Each value that has a nugget."""
        if not self.nuggets:
            return None
        points = self.state.predictor.design.blocks[self.nuggets[0] + 1].values.points
        return Batch({self.bound.variables[0]: points}, {}, np.zeros(len(points)))

    @property
    def df(self) -> float:
        return float(sum(self.state.inference.estimates().dfs[k] for k in self.parts))

    @property
    def p_value(self) -> float:
        return self.state.inference.test(self.parts).p_value

    @property
    def lam(self) -> Any:
        lams = self.state.smoothing.mu[self.lambdas] / self.state.totals.weight
        lams *= self.state.family.unit_of_loss
        lams = np.full(len(lams), self.bound.options.lam) if self.bound.options.lam else lams
        return None if not len(lams) else float(lams[0]) if len(lams) == 1 else lams

    @property
    def nugget(self) -> float:
        columns, own = self.state.smoothing.columns, self.state.smoothing.mu / self.state.inflations
        mus = [own[columns.lambdas_of(k)[0]] for k in self.nuggets]
        return float((self.queries.factor / mus[0]) ** 0.5) if mus else 0.0

    @property
    def covariance(self) -> Floats:
        """Of a level's intercept and slopes."""
        state, own = self.state, self.lambdas
        mixes = np.array([state.terms[k].mix for k in self.parts[: len(own)]])
        return mixes.T * (self.queries.factor * state.inflations / state.smoothing.mu)[own] @ mixes

    @property
    def rank(self) -> int:
        """Not counting the level that stands for all those unseen."""
        own = self.state.smoothing.columns.counts[self.lambdas].astype(int).tolist()
        return sum(own) - sum(own) // self.block.n_levels * self.bound.shrunk

    def to_ppoly(self) -> Any:
        """With a piece of no width at each end, which serves all that lies beyond it."""
        from scipy.interpolate import PPoly

        block, margin = self.block, (self.block.margins or [None])[0]
        if len(block.margins) != 1 or not isinstance(margin, Splines):
            raise ValueError(
                f"to_ppoly needs a piecewise polynomial in one column, and this is "
                f"{self.bound.term!r}; "
                "use a Smooth with a Polynomial or Periodic kernel, or call predict."
            )
        placement, width = margin.placement, 2 * margin.splines.m
        breaks = placement.origin + margin.splines.partition.breaks / placement.scale
        breaks[-1], reach = placement.upper, placement.upper - placement.lower
        for ends in block.ends:
            turns = np.concatenate([ends.limits, 2 * ends.data - ends.data[:, ::-1]], axis=None)
            breaks = np.union1d(breaks, turns[np.isfinite(turns)])
        starts, middles = breaks[:-1], (breaks[1:] + breaks[:-1]) / 2
        if not margin.splines.periodic:
            # PPoly gives a break to the piece on its right, so the last is just past the others.
            middles = np.concatenate([breaks[:1] - reach, middles, breaks[-1:] + reach])
            breaks = np.concatenate([breaks[:1], starts, [np.nextafter(breaks[-1], np.inf)] * 2])
        # Each piece's Taylor series is taken at its middle, where no break is near, and then moved.
        count = block.n_levels - self.bound.allows_unseen(self.state.schema)
        numbers = {key: np.ones(len(middles) * count) for key in self.bound.uses}
        numbers[margin.variables[0]], steps = middles.repeat(count), breaks[:-1] - middles
        codes = {self.bound.by: np.tile(np.arange(count, dtype=np.intc), len(middles))}
        rows = Batch(numbers, codes, np.zeros(len(middles) * count))  # type: ignore[arg-type]
        series = [self.trend.means(rows, j).reshape(-1, count) / factorial(j) for j in range(width)]
        local = np.array(
            [
                sum(comb(j, k) * series[j] * steps[:, None] ** (j - k) for j in range(k, width))
                for k in reversed(range(width))
            ]
        )
        local = local[..., 0] if block.levels is None else local
        return PPoly(local, breaks, extrapolate="periodic" if margin.splines.periodic else True)
