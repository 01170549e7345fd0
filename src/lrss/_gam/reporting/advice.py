"""The warnings that a finished fit calls for."""

from collections import Counter
from operator import add

import numpy as np

from ..._errors import RankWarning
from ..families.base import Family
from ..model.state import Advice
from ..rows.census import Census
from ..rows.source import Batch, Source
from ..solve.fit import Fit
from ..solve.revision import Revised
from ..terms.base import HIGHEST_RANK

_FEWEST_BEYOND = 5  # rows beyond a quantile, below which it says nothing of them
_REJECTED = 1e-3  # the chance, if a shape were true, of a misfit that is reported
_SEPARATED, _UNSETTLED = "There is separation", "The fit did not converge"


def status_of(advice: Advice) -> str:
    """The gravest of these doubts, as `ByResponse` lists it."""
    for opening, status in ((_SEPARATED, "separation"), (_UNSETTLED, "not converged")):
        if any(message.startswith(opening) for message, _ in advice):
            return status
    return "unresolved" if any(kind is RankWarning for _, kind in advice) else "ok"


def of_resolution(fit: Revised, converged: bool) -> Advice:
    family, task, plan = fit.family, fit.task, fit.plan
    terms = task.layout.terms
    hints = [(b.term, p.space.hint) for b in terms for p in b.placements if p.space.hint]
    advice: Advice = [(f"In {term!r}: {hint}", UserWarning) for term, hint in hints]
    for k in sorted(plan.short):
        remedy = (
            "state its rank" if terms[k].shrunk or terms[k].kernels[1:] else "state its df or rank"
        )
        message = (
            f"{terms[k].term!r} does not come within tol={task.tol:g} of the exact spline at the "
            f"highest resolution, rank {HIGHEST_RANK} or what memory allows. Raise tol, or "
            f"{remedy}. So rough a curve may be following {family.rough_cause}: see check()."
        )
        advice.append((message, RankWarning))
    for k in sorted(plan.missing):
        message = f"The rank of {terms[k].term!r} misses structure in the data. "
        message += "Raise it, or a formula's k; or leave it unset."
        advice.append((message, RankWarning))
    for k in sorted(plan.crowded):
        message = (
            f"Rows that share a value in {terms[k].term!r} have more in common than a curve can "
            "explain, but the model is too large for its nugget, so the curve may be too rough; "
            "round the column, or state its df."
        )
        advice.append((message, UserWarning))
    if fit.understated is not None:
        message = (
            f"The levels of {terms[fit.understated].term!r} all but decide y, so their sd, and "
            "every effect on the link scale, may be too small. If y never varies within a level, "
            "fit one row for each level."
        )
        advice.append((message, UserWarning))
    if not (fit.converged and converged):
        message = (
            f"{_UNSETTLED}, so its last step is given. The data may say too little "
            "about some term or about the noise; state fewer terms or their df, or raise tol."
        )
        advice.append((message, UserWarning))
    return advice


def of_shapes(fit: Fit, costs: dict[int, float]) -> Advice:
    """If a shape were true, its cost would be less than a chi-square on the curve's df."""
    from scipy.special import chdtrc

    advice: Advice = []
    for k, cost in costs.items():
        df = sum(1 + fit.solution.dfs[j] for j, p in enumerate(fit.basis.penalized) if p.term == k)
        if chdtrc(df, cost / fit.scale_for(df)) < _REJECTED:
            message = (
                f"The data reject the shape of {fit.layout.terms[k].term!r}: the curve "
                "that obeys it fits far worse than one that does not. Check its direction, "
                "or drop it."
            )
            advice.append((message, UserWarning))
    return advice


def of_separation(fit: Fit, family: Family) -> Advice:
    """Names the terms with a coefficient that only the weak prior keeps finite."""
    if fit.prior is None or not family.may_separate:
        return []
    at, places, columns = fit.solution, fit.prior.places, fit.columns
    if not fit.prior.is_large(at.coefficients[places]).any():
        return []
    shrinkage, running = np.zeros(columns.size), np.zeros(columns.size, bool)
    shrinkage[places] = at.shrinkage[places]
    b, steps = at.coefficients[places], at.factor.solve(shrinkage)[places]
    errors = at.scale / (at.factor.information + at.ridge + 1e-300)[places]
    running[places] = fit.prior.is_running(b, steps, errors, family.link.reach)
    entries = columns.entries[1:]
    terms = {repr(fit.layout.terms[p.term].term) for p, _, span in entries if running[span].any()}
    message = (
        f"{_SEPARATED} in {' and '.join(sorted(terms))}: over some level or range y is "
        "always 0 or always 1, or nearly, so only a weak prior keeps the coefficient finite, and "
        "its size and its error rest on that. Merge such levels, use Random, or drop the term."
    )
    return [(message, UserWarning)] * bool(terms)


def of_thin_tails(fit: Fit, family: Family) -> Advice:
    """Each df of a quantile needs at least a row beyond it."""
    if (q := family.share_below) is None:
        return []
    beyond = min(q, 1 - q) * fit.layout.census.rows
    message = (
        f"Only {beyond:.3g} rows are expected beyond the {q:g} quantile, too few for a fit of "
        f"{fit.df:.0f} df, so it lies too near the median and its errors are too small. Use a less "
        'extreme quantile or fewer terms, or a family and interval(kind="prediction").'
    )
    return [(message, UserWarning)] * bool(beyond < max(fit.df, _FEWEST_BEYOND))


def of_ties(source: Source, census: Census) -> Advice:
    """A robust fit can pass through half of the rows, and take all the rest for outliers."""
    ((value, count),) = source.fold(_medians, add).most_common(1) or [(0.0, 0)]
    message = (
        f"Over half of y is {value:g}, so a robust fit takes the other rows for outliers, and its "
        'noise and errors shrink to nothing. Drop noise="robust", or use family="tweedie" for '
        'amounts that are often zero, or "binomial" for whether y has that value.'
    )
    return [(message, UserWarning)] * bool(census.rows / 2 < count < census.rows)


def _medians(batch: Batch) -> Counter[float]:
    """A value that most rows have is their median."""
    middle = float(np.median(batch.y)) if batch.rows else 0.0
    return Counter({middle: int(np.count_nonzero(batch.y == middle))})
