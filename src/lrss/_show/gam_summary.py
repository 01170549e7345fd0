"""The text of `GAM.summary`."""

import numpy as np

from .._gam.effects import TermQueries
from .._gam.queries import UNKNOWN_SIGMA, Queries
from .._gam.specs import Categorical, Linear, Random, Smooth
from .._gam.state import State

_MOST_LEVELS = 40  # of one Categorical that are listed


def describe(queries: Queries) -> str:
    state = queries.state
    statistics, family, settings = state.statistics, state.family, state.settings
    explained = (
        1 - statistics.deviance / statistics.null_deviance if statistics.null_deviance else 1.0
    )
    facts = {
        "family": f"{family.name}, {family.link} link",
        "success": repr(state.outcomes[1]) if state.outcomes else None,
        "noise": ", ".join(map(repr, settings.noise)) or None,
        "observations": f"{statistics.rows:,}",
        "df": f"{statistics.df:.2f}"
        + f" (and {statistics.noise_df:.2f} in log sigma)" * bool(settings.uneven),
        "scale": f"{statistics.scale:.4g}" + " (given)" * bool(settings.scale),
        "sigma": None
        if family.reweighted
        else f"{statistics.scale**0.5:.4g}" + " (geometric mean)" * bool(settings.uneven),
        **{
            name: f"{getattr(family, name):.4g}"
            for name in ("theta", "nu", "rho")
            if hasattr(family, name)
        },
        "deviance explained": f"{explained:.1%}",
        "AIC": f"{statistics.aic:,.1f}",
    }
    parts = [["Additive model", *(f"  {name:<20}{text}" for name, text in facts.items() if text)]]
    effects = [TermQueries(queries, k) for k in range(len(state.terms))]
    if effects:
        parts.append(
            _table(["Term", "df", "rank", "p-value", ""], [_term_row(effect) for effect in effects])
        )
    parts.append(
        _table(["Coefficient", "estimate", "std. error", "p-value", ""], _coefficient_rows(state))
    )
    notes = [message for message, _ in state.advice] + [UNKNOWN_SIGMA] * queries.sigma_is_unknown
    parts += [[f"Warning: {note}"] for note in notes]
    return "\n\n".join("\n".join(lines) for lines in parts)


def _table(header: list[str], rows: list[list[str]]) -> list[str]:
    """The first column and the last, a remark, are set left."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:]), remark]).rstrip()
        for name, *cells, remark in [header, *rows]
    ]


def _chance(p: float) -> str:
    return "<1e-16" if p < 1e-16 else f"{p:.1e}" if p < 1e-3 else f"{p:.3f}"


def _term_row(effect: TermQueries) -> list[str]:
    state, term = effect.state, effect.bound.term
    fit, remark = state.term_fits[effect.index], ""
    if isinstance(term, Random):
        deviation = (state.posterior.scale / state.posterior.mu[effect.pieces[0]]) ** 0.5
        remark = f"sd {deviation:.3g}"
    elif isinstance(term, Smooth) and not (term.lam or term.df):
        free = sum(
            piece.width for piece in state.posterior.basis.fixed if piece.term == effect.index
        )
        remark = "lambda at its upper end" * bool(fit.df < free + 1e-3)
    return [
        repr(term),
        f"{fit.df:.2f}",
        f"{effect.rank:,}" if effect.pieces else "",
        _chance(fit.p_value),
        remark,
    ]


def _coefficient_rows(state: State) -> list[list[str]]:
    from scipy.special import stdtr

    posterior, statistics = state.posterior, state.statistics
    errors = np.sqrt(posterior.covariance.diagonal() * posterior.scale)
    known = state.settings.scale or state.family.discrete
    spare = 1e9 if known else max(statistics.rows - statistics.df, 1e-3)

    def row(name: str, value: float, error: float, remark: str = "") -> list[str]:
        chance = 2 * stdtr(spare, -abs(value) / error) if error else float(value == 0)
        return [name, f"{value:.5g}", f"{error:.4g}", _chance(chance), remark]

    rows = [row("intercept", posterior.fixed[0] + state.predictor.shift, errors[0])]
    for piece, span in posterior.basis.active(posterior.ranks)[1 : len(posterior.basis.fixed)]:
        bound = state.terms[piece.term]
        variable, label = state.schema.variables[bound.variables[0]], str(bound.term.columns[0])
        if isinstance(bound.term, Linear):
            scale = state.predictor.design.blocks[piece.term + 1].scale
            unit = "per second" * bool(variable.axis and variable.axis.note)
            rows.append(
                row(label, posterior.fixed[span.start] * scale, errors[span.start] * scale, unit)
            )
        elif isinstance(bound.term, Categorical):
            first, *others = variable.levels
            for k, level in enumerate(others[:_MOST_LEVELS], span.start):
                rows.append(
                    row(
                        f"{label}: {level}",
                        posterior.fixed[k],
                        errors[k],
                        f"against {first}",
                    )
                )
            if len(others) > _MOST_LEVELS:
                rows.append(
                    [f"{label}: {len(others) - _MOST_LEVELS:,} more levels", "", "", "", ""]
                )
    return rows
