"""Products with tables that may be mostly zeros."""

from typing import Any

import numpy as np

from ._types import Floats

_SMALL = 2**17  # entries, below which a dense product is sooner in any case
_SAMPLED = 64  # rows, whose zeros stand for those of all


def thinned(table: Floats, most: float) -> Any:
    """As a sparse array, if at most this share of a large table is not zero. Else as it is."""
    if table.size < _SMALL:
        return table
    some = table[:: len(table) // _SAMPLED + 1]
    if np.count_nonzero(some) > most * some.size:
        return table
    from scipy.sparse import csr_array

    rows, columns = np.divmod(np.flatnonzero(table != 0), table.shape[1])
    starts = np.searchsorted(rows, np.arange(len(table) + 1))
    return csr_array((table[rows, columns], columns, starts), table.shape)


def times_columns(table: Floats, columns: Floats) -> Floats:
    """For many columns, with which BLAS is some twenty times as fast for each entry."""
    return thinned(table, 0.04 if columns.shape[-1] > 32 else 0.0) @ columns
