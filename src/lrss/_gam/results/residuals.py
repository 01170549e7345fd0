"""What the residuals of counts and amounts show of their family."""

import numpy as np

from ..._inference.findings import Variance, Zeros
from ..._types import Floats
from ..rows.source import Batch
from .predictions import Queries


def variance(queries: Queries, batch: Batch, mean: Floats, weights: Floats) -> Variance | None:
    """Over the family's own, or over the one that is stated."""
    state, family = queries.state, queries.state.family
    # Zeros and ones have the variance that their mean gives them, whatever the family.
    if not family.discrete or not family.may_disperse or family.origins:
        return None
    variances = np.maximum(family.variance(mean), 1e-300) * (family.scale or 1.0) / weights
    squares = (batch.y - mean) ** 2 / variances
    # A count of variance v has a square of variance about 2 + 1 / v. Weighing by that keeps one
    # rare event from passing for a dispersion. One that the fit has estimated is shown as it is.
    trust = 1 / (2 + 1 / (variances * weights**2))
    shares = np.full(batch.rows, 1 / batch.rows) if family.estimates_scale else trust / trust.sum()
    typical = shares @ squares
    ratio = typical / max(1 - state.inference.estimates().df / state.totals.rows, 0.01)
    # A heavy tail makes the ratio less certain still.
    spread = max(1 / trust.sum(), shares**2 @ (squares / max(typical, 1e-300) - 1) ** 2)
    advice = family.pearson_advice(ratio)
    if advice is None:
        return None
    return Variance(float(ratio), float(np.sqrt(spread)), advice, family.estimates_scale)


def zeros(queries: Queries, batch: Batch, mean: Floats, weights: Floats) -> Zeros | None:
    """A family that stretches to take in extra zeros then expects too many ones, so both count."""
    family, scale, none = queries.state.family, queries.scales(batch), np.zeros(batch.rows)
    counts = batch.y * family.unit(weights, scale)
    if not (family.zeros_advice and family.may_disperse):
        return None
    if family.discrete and not np.allclose(counts, counts.round()):
        return None
    chances = family.cdf(none, mean, weights, scale)
    found = int(np.sum(counts == 0))
    excess, spread = found - chances.sum(), chances @ (1 - chances)
    evidence = excess / np.sqrt(spread + 1)
    if family.discrete:
        ones = family.cdf(none + 1, mean, weights, scale) - chances
        excess -= np.sum(counts.round() == 1) - ones.sum()
        spread += ones @ (1 - ones) + 2 * ones @ chances
        evidence = max(evidence, excess / np.sqrt(spread + 1))
    return Zeros(found, float(chances.sum()), float(evidence), family.zeros_advice)
