"""The default's mend of a fit that uneven noise has bent."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import add

from ..._inference.noise_warning import TEMPERED, keeps_the_mean, residual_sums
from ..._types import Floats
from ..families.base import Family
from ..model.variances import VarianceFit
from ..noise_kinds import Noise, Uneven
from ..rows.source import Batch
from ..solve.fit import Link, Task
from ..solve.problem import Singular
from ..solve.revision import Revised, solve
from ..solve.sandwich import Dependence
from . import fit_with_noise


def mended(task: Task, family: Family) -> tuple[Revised, VarianceFit | None, float]:
    """With a model of the noise's size, and the power that it is taken to. Below one the weights
    are no longer precisions, so the rows' scores choose the smoothing and give the errors."""

    def is_kept(fit: Revised) -> bool:
        return keeps_the_mean(task.source.fold(partial(_residual_sums, fit.link()), add))

    scored = task._replace(dependence=(task.dependence or Dependence())._replace(alike=False))
    with suppress(Singular):  # its weights may span more than the terms can bear
        fit, variance = fit_with_noise(task, replace(family, sampled=False), Noise(Uneven()))
        if variance and is_kept(fit):
            return fit, variance, 1.0
        if variance:
            variance = variance._replace(variances=variance.variances.to_the(TEMPERED))
            source = task.source.mapped(variance.variances.weighed)
            if is_kept(fit := solve(scored._replace(source=source), family)):
                return fit, variance, TEMPERED
    return solve(scored, family), None, 0.0


def _residual_sums(link: Link, batch: Batch) -> Floats:
    return residual_sums(batch.y - link(batch), batch.weights)
