"""Columns that are worked out from others, such as log(x).

A *recipe* is plain data: ("column", its place), ("constant", a number or text), or an operation
with the recipes of its arguments. `functions` makes them from R's notation.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .axis import Axis
from .labels import Known, Labels, combined

Recipe = tuple[Any, ...]

FUNCTIONS: dict[str, Any] = {
    name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
} | {name: getattr(np, name) for name in ("sin", "cos", "tan", "tanh", "floor", "trunc", "round")}
FUNCTIONS |= {"ceiling": np.ceil, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan}
OPERATORS: dict[str, Any] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
OPERATORS |= {"^": np.power, "%%": np.mod, "%/%": np.floor_divide}
OPERATORS |= {"pmin": np.minimum, "pmax": np.maximum}
TESTS: dict[str, Any] = {"<": np.less, "<=": np.less_equal, ">": np.greater, "==": np.equal}
TESTS |= {">=": np.greater_equal, "!=": np.not_equal, "&": np.logical_and, "|": np.logical_or}
OPERATORS |= TESTS
# These take a column and then constants. "match" gives its place among them, from one, or a gap.
# "factor" has them for its only levels, if there are any, and "relevel" for its first.
# "spelt" mends the case of a label that is one of them. "seconds" reads a column of times, which
# have a zone if its constant is 1, and none if it is 0.
_WITH_CONSTANTS = "match", "factor", "relevel", "spelt", "seconds"
_RELABELLING = "factor", "relevel", "spelt"
_ARGUMENTS = dict.fromkeys([*FUNCTIONS, "is.na"], 1) | dict.fromkeys(OPERATORS, 2) | {"ifelse": 3}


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
    if kind in _WITH_CONSTANTS:
        fits = bool(parts) and all(part[0] == "constant" for part in parts[1:])
        fits = fits and (kind != "seconds" or parts[0][0] == "column")
    else:
        fits = len(parts) > 1 if kind == "cross" else _ARGUMENTS.get(kind) == len(parts)
    return fits and all(is_sound(part, columns) for part in parts)


def is_test(recipe: Recipe) -> bool:
    return recipe[0] in (*TESTS, "is.na")


def gives_labels(recipe: Recipe) -> bool:
    if recipe[0] == "ifelse":
        return any(map(gives_labels, recipe[2:]))
    return recipe[0] in (*_RELABELLING, "cross") or is_test(recipe) or _is_text(recipe)


class Evaluator:
    """From functions that read a column as numbers or times, as labels, and that give its name.

    A gap in is a gap out.
    """

    def __init__(
        self,
        values: Callable[[int], Any],
        labels: Callable[[int], Labels],
        title: Callable[[int], str],
    ) -> None:
        self._values, self._labels, self._title = values, labels, title

    def labels(self, recipe: Recipe) -> Labels:
        kind, *parts = recipe
        if kind == "column":
            return self._labels(parts[0])
        if kind == "constant":
            return Labels(np.zeros(1, np.intc), (parts[0],))
        if kind == "cross":
            return combined(list(map(self.labels, parts)))
        if kind == "spelt":
            found, known = self.labels(parts[0]), Known([each[1] for each in parts[1:]])
            spelt = [x if (k := known.place(x)) is None else known.levels[k] for x in found.levels]
            levels = tuple(dict.fromkeys(spelt))
            codes = found._replace(levels=tuple(spelt)).recoded(levels, -1)
            return found._replace(codes=codes, levels=levels)
        if kind in ("factor", "relevel"):
            found = self.labels(parts[0])
            if not parts[1:]:
                return found
            found = found.collated()
            known, stated = Known(found.levels, any_case=False), [each[1] for each in parts[1:]]
            first = [x if (k := known.place(x)) is None else found.levels[k] for x in stated]
            levels = tuple(dict.fromkeys([*first, *found.levels * (kind == "relevel")]))
            return found._replace(codes=found.recoded(levels, -1), levels=levels, declared=True)
        if kind == "ifelse" and gives_labels(recipe):
            test, (yes, no) = self.numbers(parts[0]), map(self.labels, parts[1:])
            levels = tuple(sorted({*yes.levels, *no.levels}, key=str))
            codes = np.where(test != 0, yes.recoded(levels, -1), no.recoded(levels, -1))
            return Labels(np.where(test == test, codes, -1).astype(np.intc), levels)
        values = self.numbers(recipe)
        distinct = np.unique(values[values == values])
        codes = np.where(values == values, np.searchsorted(distinct, values), -1).astype(np.intc)
        return Labels(codes, tuple((distinct > 0 if is_test(recipe) else distinct).tolist()))

    def numbers(self, recipe: Recipe) -> Any:
        kind, *parts = recipe
        if kind in ("column", "seconds"):
            return self._numbers(parts[0]) if kind == "column" else self._seconds(*parts)
        if kind in _RELABELLING:
            return self.numbers(parts[0])
        if kind == "match":
            codes = self.labels(parts[0]).recoded([each[1] for each in parts[1:]], -1)
            return np.where(codes < 0, np.nan, codes + 1.0)
        if kind == "is.na":
            return 1.0 * (self.labels(parts[0]).codes < 0)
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
        if kind == "ifelse":
            return np.where(np.isnan(values[0]), np.nan, np.where(values[0] != 0, *values[1:]))
        with np.errstate(all="ignore"):
            found = (FUNCTIONS.get(kind) or OPERATORS[kind])(*values)
        if kind == "^" or kind in TESTS:  # NumPy's others keep a gap by themselves
            return np.where(np.isnan(values[0]) | np.isnan(values[1]), np.nan, found)
        return found

    def _numbers(self, column: int) -> Any:
        if (values := self._values(column)).dtype.kind in "Mm":
            raise ValueError(
                f"{self._title(column)} holds times, on which a formula does no arithmetic; use "
                "the column as it is, or convert it to numbers."
            )
        return values.astype(np.float64)

    def _seconds(self, column: Recipe, *zoned: Recipe) -> Any:
        """Since 1970."""
        axis = Axis("dates", zoned=bool(zoned[0][1]) if zoned else None)
        return axis.numbers(self._values(column[1]), self._title(column[1]))


def _is_text(recipe: Recipe) -> bool:
    return recipe[0] == "constant" and isinstance(recipe[1], str)
