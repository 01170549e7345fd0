"""What one pass learns of the rows: counts, ranges and a fingerprint."""

from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._types import EPSILON, Floats
from .forms import LinearForms, Sites

_MIXER = 0x9E3779B97F4A7C15
_WIDEST = 1e100  # squares and products of values within this neither overflow nor vanish


class Survey(NamedTuple):
    """Of the rows that count. `lower` and `upper` bound x; y's entries have one value a curve."""

    rows: int
    weight: float
    lower: Floats
    upper: Floats
    y_min: Floats
    y_max: Floats
    y_sum: Floats
    digest: int | None  # None once rows that were counted from different origins are merged

    def merged(self, other: "Survey") -> "Survey":
        with np.errstate(over="ignore", invalid="ignore"):
            y_sum = self.y_sum + other.y_sum
        return Survey(
            self.rows + other.rows,
            self.weight + other.weight,
            np.minimum(self.lower, other.lower),
            np.maximum(self.upper, other.upper),
            np.minimum(self.y_min, other.y_min),
            np.maximum(self.y_max, other.y_max),
            y_sum,
            None
            if self.digest is None or other.digest is None
            else (self.digest + other.digest) % 2**64,
        )

    def same_rows(self, other: "Survey") -> bool:
        same_ranges = np.array_equal([self.y_min, self.y_max], [other.y_min, other.y_max])
        return self.rows == other.rows and other.digest in (None, self.digest) and same_ranges

    def centre(self) -> Floats:
        """The mean of y, exact if y is constant."""
        if len(self.y_sum) == 1:  # floats are several times quicker than arrays of one
            mean = self.y_sum.item() / max(self.rows, 1)
            return np.array([min(max(mean, self.y_min.item()), self.y_max.item())])
        return np.minimum(np.maximum(self.y_sum / max(self.rows, 1), self.y_min), self.y_max)

    def rounding(self) -> Floats:
        """The weighted sum of squares that rounding alone may leave in y."""
        low: Any = self.y_min.item() if len(self.y_min) == 1 else self.y_min
        high: Any = self.y_max.item() if len(self.y_max) == 1 else self.y_max
        size = (abs(high + low) + 33 * (high - low)) * (EPSILON / 2)
        return np.array(size * size * self.weight + 1e-300, ndmin=1)

    def check_magnitudes(self) -> None:
        scale = self.weight / self.rows
        if not 1 / _WIDEST <= scale <= _WIDEST:
            raise ValueError(
                f"sample_weight is of size {scale:.0e}, too extreme to square; rescale it."
            )
        for low, high in zip(self.y_min.tolist(), self.y_max.tolist(), strict=True):
            size = max(high, -low)
            if size and not 1e-15 / _WIDEST <= size * scale**0.5 <= 1e15 * _WIDEST:
                raise ValueError(f"y is of size {size:.0e}, too extreme to square; rescale it.")


def survey_chunk(x: Sites, y: Floats, w: Floats | None) -> tuple[Survey, bool]:
    """The survey, and whether every entry is finite and every weight positive."""
    plain = not isinstance(x, LinearForms) and x.ndim == 1
    x_min, x_max, y_min, y_max, y_sum, w_min, w_sum, digest = _core.scan.survey(
        x if plain else _site_keys(x),  # type: ignore[arg-type]
        y[:, 0] if y.shape[1] == 1 else _row_keys(y),
        w,
    )
    clean = w_min > 0 and y_sum + w_sum - (y_sum + w_sum) == 0
    values = np.array([[x_min], [x_max], [y_min], [y_max], [y_sum]])
    lower, upper, low, high, total = values[0], values[1], values[2], values[3], values[4]
    if not plain:
        places = np.concatenate([x.point, x.stop]) if isinstance(x, LinearForms) else x
        lower, upper = _ranges(np.asfortranarray(places[:, None] if places.ndim == 1 else places))
        clean = clean and bool(np.isfinite(places).all())
        clean = clean and not (isinstance(x, LinearForms) and not np.isfinite(x.weight).all())
    if y.shape[1] > 1:
        low, high = _ranges(y)
        with np.errstate(over="ignore", invalid="ignore"):
            total = y.sum(axis=0)
        clean = clean and bool(np.isfinite(total).all())
    return Survey(len(y), w_sum, lower, upper, low, high, total, digest), clean


def _ranges(matrix: Floats) -> tuple[Floats, Floats]:
    return matrix.min(axis=0, initial=np.inf), matrix.max(axis=0, initial=-np.inf)


def _row_keys(matrix: Floats) -> Floats:
    """One number that stands for each row's bits. Saved digests depend on it."""
    halves = np.ascontiguousarray(matrix).view(np.uint32)
    odd = np.cumprod(np.full(halves.shape[1], _MIXER % 2**32, np.uint32), dtype=np.uint32)
    return np.einsum("ij,j->i", halves, odd).astype(np.float64)


def _site_keys(x: Sites) -> Floats:
    if isinstance(x, LinearForms):
        return x.total(_row_keys(np.column_stack([x.point, x.stop, x.order, x.weight])))
    return _row_keys(x)
