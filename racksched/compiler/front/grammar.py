"""Parses types and expressions by recursive descent. `parser` builds the rest on this."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from racksched.compiler import syntax as ast
from racksched.compiler.source import P4Error, Token, unsupported

T = TypeVar("T")
_log = logging.getLogger(__name__)
_CHAINED = "p4c reads `a ? b : c ? d : e` as `(a ? b : c) ? d : e`, and we do not; add brackets"
# From the loosest. Unlike in C, the bitwise operators bind tighter than comparisons.
_LEVELS = ("||", "&&", "== !=", "< > <= >=", "|", "^", "&", "<< >>", "++ + - |+| |-|", "* / %")
_PRECEDENCE = {symbol: n for n, level in enumerate(_LEVELS, 1) for symbol in level.split()}
_BASES = {"x": 16, "o": 8, "d": 10, "b": 2, "": 10}
_NOT_TAKEN = {"varbit", "tuple", "list", "header_union", "value_set", "for", "string", "extern"}


class Grammar:
    """A cursor over tokens. Its methods raise a P4Error at the first one that does not fit.

    `type_names` are those declared so far, which tell a cast from a bracketed expression.
    """

    def __init__(self, tokens: list[Token], type_names: set[str]) -> None:
        self._tokens = tokens
        self._at = 0
        self.type_names = {"bit", "int", "bool", "void", "error", *type_names}

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Within this, a variable may hide a type of the same name, such as v1model's `counter`."""
        outer = set(self.type_names)
        yield
        self.type_names = outer

    def peek(self, ahead: int = 0) -> Token:
        """The next token, or a later one, without taking it."""
        return self._tokens[min(self._at + ahead, len(self._tokens) - 1)]

    @property
    def where(self) -> str:
        """The `file:line` of the next token."""
        return self.peek().where

    def take(self) -> Token:
        """Takes the next token, whatever it is."""
        token = self.peek()
        if token.kind == "end":
            raise P4Error(token.where, "the program ends too soon")
        self._at += 1
        return token

    def accept(self, text: str) -> bool:
        """Takes the next token if it is `text`, and says whether it was."""
        found = self.peek().text == text
        self._at += found
        return found

    def expect(self, text: str) -> None:
        """Takes the next token, which must be `text`."""
        if not self.accept(text):
            raise self.unexpected(repr(text))

    def unexpected(self, wanted: str) -> P4Error:
        """The error for finding something other than what is `wanted`."""
        return P4Error(self.where, f"expected {wanted}, not {self.peek().text[:40]!r}")

    def word(self) -> str:
        """Takes a name."""
        if self.peek().text in _NOT_TAKEN:
            raise unsupported(self.where, self.peek().text)
        if self.peek().kind != "name":
            raise self.unexpected("a name")
        return self.take().text

    def name(self) -> ast.Name:
        """Takes a use of a name, which a leading dot sends to the top level."""
        where, dot = self.where, "." if self.accept(".") else ""
        return ast.Name(where, dot + self.word())

    def listed(self, item: Callable[[], T], end: str) -> list[T]:
        """Takes items with commas between them, and then `end`."""
        items = []
        while not self.accept(end):
            items.append(item())
            if self.peek().text != end:
                self.expect(",")
        return items

    def until(self, item: Callable[[], T], end: str = "}") -> list[T]:
        """Takes items with nothing between them, and then `end`."""
        items = []
        while not self.accept(end):
            items.append(item())
        return items

    def text_since(self, start: int) -> str:
        """The tokens from position `start` up to here, with no spaces."""
        return "".join(token.text for token in self._tokens[start : self._at])

    def annotations(self) -> ast.Annotations:
        """Takes any annotations, and gives the words in each one's brackets."""
        found: ast.Annotations = {}
        while self.accept("@"):
            words = found[self.word()] = []
            depth = int(self.accept("("))
            while depth:
                text = self.take().text
                depth += (text == "(") - (text == ")")
                if depth > 0 and text != ",":
                    words.append(text.strip('"'))
        return found

    def annotation_argument(self, name: str, start: int) -> ast.Node | None:
        """The expression in `@name(...)`, if that is among the tokens from `start` to here."""
        end, argument = self._at, None
        for position in range(start, end):
            self._at = position
            if self.accept("@") and self.accept(name):
                self.expect("(")
                argument = self.expression()
                self.expect(")")
        self._at = end
        return argument

    def at_type(self, ahead: int = 0) -> bool:
        """Whether a type begins at the next token, or a later one."""
        return self.peek(ahead).text in self.type_names and self.peek(ahead + 1).text != "."

    def type(self) -> ast.Type:
        """Takes a type."""
        made = ast.Type(self.where, self.word())
        if made.name in ("bit", "int") and self.accept("<"):
            made.width = self._primary()
            self.expect(">")
        elif self.accept("<"):
            made.arguments = self.listed(self.type, ">")
        if self.accept("["):
            made.length = self.expression()
            self.expect("]")
        return made

    def operator(self) -> tuple[str, int]:
        """The next symbol, and how many tokens it is. `>>` is two, to allow `a<bit<8>>`."""
        first, second = self.peek(), self.peek(1)
        if first.text == ">" and second.text in (">", ">=") and second.offset == first.offset + 1:
            return ">" + second.text, 2
        return first.text, 1

    def skip(self, tokens: int) -> None:
        """Takes so many tokens."""
        self._at += tokens

    def expression(self) -> ast.Node:
        """Takes an expression."""
        return self._conditional(self._binary(1))

    def _conditional(self, condition: ast.Node) -> ast.Node:
        if not self.accept("?"):
            return condition
        chosen = self.expression()
        self.expect(":")
        otherwise = self._binary(1)
        if self.peek().text == "?":
            _log.warning("%s: %s", self.where, _CHAINED)
        operands = [condition, chosen, self._conditional(otherwise)]
        return ast.Operation(condition.where, "?", operands)

    def _binary(self, loosest: int) -> ast.Node:
        left = self._unary()
        while True:
            (symbol, tokens), where = self.operator(), self.where
            if _PRECEDENCE.get(symbol, 0) < loosest:
                return left
            if (symbol, self.peek(1).text) == ("+", ":"):
                raise unsupported(where, "a slice written as [low +: width]")
            self.skip(tokens)
            left = ast.Operation(where, symbol, [left, self._binary(_PRECEDENCE[symbol] + 1)])

    def _unary(self) -> ast.Node:
        where = self.where
        if self.peek().text in ("!", "~", "-", "+"):
            return ast.Operation(where, self.take().text, [self._unary()])
        if self.peek().text == "(" and self.at_type(1):
            self.take()
            wanted = self.type()
            self.expect(")")
            return ast.Cast(where, wanted, self._unary())
        return self._suffixes(self._primary())

    def _suffixes(self, node: ast.Node) -> ast.Node:
        while True:
            if self.accept("."):
                node = ast.Member(node.where, node, self.word())
            elif self.accept("["):
                high = self.expression()
                low = self.expression() if self.accept(":") else None
                node = ast.Index(node.where, node, high, low)
                self.expect("]")
            elif self.peek().text == "<" and self.at_type(1):
                self.take()
                types = self.listed(self.type, ">")
                self.expect("(")
                node = ast.Call(node.where, node, *self.arguments(")"), types)
            elif self.accept("("):
                node = ast.Call(node.where, node, *self.arguments(")"))
            else:
                return node

    def arguments(self, end: str) -> tuple[list[ast.Node], list[str]]:
        """Takes arguments and then `end`. Gives them, and their names if they have any."""
        where, names = self.where, []

        def argument() -> ast.Node:
            if self.peek(1).text == "=":
                names.append(self.word())
                self.take()
            return self.expression()

        values = self.listed(argument, end)
        if names and len(set(names)) != len(values):
            raise P4Error(where, "name all of these once each, or none")
        return values, names

    def _primary(self) -> ast.Node:
        where = self.where
        if self.accept("("):
            inner = self.expression()
            self.expect(")")
            return inner
        if self.accept("{"):
            return ast.Items(where, *self.arguments("}"))
        if self.peek().kind == "number":
            return _number(self.take())
        if self.peek().text in ("true", "false"):
            return ast.Literal(where, self.take().text == "true")
        return self.name()

    def patterns(self) -> list[ast.Pattern]:
        """Takes the pattern, or the bracketed patterns, of a select case or an entry."""
        start = self._at
        if self.peek().text == "(" and not self.at_type(1):
            self.take()
            several = self.listed(self._pattern, ")")
            if self.peek().text == ":":
                return several
            self._at = start  # the brackets only began an expression
        return [self._pattern()]

    def _pattern(self) -> ast.Pattern:
        where = self.where
        if self.accept("_") or self.accept("default"):
            return ast.Pattern(where, "_", [])
        value = self.expression()
        if self.peek().text in ("&&&", ".."):
            return ast.Pattern(where, self.take().text, [value, self.expression()])
        return ast.Pattern(where, "==", [value])


def _number(token: Token) -> ast.Literal:
    parts = re.fullmatch(r"(?:([0-9]{1,4})([ws]))?(?:0([xodb]))?(\w{1,1024})", token.text.lower())
    try:
        if parts is None:
            raise ValueError
        value = int(parts[4].replace("_", ""), _BASES[parts[3] or ""])
    except ValueError:
        raise P4Error(token.where, f"{token.text[:40]!r} is not a number") from None
    return ast.Literal(token.where, value, int(parts[1]) if parts[1] else None, parts[2] == "s")
