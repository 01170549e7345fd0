"""Tests of a fit's residuals, each of which names the argument to try."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from .._data.axis import Axis
from .._data.neighbours import spread_positions
from .._types import Floats
from . import pairs
from .noise_warning import MEDIAN_SQUARE

# A finding must be beyond chance, and large enough to matter.
_BEYOND_CHANCE = 3.5  # standard deviations, as several things are tested
_UNEVEN = 1.6  # the ratio of the largest deviation to the smallest, among groups of rows
_OUTLIER = 3.5  # robust deviations; normal noise has 0.05% of its rows beyond
_RARE = 0.004  # the chance that normal noise has any residual as large as one that is reported
_CORRELATED = 0.2  # at which intervals are a fifth too narrow
_DISPERSED = 1.15
_UNSURE = "enough to matter, but too few rows to be sure"
_MORE_ZEROS = 1.03
_JOINT = 0.01  # the share of the residuals' variance that a missing term must explain
_MASKING = 0.1  # a share from which it would pass for uneven noise, or for outliers
_OFF_SHARE = 0.2  # of the smaller side of a quantile
_CENTILES = 0.03, 0.1, 0.5, 0.9, 0.97
_GROUPS = 8
_MOST_BINS, _BIN_ROWS = 40, 15  # along a column, in the search for a bend
_LAGS = 20
_MOST_PAIRED, _MOST_ROWS = 12, 20_000  # columns and rows, in the search for an interaction


class Order(NamedTuple):
    """One that the rows may have in time."""

    name: str
    rows: Any
    rho: float | None = None  # from a fit that allows for it, as a rough curve hides correlation
    argument: str = '"ar1"'  # the noise that has this order


class Variance(NamedTuple):
    """Of counts, over their family's: Pearson's estimate, and its standard error if it were one."""

    ratio: float
    error: float
    advice: str
    allowed: bool  # the fit has estimated it


class Zeros(NamedTuple):
    found: int
    expected: float
    evidence: float  # as a z
    advice: str


class Residuals(NamedTuple):
    """`scores` would be independent and standard normal if the model were right."""

    scores: Floats
    fitted: Floats
    columns: dict[str, tuple[Axis, Floats]]
    orders: list[Order]
    counts: bool = False  # y is whole and not negative
    accepted: tuple[str, ...] = ("uneven", "robust", "ar1")  # kinds of noise that it may have
    noise: tuple[str, ...] = ()  # what it has already
    factors: dict[str, Any] = {}  # noqa: RUF012 - the codes of columns of levels
    joined: tuple[set[str], ...] | None = None  # columns that share a term; None if all do
    variance: Variance | None = None
    zeros: Zeros | None = None
    share: float | None = None  # of y below the fit, if that is a quantile
    two_valued: bool = False  # y is only 0 and 1, so its mean settles its spread and its tails
    additive: bool = True  # the noise is added to the mean
    absorbed: bool = False  # nearly every row has a level of its own, which takes its noise
    stiff: dict[str, str] = {}  # noqa: RUF012 - columns in no free curve, and what to smooth for each
    centiles: bool = False  # they are to be judged, as the model is of y's whole distribution


class Finding(NamedTuple):
    name: str
    found: str
    advice: str | None = None


def findings(residuals: Residuals) -> list[Finding]:
    if residuals.absorbed:
        return [Finding("residuals", "not judged, as nearly every row has a level of its own")]
    (joint, share), (bends, unbent) = _interaction(residuals), _bend(residuals)
    share = max(share, unbent)
    if residuals.two_valued and residuals.additive:
        found = [Finding("family", "y is only 0 and 1", 'GAM(family="binomial")')]
    elif residuals.share is not None:
        found = [_calibration(residuals, residuals.share)]
    elif residuals.two_valued:
        found = [Finding("spread, tails", "not judged, as y is only 0 and 1")]
    elif share > _MASKING:
        found = [Finding("spread, tails", "not judged while a term is missing")]
    else:
        name, groups, evidence = spread_groups(residuals)
        found = [_spread(residuals, name, groups, evidence), _tails(residuals, groups, evidence)]
        found += [_centiles(residuals)] if residuals.centiles else []
    masked = Finding("autocorrelation", "not judged while a curve is missing")
    found = [*bends, *joint, *found, masked if unbent > _MASKING else _correlation(residuals)]
    found += [_dispersion(residuals.variance)] if residuals.variance else []
    return found + ([_zeros(residuals.zeros)] if residuals.zeros else [])


def report(found: list[Finding]) -> str:
    lines = [
        f"  {name:<16}{text}" + (f"\n{'':<18}Try {advice}." if advice else "")
        for name, text, advice in found
    ]
    verdict = [] if any(finding.advice for finding in found) else ["  Nothing calls for a change."]
    return "\n".join(["Check of the residuals", *lines, *verdict])


def _with(residuals: Residuals, kind: str, argument: str = "") -> str:
    """The argument that adds a kind of noise to those that it combines with."""
    kept = [other for other in residuals.noise if "uneven" in (kind, other) and other != kind]
    named = {name: f'"{name}"' for name in sorted([*kept, kind], reverse=True)}
    listed = ", ".join((named | {kind: argument or named[kind]}).values())
    return f"GAM(noise={f'[{listed}]' if kept else listed})"


def spread_groups(residuals: Residuals) -> tuple[str, list[Any], float]:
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


def deviation(scores: Floats) -> float:
    return float(np.sqrt(np.median(scores**2) / MEDIAN_SQUARE)) or float(scores.std()) or 1.0


def _spread(residuals: Residuals, name: str, groups: list[Any], evidence: float) -> Finding:
    deviations = [deviation(np.diff(residuals.scores[group])) for group in groups]
    ratio = max(deviations) / min(deviations)
    if evidence < _BEYOND_CHANCE or ratio < _UNEVEN:
        return Finding("spread", "even")
    if "uneven" not in residuals.accepted:
        advice = "another family, or a term for what is missing"
    elif "uneven" in residuals.noise:
        advice = "stating the terms of lrss.noise.Uneven"
    else:
        advice = (
            _with(residuals, "uneven") + ', or family="poisson" for these counts' * residuals.counts
        )
    return Finding("spread", f"uneven: it changes {ratio:.1f}-fold along {name}", advice)


def _tails(residuals: Residuals, groups: list[Any], evidence: float) -> Finding:
    from scipy.special import ndtr, pdtrc, stdtr

    scores, n = residuals.scores.copy(), len(residuals.scores)
    groups = groups if evidence > _BEYOND_CHANCE else [np.arange(n)]
    for group in groups:  # so that uneven noise does not pass for outliers
        scores[group] /= deviation(scores[group])
    # A deviation from few rows is itself uncertain.
    limit = _OUTLIER * (1 + 10 * len(groups) / n) * (1 + 0.2 * (len(groups) > 1))
    count, expected, largest = (
        int(np.sum(abs(scores) > limit)),
        2 * n * ndtr(-_OUTLIER),
        abs(scores).max(),
    )
    many = count > 4 * expected and pdtrc(count - 1, expected) < ndtr(-_BEYOND_CHANCE)
    text = f"the largest residual is {largest:.1f} deviations"
    # A median's deviation is as uncertain as that of 0.37 as many rows; groups differ within.
    rare = 2 * n * stdtr(0.37 * n / len(groups), -largest / (1 + 0.2 * (len(groups) > 1))) < _RARE
    if not many and not rare and largest < 2 * limit:
        return Finding("tails", f"normal: {text}")
    plain = "robust" in residuals.accepted and not {"robust", "skewed"} & {*residuals.noise}
    advice = _with(residuals, "robust") if plain else "looking at those rows, or another family"
    count, wild = max(count, 1), scores[abs(scores) > min(limit, largest / 1.01)]
    if plain and abs(np.sign(wild).mean()) > 0.5 and count > 3:
        advice += " for the typical y. They lie to one side, so for the mean keep this fit, "
        advice += f"or try {_with(residuals, 'skewed')}, or a family"
    return Finding("tails", f"heavy: {count:,} outlier{'s' * (count != 1)}, and {text}", advice)


def autocorrelations(residuals: Residuals, order: Order, most: int = _LAGS) -> Floats:
    scores = residuals.scores[order.rows]
    scores = scores.clip(*np.quantile(scores, [0.01, 0.99]))
    scores -= scores.mean()
    lags = range(1, min(most, len(scores) - 1) + 1)
    return np.array([scores[k:] @ scores[:-k] for k in lags]) / max(scores @ scores, 1e-300)


def likeliest_order(residuals: Residuals) -> tuple[Order, float, float]:
    """The one with the most correlation; that, and the part of it that counts."""
    found = []
    for order in residuals.orders:
        own = float(autocorrelations(residuals, order, 1)[0])
        # A fitted curve takes some correlation with it, so a negative one is expected.
        found.append(
            (order, own, max(own, 0.0)) if order.rho is None else (order, order.rho, order.rho)
        )
    return max(found, key=lambda each: abs(each[2]))


def _correlation(residuals: Residuals) -> Finding:
    order, shown, rho = likeliest_order(residuals)
    text = f"{shown:.2f} between neighbours in {order.name}"
    if max(abs(rho), shown) < _CORRELATED:
        return Finding("autocorrelation", f"none to speak of: {text}")
    if abs(rho) < (_BEYOND_CHANCE + 0.5) / len(residuals.scores) ** 0.5:
        return Finding("autocorrelation", f"{_UNSURE}: {text}")
    plain = "ar1" in residuals.accepted and "ar1" not in residuals.noise
    advice = (
        _with(residuals, "ar1", order.argument) if plain else "a Smooth of time, or a Random term"
    )
    return Finding("autocorrelation", text, advice)


def _interaction(residuals: Residuals) -> tuple[list[Finding], float]:
    """By the screen that finds pairs. Also gives the share of the variance that one explains."""
    from scipy.special import ndtr

    some, bins = spread_positions(len(residuals.scores), _MOST_ROWS), dict[str, Any]()
    for name, (_, values) in residuals.columns.items():
        edges = pairs.edges_of(*np.unique(values[some], return_counts=True))
        bins[name] = np.searchsorted(edges, values[some], "right")
    for name, codes in residuals.factors.items():
        bins[name] = pairs.ranks_of(np.bincount(codes).astype(np.float64))[codes[some]]
    names, joined = list(bins)[:_MOST_PAIRED], residuals.joined
    tried = [
        (i, j)
        for i, j in combinations(range(len(names)), 2)
        if joined is not None and not any({names[i], names[j]} <= both for both in joined)
    ]
    if not tried:
        return [], 0.0
    scores, ordered = residuals.scores[some], [name in residuals.columns for name in names]
    grids = pairs.grids(list(bins.values()), tried, np.ones(len(scores)), scores - scores.mean())
    found = [
        pairs.evidence_in(grid, (ordered[i], ordered[j]))
        for grid, (i, j) in zip(grids, tried, strict=True)
    ]
    best = min(range(len(found)), key=lambda k: (found[k].chance, -found[k].gain))
    (a, b), share = (
        (names[k] for k in tried[best]),
        found[best].explained / max(len(scores) * scores.var(), 1e-300),
    )
    if found[best].chance * len(tried) > 8 * ndtr(-_BEYOND_CHANCE) or share < _JOINT:
        return [Finding("interactions", "none to speak of")], 0.0
    advice = (
        f"Interaction({a!r}, {b!r})"
        if b in residuals.columns
        else f"Smooth({a!r}, by={b!r})"
        if a in residuals.columns
        else f"Random({a!r}, {b!r})"
    )
    text = f"{a} and {b} act together, which would explain {share:.0%} of what is left"
    return [Finding("interactions", text, f"adding {advice}")], share


def _bend(residuals: Residuals) -> tuple[list[Finding], float]:
    """Whether the residuals' mean changes along a column whose term cannot follow it, and the share
    of their variance that would explain. A noisy bin has its own variance. A quiet one has the
    common one, as the fit's own error shows in it."""
    from scipy.special import chdtrc, ndtr

    scores, found = residuals.scores - residuals.scores.mean(), []
    shares = np.linspace(0, 1, np.clip(len(scores) // _BIN_ROWS, 3, _MOST_BINS), endpoint=False)
    for name, column in residuals.stiff.items():
        values = residuals.columns[name][1]
        bins = np.unique(np.quantile(values, shares)).searchsorted(values)
        counts, sums, squares = (np.bincount(bins, x) + 1e-300 for x in (None, scores, scores**2))
        share = np.sum(sums**2 / counts) / squares.sum() - (len(counts) - 1) / len(scores)
        variances = np.maximum(squares, counts * scores.var())
        chance = chdtrc(len(counts), np.sum(sums**2 / variances)) * len(residuals.stiff)
        if chance < 8 * ndtr(-_BEYOND_CHANCE) and share > _JOINT:
            found.append((share, column))
    if not found:
        return [], 0.0
    share, column = max(found)
    text = f"the fit is too stiff in {column}: a freer curve would explain {share:.0%} of the rest"
    return [Finding("curves", text, f"Smooth({column!r}) or s({column}), with no cap")], share


def _dispersion(variance: Variance) -> Finding:
    ratio, error, advice, allowed = variance
    name = "overdispersion" if ratio >= 1 else "underdispersion"
    text = f"the variance is {ratio:.2f} times the family's"
    size = abs(np.log(max(ratio, 1e-300)))
    if not allowed and size < max(np.log(_DISPERSED), _BEYOND_CHANCE * error):
        verdict = "as expected" if size < np.log(_DISPERSED) else _UNSURE
        return Finding("dispersion", f"{verdict}: {text}")
    return Finding(name, text + ", which the fit allows for" * allowed, advice)


def _zeros(zeros: Zeros) -> Finding:
    text = f"{zeros.found:,}, where the model expects {zeros.expected:,.0f}"
    if zeros.evidence < _BEYOND_CHANCE - 0.5 or zeros.found < _MORE_ZEROS * zeros.expected:
        return Finding("zeros", f"no excess: {text}")
    return Finding("zeros", f"too many: {text}", zeros.advice)


def _calibration(residuals: Residuals, share: float) -> Finding:
    """Of a quantile."""
    overall, off = _shares_below(residuals, (share,))
    if not off:
        return Finding("calibration", f"{overall[0]:.1%} of y is below the fit")
    text = f"{off[1]:.1%} of y is below the fit{off[2]}, for {share:.1%}"
    return Finding("calibration", text, "a term for what is missing, or a family if y is tied")


def _centiles(residuals: Residuals) -> Finding:
    overall, off = _shares_below(residuals, _CENTILES)
    if not off:
        shares = ", ".join(f"{x:.1%} for {q:.0%}" for x, q in zip(overall, _CENTILES, strict=True))
        return Finding("centiles", f"they hold along each column: below them lie {shares}")
    lacks = [
        x for x in ("uneven", "skewed") if x in residuals.accepted and x not in residuals.noise
    ]
    is_free = lacks and not {"robust", "ar1"} & {*residuals.noise}
    advice = (
        _with(residuals, lacks[0]) if is_free else "a term for what is missing, or another family"
    )
    return Finding(
        "centiles", f"{off[1]:.1%} of y is below centile {100 * off[0]:g}{off[2]}", advice
    )


def _shares_below(residuals: Residuals, chances: Any) -> tuple[Floats, Any]:
    """The shares of y below some quantiles; and the worst that is off, as (its chance, its share,
    where), if any is so over all the rows, in a quarter of a column, or at a level."""
    from scipy.special import bdtr, ndtr, ndtri

    q = np.array(chances)
    below, parts = residuals.scores < ndtri(q)[:, None], dict[str, Any]({"": slice(None)})
    for name, (_, values) in residuals.columns.items():
        quarters = np.array_split(np.argsort(values, kind="stable"), 4)
        parts |= {f" in quarter {k} of {name}": rows for k, rows in enumerate(quarters, 1)}
    for name, codes in residuals.factors.items():
        if len(levels := np.unique(codes)) <= _GROUPS:
            parts |= {f" at level {k + 1} of {name}": codes == k for k in levels}
    rarest, worst = ndtr(-_BEYOND_CHANCE - 0.5), None
    for where, rows in parts.items():
        counts, n = below[:, rows].sum(axis=1), len(residuals.scores[rows])
        tails = np.minimum(bdtr(counts, n, q), bdtr(n - counts, n, 1 - q))
        tails[abs(counts / n - q) <= _OFF_SHARE * np.minimum(q, 1 - q)] = 1
        if tails[k := tails.argmin()] < rarest:
            rarest, worst = tails[k], (q[k], counts[k] / n, where)
    return below.mean(axis=1), worst
