"""`GAM.summary`, as text and as a notebook shows it."""

from html import escape
from math import isnan
from typing import NamedTuple

from .._data.copies import copies_remark
from .._gam.results.differences import difference_rows
from .._gam.results.predictions import UNKNOWN_SIGMA, Queries
from .._gam.results.tables import TermRow, coefficient_rows, term_rows

_MOST_LEVELS = 40  # of one Categorical that are listed
_CONCURVED = 0.8  # from which a term's error is over twice what it would be alone


class _Summary(NamedTuple):
    facts: dict[str, str]
    tables: list[list[list[str]]]  # each starts with its header
    notes: list[str]


def _summary(queries: Queries) -> _Summary:
    state, estimates = queries.state, queries.state.inference.estimates()
    totals, family, uneven = (
        state.totals,
        state.family,
        not state.family.needs_spread and state.variance,
    )
    hidden = (df for df, b in zip(estimates.dfs, state.terms, strict=True) if b.hidden)
    of_noise = 0.0 if family.takes_classes else sum(hidden)
    explained = 1 - totals.deviance / totals.null_deviance if totals.null_deviance else 1.0
    others = [f"{totals.omitted:,} more were omitted for missing values"] * bool(totals.omitted)
    others += [copies_remark(totals.copies)] * bool(totals.copies)
    whitened = " of what AR(1) noise about a constant leaves" * bool(
        state.settings.noise.ar1 and not family.series
    )
    facts = {
        "family": f"{family.name}, {family.link.name} link",
        "success": repr(state.outcomes[1]) if state.outcomes and family.takes_labels else "",
        "classes": (" < " if family.in_an_order else ", ").join(map(str, state.outcomes))
        * family.takes_classes,
        "reference": "".join(str(state.outcomes[c]) for c in getattr(family, "ranking", ())[:1]),
        "noise": ", ".join(map(repr, state.settings.noise.stated.values())),
        "offset": ""
        if state.schema.offset is None
        else repr(state.schema.label(state.schema.offset)),
        "observations": f"{totals.rows:,}" + f" ({'; '.join(others)})" * bool(others),
        "df": f"{estimates.df:.2f}"
        + (f" (and {uneven.df:.2f} in log sigma)" if uneven else "")
        + f" ({of_noise:.2f} of them in the noise)" * bool(of_noise),
        "scale": f"{estimates.scale:.4g}{family.scale_remark}" * (not family.takes_classes),
        "scale of the errors": family.scores_remark,
        "errors": _errors_remark(queries),
        "sigma": (
            f"{estimates.scale**0.5:.4g}"
            + " (geometric mean)" * bool(state.settings.noise.uneven or uneven)
        )
        * family.additive,
        **{name: f"{value:.4g}" for name, value in family.all_parameters.items()},
        "deviance explained": f"{explained:.1%}{whitened}",
        "AIC": "" if isnan(state.inference.aic()) else f"{state.inference.aic():,.1f}",
    }
    rows = term_rows(queries)
    tables = [[["Term", "df", "rank", "p-value", ""], *map(_term_cells, rows)]] * bool(rows)
    tables.append([["Coefficient", "estimate", "std. error", "p-value", ""]])
    for own in coefficient_rows(queries):
        for name, value, error, _, chance, note in own[:_MOST_LEVELS]:
            tables[-1].append([name, f"{value:.5g}", f"{error:.4g}", _chance(chance), note])
        if len(own) > _MOST_LEVELS:
            tables[-1].append([f"... and {len(own) - _MOST_LEVELS:,} more levels", "", "", "", ""])
    if differences := difference_rows(queries, _MOST_LEVELS):
        cells = [
            [f"{x.level} - {x.reference}", f"{x.df:.0f}", _chance(x.p_value), x.term]
            for x in differences
        ]
        tables.append([["Difference of curves", "df", "p-value", ""], *cells])
    warnings = [message for message, _ in state.advice] + [UNKNOWN_SIGMA] * queries.sigma_is_unknown
    notes = [f"Warning: {message}" for message in warnings]
    notes += [f"Note: {remark}" for remark in state.remarks]
    # Random levels are meant to overlap with what their groups share.
    plain = {state.titled(bound, repr(bound.term)) for bound in state.stated if not bound.shrunk}
    concurved = [row for row in rows if row.concurvity > _CONCURVED and row.term in plain]
    if high := [f"{row.term} ({row.concurvity:.2f})" for row in concurved]:
        notes.append(
            f"Note: concurvity is high for {', '.join(high)}. The other terms could stand in for "
            "that share of each effect, so its shape and p-value depend on what else is in the "
            "model. Predictions are sound where the columns relate as they did in the fit."
        )
    return _Summary({name: text for name, text in facts.items() if text}, tables, notes)


def _errors_remark(queries: Queries) -> str:
    state, cluster = queries.state, queries.state.settings.cluster
    if not state.is_scored:
        return ""
    if state.totals.copies and cluster is None and not state.settings.sampled:
        return "from the scores, allowing for the unequal numbers of copies"
    sources = [f"clusters of {cluster!r}"] * (cluster is not None)
    sources += ["the weights, which are taken as a sample's"] * state.family.sampled
    allowed = " and ".join(sources) or "uneven noise"
    return f"from the scores, on {state.errors_df:,.0f} df, allowing for {allowed}"


def _chance(p: float) -> str:
    return "" if isnan(p) else "<1e-16" if p < 1e-16 else f"{p:.1e}" if p < 1e-3 else f"{p:.3f}"


def _term_cells(row: TermRow) -> list[str]:
    interval = "" if isnan(row.sd_lower) else f" ({row.sd_lower:.3g} to {row.sd_upper:.3g})"
    return [
        f"  {row.part}" if row.part else row.term,
        "" if isnan(row.df) else f"{row.df:.2f}",
        "" if isnan(row.rank) else f"{row.rank:,.0f}",
        _chance(row.p_value),
        (row.note if isnan(row.sd) else f"sd {row.sd:.3g}{interval}")
        + ("" if isnan(row.correlation) else f"correlation {row.correlation:.3f}"),
    ]


def describe(queries: Queries) -> str:
    facts, tables, notes = _summary(queries)
    head = ["Additive model", *(f"  {name:<20}{text}" for name, text in facts.items())]
    return "\n\n".join(["\n".join(head), *map(_aligned, tables), *notes])


def _aligned(rows: list[list[str]]) -> str:
    """The first column and the last, a remark, are set left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:]), remark]).rstrip()
        for name, *cells, remark in rows
    )


def as_html(queries: Queries) -> str:
    """The classes keep a notebook from reading a label as mathematics."""
    facts, tables, notes = _summary(queries)
    parts = [
        _html_table([["Additive model", ""], *map(list, facts.items())]),
        *map(_html_table, tables),
    ]
    parts += [f"<p>{escape(note)}</p>" for note in notes]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _html_table(rows: list[list[str]]) -> str:
    def line(cells: list[str], tag: str) -> str:
        sides = ["left", *["right"] * (len(cells) - 2), "left"]
        styled = zip(cells, (f"text-align:{side};white-space:pre" for side in sides), strict=True)
        return (
            "<tr>"
            + "".join(f'<{tag} style="{style}">{escape(c)}</{tag}>' for c, style in styled)
            + "</tr>"
        )

    body = "".join(line(cells, "td") for cells in rows[1:])
    return f"<table><thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"
