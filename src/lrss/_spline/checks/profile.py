"""r' Sigma r in O(n) after a sort, for a kernel that is a smooth function of |u - v|.

Within the profile's cells it is a polynomial to rounding, in u and in v. So each cell's forces move
to a few nodes, where different cells meet by convolution, and the same cell by running sums.
"""

import numpy as np

from ..._piecewise import Piecewise
from ..._types import Floats

_COUNT = 12  # nodes; a cell holds half a radian, and the error is then below 1e-19
_NODES = (1 - np.cos(np.pi * (np.arange(_COUNT) + 0.5) / _COUNT)) / 2
_FROM_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, _COUNT - 1))
_BLOCK = 2**14  # rows


def energy_of_profile(profile: Piecewise, u: Floats, forces: Floats) -> tuple[Floats, Floats]:
    """For each column of forces, and an allowance for its rounding."""
    order = np.argsort(u)
    energy = np.array([_energy(profile, u[order], column[order]) for column in forces.T])
    size = abs(profile.coefficients).sum(axis=1).max()
    return energy, 1e-14 * size * (forces**2).sum(axis=0) + 1e-12 * abs(energy)


def _energy(profile: Piecewise, u: Floats, forces: Floats) -> float:
    cells, steps = profile.partition.cells, _NODES[:, None] - _NODES
    ahead = np.polynomial.polynomial.polyval(
        steps, profile.coefficients[0, :, 0]
    )  # continued past zero
    at_nodes, within = np.zeros((cells, _COUNT)), 0.0
    for first in range(0, len(u), _BLOCK):
        places, part = u[first : first + _BLOCK] * cells, forces[first : first + _BLOCK]
        cell = places.astype(np.intp).clip(0, cells - 1)
        moved = (
            np.polynomial.chebyshev.chebvander(2 * (places - cell) - 1, _COUNT - 1)
            @ _FROM_SERIES
            * part[:, None]
        )
        before = np.cumsum(moved, axis=0) - moved
        starts = np.searchsorted(cell, cell)
        # Each row meets those before it in its cell twice, and itself once.
        within += 2 * np.vdot(moved @ ahead, before - before[starts] + at_nodes[cell] + moved / 2)
        new = np.flatnonzero(starts == np.arange(len(cell)))
        at_nodes[cell[new]] += np.add.reduceat(moved, new)
    spectrum, between = np.fft.rfft(at_nodes, 2 * cells, axis=0), 0.0
    for node in range(_COUNT):
        distances = (np.arange(1, cells)[:, None] + steps[node]) / cells
        kernel = np.vstack([np.zeros(_COUNT), profile(distances.ravel()).reshape(-1, _COUNT)])
        pulls = np.fft.irfft(
            (np.fft.rfft(kernel, 2 * cells, axis=0) * spectrum).sum(axis=1), 2 * cells
        )
        between += 2 * float(at_nodes[:, node] @ pulls[:cells])
    return float(within + between)
