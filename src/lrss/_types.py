"""Array types used throughout."""

from collections.abc import Iterable, Mapping
from datetime import date, timedelta
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]

EPSILON = float(np.finfo(np.float64).eps)


class DataFrame(Protocol):
    """A data frame of pandas, polars or Arrow."""

    @property
    def columns(self) -> Any: ...


# For public signatures.
TableLike: TypeAlias = ArrayLike | Mapping[Any, Any] | Iterable[Any] | DataFrame
# An array, or a scalar for a scalar. With `Any`, a client may use it as the one that it expects.
Values: TypeAlias = Floats | Any
Span: TypeAlias = float | str | timedelta | np.timedelta64
Domain: TypeAlias = ArrayLike | tuple[date, date] | tuple[timedelta, timedelta] | None
