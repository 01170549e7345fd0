"""The warnings that a finished fit calls for."""

import numpy as np

from ..._errors import RankWarning
from ..families.base import Family
from ..model.state import Advice
from ..solve.resolution import Resolved
from ..solve.selection import Fit
from ..terms.base import HIGHEST_RANK

_UNBOUNDED = 15.0  # a standard error on the link scale that only a lack of one outcome gives
_REJECTED = 1e-3  # the chance, if a shape were true, of a misfit that is reported


def of_resolution(resolved: Resolved, converged: bool) -> Advice:
    (_, family, *_), task, verdict = resolved.outcome, resolved.task, resolved.verdict
    assert verdict is not None
    terms = task.layout.terms
    hints = [(b.term, p.space.hint) for b in terms for p in b.placements if p.space.hint]
    advice: Advice = [(f"In {term!r}: {hint}", UserWarning) for term, hint in hints]
    for k in verdict.short:
        remedy = (
            "state its rank" if terms[k].shrunk or terms[k].kernels[1:] else "state its df or rank"
        )
        message = (
            f"{terms[k].term!r} does not come within tol={task.tol:g} of the exact spline at the "
            f"highest resolution, rank {HIGHEST_RANK} or what memory allows. Raise tol, or "
            f"{remedy}. So rough a curve may be following {family.rough_cause}: see check()."
        )
        advice.append((message, RankWarning))
    for k in verdict.missing:
        message = f"The rank of {terms[k].term!r} misses structure in the data. "
        message += "Raise it, or leave it unset."
        advice.append((message, RankWarning))
    for k in verdict.crowded:
        message = (
            f"Rows that share a value in {terms[k].term!r} have more in common than a curve can "
            "explain, but the model is too large for its nugget, so the curve may be too rough; "
            "round the column, or state its df."
        )
        advice.append((message, UserWarning))
    if not (resolved.outcome.converged and converged):
        message = (
            "The fit did not converge, so its last step is given. The data may say too little "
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
        if chdtrc(df, cost / fit.selector.aim.scale(fit.solution, df)) < _REJECTED:
            message = (
                f"The data reject the shape of {fit.selector.layout.terms[k].term!r}: the curve "
                "that obeys it fits far worse than one that does not. Check its direction, "
                "or drop it."
            )
            advice.append((message, UserWarning))
    return advice


def of_separation(fit: Fit, family: Family, places: list[np.ndarray]) -> Advice:
    """Names the terms with a coefficient that the data drive to infinity."""
    if not family.discrete:
        return []
    at, terms = fit.solution, set()
    errors = np.sqrt(at.factor.covariance.diagonal() * at.scale)
    for piece, _, span in fit.columns.entries[1 : len(fit.basis.fixed)]:
        own = places[piece.term]  # a line's coefficient is for its whole range
        spread = (own.std(axis=0) / np.ptp(own, axis=0)).prod() if len(own) else 1.0
        if ((errors[span] * spread > _UNBOUNDED) & (abs(at.coefficients[span]) * spread > 3)).any():
            terms.add(repr(fit.selector.layout.terms[piece.term].term))
    message = (
        f"There is separation in {' and '.join(sorted(terms))}: over some level or range y is "
        "always 0, or always 1, so the best coefficient is infinite. Predictions hold, but not "
        "that term's errors. Merge such levels, use Random, or drop the term."
    )
    return [(message, UserWarning)] * bool(terms)
