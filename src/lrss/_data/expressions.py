"""Columns that are worked out from others, such as log(x).

A *recipe* is plain data: ("column", its place), ("constant", a number or text), or an operation
with the recipes of its arguments.
"""

import math
from collections.abc import Callable, Iterator
from difflib import get_close_matches
from functools import reduce
from typing import Any

import numpy as np

from .._errors import listed
from .labels import Labels, combined
from .syntax import Mistake, Node, parse

Recipe = tuple[Any, ...]

FUNCTIONS: dict[str, Any] = {
    name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
} | {name: getattr(np, name) for name in ("sin", "cos", "tan", "floor")}
FUNCTIONS |= {"ceiling": np.ceil}
OPERATORS: dict[str, Any] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
OPERATORS |= {"^": np.power, "%%": np.mod, "%/%": np.floor_divide}
OPERATORS |= {"pmin": np.minimum, "pmax": np.maximum}
_TESTS: dict[str, Any] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
_TESTS |= {"==": np.equal, "!=": np.not_equal, "&": np.logical_and, "|": np.logical_or}
OPERATORS |= _TESTS
_CONSTANTS = {"pi": math.pi, "TRUE": 1.0, "FALSE": 0.0, "T": 1.0, "F": 0.0}
_AS_LABELS, _AS_THEY_ARE = ("factor", "as.factor"), ("I", "as.numeric")


def recipe_of(node: Node, labels: tuple[Any, ...]) -> Recipe:
    """For a table with these columns. Labels that are crossed, as in g:h, make a "cross"."""
    kind, value = node.kind, node.value
    if kind == "name" and value in labels:
        return "column", labels.index(value)
    if kind in ("number", "text") or (kind == "name" and value in _CONSTANTS):
        return "constant", _CONSTANTS[value] if kind == "name" else value
    if kind == "name":
        near = get_close_matches(value, [each for each in labels if isinstance(each, str)], 1, 0.5)
        advice = f"did you mean {near[0]!r}?" if near else f"use one of {listed(labels)}."
        raise Mistake.at(node, f"X has no column {value!r}; {advice}")
    parts = [recipe_of(each, labels) for each in node.arguments]
    if kind == ":" or (value == "interaction" and parts[1:] and not node.keywords):
        return "cross", *(x for part in parts for x in (part[1:] if part[0] == "cross" else [part]))
    if kind != "call":
        if len(parts) == 1:
            return "==" if kind == "!" else kind, ("constant", 0.0), parts[0]
        return reduce(lambda left, right: (kind, left, right), parts)
    parts += [recipe_of(each, labels) for name, each in node.keywords if name == "base"]
    if len(parts) == len(node.arguments) + len(node.keywords) == 2:
        if value == "log":
            return "/", ("log", parts[0]), ("log", parts[1])
        if value in OPERATORS:
            return value, *parts
    if value not in (*FUNCTIONS, *_AS_LABELS, *_AS_THEY_ARE, "pmin", "pmax"):
        if value == "poly":
            raise Mistake.at(node, "poly() must stand alone; use s(x, by=), or I(x^2).")
        known = ", ".join([*FUNCTIONS, "pmin", "pmax", "factor", "I"])
        raise Mistake.at(node, f"{value}() is not supported; make it a column, or use {known}.")
    if len(parts) != 1 or node.keywords or value in OPERATORS:
        raise Mistake.at(node, f"{value}() takes {'two' if value in OPERATORS else 'one'} column.")
    if value in _AS_THEY_ARE:
        return parts[0] if value == "I" else ("+", ("constant", 0.0), parts[0])
    return "factor" if value in _AS_LABELS else value, parts[0]


def recipe_in(label: Any, labels: tuple[Any, ...]) -> Recipe | None:
    """For a label that names no column, if it is an expression in some."""
    try:
        nodes = parse(label) if isinstance(label, str) else []
        found = recipe_of(nodes[0], labels) if len(nodes) == 1 and nodes[0] else None
    except (Mistake, RecursionError):
        return None
    return found if found and any(True for _ in sources(found)) else None


def sources(recipe: Recipe) -> Iterator[int]:
    if recipe[0] == "column":
        yield recipe[1]
    elif recipe[0] != "constant":
        for part in recipe[1:]:
            yield from sources(part)


def is_sound(recipe: Any, columns: int) -> bool:
    """Of one from a file."""
    kind, *parts = recipe
    if kind in ("column", "constant"):
        (value,) = parts
        known = type(value) is int and 0 <= value < columns
        return known if kind == "column" else type(value) in (float, str)
    counts = dict.fromkeys([*FUNCTIONS, "factor"], 1) | dict.fromkeys(OPERATORS, 2)
    fits = len(parts) > 1 if kind == "cross" else counts.get(kind) == len(parts)
    return fits and all(is_sound(part, columns) for part in parts)


def gives_labels(recipe: Recipe) -> bool:
    return recipe[0] in ("factor", "cross", *_TESTS)


class Evaluator:
    """From functions that read a column as numbers, and as labels. A gap in is a gap out."""

    def __init__(self, numbers: Callable[[int], Any], labels: Callable[[int], Labels]) -> None:
        self._numbers, self._labels = numbers, labels

    def labels(self, recipe: Recipe) -> Labels:
        kind, *parts = recipe
        if kind == "column":
            return self._labels(parts[0])
        if kind in ("factor", "cross"):
            found = list(map(self.labels, parts))
            return found[0] if kind == "factor" else combined(found)
        values = self.numbers(recipe)
        levels = np.unique(values[values == values])
        codes = np.where(values == values, np.searchsorted(levels, values), -1).astype(np.intc)
        return Labels(codes, tuple((levels > 0 if kind in _TESTS else levels).tolist()))

    def numbers(self, recipe: Recipe) -> Any:
        kind, *parts = recipe
        if kind in ("column", "factor"):
            return self._numbers(parts[0]) if kind == "column" else self.numbers(parts[0])
        texts = [part[1] for part in parts if kind != "constant" and _is_text(part)]
        if kind in ("==", "!=") and len(texts) == 1:
            found = self.labels(next(part for part in parts if not _is_text(part)))
            codes = found.recoded(texts, 1)
            return np.where(codes < 0, np.nan, (codes == 0) == (kind == "=="))
        if texts or kind == "cross" or _is_text(recipe):
            raise ValueError("A formula does arithmetic on text or on labels; use numbers there.")
        if kind == "constant":
            return np.float64(parts[0])
        values = list(map(self.numbers, parts))
        with np.errstate(all="ignore"):
            found = (FUNCTIONS | OPERATORS)[kind](*values)
            return np.where(reduce(np.logical_or, map(np.isnan, values)), np.nan, found)


def _is_text(recipe: Recipe) -> bool:
    return recipe[0] == "constant" and isinstance(recipe[1], str)
