"""A formula as far as it can be read without a table: its response, and its products of factors."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ..._data.functions import Functions
from ..._data.rows import as_column
from ..._data.syntax import Mistake, Node, parse
from ..._data.table import Table

Product = tuple[Node, ...]
_MOST_PRODUCTS = 2000


@dataclass(frozen=True)
class Formula:
    text: str
    response: Node | None
    right: Node

    @classmethod
    def of(cls, text: str) -> "Formula":
        try:
            parts = parse(text)
            if len(parts) != 2 or parts[1] is None:
                raise Mistake(0, len(text), 'write it as "y ~ s(a) + b", with one tilde.')
        except Mistake as mistake:
            raise mistake.shown_in(text) from None
        return cls(text, parts[0], parts[1])

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula.of, (self.text,)

    def spelling(self, node: Node) -> str:
        return node.value if node.kind == "name" else self.quoted(node)

    def quoted(self, node: Node) -> str:
        return self.text[node.start : node.stop]

    def names(self, node: Node | None) -> Iterator[str]:
        pending = [node] if node else []
        while pending:
            found = pending.pop()
            pending += [*found.arguments, *(value for _, value in found.keywords)]
            yield from [found.value] * (found.kind == "name")

    def key(self, factors: Product) -> frozenset[str]:
        """The same for the same factors, in any order and spacing."""
        return frozenset(
            each.value if each.kind == "name" else " " + "".join(self.quoted(each).split())
            for each in factors
        )

    @property
    def has_trials(self) -> bool:
        return bool(self.response and self.response.calls("cbind"))

    def response_in(self, table: Table, y: Any, w: Any) -> tuple[Any, Any]:
        """(y, the weights). A y that is given stands for the left side, if that is a plain name."""
        if y is None:
            try:
                return self._response_in(table, w)
            except Mistake as mistake:
                raise mistake.shown_in(self.text) from None
        if self.response and self.response.kind != "name":
            name = self.spelling(self.response)
            if not (isinstance(y, dict) and list(y) == [name]) and getattr(y, "name", 0) != name:
                raise ValueError(
                    f"y is given, but the formula works out its own, {name}; drop y, or start "
                    "the formula at its tilde."
                )
        return y, w

    def _response_in(self, table: Table, w: Any) -> tuple[Any, Any]:
        node = self.response
        assert node is not None
        if not self.has_trials:
            return table.alone(self._place(table, node), self.spelling(node)), w
        if len(node.arguments) != 2 or node.keywords:
            raise Mistake.at(node, "cbind() takes the successes and the failures.")
        won, lost = (table.values(self._place(table, each)) + 0.0 for each in node.arguments)
        if (won < 0).any() or (lost < 0).any():
            raise Mistake.at(node, "a count is negative; give the successes and the failures.")
        w, trials = as_column(w, "sample_weight", table.length), won + lost
        shares = np.divide(won, trials, out=np.zeros(len(won)), where=trials != 0)
        return {self.spelling(node): shares}, trials if w is None else trials * w

    def trials_in(self, table: Table) -> Any:
        """Of new rows, which need not have the successes if the failures are written as n - k."""
        assert self.response
        won, lost = self.response.arguments
        of_total = lost.kind == "-" and self.key(lost.arguments[1:]) == self.key((won,))
        try:
            parts = map(
                Functions(table, False).recipe, lost.arguments[:1] if of_total else (won, lost)
            )
            trials = sum(map(table.evaluator().numbers, parts), np.zeros(table.length))
        except Mistake:
            raise ValueError(
                f"A new y needs its trials, and X lacks the columns of {self.quoted(self.response)}"
                "; add them, or give the trials as sample_weight."
            ) from None
        return np.where(trials > 0, trials, np.nan)

    def _place(self, table: Table, node: Node) -> int:
        return Functions(table, learns=False).place(node, self.spelling(node))


class Expansion:
    """A sum of terms as its `products`, by R's rules and in R's order. A dot stands for `others`.

    Wherever it stands, the last 0 or 1 decides the intercept: `dropping` is any that took it away.
    """

    def __init__(self, formula: Formula, node: Node, others: list[str]) -> None:
        self._formula, self._others = formula, others
        self.dropping: Node | None = None
        self.subtracted: list[Node] = []  # names that took no term away, and may be misspelt
        self.products = sorted(self._expanded(node, True), key=len)

    def _distinct(self, products: list[Product]) -> list[Product]:
        found: dict[Any, Product] = {}
        for each in products:
            found.setdefault(self._formula.key(each), each)
        return list(found.values())

    def _expanded(self, node: Node, added: bool) -> list[Product]:
        """`added` is false within what is subtracted."""
        steps, key = [], self._formula.key
        while node.kind in "+-" and len(node.arguments) == 2:  # a loop, as sums may be long
            steps.append((node.kind, node.arguments[1]))
            node = node.arguments[0]
        found: list[Product] = []
        steps.append((node.kind, node.arguments[0]) if node.kind in "+-" else ("+", node))
        for sign, part in reversed(steps):
            own = self._crossed(part, added == (sign == "+"))
            if sign == "+":
                found += own
                continue
            gone = set(map(key, own))
            self.subtracted += [part] * (part.kind == "name" and gone.isdisjoint(map(key, found)))
            found = [each for each in found if key(each) not in gone]
            found += [each for each in own if any(x.calls("offset") for x in each)]  # R keeps these
        return self._distinct(found)

    def _crossed(self, node: Node, added: bool) -> list[Product]:
        if node.kind in "+-":
            return self._expanded(node, added)
        if node.kind == "number":
            if node.value not in (0, 1):
                raise Mistake.at(node, "a number is no term; use I() for arithmetic.")
            self.dropping = None if added == bool(node.value) else node
            return []
        if self._formula.quoted(node) == ".":
            return [(node._replace(value=name),) for name in self._others]
        if node.kind in ("name", "call", "[", "|", "||"):
            return [(node,)]
        if node.kind == "^":
            base, power = self._crossed(node.arguments[0], added), node.arguments[1]
            if power.kind != "number" or power.value not in range(1, 100) or len(base) < 2:
                raise Mistake.at(node, "^ crosses the terms of a sum; use I() for a power.")
            found = base
            for _ in range(int(power.value) - 1):
                found = self._products(node, base, found)
            return found
        if node.kind not in (":", "*", "/", "%in%"):
            raise Mistake.at(node, "this is no term; use I().")
        left, right = (self._crossed(each, added) for each in node.arguments)
        if not (left and right):
            raise Mistake.at(node, "one side of this has no term; write 0 and 1 on their own.")
        if node.kind == "%in%":
            return self._products(node, left, [sum(right, ())])
        crossed = self._products(node, [sum(left, ())] if node.kind == "/" else left, right)
        return self._distinct({":": [], "*": left + right, "/": left}[node.kind] + crossed)

    def _products(self, node: Node, left: list[Product], right: list[Product]) -> list[Product]:
        if len(left) * len(right) > _MOST_PRODUCTS:
            raise Mistake.at(node, "this crosses too many terms; name the ones that you want.")
        joined = (first + second for first, second in product(left, right))
        return self._distinct(
            [(*{self._formula.key((x,)): x for x in y}.values(),) for y in joined]
        )
