"""R's functions that learn from the fitted rows: `scale`, `poly`, `ns`, `bs`, `cut`, summaries.

What they learn becomes constants in a recipe, so it goes wherever the model does.
"""

from collections.abc import Callable
from functools import reduce
from itertools import groupby, pairwise
from math import factorial
from typing import Any, NamedTuple

import numpy as np

from .._types import Floats
from .expressions import Recipe
from .syntax import Mistake, Node

_HIGHEST_DEGREE = 12  # beyond it, powers of a skewed column lose half their digits
_MOST_KNOTS = 100  # each is one more level of a recipe
_MOST_VALUES = 2**20  # that Dask's blocks bring together; beyond it, neighbours are pooled


class Tally(NamedTuple):
    """A column's distinct values, sorted, and how many rows have each."""

    values: Floats
    counts: Floats

    @classmethod
    def of(cls, x: Floats) -> "Tally":
        values, counts = np.unique(x[np.isfinite(x)], return_counts=True)
        return cls(values, counts.astype(np.float64))

    def merged(self, other: "Tally") -> "Tally":
        values, places = np.unique(np.append(self.values, other.values), return_inverse=True)
        counts: Any = np.bincount(places, np.append(self.counts, other.counts))
        if len(values) <= _MOST_VALUES:
            return Tally(values, counts)
        starts = np.r_[0, 1 : len(values) - 1 : 2, len(values) - 1]  # the ends stay as they are
        pooled = np.add.reduceat(counts, starts)
        return Tally(np.add.reduceat(counts * values, starts) / pooled, pooled)

    def mean(self) -> float:
        return float(np.average(self.values, weights=self.counts))

    def deviation(self, about: float) -> float:
        return float((self.counts @ (self.values - about) ** 2 / (self.counts.sum() - 1)) ** 0.5)

    def quantiles(self, shares: Floats | list[float]) -> Floats:
        """As R's and NumPy's default: between the two nearest rows."""
        ranks, ends = np.asarray(shares) * (self.counts.sum() - 1), np.cumsum(self.counts)
        below, above = (
            self.values[ends.searchsorted(f(ranks), "right")] for f in (np.floor, np.ceil)
        )
        return below + (above - below) * (ranks % 1)


SUMMARIES: dict[str, Callable[[Tally], float]] = {
    "mean": Tally.mean,
    "sd": lambda tally: tally.deviation(tally.mean()),
    "median": lambda tally: tally.quantiles(np.array([0.5]))[0],
    "min": lambda tally: tally.values[0],
    "max": lambda tally: tally.values[-1],
}
PARAMETERS = {
    "scale": ("x", "center", "scale"),
    "poly": ("x", "degree", "raw", "simple"),
    "ns": ("x", "df", "knots", "intercept", "Boundary.knots"),
    "bs": ("x", "df", "knots", "degree", "intercept", "Boundary.knots"),
}


def constant(value: float) -> Recipe:
    return "constant", float(value)


def columns_of(node: Node, x: Recipe, learn: Callable[[], Tally]) -> list[Recipe]:
    """Of a call of one of `PARAMETERS` on x."""
    given = node.matched(*PARAMETERS[node.value])
    if node.value == "scale":
        return [_scaled(x, learn(), given)]
    if node.value != "poly":
        return _splines(node, x, learn(), given)
    if any(each.kind == "name" for each in node.arguments[1:2]):
        raise Mistake.at(node, "poly() takes one column, and a number for its degree; or use te().")
    degree = _count(given, "degree", 1, _HIGHEST_DEGREE) or 1
    if "raw" in given and given["raw"].constant(bool, float):
        return [("^", x, constant(k)) for k in range(1, degree + 1)]
    return _orthogonal(node, x, learn(), degree)


def intervals(node: Node, x: Recipe, given: dict[str, Node], learn: Callable[[], Tally]) -> Recipe:
    """Of cut(). A value outside all the intervals is a gap."""
    breaks = given["breaks"].constants() if "breaks" in given else []
    if len(breaks) == 1:  # a count of equal intervals, whose outer ends R moves out a little
        (low, high), count = learn().values[[0, -1]], _count(given, "breaks", 2, _MOST_KNOTS) or 0
        breaks = np.linspace(low, high, count + 1).tolist()
        breaks[0], breaks[-1] = float(low - (high - low) / 1e3), float(high + (high - low) / 1e3)
    if {*map(type, breaks)} != {float} or not len(breaks) == len({*breaks}) <= _MOST_KNOTS + 1:
        raise Mistake.at(node, f"cut() takes up to {_MOST_KNOTS} breaks, which must all differ.")
    breaks.sort()
    closed, right = (
        given[name].constant(bool, float) if name in given else name == "right"
        for name in ("include.lowest", "right")
    )
    # Whether each break belongs to the interval below it.
    below = [bool(right)] * len(breaks)
    below[0 if right else -1] ^= bool(closed)
    digits = next(k for k in range(3, 18) if len({f"{b:.{k}g}" for b in breaks}) == len(breaks))
    names: list[Any] = [
        f"{'[('[low]}{a:.{digits}g},{b:.{digits}g}{')]'[high]}".replace("inf", "Inf")
        for (a, low), (b, high) in pairwise(zip(breaks, below, strict=True))
    ]
    stated = given["labels"].constants() if "labels" in given else names
    codes = stated == [False]
    names = names if codes else [f"{x:g}" if isinstance(x, float) else x for x in stated]
    if len({*names} - {None, ""}) != len(names) or len(names) != len(breaks) - 1:
        raise Mistake.at(given["labels"], "give each interval a label of its own.")
    levels, found = [("constant", str(name)) for name in names], ("constant", "")
    for edge, low, level in zip(breaks, below, [*levels, found], strict=True):
        passed = ">" if low else ">=", x, constant(np.nan_to_num(edge))  # JSON has no infinity
        found = "ifelse", passed, level, found  # type: ignore[assignment]
    return "match" if codes else "factor", found, *levels


def _count(given: dict[str, Node], name: str, least: int, most: int) -> int | None:
    if name not in given:
        return None
    if (value := given[name].constant(float)) not in range(least, most + 1):
        raise Mistake.at(given[name], f"{name} is a whole number from {least} to {most}.")
    return int(value)


def _scaled(x: Recipe, tally: Tally, given: dict[str, Node]) -> Recipe:
    centre, unit = (
        given[k].constant(bool, float) if k in given else True for k in ("center", "scale")
    )
    centre = tally.mean() if centre is True else centre
    unit = tally.deviation(centre) if unit is True else unit or 1.0
    return "/", ("-", x, constant(centre)), constant(unit)


def _polynomial(x: Recipe, coefficients: Floats) -> Recipe:
    """By Horner's rule, from the constant's coefficient up."""
    terms = list(map(constant, np.trim_zeros(coefficients, "b"))) or [constant(0)]
    return reduce(lambda higher, each: ("+", each, ("*", x, higher)), reversed(terms))


def _orthogonal(node: Node, x: Recipe, tally: Tally, degree: int) -> list[Recipe]:
    """The powers of x, made orthonormal over the rows: with V = Q R, they are V R^-1."""
    if len(tally.values) <= degree:
        raise Mistake.at(node, f"the column has {len(tally.values)} values; use a lower degree.")
    centre, unit = tally.mean(), float(np.ptp(tally.values))
    powers = np.vander((tally.values - centre) / unit, degree + 1, increasing=True)
    root: Any = np.linalg.qr(powers * np.sqrt(tally.counts)[:, None], "r")
    standard = "/", ("-", x, constant(centre)), constant(unit)
    each = (np.linalg.inv(root) * np.sign(root.diagonal())).T
    return [_polynomial(standard, coefficients[: k + 1]) for k, coefficients in enumerate(each)][1:]


def _splines(node: Node, x: Recipe, tally: Tally, given: dict[str, Node]) -> list[Recipe]:
    """B-splines with knots at quantiles. Natural ones are those combinations of them that have no
    curvature at the boundary knots, and go on as lines."""
    from scipy.interpolate import BSpline

    def numbers(name: str, default: Floats) -> Floats:
        values = given[name].constants() if name in given else list(map(float, default))
        if len(values) > _MOST_KNOTS or {*map(type, values)} - {float}:
            raise Mistake.at(given[name], f"{name} takes up to {_MOST_KNOTS} numbers.")
        return np.sort(values)

    natural, degree = node.value == "ns", _count(given, "degree", 1, _HIGHEST_DEGREE) or 3
    first = int(not ("intercept" in given and given["intercept"].constant(bool, float)))
    ends, fewest = (
        numbers("Boundary.knots", tally.values[[0, -1]]),
        degree + 1 - first - 2 * natural,
    )
    count = max((_count(given, "df", 1, _MOST_KNOTS) or 0) - fewest, 0)
    inside = Tally(
        *(each[(ends[0] <= tally.values) & (tally.values <= ends[-1])] for each in tally)
    )
    shares = np.linspace(0, 1, count + 2)[1:-1]
    inner = numbers("knots", inside.quantiles(shares) if len(inside.values) else shares[:0])
    breaks = np.concatenate([ends[:1], inner, ends[1:]])
    if len(ends) != 2 or not (np.diff(breaks) > 0).all() or not np.isfinite(breaks).all():
        raise Mistake.at(node, "its knots repeat, or pass its ends; use a smaller df, or s().")
    size = len(inner) + degree + 1
    basis = BSpline(np.pad(breaks, degree, "edge"), np.eye(size)[:, first:], degree)
    # [piece, power, column], about each piece's lower end.
    pieces = np.stack([basis(breaks, k) / factorial(k) for k in range(degree + 1)], axis=1)
    if natural:
        pieces = np.concatenate([pieces[:1], pieces])
        pieces[[0, -1], 2:] = 0
        pieces = pieces @ np.linalg.qr(basis(ends, 2).T, "complete")[0][:, 2:]
    origins = np.append(breaks[0], breaks) if natural else breaks[:-1]
    return [_piecewise(x, origins, each) for each in np.moveaxis(pieces, 2, 0)]


def _piecewise(x: Recipe, origins: Floats, pieces: Floats) -> Recipe:
    """Each piece serves from its origin to the next one's, and the outer ones without end."""
    each = [
        (origin, _polynomial(("-", x, constant(origin)), coefficients))
        for origin, coefficients in zip(origins, pieces, strict=False)
    ]
    (_, found), *rest = (next(alike) for _, alike in groupby(each, lambda pair: pair[1]))
    for origin, piece in rest:
        found = "ifelse", ("<", x, constant(origin)), found, piece
    return found
