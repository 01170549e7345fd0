"""The covariance in the local columns, as far as the fitted rows' leverages need it."""

import numpy as np

from ... import _core
from ..._core.engine.factor import Exact
from ..model.design import Matrix
from ..model.mixed import Truncation
from ..model.posterior import covariance_of, local_covariance
from .selection import Fit


def for_leverages(fit: Fit) -> Matrix:
    """If the factor is approximate, each block's own inverse stands in, as little rests on it."""
    factor, columns = fit.solution.factor, fit.columns
    if not isinstance(factor, Exact):
        out = _of_top(columns, factor.top)  # type: ignore[attr-defined]
        for group, pair in zip(fit.design.groups, factor.pairs, strict=True):  # type: ignore[attr-defined]
            change = columns.within_level(group)
            if group.inner:
                own = covariance_of(pair, columns, False).of_levels()
            else:
                own = pair.own.root.swapaxes(1, 2) @ pair.own.root
            group.own(out.own)[:] = own if change is None else change @ own @ change.swapaxes(1, 2)
        return out
    if len(fit.design.groups) != 1 or not isinstance(factor.cross, _core.sparse.SparseCross):
        return local_covariance(columns, covariance_of(factor, columns))
    out, (group,) = _of_top(columns, factor), fit.design.groups
    inverses = factor.own.root.ravel() ** 2
    factor.cross.fill_products(-inverses, out.table[: fit.design.width], out.table[group.span])
    group.own(out.own)[:, 0, 0] = factor.variances[factor.size :]
    return out


def _of_top(columns: Truncation, factor: Exact) -> Matrix:
    out, top = columns.design.zeros(links=False), columns.top
    out.table[: top.width] = top.expand(np.ascontiguousarray(top.expand(factor.covariance).T))
    return out
