"""The posterior covariance, at unit scale, in the local columns that rows are formed in."""

import numpy as np

from .._types import Floats, Indices
from .design import Design
from .eigen import Eigenbasis


def local_covariance(
    basis: Eigenbasis,
    ranks: Indices,
    design: Design,
    covariance: Floats,
    spill: Floats,
    variances: Floats,
) -> tuple[Floats, Floats]:
    """A table and a diagonal for `Rows.quadratic`, from what `Solution.posterior` gives."""
    half = basis.expand(covariance, ranks, design.width)
    table = basis.expand(half.T, ranks, design.width)
    if not len(variances):
        return table, variances
    diagonal = variances + np.einsum("ij,ij->i", spill @ covariance, spill)
    return np.vstack([table, -spill @ half.T]), diagonal
