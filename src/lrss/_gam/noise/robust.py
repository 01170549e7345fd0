"""A start for Student's t, whose criterion has a minimum for each choice of outliers."""

from dataclasses import replace
from functools import partial
from operator import iadd

import numpy as np

from ..._types import Floats
from ..families.base import Family
from ..families.gaussian import Gaussian
from ..families.student import typical_square
from ..families.tally import binned_residuals, squares_in
from ..model.design import Design, Predictor
from ..rows.source import Batch, Source
from ..solve.fit import Fit, Link, Task
from ..solve.revision import roughly
from ..terms.base import Bound
from ..terms.blocks import Block

_CLIP = 2.0  # robust deviations at which a residual is cut: Huber's convex loss, with one minimum
_ROUGH = 1.0  # the tol of these fits
_ONE_OUTLIER = 30.0  # about its cost in V: following a single wild point must not decide
_FINER = 4  # times the first cells, for curves that follow every peak
_ROOMY = 1024  # columns, up to which they are given those
_MOST_ROUNDS = 30
_SETTLED = 0.8  # the share of its last value above which the scale has stopped falling


def resistant_start(task: Task, family: Family) -> Fit:
    """The better of two minima, found roughly.

    From a clipped fit the curve sheds outliers, but may take a narrow peak for some. From the
    Gaussian fit it keeps every peak, but may follow outliers.
    """
    rough, layout = task._replace(tol=_ROUGH), task.layout
    finer = [
        tuple(_FINER * n for n in each) if is_curve(bound) else each
        for bound, each in zip(layout.stated, layout.cells, strict=True)
    ]
    if not layout.too_large(finer, _ROOMY):
        rough = rough._replace(layout=replace(layout, cells=finer))
    plain = roughly(rough, Gaussian())
    if plain.interpolates and 2 * plain.df < layout.census.rows:  # y has no noise, so no outliers
        return _descend(family, plain, rough, plain.scale_for(plain.df))
    clipped, scale = clipped_fit(rough, plain.solution.scale)
    shed = _descend(family, clipped, rough, scale)
    if scale > _SETTLED * plain.solution.scale:  # there is only one minimum
        return shed
    kept = _descend(family, plain, rough, plain.solution.scale)
    rivals = [(each.link(), each.family) for each in (kept, shed)]
    losses = task.source.fold(partial(_deviances, rivals), iadd, kept.design.step)
    return (
        kept if _criterion(kept, losses[0]) < _criterion(shed, losses[1]) - _ONE_OUTLIER else shed
    )


def is_curve(bound: Bound) -> bool:
    return len(bound.variables) == len(bound.kernels) == 1 and not (bound.shrunk or bound.product)


def _descend(family: Family, start: Fit, task: Task, scale: float) -> Fit:
    return roughly(
        task, replace(family, current=family.scale or scale), start.start(with_basis=True)
    )


def _deviances(rivals: list[tuple[Link, Family]], batch: Batch) -> Floats:
    return np.array([family.working(batch, link(batch))[0].sum() for link, family in rivals])


def _criterion(fit: Fit, deviance: float) -> float:
    """V at the fit's own coefficients, sigma and nu."""
    family, census = fit.family, fit.layout.census
    squares = deviance + fit.solution.penalty
    cost = family.dispersion(census, fit.basis.null_size).cost(squares) + fit.solution.log_det
    return float(cost) + family.constant(census, fit.basis.null_size)


def clipped_fit(task: Task, scale: float) -> tuple[Fit, float]:
    """Gaussian fits to y cut back towards the last fit, until the residuals' median settles."""
    census, found = task.layout.census, None
    floor = float(census.survey.rounding()[0]) / census.rows
    at: Link = Predictor(Design([Block()]), None, task.shift).link
    for _ in range(_MOST_ROUNDS):
        before = scale
        scale = max(typical_square(squares_in(residual_bins(task.source, at, scale))), floor)
        if found is not None and scale > _SETTLED * before:
            break
        cut = task._replace(source=task.source.mapped(partial(_cut, at, scale)))
        found = roughly(cut, Gaussian(), found.start(with_basis=True) if found else None)
        at = found.link()
    assert found is not None
    return found, scale


def residual_bins(source: Source, link: Link, scale: float) -> Floats:
    return source.fold(partial(_bins, link, scale), iadd)


def _bins(link: Link, scale: float, batch: Batch) -> Floats:
    return binned_residuals(batch, link(batch), scale)


def _cut(link: Link, scale: float, batch: Batch) -> tuple[object, object, object]:
    eta, limit = link(batch), _CLIP * np.sqrt(scale / batch.weights)
    return eta + np.clip(batch.y - eta, -limit, limit), batch.w, batch.offset
