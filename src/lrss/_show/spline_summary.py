"""The text of `SmoothingSpline.summary`."""

from typing import Any

import numpy as np

from .._data.copies import copies_remark
from .._spline.queries import UNKNOWN_SIGMA, Queries
from .._spline.solve.smoothing import Rule

_CHOSEN = {Rule.GML: "by GML", Rule.GCV: "by GCV", Rule.LAM: "given", Rule.DF: "from df"}
_AT_END = 1e-3  # how near df is to its limit: in df at the upper end, as a share at the lower


def describe(model: Any, queries: Queries) -> str:
    state = queries.state
    placement, rule = queries.first.placement, state.settings.smoothing.rule
    lower, upper = (state.axis.show(end) for end in (placement.lower, placement.upper))
    lines = {
        "kernel": repr(state.settings.kernel),
        "domain": "one period" if placement.space.periodic else f"{lower} to {upper}",
        "curves": str(state.curves) if state.shape else None,
        "without data": str(len(state.empty()[0]) or ""),
        "observations": _show(model.n_obs_, ",")
        + f" ({copies_remark(state.copies)})" * bool(state.copies),
        "method": ", ".join(np.unique(model.method_)),
        "rank": _show(model.rank_, ","),
        "lambda": f"{_show(model.lam_, '.4g')} ({_CHOSEN[rule]})",
        "df": _show(model.df_, ".2f"),
        "sigma": _show(model.sigma_, ".4g"),
        "GCV" if rule == Rule.GCV else "GML": _show(model.criterion_, ".6g"),
        "note": _end_of_range(queries),
        "caution": UNKNOWN_SIGMA if queries.sigma_is_unknown else None,
        "noise": state.noise_advice,
        "warning": next((part.advice for part in state.parts if part.curve and part.advice), None),
    }
    rows = [f"  {name:<14}{text}" for name, text in lines.items() if text]
    return "\n".join(["Smoothing spline", *rows])


def _show(values: Any, style: str) -> str:
    low, high = format(np.nanmin(values), style), format(np.nanmax(values), style)
    return low if low == high else f"{low} to {high}"


def _end_of_range(queries: Queries) -> str | None:
    """Where lambda was chosen, whether it ran to an end."""
    if not queries.state.settings.smoothing.from_data:
        return None
    p = queries.curves[0].placement.space.null_size
    if any((c.estimates.df > p + c.rank * (1 - _AT_END)).any() for c in queries.curves):
        return "lambda is at the lower end of its range: the penalty no longer smooths"
    if any((c.estimates.df < p + _AT_END).any() for c in queries.curves):
        return "lambda is at the upper end of its range: only the unpenalized part is left"
    return None
