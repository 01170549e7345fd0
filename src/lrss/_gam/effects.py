"""One term of a fitted GAM, on the link scale."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from .._bands import by_simulation, by_upcrossings, normal_multiplier
from .._blas import serial_blas
from .._data.arrays import as_choice, as_count, as_level
from .._data.frames import as_label
from .._data.table import Table
from .._lazy import lazy
from .._types import Floats
from .design import Design, Predictor
from .queries import Queries, Request
from .remainder import remainder
from .source import Batch
from .specs import Categorical, Linear, Random, Smooth, Term
from .state import State


def find_term(state: State, columns: tuple[Any, ...], by: Hashable) -> int:
    terms = [bound.term for bound in state.terms]
    if len(columns) == 1 and isinstance(columns[0], Term):
        found = [k for k, term in enumerate(terms) if term == columns[0]]
    else:
        spellings = [columns]
        if len(columns) == 1 and isinstance(columns[0], tuple | list):
            spellings = [(tuple(columns[0]),), tuple(columns[0])]
        wanted = [set(map(as_label, each)) for each in spellings]
        if state.schema.names is None and len(state.schema.labels) == 1 and wanted == [{0}]:
            wanted.append({state.schema.labels[0]})
        same = [k for k, term in enumerate(terms) if set(term.columns) in wanted]
        found = [k for k in same if getattr(terms[k], "by", None) == by] or (
            same if by is None else []
        )
    if len(found) != 1:
        asked = ", ".join(map(repr, columns)) + (f", by={by!r}" if by is not None else "")
        raise ValueError(
            f"effect({asked}) matches {len(found) or 'none'} of the model's terms, {terms}; name "
            "one term's columns, or pass the term itself."
        )
    return found[0]


class TermQueries:
    def __init__(self, queries: Queries, index: int) -> None:
        self.queries, self.state, self.index = queries, queries.state, index
        whole = self.state.predictor
        assert whole.beta is not None
        self.bound, self.block = self.state.terms[index], whole.design.blocks[index + 1]
        self._span, self._eliminated = (
            whole.design.spans[index + 1],
            whole.design.eliminated == index + 1,
        )
        design = Design([self.block], 0 if self._eliminated else None)
        beta = np.zeros(design.length)
        beta[design.spans[0]] = whole.beta[self._span]
        self._predictor = Predictor(design, beta, 0.0)
        self.pieces = [
            j for j, piece in enumerate(self.state.posterior.basis.penalized) if piece.term == index
        ]

    @lazy
    def _covariance(self) -> tuple[Floats, Floats]:
        (table, diagonal), design = self.queries.covariance, self._predictor.design
        own = np.zeros((design.length, design.width))
        if self._eliminated:
            return own, diagonal
        own[: design.columns, : design.columns] = table[self._span, self._span]
        return own, np.zeros(0)

    def means(self, batch: Batch, order: int = 0) -> Floats:
        if order and isinstance(self.bound.term, Linear):
            return np.full(batch.rows, self.block.scale * (order == 1) * self._predictor.beta[0])  # type: ignore[index]
        return self._predictor.design.each(batch, self._predictor.of_rows, order)

    def variances(self, batch: Batch, order: int = 0) -> Floats:
        """At unit scale."""
        if order and isinstance(self.bound.term, Linear):
            return np.full(
                batch.rows, self.block.scale**2 * (order == 1) * self._covariance[0][0, 0]
            )
        spanned = self._predictor.design.each(
            batch, lambda rows: rows.quadratic(*self._covariance), order
        )
        return spanned + remainder(self.state, self.index, batch, order)

    def errors(self, batch: Batch, order: int = 0) -> Floats:
        return np.sqrt(np.maximum(self.variances(batch, order), 0) * self.state.posterior.scale)

    def _request(self, X: Any, derivative: Any, bounded: bool) -> tuple[Request, int]:
        order, term = as_count(derivative, "derivative", 0, 100), self.bound.term
        if order and isinstance(term, Smooth):
            self.block.margins[0].placement.check_orders(
                order, 0, bounded and not term.rank, "derivative"
            )
        elif order and not isinstance(term, Linear):
            raise ValueError(
                f"derivative is for a curve in one column, and this is {term!r}; use 0."
            )
        table, uses, schema = Table(X), self.bound.uses, self.state.schema
        if (
            table.names is None
            and not table.bare
            and 1 < len(table.labels) == len(uses) < len(schema.labels)
        ):
            table.names = table.labels = tuple(map(schema.label, uses))  # the term's own columns
        return Request(self.state, table, set(uses)), order

    def predict(self, X: Any, derivative: Any) -> Any:
        request, order = self._request(X, derivative, False)
        return request.shaped(request.means(lambda batch: self.means(batch, order)))

    def _errors(self, request: Request, order: int) -> Floats:
        self.queries.warn_if_sigma_is_unknown()
        return request.errors(
            lambda batch: self.variances(batch, order), self.state.posterior.scale
        )

    def standard_error(self, X: Any, derivative: Any) -> Any:
        request, order = self._request(X, derivative, True)
        return request.shaped(self._errors(request, order))

    def interval(self, X: Any, level: Any, kind: Any, derivative: Any) -> tuple[Any, Any]:
        level, kind = as_level(level), as_choice(kind, "kind", ("confidence", "simultaneous"))
        request, order = self._request(X, derivative, True)
        multiplier = normal_multiplier(level)
        if kind == "simultaneous":
            with serial_blas:
                multiplier = max(
                    multiplier,
                    self._simultaneous(request.batch.take(~request.missing), order, level),
                )
        means, half = (
            request.means(lambda batch: self.means(batch, order)),
            multiplier * self._errors(request, order),
        )
        return request.shaped(means - half), request.shaped(means + half)

    def _simultaneous(self, asked: Batch, order: int, level: float) -> float:
        """Over the whole domain or every level, and any points asked for beyond it."""
        term, table = self.bound.term, self._covariance[0][: self.block.size, : self.block.size]
        if isinstance(term, Linear):  # every point has the same Z
            return 0.0
        if isinstance(term, Categorical | Random):
            return normal_multiplier(1 - (1 - level) / (self.block.n_levels - 1))
        df = self.state.term_fits[self.index].df / self.block.n_levels
        if len(self.bound.variables) > 1:
            rows = self.block.matrix(self.grid(int(np.clip(15 * df, 900, 4000))))
            values, vectors = np.linalg.eigh(table)
            root = rows @ (vectors * np.sqrt(values.clip(0)))
            return by_simulation(root, np.zeros(len(root)), level, np.random.default_rng(0))
        path = self.grid(int(np.clip(12 * df, 400, 4000)), asked)
        sd, changes = [], []
        for part in path.parts(path.rows // self.block.n_levels):
            rows = self.block.matrix(part, order)
            steps = np.diff(rows, axis=0, append=rows[-1:])
            sd.append(np.sqrt(np.einsum("ij,ij->i", rows @ table, rows).clip(0)))
            changes.append(np.einsum("ij,ij->i", steps @ table, steps))
            changes[-1][-1] = np.inf  # the next level's curve is another start
        return float(
            by_upcrossings(np.concatenate(sd)[:, None], np.concatenate(changes)[:-1, None], level)[
                0
            ]
        )

    def extent(self) -> tuple[Floats, Floats]:
        """Of the term's variables: its domain in one, and otherwise its data."""
        places = self.state.term_fits[self.index].places
        if len(self.bound.variables) == 1 and self.block.margins:
            placement = self.block.margins[0].placement
            return np.array([placement.lower]), np.array([placement.upper])
        return places.min(axis=0), places.max(axis=0)

    def grid(self, count: int, beyond: Batch | None = None) -> Batch:
        """About so many even points for each level of `by`. A number `by` is 1."""
        keys, (lower, upper) = self.bound.variables, self.extent()
        axes = np.linspace(lower, upper, max(2, round(count ** (1 / len(keys))))).T
        curve = len(keys) == len(self.block.margins) == 1
        if curve and not self.block.margins[0].placement.space.periodic:
            x = np.zeros(0) if beyond is None else beyond.numbers[keys[0]]
            ends = (x.min(initial=lower[0]), lower[0]), (upper[0], x.max(initial=upper[0]))
            own = self.state.term_fits[self.index].places[:, 0]
            axes = np.unique(
                np.concatenate([axes[0], own, *(np.linspace(*end, 50) for end in ends)])
            )[None]
        mesh = [np.tile(values.ravel(), self.block.n_levels) for values in np.meshgrid(*axes)]
        numbers, codes, rows = dict(zip(keys, mesh, strict=True)), {}, len(mesh[0])
        if self.block.levels is not None:
            codes[self.block.levels] = np.arange(self.block.n_levels, dtype=np.intc).repeat(
                rows // self.block.n_levels
            )
        elif self.bound.by is not None and self.bound.by not in numbers:
            numbers[self.bound.by] = np.ones(rows)
        return Batch(numbers, codes, np.zeros(rows))

    def levels(self) -> Batch:
        """Each level that was fitted."""
        (key,) = self.bound.variables
        count = len(self.state.schema.variables[key].levels)
        return Batch({}, {key: np.arange(count, dtype=np.intc)}, np.zeros(count))

    @property
    def lam(self) -> Any:
        lams = self.state.posterior.mu[self.pieces] / self.state.statistics.weight
        stated = getattr(self.bound.term, "lam", None)
        lams = np.full(len(lams), stated) if stated else lams
        return None if not len(lams) else float(lams[0]) if len(lams) == 1 else lams

    @property
    def rank(self) -> int:
        return int(self.state.posterior.ranks[self.pieces].sum()) - isinstance(
            self.bound.term, Random
        )
