"""The default's mend of a fit that uneven noise has bent, and whether a fit keeps y's mean."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import add

from ..._inference.noise_warning import TEMPERED, keeps_the_mean, residual_sums
from ..._types import Floats
from ..families.base import Family
from ..model.state import Advice
from ..model.variances import VarianceFit
from ..noise_kinds import Noise, Uneven
from ..rows.source import Batch
from ..solve.fit import Link, Task
from ..solve.problem import Singular
from ..solve.revision import Revised, solve
from ..solve.sandwich import Dependence
from . import fit_with_noise

_PLAINLY = 3.0  # standard errors of y's mean. A fit that is right is nearer than one.
_SLID = (
    "The fit's mean is {:.3g} {} y's own mean. A model of the noise gives noisy rows less weight, "
    "which biases it where y is skewed or the terms miss something. For means and totals use "
    'noise="even", or for a positive y family="gamma"; for centiles, try the logarithm of y.'
)


def advice_on_mean(task: Task, link: Link) -> Advice:
    """For a stated model of added noise, which is obeyed even if it moves the mean."""
    total, squares, *_ = task.source.fold(partial(_residual_sums, link), add)
    if abs(total) <= _PLAINLY * squares**0.5:
        return []
    gap = total / task.layout.census.survey.weight
    return [(_SLID.format(abs(gap), "below" if gap > 0 else "above"), UserWarning)]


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
