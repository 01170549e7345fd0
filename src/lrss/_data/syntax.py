"""R's notation as a tree, read by precedence climbing.

Nothing is ever evaluated but by `expressions`, which knows only arithmetic.
"""

import math
import operator
import re
from contextlib import suppress
from typing import Any, NamedTuple

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?(?![\w.]))
    |(?P<quoted>`[^`]+`)|(?P<package>[A-Za-z][\w.]*:::?)|(?P<name>(?:[^\W\d]|\.)[\w.]*)
    |(?P<text>"[^"]*"|'[^']*')|(?P<sign>\*\*|[<>=!]=|&&?|\|\|?|%[\w/]*%|[-+*/^:~(),=<>!$\[\]])
    |(?P<comment>\#.*)|(?P<other>\S))""",
    re.VERBOSE,
)
_RESPELT = {"**": "^", "&&": "&"}
# R's operators, from the loosest. "not" and "sign" stand for a ! and a + or - before an operand.
_LEVELS = "| ||", "&", "not", "< <= > >= == !=", "+ -", "* /", "%% %/% %in%", ":", "sign", "^"
_BINDING = {sign: level for level, signs in enumerate(_LEVELS) for sign in signs.split()}
_ARITHMETIC: dict[str, Any] = {"+": operator.add, "-": operator.sub, "*": operator.mul}
_ARITHMETIC |= {"/": operator.truediv, "^": math.pow}
_CLOSING = {"(": ")", "[": "]"}
_LONGEST = 50_000  # characters


class Node(NamedTuple):
    """`kind` is "name", "number", "text", "call", or an operator. It spans start to stop.

    An index, x[, 1], has the kind "[", and arguments that start with x.
    """

    kind: str
    value: Any
    start: int
    stop: int
    arguments: tuple["Node", ...] = ()
    keywords: tuple[tuple[str, "Node"], ...] = ()

    def calls(self, *functions: str) -> bool:
        return self.kind == "call" and self.value in functions

    def matched(self, *names: str) -> dict[str, "Node"]:
        """A call's arguments by the names of its parameters, which R lets one cut short."""
        found = {}
        for given, value in self.keywords:
            fitting = [given] if given in names else [x for x in names if x.startswith(given)]
            if len(fitting) != 1 or fitting[0] in found:
                raise Mistake.at(value, f"{given}= is not supported in {self.value}(); drop it.")
            found[fitting[0]] = value
        left = [name for name in names if name not in found]
        if len(self.arguments) > len(left) or not (self.arguments or names[0] in found):
            raise Mistake.at(self, f"{self.value}() takes {', '.join(names)}.")
        return found | dict(zip(left, self.arguments, strict=False))

    def constants(self) -> list[Any]:
        """Of a value, or of several in c(), rep(), seq() or a range. NA is None."""
        words = {"TRUE": True, "T": True, "True": True, "FALSE": False, "F": False, "False": False}
        if self.kind in ("number", "text"):
            return [self.value]
        if self.kind == "name" and self.value == "Inf":
            return [math.inf]
        if self.kind == "name" and self.value in (*words, "NA"):
            return [words.get(self.value)]
        parts = [each.constants() for each in self.arguments]
        if self.calls("c") and parts and not self.keywords:
            return [value for part in parts for value in part]
        whole = [int(x) for part in parts for x in part if type(x) is float and abs(x) < _LONGEST]
        if self.kind == "-" and len(parts) == 1 and {*map(type, parts[0])} == {float}:
            return [-x for x in parts[0]]
        if self.kind == ":" and [[x] for x in whole] == parts:
            return [float(x) for x in range(whole[0], whole[1] + 1)] or [None]
        numbers = all(type(x) is float for part in parts for x in part)
        if self.kind in _ARITHMETIC and numbers and len(parts) == 2 and 1 in map(len, parts):
            with suppress(ArithmeticError, ValueError):
                return [_ARITHMETIC[self.kind](a, b) for a in parts[0] for b in parts[1]]
        if self.calls("seq") and numbers and len(given := self.matched("from", "to", "by")) > 1:
            ends = [given[k].constant(float) if k in given else 1.0 for k in ("from", "to", "by")]
            if ends[2] and 0 <= (steps := (ends[1] - ends[0]) / ends[2]) < _LONGEST:
                return [
                    min(ends[0] + k * ends[2], max(ends[:2])) for k in range(int(steps + 1e-10) + 1)
                ]
        if self.calls("rep") and len(parts) == 2 and parts[1] in ([2], [3]):
            return parts[0] * whole[-1]
        raise Mistake.at(
            self, "a formula knows no variables but X's columns; write the value here."
        )

    def constant(self, *kinds: type) -> Any:
        """One value, of one of these types."""
        value, *more = self.constants()
        if more or type(value) not in kinds or value in (float("inf"), -float("inf")):
            names = {bool: "TRUE or FALSE", float: "one number", str: "one text"}
            raise Mistake.at(self, f"give {' or '.join(names[kind] for kind in kinds)} here.")
        return value


class Mistake(ValueError):
    """At a place in the text."""

    def __init__(self, start: int, stop: int, cause: str) -> None:
        super().__init__(start, stop, cause)

    @classmethod
    def at(cls, node: Node, cause: str) -> "Mistake":
        return cls(node.start, node.stop, cause)

    def shown_in(self, text: str) -> ValueError:
        start, stop, cause = self.args
        first = max(start - 50, 0)
        line = re.sub(r"\s", " ", text[first : start + 70])
        marks = " " * (start - first) + "^" * min(max(stop - start, 1), 70)
        return ValueError(f"In the formula: {cause}\n    {line}\n    {marks}")


def parse(text: str) -> list[Node | None]:
    """The parts between any tildes. An empty one is None."""
    if len(text) > _LONGEST:
        raise Mistake(0, 1, "it is too long; use a list of terms.")
    parts: list[list[Node]] = [[]]
    for found in _TOKEN.finditer(text):
        kind = found.lastgroup or ""
        word = _RESPELT.get(found[kind], found[kind])
        token = Node(word if kind == "sign" else kind, word, *found.span(kind))
        if kind == "other" or (word[0] == "%" and word not in _BINDING):
            raise Mistake.at(token, f"{word} is not understood.")
        if token.kind == "~":
            parts.append([])
        elif kind not in ("comment", "package"):
            parts[-1].append(token)
    frames = set[str]()
    try:
        return [_Reader(tokens, frames).whole() if tokens else None for tokens in parts]
    except RecursionError:
        raise Mistake(0, 1, "it is nested too deeply; use a list of terms.") from None


class _Reader:
    """Tokens are nodes too. `frames` gathers the names before any $."""

    def __init__(self, tokens: list[Node], frames: set[str]) -> None:
        self._tokens, self._frames, self._place = tokens, frames, 0

    def whole(self) -> Node:
        opened = list[Node]()
        for token in self._tokens:
            if token.kind in _CLOSING:
                opened.append(token)
            elif token.kind in ")]" and not (opened and _CLOSING[opened.pop().kind] == token.kind):
                raise Mistake.at(token, "this bracket was never opened.")
        if opened:
            raise Mistake.at(opened[-1], "this bracket is never closed.")
        node = self._expression(0)
        if self._ahead():
            self._take()
        return node

    def _ahead(self, steps: int = 0) -> str:
        """The kind of a token that is yet to be taken, or nothing at the end."""
        place = self._place + steps
        return self._tokens[place].kind if place < len(self._tokens) else ""

    def _take(self, *kinds: str) -> Node:
        token = self._tokens[min(self._place, len(self._tokens) - 1)]
        if self._ahead() not in kinds:
            raise Mistake.at(token, "something is missing or misplaced here.")
        self._place += 1
        return token

    def _since(self, start: int, kind: str, *parts: Node, value: Any = None) -> Node:
        """A node that ends with the last token taken."""
        return Node(kind, value, start, self._tokens[self._place - 1].stop, parts)

    def _expression(self, loosest: int) -> Node:
        """As much as operators of at least this level bind."""
        first = self._take("number", "name", "quoted", "text", "(", "+", "-", "!")
        node = self._operand(first)
        while _BINDING.get(sign := self._ahead(), -1) >= loosest:
            self._take(sign)
            right = self._expression(_BINDING[sign] + (sign != "^"))
            node = self._since(first.start, sign, node, right)
        return node

    def _operand(self, first: Node) -> Node:
        if first.kind in "+-!":
            operand = self._expression(_BINDING["not" if first.kind == "!" else "sign"])
            return self._since(first.start, first.kind, operand)
        if first.kind == "(":
            node = self._expression(0)
            self._take(")")
        elif first.kind == "name" and self._ahead() == "(":
            node = self._bracketed(first.start, "call", first.value)
        else:
            node = _leaf(first)
        while self._ahead() in ("$", "["):
            if self._ahead() == "[":
                node = self._bracketed(first.start, "[", None, node)
                continue
            self._take("$")
            self._frames.add(node.value)
            if node.kind != "name" or len(self._frames) > 1:
                raise Mistake.at(node, "a formula reads one table, X; name the column alone.")
            node = _leaf(self._take("name", "quoted"))._replace(start=first.start)
        return node

    def _bracketed(self, start: int, kind: str, value: Any, *given: Node) -> Node:
        """A call's or an index's arguments. One that is empty or NULL is left out."""
        closing, parts, named = _CLOSING[self._take("(", "[").kind], [*given], []
        while self._ahead() != closing:
            if self._ahead(1) == "=":
                name = _leaf(self._take("name", "quoted", "text")).value
                self._take("=")
                found = self._expression(0)
                named += [(name, found)] * (found[:2] != ("name", "NULL"))
            elif self._ahead() == "[":  # the second bracket of x[[1]]
                parts.append(self._bracketed(start, "[", None))
            elif self._ahead() != ",":
                parts.append(self._expression(0))
            if self._ahead() != closing:
                self._take(",")
        self._take(closing)
        return self._since(start, kind, *parts, value=value)._replace(keywords=tuple(named))


def _leaf(token: Node) -> Node:
    if token.kind == "number":
        return token._replace(value=float(token.value.removesuffix("L")))
    if token.kind == "name":
        return token
    return token._replace(kind="text" if token.kind == "text" else "name", value=token.value[1:-1])
