"""The rows of a fit: checked once, then served in clean chunks without a whole copy."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._threads import fold_tasks
from .._types import Floats, Indices
from .arrays import as_array, as_numbers
from .axis import Axis
from .forms import LinearForms, Sites
from .frames import Names, column_names, matched
from .survey import Survey, survey_chunk

T = TypeVar("T")

CHUNK = 2**17  # values of y in a task. Fixed, so that results do not depend on the threads.
Y_IS_NONE = "The model requires y to be passed, but the target y is None; pass it."

# How to find each, how to name it, and the remedy.
_FAULTS: dict[str, tuple[Any, str, str]] = {
    "infinite": (np.isinf, "infinite", "remove those rows"),
    "missing": (
        np.isnan,
        "missing (NaN, NaT, NA or masked)",
        'remove those rows, or set nan_policy="omit"',
    ),
    "negative": (lambda w: w < 0, "negative", "use weights of zero or more"),
}


def refuse_rows(name: str, fault: str, hits: NDArray[np.bool_]) -> None:
    """Raise if any row is marked as having the fault."""
    if count := int(hits.sum()):
        _, what, remedy = _FAULTS[fault]
        raise ValueError(
            f"{name} is {what} in {count} row{'s' * (count > 1)}, first at position "
            f"{hits.argmax()}; {remedy}."
        )


class Functional:
    """The base of the classes in `lrss.functionals`."""

    _places: NDArray[Any]  # some of its points, as given
    _scalar = False
    _names: Names = None

    def _matched(self, names: Names) -> "Functional":
        """With the columns of its points, if they came as a frame, in this order."""
        return self

    def __len__(self) -> int:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"<{len(self)} x {type(self).__name__.lstrip('_')}>"

    def _forms(self, axis: Axis, dimension: int | None) -> LinearForms:
        raise NotImplementedError


def as_given(x: Any, axis: Axis) -> NDArray[Any] | Functional:
    return x if isinstance(x, Functional) else as_array(x, "x", axis.kind == "dates")


def places_of(x: NDArray[Any] | Functional) -> NDArray[Any]:
    """Points that show what x is made of."""
    return x._places if isinstance(x, Functional) else x


def names_of(x: Any) -> Names:
    return x._names if isinstance(x, Functional) else column_names(x)


def by_name(x: Any, names: Names) -> Any:
    """x with its columns in the order that was fitted."""
    return x._matched(names) if isinstance(x, Functional) else matched(x, names, "x")


def is_single(x: NDArray[Any] | Functional, dimension: int) -> bool:
    """Whether x is one point or functional, and not a list of one."""
    return x._scalar if isinstance(x, Functional) else x.ndim == (dimension > 1)


def as_points(x: NDArray[Any], dimension: int | None, name: str = "x") -> NDArray[Any]:
    """Shape (n,) in one dimension and (n, d) in more. `dimension` is None if any will do."""
    if x.ndim == 0 or (x.ndim == 2 and x.shape[1] == 1):
        x = x.reshape(-1)
    elif x.ndim == 1 and dimension not in (None, 1) and len(x) == dimension:
        x = x[None]
    found = x.shape[1] if x.ndim == 2 else 1
    if x.ndim > 2 or not found or dimension not in (None, found):
        wanted = "(n,)" if dimension == 1 else f"(n, {dimension or 'd'})"
        hint = ", or use lrss.kernels.ThinPlate" if dimension == 1 and x.ndim == 2 else ""
        raise ValueError(f"{name} has shape {x.shape}; give this kernel the shape {wanted}{hint}.")
    return x


def as_sites(x: NDArray[Any] | Functional, axis: Axis, dimension: int | None) -> Sites:
    """Points (of any real dtype) or terms, in the axis's numbers."""
    if not isinstance(x, Functional):
        return as_points(axis.numbers(x, "x"), dimension)
    forms = x._forms(axis, dimension)
    as_points(forms.point[:0], dimension)
    plain = len(forms.row) == forms.count and (forms.row == np.arange(forms.count)).all()
    if plain and not forms.order.any() and (forms.weight == 1).all():
        return forms.point
    return forms


def as_response(y: Any, weights: Any, n: int) -> tuple[NDArray[Any], NDArray[Any] | None]:
    """y and the weights, with their shapes checked against x's n rows."""
    if y is None:
        raise ValueError(Y_IS_NONE)
    y = np.atleast_1d(as_numbers(y, "y"))
    if 0 in y.shape[1:]:
        raise ValueError(f"y has shape {y.shape}; use (n,), or (n, ...) for one or more curves.")
    if len(y) != n:
        raise ValueError(f"x has length {n} but y has length {len(y)}; give one y for each x.")
    return y, as_column(weights, "sample_weight", n)


def as_column(values: Any, name: str, n: int) -> NDArray[Any] | None:
    """A number for each of n rows, or one for them all."""
    if values is None:
        return None
    w = as_numbers(values, name)
    w = np.broadcast_to(w, n) if w.ndim == 0 else w[:, 0] if w.shape[1:] == (1,) else w
    if w.shape != (n,):
        raise ValueError(f"{name} has shape {w.shape} but x has length {n}; give one value a row.")
    return w


def check_new_weight(kind: str, weights: Any) -> None:
    if weights is not None and kind != "prediction":
        raise ValueError(
            'sample_weight is that of a new observation; use kind="prediction", or drop it.'
        )


def as_new_weights(values: Any, n: int) -> NDArray[Any] | None:
    """The weights of new observations. NaN gives NaN."""
    w = as_column(values, "sample_weight", n)
    if w is not None and (w <= 0).any():
        raise ValueError(
            "sample_weight is zero or negative somewhere, and a new observation has the variance "
            "sigma^2 / weight; use positive weights."
        )
    return w


def flagged(values: Sites, test: Callable[[Floats], NDArray[np.bool_]]) -> NDArray[np.bool_]:
    """The rows in which any entry passes the test."""
    if isinstance(values, LinearForms):
        hits = flagged(values.point, test) | flagged(values.stop, test) | test(values.weight)
        return values.total(hits.astype(np.float64)) > 0
    hit = test(values)
    return hit if hit.ndim == 1 else hit.any(axis=1)  # type: ignore[return-value]


class Chunk(NamedTuple):
    """Contiguous float64 rows; y has one column a curve."""

    x: Any
    y: Floats
    w: Floats | None

    @property
    def rows(self) -> int:
        return len(self.y)

    def take(self, which: Any) -> "Chunk":
        return Chunk(self.x[which], self.y[which], None if self.w is None else self.w[which])

    @staticmethod
    def joined(parts: list["Chunk"]) -> "Chunk":
        """Chunks of points, one after another."""
        x, y, w = zip(*parts, strict=True)
        weights = None if w[0] is None else np.concatenate(w)
        return Chunk(np.concatenate(x), np.concatenate(y), weights)


class Rows:
    """Checked data. Rows of zero weight, and missing ones if `omit`, are skipped when served."""

    def __init__(
        self, x: Sites, y: NDArray[Any], w: NDArray[Any] | None, omit: bool, n_threads: int | None
    ) -> None:
        self._x, self._y, self._w = x, y[:, None] if y.ndim == 1 else y, w
        self._omit = omit
        self._skips = False
        self.n_threads = n_threads
        self.weighted = w is not None
        self.functional = isinstance(x, LinearForms)
        self.length, self.curves = self._y.shape
        self._step = max(CHUNK // self.curves, 256)
        self.survey = fold_tasks(self._survey, self._tasks(self._step), n_threads, Survey.merged)
        if self.survey.rows:
            self.survey.check_magnitudes()

    def column(self, j: int) -> "Rows":
        return Rows(self._x, self._y[:, j], self._w, self._omit, self.n_threads)

    def fold(
        self, task: Callable[[Chunk], T], merge: Callable[[T, T], T], step: int | None = None
    ) -> T:
        """Run the task on each chunk, which may be empty, and merge the results in order."""
        size = step or self._step
        return fold_tasks(
            lambda i: task(self.take(slice(i * size, (i + 1) * size))),
            self._tasks(size),
            self.n_threads,
            merge,
        )

    def take(self, which: slice | Indices) -> Chunk:
        """The rows that count among those at these positions of the caller's arrays."""
        chunk = self._raw(which)
        return chunk.take(self._counted(chunk)) if self._skips else chunk

    def whole(self) -> Chunk:
        return self.take(slice(None))

    def _tasks(self, step: int) -> int:
        return max(1, -(-self.length // step))

    def _raw(self, which: slice | Indices) -> Chunk:
        x = self._x[which]
        return Chunk(
            x if isinstance(x, LinearForms) else contiguous(x),
            contiguous(self._y[which]),
            None if self._w is None else contiguous(self._w[which]),
        )

    @staticmethod
    def _counted(chunk: Chunk) -> NDArray[np.bool_]:
        keep = ~(flagged(chunk.x, np.isnan) | flagged(chunk.y, np.isnan))
        return keep if chunk.w is None else keep & (chunk.w > 0)

    def _survey(self, index: int) -> Survey:
        chunk = self._raw(slice(index * self._step, (index + 1) * self._step))
        survey, clean = survey_chunk(*chunk)
        if clean:
            return survey
        for fault in self._faults():
            if self._hits(chunk, fault).any():
                self._refuse_first_fault()
        self._skips = True
        return survey_chunk(*chunk.take(self._counted(chunk)))[0]

    def _faults(self) -> list[tuple[int, str]]:
        """(which argument, what may be wrong with it)"""
        kinds = ["infinite"] if self._omit else ["infinite", "missing"]
        faults = [(part, kind) for part in range(2 + self.weighted) for kind in kinds]
        return faults + [(2, "negative")] * self.weighted

    @staticmethod
    def _hits(chunk: Chunk, fault: tuple[int, str]) -> NDArray[np.bool_]:
        values: Any = chunk[fault[0]]
        hits = flagged(values, _FAULTS[fault[1]][0])
        return hits if chunk.w is None else hits & (chunk.w != 0)

    def _refuse_first_fault(self) -> None:
        for fault in self._faults():
            parts = (
                slice(start, start + self._step) for start in range(0, self.length, self._step)
            )
            hits = np.concatenate([self._hits(self._raw(part), fault) for part in parts])
            refuse_rows(("x", "y", "sample_weight")[fault[0]], fault[1], hits)


def contiguous(array: NDArray[Any]) -> Floats:
    array = np.ascontiguousarray(array, np.float64)
    return array if array.flags.aligned else array.copy()
