"""The text of `SmoothingSpline.summary`."""

from typing import Any

import numpy as np

from ._fitting.state import State
from ._solve.smoothing import Rule

_CHOSEN = {Rule.GML: "by GML", Rule.GCV: "by GCV", Rule.LAM: "given", Rule.DF: "from df"}


def describe(model: Any, state: State) -> str:
    frame, rule = state.parts[0].frame, state.settings.smoothing.rule
    lower, upper = (_show_end(state, end) for end in (frame.lower, frame.upper))
    lines = {
        "kernel": repr(state.settings.kernel),
        "domain": "one period" if frame.space.periodic else f"{lower} to {upper}",
        "curves": str(state.curves) if state.matrix else None,
        "observations": _show(model.n_obs_, ","),
        "method": ", ".join(np.unique(model.method_)),
        "rank": _show(model.rank_, ","),
        "lambda": f"{_show(model.lam_, '.4g')} ({_CHOSEN[rule]})",
        "df": _show(model.df_, ".2f"),
        "sigma": _show(model.sigma_, ".4g"),
        "GCV" if rule == Rule.GCV else "GML": _show(model.criterion_, ".6g"),
        "warning": next((part.advice for part in state.parts if part.advice), None),
    }
    rows = [f"  {name:<14}{text}" for name, text in lines.items() if text]
    return "\n".join(["Smoothing spline", *rows])


def _show(values: Any, style: str) -> str:
    low, high = format(np.min(values), style), format(np.max(values), style)
    return low if low == high else f"{low} to {high}"


def _show_end(state: State, end: Any) -> str:
    if state.axis.kind != "numbers":
        return str(state.axis.values(end).item())
    text = ", ".join(f"{value:.6g}" for value in np.atleast_1d(end))
    return f"({text})" if np.ndim(end) else text
