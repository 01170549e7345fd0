"""From s(), te(), ti() and t2() to terms, with mgcv's meaning of each argument."""

from collections.abc import Mapping
from contextlib import suppress
from itertools import combinations
from math import comb
from typing import Any, NamedTuple

import numpy as np

from ..._data.arrays import as_array
from ..._data.syntax import Mistake, Node
from ..._errors import listed
from ...kernels import Kernel, Periodic, Polynomial, Spherical, ThinPlate
from ..terms import kind_of
from ..terms.base import HIGHEST_RANK, Coding, Term
from ..terms.interaction import Interaction
from ..terms.random import Random
from ..terms.random_smooth import RandomSmooth
from ..terms.smooth import Smooth
from .labels import Labeller

SMOOTHS = "s", "te", "ti", "t2"
_SHRINKING, _CYCLIC, _NEAREST = ("ts", "cs"), ("cc", "cp"), ("ds", "gp")
_CURVES = "tp", "cr", "ps", "bs", *_SHRINKING, *_CYCLIC, *_NEAREST, "sos"
_ARGUMENTS = "bs", "by", "k", "fx", "m", "xt", "d", "id", "full", "np", "pc"
_DEFAULT_K = {1: 10, 2: 30}  # mgcv's, by the number of columns, which only fx=TRUE needs
_MOST_SUMMED = 32  # levels of bs="sz", beyond which those beside a shared curve are fitted apart


class _Margin(NamedTuple):
    """A curve's or a surface's columns; or, without `names`, a factor whose levels are random."""

    nodes: tuple[Node, ...]
    names: tuple[str, ...] = ()
    kernel: Kernel | None = None
    free: int = 0  # functions without a penalty, the constant among them
    rank: int | None = None  # the most functions with one
    shrinks: bool = False


class Smooths:
    """A formula's terms so far. One that a tensor implies is merged with any that repeats it."""

    def __init__(self, labeller: Labeller, knots: Any, ranges: Mapping[str, float]) -> None:
        self._labeller, self._knots, self._ranges = labeller, knots, ranges
        self._terms: dict[Any, tuple[Term, Coding]] = {}
        self._cycles: set[str] = set()
        self._summed: list[tuple[Term, Smooth]] = []  # of bs="sz", and the same levels apart
        self.remarks: list[str] = []
        self.unmeasured: list[str] = []

    def add(self, *terms: Term, **coding: Any) -> None:
        for term in terms:
            kind, own = kind_of(term), Coding(**coding)
            assert kind is not None
            others = kind.labels_of(term)[len(term.columns) :]
            key = kind, frozenset(term.columns), others, getattr(term, "kernel", None)
            if key in self._terms:  # whichever may bend more
                term, own = max(self._terms[key], (term, own), key=_freedom)
            self._terms[key] = term, own

    def finished(self) -> dict[Term, Coding]:
        for name in (name for name in self._knots if name not in self._cycles):
            cycles = f"use one of {listed(tuple(self._cycles))}" if self._cycles else "drop it"
            raise ValueError(
                f"knots has {name!r}, which is the column of no cycle, and lrss places all other "
                f'knots itself; {cycles}, or give that column bs="cc".'
            )
        found = dict(self._terms.values())
        shared = {term.columns for term in found if isinstance(term, Smooth) and term.by is None}
        for term, apart in self._summed:
            if apart.columns in shared and term in found:
                del found[term]
                found[apart] = Coding()
                self.remarks.append(f"The curves of {apart!r} are too many to sum to zero.")
        return found

    def read(self, node: Node) -> None:
        options = dict(node.keywords)
        for name, value in options.items():
            # One lambda for all the levels is what bs="sz" and "fs" have anyway.
            linked = name == "id" and "bs" in options and options["bs"].value in ("sz", "fs")
            if name not in _ARGUMENTS or (name == "id" and not linked):
                advice = "use k=, with fx=TRUE to fix the df" if name in ("df", "sp") else "drop it"
                raise Mistake.at(value, f"{name}= is not supported in {node.value}(); {advice}.")
        if "pc" in options:
            self.remarks.append("Whatever pc= says, a curve has mean zero. The fit is the same.")
        if not node.arguments:
            raise Mistake.at(node, f"{node.value}() needs a column.")
        bases = (
            options["bs"].constants() if "bs" in options else ["tp" if node.calls("s") else "cr"]
        )
        for base in (base for base in bases if base not in (*_CURVES, "re", "fs", "sz")):
            known = ", ".join(map(repr, (*_CURVES, "re", "fs", "sz")))
            raise Mistake.at(options["bs"], f"bs={base!r} is not supported; use one of {known}.")
        try:
            if not node.calls("s"):
                self._tensor(node, bases, options)
            elif bases[0] == "re":
                self._random(node, options)
            elif bases[0] in ("fs", "sz"):
                self._for_each_level(node, bases[0], options)
            else:
                (k, *_), m = _sizes(options), options.get("m")
                margin = self._margin(node.arguments, bases[0], k, m and m.constants(), options)
                self._curve(margin, options)
        except Mistake:
            raise
        except ValueError as error:
            raise Mistake.at(node, str(error)) from None

    def _by(self, options: dict[str, Node]) -> tuple[str | None, dict[str, bool]]:
        """Its label, and the coding that it calls for."""
        if (by := options.get("by")) is None or self._labeller.formula.quoted(by) == "NA":
            return None, {}
        if not self._labeller.is_factor(by):
            return self._labeller.label(by), {}
        ordered = self._labeller.functions.is_ordered(by)
        return self._labeller.levels(by), {"one_centre": True, "differences": ordered}

    def _curve(self, margin: _Margin, options: dict[str, Node]) -> None:
        (by, coding), df = self._by(options), None
        if _is_fixed(options):
            if margin.rank is None or margin.shrinks:
                raise Mistake.at(options["fx"], "fx=TRUE needs a number for k, and a plain bs.")
            df = margin.rank + margin.free - (by is None or bool(coding))  # less any centring
        stated: Any = {"kernel": margin.kernel, "by": by, "rank": margin.rank, "df": df}
        self.add(Smooth(*margin.names, **stated, select=margin.shrinks or None), **coding)

    def _random(self, node: Node, options: dict[str, Node]) -> None:
        labeller, by = self._labeller, options.get("by")
        factors = [labeller.group(each) for each in node.arguments if labeller.is_factor(each)]
        numbers = [each for each in node.arguments if not labeller.is_factor(each)]
        if not factors or _is_fixed(options):
            raise Mistake.at(node, 'bs="re" takes a factor, and no fx; for codes use factor(g).')
        apart: list[list[tuple[str, str]]] = [[]]  # each level of `by` has a variance of its own
        if by and labeller.is_factor(by):
            count = len(labeller.columns.levels(labeller.levels(by)))
            codes = f"as.numeric(factor({labeller.quoted(by)}))"
            first = 1 + labeller.functions.is_ordered(by)
            apart = [[(x := f"as.numeric({codes} == {k})", x)] for k in range(first, count + 1)]
        elif by:
            numbers.append(by)
        for each in (own + level for own in labeller.products(tuple(numbers)) for level in apart):
            self.add(Random(*factors, by=labeller.product(each) if each else None))

    def _for_each_level(self, node: Node, base: str, options: dict[str, Node]) -> None:
        labeller = self._labeller
        factors = [each for each in node.arguments if labeller.is_factor(each)]
        numbers = tuple(each for each in node.arguments if each not in factors)
        fits = len(numbers) == 1 and 0 < len(factors) <= 1 + (base == "sz")
        if not fits or "by" in options or _is_fixed(options):
            count = "one factor()" if base == "fs" else "one or two of factor()"
            raise Mistake.at(node, f'bs="{base}" takes one number and {count}, and no by or fx.')
        inner, m = _inner_base(options.pop("xt", None)), options.get("m")
        margin = self._margin(numbers, inner, _sizes(options)[0], m and m.constants(), options)
        (x,), kernel, rank = margin.names, margin.kernel, margin.rank
        if base == "fs":
            self.add(RandomSmooth(x, by=labeller.group(factors[0]), kernel=kernel, rank=rank))
            return
        groups: Any = [labeller.levels(each) for each in factors]
        kernels = [kernel, *[None] * len(groups)] if kernel else None
        term = Interaction(x, *groups, kernels=kernels)
        self.add(term, sum_to_zero=True, ranks=(rank,))
        if len(groups) == 1 and len(labeller.columns.levels(groups[0])) > _MOST_SUMMED:
            self._summed.append((term, Smooth(x, by=groups[0], kernel=kernel, rank=rank)))

    def _tensor(self, node: Node, bases: list[str], options: dict[str, Node]) -> None:
        """A term for each set of its margins; for ti(), only that of them all."""
        count, m = len(node.arguments), options.get("m")
        widths = options["d"].constants() if "d" in options else [1] * count
        if not set(widths) <= {1, 2} or sum(widths) != count or len(widths) > 3:
            raise Mistake.at(node, "a tensor has up to three margins, of one or two columns each.")
        listed_m = m and m.calls("list") and [each.constants() for each in m.arguments]
        orders: Any = listed_m or [[each] for each in m.constants()] if m else [None]
        each = {"bs": bases, "k": _sizes(options), "m": orders}
        for name, values in each.items():
            if len(values) not in (1, len(widths)) or {"fs", "sz"} & set(bases):
                raise Mistake.at(node, f"give one {name}, or one for each margin; and no fs or sz.")
        if _is_fixed(options) and widths[1:]:
            raise Mistake.at(options["fx"], "fx=TRUE is not supported for a tensor; drop it.")
        margins, rest = list[_Margin](), node.arguments
        for width, base, k, order in zip(widths, *(3 * x for x in each.values()), strict=False):
            nodes, rest = rest[: int(width)], rest[int(width) :]
            if base == "re" and all(map(self._labeller.is_factor, nodes)) and "by" not in options:
                margins.append(_Margin(nodes))
            elif base == "re":
                raise Mistake.at(
                    node, 'give "re" to factors alone, as in c("cr", "re"), and no by.'
                )
            else:  # mgcv has no cubic regression spline in two columns, and takes the thin plate
                base = {"cr": "tp", "cs": "ts"}.get(base, base) if nodes[1:] else base
                margins.append(self._margin(nodes, base, k, order, options))
        curves = [margin for margin in margins if margin.names]
        groups = [each for margin in margins if not margin.names for each in margin.nodes]
        if node.calls("ti") and not margins[1:] and (by := self._by(options))[0] and not by[1]:
            self.remarks.append(f"Unlike mgcv's ti(), a curve times {by[0]} holds its own slope.")
        for size in [len(curves)] if node.calls("ti") else range(not groups, len(curves) + 1):
            for some in combinations(curves, size):
                self._part(list(some), groups, node.calls("ti"), options)

    def _part(
        self, curves: list[_Margin], groups: list[Node], pure: bool, options: dict[str, Node]
    ) -> None:
        """What these margins do together, for each random level if there are `groups`."""
        labeller, (by, coding) = self._labeller, self._by(options)
        if not curves:
            return self.add(Random(*map(labeller.group, groups)))
        if not groups and not curves[1:]:
            return self._curve(curves[0], options)
        if groups and len(curves[0].names) == len(curves) == 1:
            (curve,), level = (
                curves,
                labeller.levels(*groups) if groups[1:] else labeller.group(*groups),
            )
            term = RandomSmooth(*curve.names, by=level, kernel=curve.kernel, rank=curve.rank)
            return self.add(term, pure=True)
        if groups and not pure:  # the levels' surfaces are contrasts, which need the shared one
            self._part(curves, [], pure, options)
        names: Any = [each.names if each.names[1:] else each.names[0] for each in curves]
        names += [labeller.levels(*groups)] if groups else []
        kernels = [*(each.kernel for each in curves), None][: len(names)]
        self.add(
            Interaction(*names, by=by, kernels=kernels if any(kernels) else None),
            **coding,
            pure=pure,
            shrinks=any(each.shrinks for each in curves),
            ranks=tuple(each.rank for each in curves),
        )

    def _margin(
        self, nodes: tuple[Node, ...], base: str, k: Any, m: Any, options: dict[str, Node]
    ) -> _Margin:
        """mgcv's k counts all of a basis, of which `free` functions have no penalty."""
        for each in nodes:
            if each.kind == "number":
                raise Mistake.at(
                    each, "give columns first, and then k=, with fx=TRUE to fix the df."
                )
            label = self._labeller.label(each)
            if self._labeller.columns.holds_labels(label):
                raise Mistake.at(each, f'{label} is a factor; use it alone, in by=, or bs="re".')
        if "xt" in options and {*dict(options["xt"].keywords)} - {"max.knots", "seed"} != set():
            raise Mistake.at(options["xt"], "this xt is not supported; drop it.")
        names = tuple(map(self._labeller.label, nodes))
        order = _order(base, len(names), m or [None])
        if order not in (1, 2, 3, 4):
            raise Mistake.at(options["m"], "this m is not supported; drop it.")
        kernel, free = self._kernel(names, base, int(order))
        if base in _NEAREST:
            self.remarks.append(
                f'bs="{base}" is fitted as the nearest smooth that lrss has: for '
                f"{' and '.join(names)}, {kernel or (ThinPlate if names[1:] else Polynomial)()!r}."
            )
        if "k" not in options and _is_fixed(options):
            k = _DEFAULT_K.get(len(names))
        rank = None if k is None else max(int(k) - free - (base == "cc"), 1)
        rank = rank if rank and rank <= HIGHEST_RANK else None
        return _Margin(nodes, names, kernel, free, rank, base in _SHRINKING)

    def _kernel(self, names: tuple[str, ...], base: str, order: int) -> tuple[Kernel | None, int]:
        """None for the default; and its count of unpenalized functions."""
        if base == "sos":
            return Spherical(), 1
        if base not in _CYCLIC:
            kernel = None if order == 2 else (ThinPlate if names[1:] else Polynomial)(order)
            return kernel, comb(order + len(names) - 1, len(names))
        if names[1:]:
            raise ValueError("a cycle has one column; for two, use te().")
        self._cycles.add(name := names[0])
        if name in self._knots:
            period = np.ptp(as_array(self._knots[name], "knots", dates=True))
            return Periodic(period if period.dtype.kind == "m" else float(period), order), 1
        if name not in self._ranges:
            self.unmeasured.append(name)
        self.remarks.append(
            f"The period of {name} is its range, {self._ranges.get(name, 0):.6g}, as in mgcv, so "
            "its least and greatest values have the same effect. For other ends, use knots=."
        )
        return Periodic(self._ranges.get(name) or 1.0, order), 1


def _freedom(pair: tuple[Any, Coding]) -> tuple[Any, ...]:
    term, coding = pair
    ranks = coding.ranks or [getattr(term, "rank", None)]
    shrinks = coding.shrinks or getattr(term, "select", None)
    return not coding.pure, not shrinks, np.prod([rank or HIGHEST_RANK for rank in ranks])


def _is_fixed(options: dict[str, Node]) -> bool:
    return "fx" in options and any(options["fx"].constants())


def _sizes(options: dict[str, Node]) -> list[float | None]:
    """Each k that is a number. Any other, such as a variable, is no cap; nor is mgcv's -1."""
    k = options.get("k")
    nodes = () if k is None else k.arguments if k.calls("c") else (k,)
    return list(map(_size, nodes)) or [None]


def _size(node: Node) -> float | None:
    with suppress(Mistake):
        return value if 0 < (value := node.constant(float)) < 1e9 else None
    return None


def _inner_base(xt: Node | None) -> str:
    """That of each level's curve, from xt="cr" or xt=list(bs="cr")."""
    if xt and xt.calls("list"):
        xt = xt.matched("bs")["bs"]
    if xt and (xt.kind != "text" or xt.value not in (*_CURVES[:4], *_CYCLIC)):
        raise Mistake.at(xt, "this xt is not supported; drop it.")
    return xt.value if xt else "tp"


def _order(base: str, columns: int, m: list[Any]) -> Any:
    """Of the derivative that is penalized, or None if this m means what lrss cannot fit."""
    default = columns // 2 + 1 + (columns % 2)  # the least with 2 m > d + 1
    if base in ("cr", "cs", "cc", "gp") or m[0] is None:
        return default
    if base == "sos" or {*map(type, m)} - {float, type(None)} or m[2:]:
        return None
    if base in ("ps", "cp"):  # the spline's order, and then that of its differences
        return m[-1] or (None if m[-1] == 0 else default)
    if base == "bs":  # the spline's degree, and then the derivative's
        return m[1] if m[1:] and m[1] is not None else m[0] - 1
    if base != "ds" and m[1:] == [0]:  # which drops the line
        return None
    return m[0] if 2 * m[0] > columns else default
