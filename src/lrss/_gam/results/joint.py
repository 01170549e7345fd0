"""Answers about several rows together: draws, and differences."""

from typing import Any

import numpy as np

from ..._blas import serial_blas
from ..._data.arrays import as_choice, as_count, as_level
from ..._data.deferred import computed
from ..._data.table import Table
from ..._inference.bands import normal_multiplier, of_draws
from ..model.state import State
from ..rows.source import Batch
from .draws import Draws
from .loadings import Loadings
from .predictions import Queries
from .requests import Request, Selection, required_offset

_MOST_ENTRIES = 2**29  # that `sample` returns: 4 GiB
_DRAWN = 2**22  # entries at a time


def as_generator(value: Any) -> np.random.Generator:
    if isinstance(value, np.random.RandomState):
        value = value.randint(2**31, size=4)
    try:
        return np.random.default_rng(value)
    except (TypeError, ValueError):
        raise ValueError(
            f"random_state is {value!r}; use a seed of zero or more, a NumPy generator, or None."
        ) from None


def check_size(size: int, rows: int) -> None:
    if size * rows > _MOST_ENTRIES:
        raise ValueError(
            f"size is {size:,}, which with {rows:,} rows is over the limit of "
            f"{_MOST_ENTRIES:,} numbers; draw fewer at a time."
        )


def sample(
    queries: Queries,
    X: Any,
    size: Any,
    kind: Any,
    seed: Any,
    offset: Any,
    w: Any,
    link: bool,
    chosen: Selection,
) -> Any:
    state, family, size = queries.state, queries.state.family, as_count(size, "size", 1)
    new, generator = queries.is_of_new_y(kind, w, link), as_generator(seed)
    X, offset, w = computed(X, offset, w)
    request = queries.request(
        X, offset, chosen, queries.noise_used | family.ordered_by if new else None
    )
    check_size(size, request.batch.rows)
    queries.warn_if_sigma_is_unknown()
    w = queries.new_weights(request, w) if new else np.ones(request.batch.rows)
    scales = queries.new_scales(request) if new else 1.0
    known, out = ~(request.missing | np.isnan(w)), np.full((size, request.batch.rows), np.nan)
    eta, batch = (
        request.means(chosen.predictor.link)[known],
        request.identified.take(known).packed(),
    )
    with serial_blas, np.errstate(over="ignore"):
        draws = Draws(queries, chosen, batch) if batch.rows else None
        step = max(_DRAWN // max(batch.rows, len(state.smoothing.coefficients) // 16, 1), 1)
        for first in range(0, size if draws else 0, step):
            assert draws
            found = eta + draws.errors(generator, min(step, size - first))
            found = found if link else family.link.mean(found)
            if new:
                own = scales[..., known] if np.ndim(scales) else scales  # type: ignore[index]
                found = family.draw_together(generator, found, w[known], own, batch)
            out[first : first + step, known] = found
    return out[:, 0] if request.single else out


def difference(
    queries: Queries,
    X: Any,
    X0: Any,
    level: Any,
    kind: Any,
    offset: Any,
    link: bool,
    chosen: Selection,
) -> tuple[Any, Any, Any, Any]:
    """On the mean's scale, the error is that of the tangent."""
    from scipy.sparse import csr_array

    if queries.state.family.takes_classes:
        raise ValueError("difference is for a mean, and y has classes; use average, or sample.")
    level, kind = as_level(level), as_choice(kind, "kind", ("confidence", "simultaneous"))
    given, names = zip(computed(X, X0), ("X", "X0"), strict=True), queries.state.schema.known
    tables = [each if isinstance(each, Table) else Table(each, name, names) for each, name in given]
    offset = common_offset(queries.state, offset, link)
    requests = [queries.request(table, offset, chosen) for table in tables]
    counts = [request.batch.rows for request in requests]
    check_pairs(*counts)
    queries.warn_if_sigma_is_unknown()
    family, rows = queries.state.family, np.broadcast_arrays(*map(np.arange, counts))
    etas = [
        request.means(chosen.predictor.link)[each]
        for request, each in zip(requests, rows, strict=True)
    ]
    means = etas if link else [family.link.mean(eta) for eta in etas]
    estimate, errors, multiplier = (
        means[0] - means[1],
        np.full(len(rows[0]), np.nan),
        normal_multiplier(level),
    )
    known = ~np.isnan(etas[0] + etas[1])
    if n := int(known.sum()):
        slopes = [np.ones(n) if link else family.link.slope(eta[known]) for eta in etas]
        entries = (
            np.concatenate([slopes[0], -slopes[1]]),
            (np.tile(np.arange(n), 2), np.arange(2 * n)),
        )
        both = stacked(queries, requests, [each[known] for each in rows])
        with serial_blas:
            loadings = Loadings.of_terms(queries.state, both, chosen.terms).combined(
                csr_array(entries)
            )
            unit = np.sqrt(loadings.variances())
            errors[known], generator = unit * queries.factor**0.5, np.random.default_rng(0)
            if kind == "simultaneous":
                inverse = np.divide(1, unit, out=np.zeros(n), where=unit > 1e-7 * unit.max())
                multiplier = max(
                    multiplier,
                    of_draws(lambda count: loadings.draws(generator, count) * inverse, level),
                )
    multiplier = queries.widened(multiplier)
    found = estimate, errors, estimate - multiplier * errors, estimate + multiplier * errors
    return tuple(part[0] if all(request.single for request in requests) else part for part in found)  # type: ignore[return-value]


def common_offset(state: State, offset: Any, link: bool) -> Any:
    """That of both sides of a difference, in which it cancels on the link scale."""
    if np.ndim(offset):
        raise ValueError(
            "offset has several values; give one, which both sides share, or fit the model with "
            "GAM(offset=...), so that each row has its own."
        )
    return required_offset(state, offset, not link and state.family.link.name != "identity")


def check_pairs(count: int, other: int) -> None:
    if count != other and 1 not in (count, other):
        raise ValueError(
            f"X has {count} rows but X0 has {other}; give X0 one row, or as many as X."
        )


def stacked(queries: Queries, requests: list[Request], rows: list[Any]) -> Batch:
    """The rows of both, in which the same unseen level has the same code."""
    first, second = (
        request.identified.take(each)._replace(offset=None)
        for request, each in zip(requests, rows, strict=True)
    )
    codes = {}
    for key, theirs in second.codes.items():
        count = len(queries.state.schema.variables[key].levels)
        names = [request.unseen.get(key, ()) for request in requests]
        places = {name: k for k, name in enumerate(dict.fromkeys(names[0] + names[1]))}
        renamed = np.array([*range(count), *(count + places[name] for name in names[1])], np.intc)
        codes[key] = renamed[theirs]
    return first.joined(second._replace(codes=codes)).packed()
