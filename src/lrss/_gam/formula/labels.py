"""The label by which a term names each part of a formula. It is R's own notation for that part."""

from ..._data.functions import Functions
from ..._data.syntax import Node
from ..rows.reading import Columns
from .text import Formula, Product


class Labeller:
    def __init__(self, formula: Formula, columns: Columns) -> None:
        self.formula, self.columns = formula, columns
        self.functions = Functions(columns.table)

    def label(self, node: Node) -> str:
        """Of one column. It refuses what cannot be worked out."""
        self.functions.place(node, found := self._free(self.formula.spelling(node), node))
        return found

    def _free(self, text: str, node: Node | None = None) -> str:
        """An expression goes in brackets if the table has a column of its very name."""
        while text in self.columns.table.labels and not (node and node.kind == "name"):
            text = f"({text})"
        return text

    def quoted(self, node: Node) -> str:
        """As a part of a longer expression."""
        label = self.label(node)
        if node.kind == "name":
            return label if label.replace(".", "_").isidentifier() else f"`{label}`"
        return label if node.kind in ("call", "[") else f"({label})"

    def joined(self, sign: str, parts: list[str]) -> str:
        return self._free(sign.join(parts))

    def is_factor(self, node: Node) -> bool:
        return self.functions.holds_labels(self.functions.columns(node)[0])

    def levels(self, *factors: Node) -> str:
        """For a term that tells labels from numbers, as a `by` does, which reads text as either."""
        if factors[1:]:
            return self.joined(":", list(map(self.quoted, factors)))
        label = self.label(factors[0])
        return (
            label
            if self.columns.holds_labels(label)
            else self._free(f"factor({self.quoted(factors[0])})")
        )

    def group(self, node: Node) -> str:
        """For a term that takes any column as labels, and so needs no plain factor() around it."""
        plain = node.calls("factor", "as.factor") and len(node.arguments) == 1 and not node.keywords
        return self.label(node.arguments[0] if plain else node)

    def products(self, numbers: Product) -> list[list[tuple[str, str]]]:
        """Each way to take one column of each factor, as (label, quoted): poly(x, 2) has two."""
        found: list[list[tuple[str, str]]] = [[]]
        for node in numbers:
            count = len(self.functions.columns(node))
            names = [self._free(f"{self.formula.quoted(node)}[, {k + 1}]") for k in range(count)]
            own = [(x, x) for x in names] if count > 1 else [(self.label(node), self.quoted(node))]
            found = [[*before, each] for each in own for before in found]
        return found

    def product(self, columns: list[tuple[str, str]]) -> str:
        return self.joined("*", [quoted for _, quoted in columns]) if columns[1:] else columns[0][0]
