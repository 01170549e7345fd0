"""The paper's comparison methods: representers at rows drawn from the data."""

from math import ceil

import numpy as np

from .._data.forms import Atoms
from .._data.rows import Rows
from .._space import Placement
from .._types import Floats, Indices
from .basis import Basis
from .decompose import decompose

METHODS = ("nystrom", "rsr", "adaptive")


def sampled_basis(
    rows: Rows, placement: Placement, method: str, rank: int | None, generator: np.random.Generator
) -> Basis:
    """Nystrom's C W^-1 C' and Kim and Gu's subset of representers span the same functions."""
    n = rows.survey.rows
    count = min(n, rank or max(30, ceil(10 * n ** (2 / 9))))
    data = rows.whole()
    if method == "adaptive":
        chosen = _within_slices(data.y[:, 0], count, generator)
    else:
        chosen = generator.choice(n, count, replace=False)
    centres = placement.atoms(data.x[np.sort(chosen)])
    if centres.mix is None:
        centres = Atoms(np.unique(centres.point, axis=0))
    return decompose(placement.space, centres)


def _within_slices(y: Floats, count: int, generator: np.random.Generator) -> Indices:
    """Ma, Huang and Zhang's sample: equally many rows from each slice of y, as far as it has them.

    The slices are of equal width, by Scott's rule.
    """
    width = max(3.49 * float(y.std()) * len(y) ** (-1 / 3), float(np.ptp(y)) / count) or 1.0
    shuffled = generator.permutation(len(y))
    slices = ((y[shuffled] - y.min()) / width).astype(np.int16)
    order = np.argsort(slices, kind="stable")
    turn = np.empty(len(y), np.intp)  # each row's place in the queue of its slice
    turn[order] = np.arange(len(y)) - np.searchsorted(slices[order], slices[order])
    return shuffled[np.argsort(turn, kind="stable")[:count]]
