"""Y's columns, a few at a time. A sparse Y is never made dense whole."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ..._data.arrays import as_numbers
from ..._data.rows import Y_IS_NONE
from ..._data.table import Table
from ..._types import Floats, Indices


class Columns:
    def __init__(self, Y: Any, length: int) -> None:
        if Y is None:
            raise ValueError(Y_IS_NONE)
        self._table: Table | None = None
        if hasattr(Y, "tocsc") or (isinstance(Y, np.ndarray) and Y.dtype.kind in "biuf"):
            self._matrix = _matrix(Y)
            rows, count = self._matrix.shape
            self.names: tuple[Hashable, ...] = tuple(range(count))
        else:
            self._table = Table(Y, "Y")
            rows, self.names = self._table.length, self._table.labels
        if rows != length:
            raise ValueError(
                f"X has length {length} but Y has {rows} rows; give Y a row for each of X's, and a "
                "column for each response."
            )
        if not self.names or len(set(self.names)) < len(self.names):
            raise ValueError("Y has no columns, or two of one name; give each response its own.")

    def take(self, which: Indices, rows: Any = slice(None)) -> Floats:
        """[response, row]"""
        if self._table is not None:
            table = self._table
            found = np.array([as_numbers(table.values(k), table.title(k)) for k in which.tolist()])
        elif isinstance(self._matrix, np.ndarray):
            found = np.ma.filled(self._matrix[:, which].T.astype(np.float64, order="C"), np.nan)
        else:
            found = self._matrix[:, which].T.toarray()
        return np.ascontiguousarray(found[:, rows], np.float64)


def _matrix(Y: Any) -> Any:
    if Y.ndim not in (1, 2) or Y.dtype.kind not in "biuf":
        raise ValueError(
            f"Y has shape {Y.shape} and holds {Y.dtype}; use real numbers, of shape (n, responses)."
        )
    Y = Y.reshape(-1, 1) if Y.ndim == 1 else Y
    return Y.tocsc() if hasattr(Y, "tocsc") else np.asarray(Y) if isinstance(Y, np.matrix) else Y
