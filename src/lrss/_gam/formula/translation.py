"""From a formula's products to terms, with mgcv's meaning, and lme4's for a bar."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

from ..._data.syntax import Mistake, Node
from ..rows.reading import Columns
from ..terms.base import Coding, Term
from ..terms.categorical import Categorical
from ..terms.linear import Linear
from ..terms.random import Random
from ..terms.smooth import Smooth
from .labels import Labeller
from .smooths import SMOOTHS, Smooths
from .text import Expansion, Formula, Product

_CONTRASTS = (
    "Whatever contrasts C() names, each level's coefficient is against the first level. The fit "
    "is the same."
)


class Translated(NamedTuple):
    terms: tuple[Term, ...]
    offset: Hashable
    codings: Mapping[Term, Coding] = {}
    remarks: tuple[str, ...] = ()  # for the summary
    intercept: bool = True
    unmeasured: tuple[
        str, ...
    ] = ()  # cycles whose periods are their columns' ranges, not yet known


def translate(
    formula: Formula,
    columns: Columns,
    offset: Hashable,
    cluster: Hashable,
    knots: Any,
    ranges: Mapping[str, float],
) -> Translated:
    """`offset`, `cluster` and `knots` are the model's arguments, and `ranges` are those measured so
    far."""
    if columns.table.names is None:
        raise ValueError("A formula needs named columns; pass X as a frame or a dict.")
    labeller = Labeller(formula, columns)
    try:
        return _Translator(labeller, Smooths(labeller, knots or {}, ranges)).run(offset, cluster)
    except Mistake as mistake:
        raise mistake.shown_in(formula.text) from None


class _Translator:
    def __init__(self, labeller: Labeller, smooths: Smooths) -> None:
        self._formula, self._labeller, self._smooths = labeller.formula, labeller, smooths

    def run(self, offset: Hashable, cluster: Hashable) -> Translated:
        formula, labeller, smooths = self._formula, self._labeller, self._smooths
        taken = {*formula.names(formula.response), offset, cluster}
        names = [x for x in labeller.columns.table.labels if isinstance(x, str) and x not in taken]
        expansion, offsets, parametric = Expansion(formula, formula.right, names), [], []
        for node in expansion.subtracted:
            node.value in taken or labeller.label(node)
        for factors in expansion.products:
            special = [x for x in factors if x.calls(*SMOOTHS, "offset") or x.kind in ("|", "||")]
            if formula.response and formula.key(factors) == formula.key((formula.response,)):
                raise Mistake.at(factors[0], "this is the response; drop it from the right side.")
            if special and len(factors) > 1:
                raise Mistake.at(special[0], "this cannot be crossed; use by=, or te().")
            if not special:
                parametric.append(factors)
                smooths.add(*self._parametric(factors), from_zero=bool(expansion.dropping))
            elif special[0].kind != "call":
                smooths.add(*self._random(special[0]))
            elif not special[0].calls("offset"):
                smooths.read(special[0])
            elif offset is not None:
                raise Mistake.at(special[0], "GAM(offset=) gives an offset too; drop one.")
            else:
                offsets.append(special[0].matched("object")["object"])
        self._check_margins(parametric)
        codings = smooths.finished()
        terms = tuple(term for term in codings if not _is_spanned(term, codings))
        if expansion.dropping and not terms:
            raise Mistake.at(expansion.dropping, "this leaves nothing to fit; drop it.")
        if offsets:
            summed = labeller.joined(" + ", list(map(labeller.quoted, offsets)))
            offset = summed if offsets[1:] else labeller.label(offsets[0])
        coded = any(x.calls("C") and x.arguments[1:] for each in parametric for x in each)
        return Translated(
            terms,
            offset,
            codings,
            (*dict.fromkeys(smooths.remarks), *[_CONTRASTS] * coded),
            not expansion.dropping or any(isinstance(term, Categorical) for term in terms),
            tuple(smooths.unmeasured),
        )

    def _parametric(self, factors: Product) -> list[Term]:
        labeller = self._labeller
        labels = [each for each in factors if labeller.is_factor(each)]
        if len(labels) == len(factors):
            return [
                Categorical(labeller.levels(*labels) if labels[1:] else labeller.group(*labels))
            ]
        by = labeller.levels(*labels) if labels else None
        return [
            Linear(each[0][0], by=each[1][0])
            if by is None and len(each) == 2
            else Linear(labeller.product(each), by=by)
            for each in labeller.products(tuple(x for x in factors if x not in labels))
        ]

    def _check_margins(self, products: list[Product]) -> None:
        """R leaves out a factor's first level if the rest of its product is within an earlier one.
        It assumes that the earlier one spans that rest, which is not so if it has more numbers."""
        key, is_factor = self._formula.key, self._labeller.is_factor
        keys = [(key(each), key(tuple(x for x in each if not is_factor(x)))) for each in products]
        for k, factors in enumerate(products):
            for factor in filter(is_factor, factors) if factors[1:] else ():
                rest = keys[k][0] - key((factor,))
                spans = [numbers <= rest for whole, numbers in keys[:k] if rest <= whole]
                if spans and not any(spans):
                    lower = ":".join(self._formula.spelling(x) for x in factors if x != factor)
                    raise Mistake.at(
                        factor,
                        f"R would drop this factor's first level from a product, as if {lower} "
                        f"were a term; add {lower} to the formula.",
                    )

    def _random(self, bar: Node) -> list[Term]:
        """Each of the effects left of the bar, for each grouping right of it. Under two bars they
        are independent."""
        formula, labeller = self._formula, self._labeller
        effects, groups = (Expansion(formula, each, []) for each in bar.arguments)
        grouping = formula.quoted(bar.arguments[1])
        for factor in (x for each in effects.products for x in each if labeller.is_factor(x)):
            nearest = f"(1 | {grouping}) + (1 | {grouping}:{labeller.quoted(factor)})"
            raise Mistake.at(bar, f"a random slope needs numbers; for a factor use {nearest}.")
        slopes = [labeller.product(x) for each in effects.products for x in labeller.products(each)]
        bys = [None] * (not effects.dropping) + slopes
        if not (bys and groups.products):
            raise Mistake.at(bar, "this has no effect, or no group; write it as (1 | g).")
        is_free = bar.kind == "|" and bys[1:]
        if is_free and effects.dropping:
            nearest = f"({formula.quoted(bar.arguments[0])} || {grouping})"
            raise Mistake.at(
                bar, f"correlated slopes need their intercept; keep it, or use {nearest}."
            )
        try:
            if is_free:
                return [Random(*map(labeller.group, g), slopes=slopes) for g in groups.products]
            return [Random(*map(labeller.group, g), by=by) for g in groups.products for by in bys]
        except ValueError as error:
            raise error if isinstance(error, Mistake) else Mistake.at(bar, str(error)) from None


def _is_spanned(term: Term, terms: Mapping[Term, Coding]) -> bool:
    """Whether a line is part of a curve, in which mgcv would find it aliased."""
    if not isinstance(term, Linear) or terms[term].from_zero:
        return False
    curves = [each for each in terms if isinstance(each, Smooth) and not each.select]
    return any(
        (term.columns[0] in each.columns and term.by is each.by is None and _has_line(each))
        or (term.by is None and each.by == term.columns[0])
        for each in curves
    )


def _has_line(curve: Smooth) -> bool:
    kernel = curve.kernel
    return kernel is None or (not hasattr(kernel, "period") and getattr(kernel, "order", 0) > 1)
