"""Tests of a fit's residuals, as a short report and a plot that name the argument to try."""

from typing import Any, NamedTuple

import numpy as np

from .._bent import MEDIAN_SQUARE
from .._data.axis import NUMBERS, Axis
from .._types import Floats
from . import draw

# A finding must be beyond chance, and large enough to matter.
_BEYOND_CHANCE = 3.5  # standard deviations, as several things are tested
_UNEVEN = 1.6  # the ratio of the largest deviation to the smallest, among groups of rows
_OUTLIER = 3.5  # robust deviations; normal noise has 0.05% of its rows beyond
_CORRELATED = 0.2  # at which intervals are a fifth too narrow
_OVERDISPERSED = 1.25
_GROUPS = 8
_LAGS = 20


class Residuals(NamedTuple):
    """`scores` would be independent and standard normal if the model were right."""

    scores: Floats
    fitted: Floats
    columns: dict[str, tuple[Axis, Floats]]
    order: Any  # in time
    time: str  # what that order is
    family: str = "gaussian"
    noise: tuple[str, ...] = ()  # what the model has already
    dispersion: float | None = None  # Pearson's, where the family fixes it at one
    rho: float | None = None  # from a fit that allows for it, as a rough curve hides correlation
    counts: bool = False  # y is whole and not negative


class Finding(NamedTuple):
    name: str
    found: str
    advice: str | None = None


def findings(residuals: Residuals) -> list[Finding]:
    found = [_spread(residuals), _tails(residuals), _correlation(residuals)]
    if residuals.dispersion is not None:
        found.append(_dispersion(residuals, residuals.dispersion))
    return found


def report(found: list[Finding]) -> str:
    lines = [
        f"  {name:<16}{text}" + (f"\n{'':<18}Try {advice}." if advice else "")
        for name, text, advice in found
    ]
    verdict = [] if any(finding.advice for finding in found) else ["  Nothing calls for a change."]
    return "\n".join(["Check of the residuals", *lines, *verdict])


def _with(residuals: Residuals, kind: str) -> str:
    """The argument that adds a kind of noise to those that it combines with."""
    kept = [other for other in residuals.noise if "uneven" in (kind, other) and other != kind]
    listed = ", ".join(f'"{name}"' for name in sorted([*kept, kind], reverse=True))
    return f"GAM(noise={f'[{listed}]' if kept else listed})"


def _groups(residuals: Residuals) -> tuple[str, list[Any], float]:
    """What the spread varies most along: its name, groups of rows, and the evidence as a z."""
    n = len(residuals.scores)
    ranks, count, found = np.empty(n), int(np.clip(n // 20, 2, _GROUPS)), []
    keys = {name: values for name, (_, values) in residuals.columns.items()}
    keys |= {} if len(keys) == 1 else {"the fitted mean": residuals.fitted}
    for name, key in keys.items():
        order = np.argsort(key, kind="stable")
        groups = np.array_split(order, count)
        # Steps between neighbours are free of any misfit of the curve; each row is in two.
        steps = abs(np.diff(residuals.scores[order], append=residuals.scores[order[-2]]))
        ranks[order[np.argsort(steps)]] = (np.arange(n) + 0.5) / n - 0.5
        statistic = 9 * sum(len(group) * ranks[group].mean() ** 2 for group in groups)
        # Kruskal and Wallis's chi-square, made normal by a cube root.
        spare = 2 / (9 * (count - 1))
        found.append(
            (name, groups, ((statistic / (count - 1)) ** (1 / 3) - 1 + spare) / spare**0.5)
        )
    return max(found, key=lambda entry: entry[2])


def _deviation(scores: Floats) -> float:
    return float(np.sqrt(np.median(scores**2) / MEDIAN_SQUARE)) or float(scores.std()) or 1.0


def _spread(residuals: Residuals) -> Finding:
    name, groups, evidence = _groups(residuals)
    deviations = [_deviation(np.diff(residuals.scores[group])) for group in groups]
    ratio = max(deviations) / min(deviations)
    if evidence < _BEYOND_CHANCE or ratio < _UNEVEN:
        return Finding("spread", "even")
    if residuals.family != "gaussian":
        advice = "another family, or a term for what is missing"
    elif "uneven" in residuals.noise:
        advice = "stating the terms of lrss.noise.Uneven"
    else:
        advice = (
            _with(residuals, "uneven") + ', or family="poisson" for these counts' * residuals.counts
        )
    return Finding("spread", f"uneven: it changes {ratio:.1f}-fold along {name}", advice)


def _tails(residuals: Residuals) -> Finding:
    from scipy.special import ndtr, pdtrc

    _, groups, evidence = _groups(residuals)
    scores, n = residuals.scores.copy(), len(residuals.scores)
    groups = groups if evidence > _BEYOND_CHANCE else [np.arange(n)]
    for group in groups:  # so that uneven noise does not pass for outliers
        scores[group] /= _deviation(scores[group])
    # A deviation from few rows is itself uncertain.
    limit = _OUTLIER * (1 + 10 * len(groups) / n) * (1 + 0.2 * (len(groups) > 1))
    count, expected, largest = (
        int(np.sum(abs(scores) > limit)),
        2 * n * ndtr(-_OUTLIER),
        abs(scores).max(),
    )
    many = count > 4 * expected and pdtrc(count - 1, expected) < ndtr(-_BEYOND_CHANCE)
    text = f"the largest residual is {largest:.1f} deviations"
    if not many and largest < 2 * limit:
        return Finding("tails", f"normal: {text}")
    plain = residuals.family == "gaussian" and "robust" not in residuals.noise
    advice = _with(residuals, "robust") if plain else "looking at those rows, or another family"
    return Finding("tails", f"heavy: {count:,} outlier{'s' * (count != 1)}, and {text}", advice)


def autocorrelations(residuals: Residuals) -> Floats:
    scores = residuals.scores[residuals.order]
    scores = scores.clip(*np.quantile(scores, [0.01, 0.99]))
    scores -= scores.mean()
    lags = range(1, min(_LAGS, len(scores) - 1) + 1)
    return np.array([scores[k:] @ scores[:-k] for k in lags]) / max(scores @ scores, 1e-300)


def _correlation(residuals: Residuals) -> Finding:
    own = float(autocorrelations(residuals)[0])
    # A fitted curve takes some correlation with it, so a negative one is expected.
    rho = max(own, 0.0) if residuals.rho is None else residuals.rho
    text = f"{own if residuals.rho is None else rho:.2f} between neighbours in {residuals.time}"
    if abs(rho) < max(_CORRELATED, (_BEYOND_CHANCE + 0.5) / len(residuals.scores) ** 0.5):
        return Finding("autocorrelation", f"none to speak of: {text}")
    plain = residuals.family == "gaussian" and "ar1" not in residuals.noise
    return Finding(
        "autocorrelation",
        text,
        _with(residuals, "ar1") if plain else "a Smooth of time, or a Random term",
    )


def _dispersion(residuals: Residuals, dispersion: float) -> Finding:
    text = f"the variance is {dispersion:.2f} times the family's"
    noise = _BEYOND_CHANCE * (2 / len(residuals.scores)) ** 0.5
    if dispersion < max(_OVERDISPERSED, 1 + noise):
        return Finding("overdispersion", f"none to speak of: {text}")
    stated = f"scale={dispersion:.3g}"
    advice = {
        "poisson": f'family="negative_binomial", or {stated}',
        "binomial": f"{stated}, or a Random term",
    }
    return Finding(
        "overdispersion", text, advice.get(residuals.family, "a term for what is missing")
    )


def plot(residuals: Residuals) -> Any:
    from scipy.special import ndtri

    scores, n = residuals.scores, len(residuals.scores)
    against, spread, quantiles, lags = draw.panels(4)
    draw.rows(against, NUMBERS, residuals.fitted, scores)
    against.axhline(0, color="C3", linewidth=1)
    title = (
        "Residuals"
        if residuals.dispersion is None
        else f"Residuals, dispersion {residuals.dispersion:.2f}"
    )
    draw.label(against, "fitted mean", "standardized residual", title)

    name, groups, _ = _groups(residuals)
    axis, key = residuals.columns.get(name, (NUMBERS, residuals.fitted))
    draw.rows(spread, axis, key, abs(scores))
    middles, sizes = np.array(
        [(np.median(key[g]), _deviation(scores[g])) for g in groups if len(g)]
    ).T
    spread.plot(draw.shown(axis, middles), sizes, "o-", color="C3", markersize=4)
    draw.label(
        spread, draw.axis_title(axis, name), "size of residual", "Spread, which should be level"
    )

    ends = np.minimum(np.arange(200), n - 1)
    places = np.unique(
        np.concatenate([ends, np.linspace(0, n - 1, 1000).astype(np.intp), n - 1 - ends])
    )
    normal = ndtri((places + 0.5) / n)
    draw.rows(quantiles, NUMBERS, normal, np.sort(scores)[places])
    quantiles.plot(normal[[0, -1]], normal[[0, -1]] * _deviation(scores), color="C3", linewidth=1)
    draw.label(quantiles, "normal quantile", "residual", "Quantiles, which should be straight")

    found = autocorrelations(residuals)
    lags.bar(np.arange(1, len(found) + 1), found, 0.5, color="0.35")
    lags.axhspan(-draw.BAND / n**0.5, draw.BAND / n**0.5, color="C3", alpha=0.25, linewidth=0)
    lags.locator_params(axis="x", integer=True)
    hidden = "" if residuals.rho is None else f"; rho {residuals.rho:.2f} if fitted"
    draw.label(
        lags, f"lag, in order of {residuals.time}", "correlation", f"Autocorrelation{hidden}"
    )
    return against.figure
