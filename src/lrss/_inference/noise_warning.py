"""Whether uneven noise or outliers have plainly bent a fit.

Under the defaults, an estimator then models the noise's size. If the caller has stated what forbids
that, it gives a `NoiseWarning`.

Noise that is merely not Gaussian is common, and often harmless. So a sample is fitted again with
resistant weights, and only a much smoother or far different curve counts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._types import Floats, Indices

MEDIAN_SQUARE = 0.4549364  # of a standard normal
SCREENED, REFITTED = 1024, 8192  # rows sampled for each stage

_FEWEST = 40  # rows, below which nothing is plain
_HEAVY = 1.7  # the mean square over its robust estimate; with `_CHANCE`, normal noise never passes
_CHANCE = 10.0  # over the root of the rows: about four deviations of that ratio
_ROUGHER = 2.5  # times the df of the resistant fit
_MORE_DF = 5.0  # and so many more
_DRAGGED = 1.0  # the typical distance between the fits, in deviations of the noise
_UNEVEN = 3.0  # the ratio of deviations, between the quiet and the noisy tenth of the rows
_WILD = 6.0  # deviations, at which a row has no weight left
_SHIFTED = 0.1  # deviations of the noise, between its bulk and its mean
# Standard errors of y's mean, by which the fit's may move: by chance, and towards a skew.
_KEPT, _KEPT_IF_SKEWED = 4.0, 1.0
_SKEWED = 2.0  # standard errors of the sum of the residuals' signs
# The power of the modelled variances that is tried if they move the mean, and before none. On real
# tables it keeps a third of their gain in absolute error, for a quarter of their bias.
TEMPERED = 0.25
_DISCRETE = 0.1  # the share of rows equal to their neighbours' median, above which y is counts


class Bend(NamedTuple):
    noise: str  # the argument that mends it, as source text
    cause: str
    caveat: str = ""  # what that costs

    def message(self, call: str) -> str:
        """`call` has {} in the place of the argument."""
        return (
            f"{self.cause} has bent this fit. Use {call.replace('{}', self.noise)}, and see "
            f"check().{self.caveat}"
        )

    def remark(self, power: float) -> str:
        """For the summary of a mended fit, which takes the modelled variances to this power."""
        mend = "the noise's size is modelled" if power else "its smoothing allows for that"
        limit = " A full model of that size would have moved the mean." * (power < 1)
        robust = f" To follow the bulk of y, use GAM(noise={self.noise})."
        robust *= "robust" in self.noise
        return f"{self.cause} would have bent this fit, so {mend}.{limit}{robust}"


def residual_sums(residuals: Floats, w: Any) -> Floats:
    """Those that `keeps_the_mean` takes."""
    scores = w * residuals
    return np.array([scores.sum(), scores @ scores, len(scores), np.sign(scores).sum()])


def keeps_the_mean(sums: Floats) -> bool:
    """Whether a fit with a model of the noise's size still has y's mean, to within its error.

    Under skewed noise that model gives the large rows less weight just because they are large, and
    the fit slides towards the median. Most residuals then have the other sign than their sum. The
    mean also moves if the terms cannot follow it.
    """
    total, squares, rows, signs = sums
    is_skewed = -np.sign(total) * signs > _SKEWED * rows**0.5
    return bool(abs(total) <= (_KEPT_IF_SKEWED if is_skewed else _KEPT) * squares**0.5)


def is_heavy(residuals: Floats, mean_square: float) -> bool:
    """The cheap first stage, for a sample's weighted residuals and the mean square of them all."""
    count = len(residuals)
    if count < _FEWEST:
        return False
    squares = residuals * residuals
    squares.partition(count // 2)
    return bool(
        mean_square * MEDIAN_SQUARE > max(_HEAVY, 1 + _CHANCE / count**0.5) * squares[count // 2]
    )


def local_deviations(values: Floats, roots: Floats | float = 1.0) -> tuple[Floats, Floats]:
    """For values in order of neighbours: each less its neighbours' median, and their local size."""
    from scipy.ndimage import median_filter, uniform_filter1d

    padded = np.concatenate([values[3:5], values, values[-5:-3]])
    low, high = np.minimum(padded[1:], padded[:-1]), np.maximum(padded[1:], padded[:-1])
    middle = np.maximum(low[:-3], low[3:]) + np.minimum(high[:-3], high[3:])  # of two on each side
    misfits = (values - middle / 2) * roots
    window = max(21, len(values) // 40) | 1
    sizes = uniform_filter1d(
        median_filter(abs(misfits), window, mode="mirror"), window, mode="mirror"
    )
    # The neighbours' median has 0.3 of their variance.
    return misfits, np.maximum(sizes, 1e-3 * sizes.mean() + 1e-300) / (1.3 * MEDIAN_SQUARE) ** 0.5


def diagnose(
    orders: list[Indices],
    values: Floats,
    w: Floats | None,
    fitted: Floats,
    df: float,
    rows: int,
    refit: Callable[[Floats], tuple[Floats, float]],
    y: Floats,
) -> Bend | None:
    """The second stage, on a sample of the `rows`.

    `values` are y, or its residuals where the `orders` of neighbours are several. `refit` takes
    weights, and gives the fitted values and the df.
    """
    w = np.ones(len(values)) if w is None else w
    tried = [(order, *local_deviations(values[order], np.sqrt(w[order]))) for order in orders]
    order, misfits, sizes = max(tried, key=lambda each: float(np.log(each[2]).std()))
    if np.mean(misfits == 0) > _DISCRETE:
        return None
    ratios = np.minimum(abs(misfits) / (_WILD * sizes), 1)
    quiet, noisy = np.quantile(sizes, [0.1, 0.9])
    uneven, wild = noisy > _UNEVEN * quiet, bool((ratios == 1).any())
    if not uneven and not wild:
        return None
    weights, deviations = np.empty((2, len(values)))
    weights[order] = w[order] * ((1 - ratios**4) ** 2 + 1e-9) * (sizes.mean() / sizes) ** 2
    deviations[order] = sizes / np.sqrt(w[order])
    try:
        resistant, its_df = refit(weights)
    except ValueError:  # the sample lacks something that the model needs
        return None
    its_df *= (rows / len(values)) ** 0.25  # as a curve's df grows with its rows
    rough = df > _ROUGHER * its_df + _MORE_DF
    dragged = np.median(abs(fitted - resistant) / deviations) > _DRAGGED
    if not rough and not dragged:
        return None
    if uneven and (rough or not wild):
        return Bend('"uneven"', "Noise of uneven size")
    caveat = _skew_caveat((y - resistant) / deviations, y)
    if uneven:
        return Bend('["uneven", "robust"]', "Uneven noise with outliers", caveat)
    return Bend('"robust"', "Noise with outliers", caveat)


def _skew_caveat(standard: Floats, y: Floats) -> str:
    """A robust fit follows the bulk, which is not the mean if the outliers lie to one side."""
    if abs(standard.mean()) < _SHIFTED:
        return ""
    family = "gamma" if (y > 0).all() else "tweedie" if (y >= 0).all() else None
    family = "binomial" if ((y == 0) | (y == 1)).all() else family
    instead = f'try family="{family}"' if family and standard.mean() > 0 else "keep this fit"
    return (
        f" The outliers lie mostly {'above' if standard.mean() > 0 else 'below'}, so that follows "
        "the typical y and not its mean: it lowers the absolute error, but may raise the squared "
        f"error. If they are real and you need the mean, {instead}."
    )
