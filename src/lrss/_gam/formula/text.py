"""A formula as far as it can be read without a table: its response, and its products of factors."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ..._data.expressions import recipe_of, sources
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

    @property
    def has_trials(self) -> bool:
        return bool(self.response and self.response[:2] == ("call", "cbind"))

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
            return table.alone(self.place(table, node), self.spelling(node)), w
        if len(node.arguments) != 2 or node.keywords:
            raise Mistake.at(node, "cbind() takes the successes and the failures.")
        won, lost = (table.values(self.place(table, each)) + 0.0 for each in node.arguments)
        if (won < 0).any() or (lost < 0).any():
            raise Mistake.at(node, "a count is negative; give the successes and the failures.")
        w, trials = as_column(w, "sample_weight", table.length), won + lost
        shares = np.divide(won, trials, out=np.zeros(len(won)), where=trials != 0)
        return {self.spelling(node): shares}, trials if w is None else trials * w

    def trials_in(self, table: Table) -> Any:
        """Of new rows, which need not have the successes if the failures are written as n - k."""
        assert self.response
        won, lost = self.response.arguments
        of_total = lost.kind == "-" and self._key(lost.arguments[1:]) == self._key((won,))
        try:
            parts = [
                recipe_of(each, table.labels) for each in lost.arguments[:of_total] or (won, lost)
            ]
        except Mistake:
            raise ValueError(
                f"A new y needs its trials, and X lacks the columns of {self.quoted(self.response)}"
                "; add them, or give the trials as sample_weight."
            ) from None
        trials = table.numbers(table.derive("trials", ("+", *parts, ("constant", 0.0))[:3]))
        return np.where(trials > 0, trials, np.nan) + np.zeros(table.length)

    def place(self, table: Table, node: Node) -> int:
        recipe = recipe_of(node, table.labels)
        if not set(sources(recipe)):
            raise Mistake.at(node, "this uses no column.")
        return recipe[1] if recipe[0] == "column" else table.derive(self.spelling(node), recipe)

    def products(self, others: list[str]) -> tuple[list[Product], Node | None]:
        """The right side, in R's order, where a dot stands for the `others`; and whatever in it
        drops the intercept."""
        dropping = list[Node]()
        found = self._expanded(self.right, others, dropping)
        return sorted(found.values(), key=len), next(iter(dropping), None)

    def _key(self, factors: Product) -> frozenset[str]:
        return frozenset(
            each.value if each.kind == "name" else "".join(self.quoted(each).split())
            for each in factors
        )

    def _expanded(self, node: Node, others: list[str], dropping: list[Node]) -> dict[Any, Product]:
        """By their sets of factors."""
        steps = []
        while node.kind in "+-" and len(node.arguments) == 2:
            steps.append((node.kind, node.arguments[1]))
            node = node.arguments[0]
        found: dict[Any, Product] = {}
        steps.append((node.kind, node.arguments[0]) if node.kind in "+-" else ("+", node))
        for sign, part in reversed(steps):
            if part.kind == "number":
                if part.value not in (0, 1):
                    raise Mistake.at(part, "a number is no term; use I() for arithmetic.")
                dropping += [part] * ((sign == "-") == bool(part.value))
            elif sign == "+":
                found |= {k: v for k, v in self._crossed(part, others).items() if k not in found}
            else:
                gone = self._crossed(part, others)
                if part.kind == "name" and gone.keys().isdisjoint(found):  # it may be misspelt
                    recipe_of(part, (*others, *self.names(self.response)))
                found = {key: each for key, each in found.items() if key not in gone}
        return found

    def _crossed(self, node: Node, others: list[str]) -> dict[Any, Product]:
        if node.kind in "+-":
            return self._expanded(node, others, [])
        factors: list[Product]
        if self.quoted(node) == ".":
            factors = [(node._replace(value=name),) for name in others]
        elif node.kind in ("name", "call"):
            factors = [(node,)]
        elif node.kind == "^":
            base, power = list(self._crossed(node.arguments[0], others).values()), node.arguments[1]
            if power.kind != "number" or power.value not in (1, 2, 3) or len(base) == 1:
                raise Mistake.at(
                    node, "^ crosses a sum of terms up to 3 deep; use I() for a power."
                )
            factors = self._products(node, *[base] * int(power.value))
        elif node.kind in (":", "*", "/"):
            left, right = (list(self._crossed(each, others).values()) for each in node.arguments)
            within = [sum(left, ())] if node.kind == "/" else left
            factors = self._products(node, within, right)
            factors = {":": [], "*": left + right, "/": left}[node.kind] + factors
        else:
            advice = 'for a random effect use s(g, bs="re")' if node.kind == "|" else "use I()"
            raise Mistake.at(node, f"this is no term; {advice}.")
        found: dict[Any, Product] = {}
        for each in factors:
            found.setdefault(self._key(each), each)
        return found

    def _products(self, node: Node, *sides: list[Product]) -> list[Product]:
        if np.prod([len(side) for side in sides]) > _MOST_PRODUCTS:
            raise Mistake.at(node, "this crosses too many terms; name the ones that you want.")
        joined = (sum(parts, ()) for parts in product(*sides))
        return [tuple({self._key((x,)): x for x in each}.values()) for each in joined]
