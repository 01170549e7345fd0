"""From a formula's products to terms, with mgcv's meaning."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from ..._data.syntax import Mistake, Node
from ...kernels import Kernel, Periodic, Polynomial, Spherical, ThinPlate
from ..rows.reading import Columns
from ..terms.base import Term
from ..terms.categorical import Categorical
from ..terms.interaction import BoundInteraction, Interaction
from ..terms.linear import Linear
from ..terms.random import Random
from ..terms.random_smooth import RandomSmooth
from ..terms.smooth import Smooth
from .text import Formula, Product

_PLAIN, _SHRINKING, _CYCLIC = ("tp", "cr", "ps", "bs"), ("ts", "cs"), ("cc", "cp")
_BASES = (*_PLAIN, *_SHRINKING, *_CYCLIC, "re", "fs", "sz", "sos")
_SMOOTHS = "s", "te", "ti", "t2"
_DEFAULT_K = 10
_NOT_SHRUNK = 'In a tensor, bs="ts" and "cs" shrink no more than others do; use select=True.'
_IGNORED_K = "The formula's k is ignored, as each term gets the basis that it needs; drop it."


class Translated(NamedTuple):
    terms: tuple[Term, ...]
    offset: Hashable
    without_means: list[Term]  # curves by a factor, whose levels get no means from them
    doubts: list[str]  # for warnings
    remarks: list[str]  # for the summary


def translate(formula: Formula, columns: Columns, offset: Hashable) -> Translated:
    """`offset` is the model's own column, which a dot leaves out."""
    try:
        return _Translator(formula, columns).run(offset)
    except Mistake as mistake:
        raise mistake.shown_in(formula.text) from None


class _Translator:
    def __init__(self, formula: Formula, columns: Columns) -> None:
        self._formula, self._columns = formula, columns
        self._found = Translated((), None, [], [], [])
        self._pure: list[Interaction] = []  # from ti(), to which mgcv adds no lower terms

    def run(self, offset: Hashable) -> Translated:
        formula, table = self._formula, self._columns.table
        if table.names is None:
            raise ValueError("A formula needs named columns; pass X as a frame or a dict.")
        taken = {*formula.names(formula.response), offset}
        others = [name for name in table.labels if isinstance(name, str) and name not in taken]
        (products, dropping), terms, offsets = formula.products(others), list[Term](), []
        for factors in products:
            special = [x for x in factors if x.kind == "call" and x.value in (*_SMOOTHS, "offset")]
            if special and len(factors) > 1:
                raise Mistake.at(special[0], "this cannot be crossed; use by=, or te().")
            if not special:
                terms += self._parametric(factors)
            elif special[0].value != "offset":
                terms.append(self._smooth(special[0]))
            elif len(special[0].arguments) != 1 or special[0].keywords or offset is not None:
                raise Mistake.at(special[0], "offset() takes one column, and no GAM(offset=).")
            else:
                offsets.append(special[0].arguments[0])
        if dropping and not any(isinstance(term, Categorical) for term in terms):
            raise Mistake.at(dropping, "lrss always has an intercept; drop this.")
        names = list(map(self._label, offsets))
        summed = " + ".join(f"({self._quoted(each)})" for each in offsets)
        terms = [term for term in dict.fromkeys(terms) if not _is_spanned(term, terms)]
        for term in self._pure:
            if added := BoundInteraction.needs(term, terms, self._columns):
                self._found.doubts.append(
                    f"Unlike mgcv's ti(), {term!r} brings the lower terms that the formula lacks: "
                    f"{', '.join(map(repr, added))}. Write them in the formula, or use te()."
                )
        offset = summed if offsets[1:] else next(iter(names), offset)
        return self._found._replace(terms=tuple(terms), offset=offset)

    def _label(self, node: Node) -> str:
        self._formula.place(self._columns.table, node)
        return self._formula.spelling(node)

    def _quoted(self, node: Node) -> str:
        plain = node.kind != "name" or node.value.replace(".", "_").isidentifier()
        return self._formula.spelling(node) if plain else f"`{node.value}`"

    def _is_factor(self, node: Node) -> bool:
        return self._columns.holds_labels(self._label(node))

    def _factor(self, node: Node) -> str:
        """Its column, for a term that takes any column as labels."""
        wrapped = node.kind == "call" and node.value in ("factor", "as.factor")
        return self._label(node.arguments[0] if self._label(node) and wrapped else node)

    def _parametric(self, factors: Product) -> list[Term]:
        if len(factors) == 1 and factors[0][:2] == ("call", "poly"):
            return self._powers(factors[0])
        labels = [each for each in factors if self._is_factor(each)]
        numbers = [each for each in factors if each not in labels]
        crossed = ":".join(map(self._quoted, labels))
        if not numbers:
            return [Categorical(crossed if labels[1:] else self._factor(labels[0]))]
        by = (crossed if labels[1:] else self._label(labels[0])) if labels else None
        if by is None and len(numbers) == 2:
            return [Linear(self._label(numbers[0]), by=self._label(numbers[1]))]
        product = "*".join(map(self._quoted, numbers)) if numbers[1:] else self._label(numbers[0])
        return [Linear(product, by=by)]

    def _powers(self, node: Node) -> list[Term]:
        """They span what R's orthogonal polynomials do."""
        degrees = [*node.arguments[1:], *(each for name, each in node.keywords if name == "degree")]
        if len(degrees) != 1 or not node.arguments or _constant(degrees[0]) not in (1, 2, 3, 4):
            raise Mistake.at(node, "poly() takes one column and a degree up to 4; or use s().")
        x, powers = node.arguments[0], range(2, int(_constant(degrees[0])) + 1)
        base = self._quoted(x) if x.kind in ("name", "call") else f"({self._quoted(x)})"
        return [Linear(self._label(x)), *(Linear(f"I({base}^{k})") for k in powers)]

    def _smooth(self, node: Node) -> Term:
        options, nodes = dict(node.keywords), list(node.arguments)
        for name, value in options.items():
            if name not in ("bs", "by", "k", "fx", "m", "full", "xt", *["d"] * (node.value != "s")):
                raise Mistake.at(value, f"{name}= is not supported in {node.value}(); drop it.")
        if (extra := options.pop("xt", None)) and extra.value not in _PLAIN:
            raise Mistake.at(extra, "this xt is not supported; drop it.")
        if not nodes:
            raise Mistake.at(node, f"{node.value}() needs a column.")
        by = None if "by" not in options else self._label(options["by"])
        stated = {name: _constants(each) for name, each in options.items() if name != "by"}
        bases, fixed = stated.get("bs", ["tp"]), any(stated.get("fx", ()))
        for base in (base for base in bases if base not in _BASES):
            raise Mistake.at(options["bs"], f"bs={base!r} is not supported; use one of {_BASES}.")
        if "k" in stated and not fixed and _IGNORED_K not in self._found.doubts:
            self._found.doubts.append(_IGNORED_K)
        if fixed and (len(nodes) > 1 or bases[0] not in (*_PLAIN, *_CYCLIC)):
            raise Mistake.at(options["fx"], "fx=TRUE is supported only for a plain curve; drop it.")
        try:
            if node.value == "s" or len(nodes) == 1 or stated.get("d") == [len(nodes)]:
                term = self._single(node, bases[0], by, stated)
            else:
                term = self._tensor(node, bases, by, stated)
        except Mistake:
            raise
        except ValueError as error:
            raise Mistake.at(node, str(error)) from None
        if by is not None and self._columns.holds_labels(by):
            self._found.without_means.append(term)
        return term

    def _single(self, node: Node, base: str, by: Hashable, stated: dict[str, list[Any]]) -> Term:
        factors = [self._factor(each) for each in node.arguments if self._is_factor(each)]
        numbers = [self._label(each) for each in node.arguments if not self._is_factor(each)]
        if base == "re":
            slopes = numbers + [by] * (by is not None)
            if not factors or len(slopes) > 1:
                cause = 'bs="re" takes factors and at most one number; for codes use factor(g).'
                raise Mistake.at(node, cause)
            return Random(*factors, by=next(iter(slopes), None))
        if base in ("fs", "sz"):
            if len(factors) != 1 or len(numbers) != 1 or by is not None:
                raise Mistake.at(node, f'bs="{base}" takes one number and one factor(), and no by.')
            kernel = self._kernel(node, numbers, "tp", stated)
            if base == "fs":
                return RandomSmooth(numbers[0], by=factors[0], kernel=kernel)
            group = next(self._label(each) for each in node.arguments if self._is_factor(each))
            return Smooth(numbers[0], by=group, kernel=kernel)
        if factors:
            raise Mistake.at(node, f'{factors[0]} is a factor; use it alone, in by=, or bs="re".')
        kernel = self._kernel(node, numbers, base, stated)
        if any(stated.get("fx", ())):
            k = int(stated.get("k", [_DEFAULT_K])[0])
            if k < 3:
                raise Mistake.at(node, "fx=TRUE needs a k of 3 or more; or use the column alone.")
            return Smooth(*numbers, kernel=kernel, by=by, rank=k - 2, df=k - 1 - (base in _CYCLIC))
        return Smooth(*numbers, kernel=kernel, by=by, select=base in _SHRINKING or None)

    def _tensor(self, node: Node, bases: list[str], by: Hashable, stated: dict[str, Any]) -> Term:
        widths = [int(each) for each in stated.get("d", [1] * len(node.arguments))]
        if sum(widths) != len(node.arguments) or len(widths) > 3 or not set(widths) <= {1, 2}:
            raise Mistake.at(node, "a tensor has up to three margins, of one or two columns each.")
        if len(bases) not in (1, len(widths)) or {"fs", "sz"} & set(bases):
            raise Mistake.at(node, "give one bs, or one for each margin, but not fs or sz.")
        if set(bases) & set(_SHRINKING):
            self._found.doubts.append(_NOT_SHRUNK)
        margins, kernels, ends = list[Any](), [], np.cumsum(widths).tolist()
        for base, width, end in zip(bases * len(widths), widths, ends, strict=False):
            names = list(map(self._label, node.arguments[end - width : end]))
            if (base == "re") != self._columns.holds_labels(names[0]):
                raise Mistake.at(
                    node,
                    f'{names[0]} has the wrong bs; give "re" to each factor, as in c("re", "cr").',
                )
            margins.append(tuple(names) if names[1:] else names[0])
            kernels.append(self._kernel(node, names, base, stated))
        term = Interaction(*margins, by=by, kernels=kernels if any(kernels) else None)
        self._pure += [term] * (node.value == "ti")
        return term

    def _kernel(
        self, node: Node, names: list[str], base: str, stated: dict[str, list[Any]]
    ) -> Kernel | None:
        orders = stated.get("m", [2])
        order = 2 if base == "cr" or orders[-1] is None else orders[-1]
        if order not in (1, 2, 3, 4) or (base == "sos" and "m" in stated):
            raise Mistake.at(node, "this m is not supported; drop it, or use 1 to 4.")
        if base == "sos":
            return Spherical()
        if base not in _CYCLIC:
            return None if order == 2 else (ThinPlate if names[1:] else Polynomial)(int(order))
        period = self._columns.span(names[0])
        if names[1:] or not period > 0:
            raise Mistake.at(node, "a cycle needs one column, whose values differ.")
        remark = (
            f"The period of {names[0]} is its range, {period:.6g}, as in mgcv, so its least and "
            "greatest values have the same effect. For another period, use "
            "lrss.kernels.Periodic in a list of terms."
        )
        self._found.remarks.extend([remark] * (remark not in self._found.remarks))
        return Periodic(period, int(order))


def _is_spanned(term: Term, terms: list[Term]) -> bool:
    """Whether a line is part of a curve, in which mgcv would find it aliased."""
    if not isinstance(term, Linear):
        return False
    curves = [each for each in terms if isinstance(each, Smooth) and not each.kernel]
    return any(
        (term.columns[0] in each.columns and each.by == term.by)
        or (term.by is None and each.by == term.columns[0])
        for each in curves
        if not each.select
    )


def _constants(node: Node) -> list[Any]:
    several = node.kind == "call" and node.value == "c" and node.arguments
    return list(map(_constant, node.arguments if several else [node]))


def _constant(node: Node) -> Any:
    words = {"TRUE": True, "T": True, "True": True, "FALSE": False, "F": False, "False": False}
    if node.kind in ("number", "text"):
        return node.value
    if node.kind == "name" and node.value in (*words, "NA"):
        return words.get(node.value)
    if node.kind == "-" and len(node.arguments) == 1 and node.arguments[0].kind == "number":
        return -node.arguments[0].value
    raise Mistake.at(node, "a formula knows no variables but X's columns; write the value here.")
