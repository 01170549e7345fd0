"""R's notation as a tree. Python's parser reads it, once its names and operators are respelt.

Nothing is ever evaluated but by `expressions`, which knows only arithmetic.
"""

import ast
import re
from typing import Any, NamedTuple

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?(?![\w.]))
    |(?P<quoted>`[^`]+`)|(?P<name>(?:[^\W\d]|\.)[\w.]*)|(?P<text>"[^"]*"|'[^']*')
    |(?P<sign>\*\*|[<>=!]=|&&?|\|\|?|%\w*%|[-+*/^:~(),=<>!])|(?P<comment>\#.*)|(?P<other>\S))""",
    re.VERBOSE,
)
_RESPELT = {"^": "**", ":": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
_RESPELT |= {"%%": "%", "%/%": "//"}
_LONGEST = 50_000  # characters


class Node(NamedTuple):
    """`kind` is "name", "number", "text", "call", or an operator. It spans start to stop."""

    kind: str
    value: Any
    start: int
    stop: int
    arguments: tuple["Node", ...] = ()
    keywords: tuple[tuple[str, "Node"], ...] = ()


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


class _Token(NamedTuple):
    kind: str
    text: str
    start: int
    stop: int


def parse(text: str) -> list[Node | None]:
    """The parts between any tildes. An empty one is None."""
    if len(text) > _LONGEST:
        raise Mistake(0, 1, "it is too long; use a list of terms.")
    parts: list[list[_Token]] = [[]]
    for found in _TOKEN.finditer(text):
        kind = found.lastgroup or ""
        token = _Token(kind, found[kind], *found.span(kind))
        if kind == "other" or (token.text[0] == "%" and token.text not in _RESPELT):
            advice = "; name the column alone" * (token.text in "$[")
            raise Mistake(token.start, token.stop, f"{token.text} is not understood{advice}.")
        if token.text == "~":
            parts.append([])
        elif kind != "comment":
            parts[-1].append(token)
    return [_Reader(tokens).whole() if tokens else None for tokens in parts]


class _Reader:
    """Token k is respelt on line k, so that a line's number finds it again."""

    def __init__(self, tokens: list[_Token]) -> None:
        self._tokens = tokens

    def whole(self) -> Node:
        depth, opened = 0, list[_Token]()
        for token in self._tokens:
            depth += (token.text == "(") - (token.text == ")")
            opened = [*opened, token][:depth] if depth >= 0 else []
            if depth < 0:
                raise Mistake(token.start, token.stop, "this bracket was never opened.")
        if opened:
            raise Mistake(opened[-1].start, opened[-1].stop, "this bracket is never closed.")
        lines = [
            _RESPELT.get(token.text, token.text) if token.kind == "sign" else f"n{k}"
            for k, token in enumerate(self._tokens)
        ]
        try:
            return self._node(ast.parse("(" + "\n".join(lines) + ")", mode="eval").body)
        except SyntaxError as error:
            line = error.end_lineno if "comma" in error.msg else error.lineno
            token = self._tokens[min(line or 1, len(lines)) - 1]
            raise Mistake(
                token.start, token.stop, "something is missing or misplaced here."
            ) from None
        except (RecursionError, MemoryError):
            raise Mistake(0, 1, "it is nested too deeply; use a list of terms.") from None

    def _node(self, found: Any) -> Node:
        first, last = (self._tokens[line - 1] for line in (found.lineno, found.end_lineno))
        span = first.start, last.stop
        if isinstance(found, ast.Name):
            if first.kind == "number":
                return Node("number", float(first.text.removesuffix("L")), *span)
            if first.kind == "name":
                return Node("name", first.text, *span)
            return Node("text" if first.kind == "text" else "name", first.text[1:-1], *span)
        if (
            isinstance(found, ast.Call)
            and first.kind == "name"
            and isinstance(found.func, ast.Name)
        ):
            if any(each.arg is None for each in found.keywords):
                raise Mistake(*span, "something is missing or misplaced here.")
            named = ((self._tokens[k.lineno - 1].text, self._node(k.value)) for k in found.keywords)
            return Node("call", first.text, *span, tuple(map(self._node, found.args)), tuple(named))
        if isinstance(found, ast.UnaryOp):
            return Node(first.text, None, *span, (self._node(found.operand),))
        if isinstance(found, ast.BinOp):
            return self._chain(found)
        if isinstance(found, ast.BoolOp):
            kind = "&" if isinstance(found.op, ast.And) else "|"
            return Node(kind, None, *span, tuple(map(self._node, found.values)))
        if isinstance(found, ast.Compare) and len(found.ops) == 1:
            sides = self._node(found.left), self._node(found.comparators[0])
            return Node(self._sign_after(found.left), None, *span, sides)
        raise Mistake(*span, "this is not understood.")

    def _chain(self, found: Any) -> Node:
        """Without recursion down the left, as a formula may add up hundreds of terms."""
        pending = list[Any]()
        while isinstance(found, ast.BinOp):
            pending.append(found)
            found = found.left
        node = self._node(found)
        for each in reversed(pending):
            span = self._tokens[each.lineno - 1].start, self._tokens[each.end_lineno - 1].stop
            sign, right = self._sign_after(each.left), self._node(each.right)
            bare = self._tokens[each.left.end_lineno].text != ")"
            if sign[0] == "%" and node.kind in ("*", "/") and bare:  # in R it binds tighter
                (left, inner), outer = node.arguments, node.kind
                node, right = left, Node(sign, None, inner.start, span[1], (inner, right))
                sign = outer
            node = Node(sign, None, *span, (node, right))
        return node

    def _sign_after(self, left: Any) -> str:
        sign = next(each.text for each in self._tokens[left.end_lineno :] if each.text != ")")
        return "^" if sign == "**" else sign
