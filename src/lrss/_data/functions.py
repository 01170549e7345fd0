"""From R's functions and operators to recipes, on the columns of one table."""

import math
from collections.abc import Hashable
from difflib import get_close_matches
from functools import partial, reduce
from typing import Any

from .._errors import listed
from . import frames, learnt
from .expressions import FUNCTIONS, OPERATORS, Recipe, gives_labels, is_test, sources
from .labels import Labels, caseless
from .learnt import PARAMETERS, SUMMARIES, Tally, constant
from .syntax import Mistake, Node, parse
from .table import Table
from .times import Zoned, zoned_array

_GAP: Recipe = "match", constant(0)  # as nothing matches
_NAMED = {"pi": constant(math.pi), "NA": _GAP}
_NAMED |= {name: constant(name[0] == "T") for name in ("TRUE", "FALSE", "T", "F")}
_FACTORS = "factor", "as.factor", "ordered", "as.ordered", "as.character"
_NUMBERS = "as.numeric", "as.double", "as.integer"
_OTHERS: tuple[str, ...] = (
    "pmin",
    "pmax",
    "ifelse",
    "is.na",
    "I",
    "interaction",
    "relevel",
    "C",
    "c",
)
_OTHERS += "cut", "qlogis", "plogis"
# The parameters that follow a function's column.
_AFTER_X: dict[str, tuple[str, ...]] = {"log": ("base",), "round": ("digits",), "relevel": ("ref",)}
_AFTER_X |= dict.fromkeys(_FACTORS, ("levels", "labels", "ordered")) | {"C": ("contr", "base")}
_AFTER_X |= dict.fromkeys(SUMMARIES, ("na.rm",))
_AFTER_X |= {"cut": ("breaks", "labels", "include.lowest", "right", "dig.lab")}
_KNOWN = *FUNCTIONS, *_FACTORS, *_NUMBERS, *_OTHERS, *PARAMETERS, *SUMMARIES


def place_of(label: Any, table: Table) -> int | None:
    """For a label that names no column, if it is an expression in some."""
    if isinstance(label, str) and label not in table.recipes:
        try:
            (node,) = parse(label)
            return Functions(table).place(node, label) if node else None
        except ValueError:
            return None
    return _placed(table, label, table.recipes[label]) if label in table.recipes else None


def _placed(table: Table, label: Hashable, recipe: Recipe) -> int:
    return recipe[1] if recipe[0] == "column" else table.derive(label, recipe)


class Functions:
    """A response is worked out afresh at each call, so nothing `learns` from its rows."""

    def __init__(self, table: Table, learns: bool = True) -> None:
        self._table, self._learns = table, learns

    def place(self, node: Node, label: Hashable) -> int:
        """In the table, which works the column out from now on."""
        try:
            recipe = self.recipe(node)
        except RecursionError:
            raise Mistake.at(node, "this is nested too deeply; make it a column.") from None
        if not set(sources(recipe)):
            raise Mistake.at(node, "this uses no column.")
        self._table.recipes[label] = recipe
        return _placed(self._table, label, recipe)

    def columns(self, node: Node) -> list[Recipe]:
        """`poly`, `ns` and `bs` give several."""
        if not node.calls(*PARAMETERS):
            return [self.recipe(node)]
        given = (node := self._with_quantiles(node)).matched(*PARAMETERS[node.value])
        x = self.recipe(given["x"])
        if x[0] == "column" and given.keys() <= {"x", "df", "degree"}:  # so no unit matters
            zoned = self._table.fold(partial(_zoned_of, x[1]), set.union)
            x = ("seconds", x, *map(constant, zoned - {None})) if zoned else x
        return learnt.columns_of(node, x, partial(self._tally, node, x))

    def _with_quantiles(self, call: Node) -> Node:
        """With numbers in place of any argument that is a call of quantile()."""

        def worked_out(node: Node) -> Node:
            if not node.calls("quantile"):
                return node
            given = node.matched("x", "probs", "na.rm", "names")
            shares = given["probs"].constants() if "probs" in given else [0, 0.25, 0.5, 0.75, 1]
            if not all(isinstance(share, int | float) and 0 <= share <= 1 for share in shares):
                raise Mistake.at(given["probs"], "probs takes numbers from 0 to 1.")
            found = self._tally(node, self.recipe(given["x"])).quantiles(shares).tolist()
            numbers = tuple(Node("number", x, node.start, node.stop) for x in found)
            return node._replace(value="c", arguments=numbers, keywords=())

        return call._replace(
            arguments=(*call.arguments[:1], *map(worked_out, call.arguments[1:])),
            keywords=tuple((name, worked_out(value)) for name, value in call.keywords),
        )

    def recipe(self, node: Node) -> Recipe:
        """Labels that are crossed, as in g:h, make a "cross"."""
        kind, value, labels = node.kind, node.value, self._table.labels
        if kind == "name" and value in labels:
            return "column", labels.index(value)
        if kind in ("number", "text") or (kind == "name" and value in _NAMED):
            return _NAMED[value] if kind == "name" else ("constant", value)
        if kind == "name":
            near = get_close_matches(value, [x for x in labels if isinstance(x, str)], 1, 0.5)
            advice = f"did you mean {near[0]!r}?" if near else f"use one of {listed(labels)}."
            raise Mistake.at(node, f"X has no column {value!r}; {advice}")
        if kind == "[" or node.calls(*PARAMETERS):
            return self._one_of(node)
        if kind == "call":
            return self._call(node)
        if kind == "%in%":
            found = self._among(
                "match", self.recipe(node.arguments[0]), _constants(node.arguments[1])
            )
            return "==", ("is.na", found), constant(0)
        parts = list(map(self.recipe, node.arguments))
        if kind == ":":
            return _crossed(parts)
        if len(parts) == 1:
            return "==" if kind == "!" else kind, constant(0), parts[0]
        if kind in ("==", "!="):
            parts = [self._comparable(*parts), self._comparable(*parts[::-1])]
            parts = [self._spelt(parts[0], parts[1:]), self._spelt(parts[1], parts[:1])]
        return kind[0] if kind == "||" else kind, *parts

    def holds_labels(self, recipe: Recipe) -> bool:
        """As in R, any text does."""
        return (
            self._table.holds_labels(recipe[1]) if recipe[0] == "column" else gives_labels(recipe)
        )

    def is_ordered(self, node: Node) -> bool:
        if node.calls(*_FACTORS[:-1]):
            given = node.matched("x", "levels", "labels", "ordered")
            if "ordered" in given:
                return bool(given["ordered"].constant(bool, float))
            return "ordered" in node.value or self.is_ordered(given["x"])
        kind, *parts = self.recipe(node)
        return kind == "column" and frames.is_ordered(self._table.column(parts[0]))

    def _comparable(self, recipe: Recipe, other: Recipe) -> Recipe:
        """A number becomes text beside a column of text, as in R."""
        if recipe[0] != "constant" or isinstance(recipe[1], str) or not self.holds_labels(other):
            return recipe
        is_text = any(isinstance(x, str) for x in _labels_of(other, self._table).levels[:1])
        return ("constant", f"{recipe[1]:.15g}") if is_text else recipe

    def _spelt(self, x: Recipe, others: list[Recipe]) -> Recipe:
        """Labels that are to be compared with any texts among the others. A new row may then have
        another case, just as it may in a term of levels."""
        texts = {caseless(each[1]) for each in others if each[0] == "constant"}
        if not (
            self._learns and str in map(type, texts) and set(sources(x)) and self.holds_labels(x)
        ):
            return x
        own = [
            each for each in self._levels(x) if isinstance(each, str) and caseless(each) in texts
        ]
        return ("spelt", x, *map(_as_constant, own)) if own else x

    def _among(self, kind: str, x: Recipe, levels: list[Recipe]) -> Recipe:
        return kind, self._spelt(x, levels), *levels

    def _one_of(self, node: Node) -> Recipe:
        """A function's only column, or the one that is named as in poly(x, 2)[, 1]."""
        whole, *index = node.arguments if node.kind == "[" else [node]
        if not whole.calls(*PARAMETERS) or len(index) != (node.kind == "["):
            raise Mistake.at(node, "an index is not supported; name the column alone.")
        found = self.columns(whole)
        if (k := index[0].constant(float) if index else 1 / len(found)) not in range(
            1, len(found) + 1
        ):
            raise Mistake.at(
                node, f"{whole.value}() has {len(found)} columns; make it a term alone."
            )
        return found[int(k) - 1]

    def _call(self, node: Node) -> Recipe:
        name = node.value
        if name not in _KNOWN:
            raise Mistake.at(
                node, f"{name}() is not supported; make it a column, or use {', '.join(_KNOWN)}."
            )
        if name in ("pmin", "pmax", "interaction"):
            parts = list(map(self.recipe, node.arguments))
            if len(parts) < 2 or {*dict(node.keywords)} - {"drop", "sep"}:
                raise Mistake.at(node, f"{name}() takes two or more columns, and nothing else.")
            return (
                reduce(lambda a, b: (name, a, b), parts) if name in OPERATORS else _crossed(parts)
            )
        if name == "ifelse":
            given = node.matched("test", "yes", "no")
            if len(given) < 3:
                raise Mistake.at(node, "ifelse() takes test, yes and no.")
            test, *sides = (self.recipe(given[key]) for key in ("test", "yes", "no"))
            if any(self.holds_labels(each) and not is_test(each) for each in sides):
                return name, test, *(("factor", x) if x[0] == "column" else x for x in sides)
            return name, test, *(("+", constant(0), x) if is_test(x) else x for x in sides)
        given = self._with_quantiles(node).matched("x", *_AFTER_X.get(name, ()))
        x = self.recipe(given["x"])
        if name == "cut":
            return learnt.intervals(node, x, given, partial(self._tally, node, x))
        if name == "qlogis":
            return "log", ("/", x, ("-", constant(1), x))
        if name == "plogis":
            return "/", ("+", constant(1), ("tanh", ("/", x, constant(2)))), constant(2)
        if name in SUMMARIES:
            if node.arguments[1:]:
                raise Mistake.at(node, f"{name}() takes one column; for two, use p{name}().")
            return constant(SUMMARIES[name](self._tally(node, x)))
        if name in _NUMBERS:
            x = self._as_numbers(given["x"], x)
            return ("trunc", x) if name == "as.integer" and x[0] != "column" else x
        if name in (*_FACTORS, "relevel", "C"):
            return self._as_factor(node, x, given)
        if "base" in given:
            return "/", ("log", x), ("log", self.recipe(given["base"]))
        if "digits" in given:
            unit = "^", constant(10), constant(given["digits"].constant(float))
            return "/", (name, ("*", x, unit)), unit
        return x if name in ("I", "c") else (name, x)

    def _as_factor(self, node: Node, x: Recipe, given: dict[str, Node]) -> Recipe:
        """Levels keep their own names. Contrasts change no fit, so only a reference counts."""
        if "labels" in given and len({*(names := given["labels"].constants())}) < len(names):
            raise Mistake.at(given["labels"], "these labels repeat; merge levels with ifelse().")
        first = given.get("ref") or given.get("base")
        if (contrasts := given.get("contr")) and contrasts.calls("contr.treatment", "Treatment"):
            names = ["n", "base"] if "contr" in contrasts.value else ["reference"]
            stated = contrasts.matched(*names) if contrasts.arguments or contrasts.keywords else {}
            first = stated.get(names[-1], first)
        if node.calls("C") and (
            node.arguments[2:] or (contrasts and contrasts.calls("c", "cbind"))
        ):
            raise Mistake.at(node, "C() takes only whole sets of contrasts; make each a column.")
        if first is None:
            if node.calls("relevel"):
                raise Mistake.at(node, "relevel() needs ref=, the level to come first.")
            return self._among(
                "factor", x, _constants(given["levels"]) if "levels" in given else []
            )
        known, value = self._levels(x), first.constant(str, float)
        if isinstance(value, float):  # as in R, a number is a level's place
            found = known[int(value) - 1 : int(value)] if value >= 1 else ()
        else:
            found = tuple(
                level for level in known if str(_as_constant(level)[1]) in (value, f"{value}.0")
            )
        if not found:
            raise Mistake.at(first, f"this is no level; use one of {listed(known)}.")
        return "relevel", x, _as_constant(found[0])

    def _as_numbers(self, node: Node, x: Recipe) -> Recipe:
        """A factor gives its codes, and text the numbers that it spells. Times stay times."""
        if x[0] == "column" and not self.holds_labels(x):
            times = self._table.numbers(x[1]).dtype.kind in "Mm"
            return x if times else ("+", constant(0), x)
        text = node.calls("as.character") or (x[0] == "column" and self._table.holds_text(x[1]))
        if self.holds_labels(x) and not (text or is_test(x)):
            levels = self._levels(x)
            if node.calls(*_FACTORS) or not all(isinstance(level, bool) for level in levels):
                return self._among("match", x, list(map(_as_constant, levels)))
        return "+", constant(0), x

    def _levels(self, x: Recipe) -> tuple[Hashable, ...]:
        return self._table.fold(partial(_labels_of, x), Labels.joined).merged().collated().levels

    def _tally(self, node: Node, x: Recipe) -> Tally:
        if not self._learns:
            raise Mistake.at(node, f"{node.value}() would change with the rows; make y a column.")
        if not set(sources(x)) or (self.holds_labels(x) and x[0] != "column" and not is_test(x)):
            raise Mistake.at(node, f"{node.value}() needs a column of numbers.")
        tallies = self._table.tallies
        if x not in tallies:
            tallies[x] = self._table.fold(partial(_tally_of, x), Tally.merged)
        if len(tallies[x].values) < 2:
            raise Mistake.at(node, f"{node.value}() needs a column whose values differ.")
        return tallies[x]


def _tally_of(x: Recipe, table: Table) -> Tally:
    return Tally.of(table.evaluator().numbers(x))


def _zoned_of(column: int, table: Table) -> set[Zoned]:
    """Empty if it holds no dates."""
    values = table.values(column)
    return {zoned_array(values)} if values.dtype.kind == "M" else set()


def _labels_of(x: Recipe, table: Table) -> Labels:
    found = table.evaluator().labels(x)
    return found._replace(codes=found.codes[:0])


def _crossed(parts: list[Recipe]) -> Recipe:
    return "cross", *(x for part in parts for x in (part[1:] if part[0] == "cross" else [part]))


def _as_constant(level: Any) -> Recipe:
    """An integer that a float would round is text, by which it is found as well."""
    exact = isinstance(level, int | float) and float(level) == level
    return "constant", float(level) if exact else str(level)


def _constants(node: Node) -> list[Recipe]:
    return [_as_constant(value) for value in node.constants() if value is not None]
