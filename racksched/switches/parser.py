"""Recursive descent over the P4 subset."""

from collections.abc import Callable
from typing import TypeVar

from racksched.switches import syntax as ast
from racksched.switches.lexer import P4Error, Token, unsupported

T = TypeVar("T")
_LEVELS = (
    ("||",), ("&&",), ("==", "!="), ("<", ">", "<=", ">="), ("|",), ("^",), ("&",),
    ("<<", ">>"), ("++", "+", "-", "|+|", "|-|"), ("*",),
)  # fmt: skip
_PRECEDENCE = {operator: level for level, row in enumerate(_LEVELS) for operator in row}
_ANNOTATIONS = ("atomic", "defaultonly", "field_list", "name")
# These guide a Tofino's compiler, and change no behaviour.
_HINTS = ("pa_container_size", "pa_solitary", "user_annotation")
_KEYWORDS = (
    "return", "exit", "switch", "for", "enum", "extern", "header_union", "error", "package",
    "match_kind", "value_set", "varbit", "int", "tuple", "type",
)  # fmt: skip
_MAX_WIDTH = 2048


class Parser:
    def __init__(self, tokens: list[Token]) -> None:
        self.includes = [token.text for token in tokens if token.kind == "include"]
        self._tokens = [token for token in tokens if token.kind != "include"]
        self._at = 0
        self._type_names = {"bit", "bool"}

    def program(self) -> list[ast.Declaration]:
        declarations = []
        try:
            while self._peek().kind != "end":
                declarations.append(self._declaration())
        except RecursionError:
            raise unsupported(self._peek().where, "nesting this deep") from None
        return declarations

    def _peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self._at + ahead, len(self._tokens) - 1)]

    def _accept(self, text: str) -> bool:
        found = self._peek().text == text
        self._at += found
        return found

    def _fail(self, wanted: str) -> P4Error:
        token = self._peek()
        return unsupported(token.where, f"{token.text!r} here, where it expects {wanted}")

    def _expect(self, *texts: str) -> None:
        for text in texts:
            if not self._accept(text):
                raise self._fail(repr(text))

    def _take(self, kind: str) -> str:
        token = self._peek()
        if token.kind != kind:
            raise self._fail(f"a {kind}")
        self._at += 1
        return token.text

    def _until(self, end: str, item: Callable[[], T], separator: str = "") -> list[T]:
        items: list[T] = []
        while not self._accept(end):
            if items and separator:
                self._expect(separator)
            items.append(item())
        return items

    def _ended(self, node: T) -> T:
        self._expect(";")
        return node

    def _annotations(self) -> dict[str, str]:
        found = {}
        while self._accept("@"):
            where, name = self._peek().where, self._take("name")
            if name not in _ANNOTATIONS:
                raise unsupported(where, f"@{name}")
            found[name] = ""
            if self._accept("("):
                found[name] = self._take("string" if name == "name" else "number").strip('"')
                self._expect(")")
        return found

    def _type(self) -> ast.Type:
        token = self._peek()
        if token.text in _KEYWORDS:
            raise unsupported(token.where, repr(token.text))
        name = self._take("name")
        if name == "bit":
            self._expect("<")
            width = self._number().value
            self._expect(">")
            if not 1 <= width <= _MAX_WIDTH:
                raise unsupported(token.where, f"bit<{width}>")
            return ast.Type(token.where, name, width)
        arguments = self._until(">", self._type, ",") if self._accept("<") else []
        return ast.Type(token.where, name, 0, arguments)

    def _variable(self) -> ast.Variable:
        annotations = self._annotations()
        direction = next((word for word in ("in", "out", "inout") if self._accept(word)), "")
        kind = self._type()
        name = self._take("name")
        value = self._expression() if self._accept("=") else None
        return ast.Variable(kind.where, name, kind, value, direction, annotations)

    def _parameters(self) -> list[ast.Variable]:
        self._expect("(")
        return self._until(")", self._variable, ",")

    def _declaration(self) -> ast.Declaration:
        while self._peek(1).text in _HINTS and self._accept("@"):
            self._take("name")
            self._expect("(")
            self._until(")", lambda: self._take(self._peek().kind), ",")
        where, word = self._peek().where, self._peek().text
        if self._accept("typedef"):
            kind, name = self._type(), self._take("name")
            self._type_names.add(name)
            return self._ended(ast.Typedef(where, name, kind))
        if self._accept("const"):
            constant = self._ended(self._variable())
            constant.direction = "const"
            return constant
        if self._accept("header") or self._accept("struct"):
            name = self._take("name")
            self._expect("{")
            fields = self._until("}", lambda: self._ended(self._variable()))
            return ast.Record(where, name, word == "header", fields)
        if self._accept("action"):
            return self._action()
        if self._accept("table"):
            return self._table()
        if self._accept("state"):
            return self._state()
        if self._accept("control") or self._accept("parser"):
            return self._control(word == "parser")
        return self._instance()

    def _action(self) -> ast.Action:
        return ast.Action(self._peek().where, self._take("name"), self._parameters(), self._block())

    def _instance(self) -> ast.Declaration:
        kind = self._type()
        if not self._accept("("):
            name = self._take("name")
            value = self._expression() if self._accept("=") else None
            return self._ended(ast.Variable(kind.where, name, kind, value))
        arguments = self._until(")", self._expression, ",")
        name, method = self._take("name"), None
        if self._accept("="):
            self._expect("{", "void")
            method = self._action()
            self._expect("}")
        return self._ended(ast.Instance(kind.where, name, kind, arguments, method))

    def _control(self, is_parser: bool) -> ast.Control:
        where, name, parameters = self._peek().where, self._take("name"), self._parameters()
        constructor = self._parameters() if self._peek().text == "(" else []
        self._expect("{")
        members = self._until("}" if is_parser else "apply", self._declaration)
        body = None
        if not is_parser:
            body = self._block()
            self._expect("}")
        return ast.Control(where, name, parameters, constructor, members, body)

    def _state(self) -> ast.State:
        where, name = self._peek().where, self._take("name")
        self._expect("{")
        body = ast.Block(where, self._until("transition", self._statement))

        def target() -> ast.Name:
            return self._ended(ast.Name(self._peek().where, self._take("name")))

        selector: list[ast.Node] = []
        if self._accept("select"):
            self._expect("(")
            selector = self._until(")", self._expression, ",")
            self._expect("{")
            cases = self._until("}", lambda: (self._keyset(), target()))
        else:
            cases = [([], target())]
        self._expect("}")
        return ast.State(where, name, body, selector, cases)

    def _keyset(self) -> list[ast.Node]:
        """Patterns up to the colon. None at all matches everything."""

        def pattern() -> ast.Node:
            value = self._expression()
            if self._accept("&&&"):
                return ast.Operation(value.where, "&&&", [value, self._expression()])
            return value

        patterns = []
        if self._accept("("):
            patterns = self._until(")", pattern, ",")
        elif not (self._accept("default") or self._accept("_")):
            patterns = [pattern()]
        self._expect(":")
        return patterns

    def _table(self) -> ast.Table:
        table = ast.Table(self._peek().where, self._take("name"))
        self._expect("{")
        while not self._accept("}"):
            constant = self._accept("const")
            where, name = self._peek().where, self._take("name")
            self._expect("=")
            if name == "key":
                self._expect("{")
                table.keys = self._until("}", self._key)
            elif name == "actions":
                self._expect("{")
                while not self._accept("}"):
                    default_only = "defaultonly" in self._annotations()
                    table.actions[self._ended(self._take("name"))] = default_only
            elif name == "entries" and constant:
                self._expect("{")
                table.entries = self._until("}", lambda: (self._keyset(), self._action_call()))
            elif name == "default_action" and constant:
                table.default = self._action_call()
            elif name == "size":
                table.size = self._ended(self._expression())
            else:
                raise unsupported(where, f"the table property {name} in this form")
        return table

    def _key(self) -> ast.Key:
        value = self._expression()
        self._expect(":")
        match = self._take("name")
        return self._ended(ast.Key(value.where, value, match, self._annotations().get("name")))

    def _action_call(self) -> ast.Call:
        call = self._expression()
        if not isinstance(call, ast.Call):
            raise self._fail("an action's arguments")
        return self._ended(call)

    def _block(self) -> ast.Block:
        self._annotations()
        where = self._peek().where
        self._expect("{")
        return ast.Block(where, self._until("}", self._statement))

    def _statement(self) -> ast.Node:
        token = self._peek()
        if token.text in ("{", "@"):
            return self._block()
        if token.text in _KEYWORDS:
            raise unsupported(token.where, repr(token.text))
        if self._accept("if"):
            self._expect("(")
            condition = self._expression()
            self._expect(")")
            then = self._statement()
            otherwise = self._statement() if self._accept("else") else None
            return ast.If(token.where, condition, then, otherwise)
        if token.text == "bit" or token.kind == self._peek(1).kind == "name":
            return self._ended(self._variable())
        target = self._unary()
        if self._accept("="):
            return self._ended(ast.Assign(token.where, target, self._expression()))
        if not isinstance(target, ast.Call):
            raise self._fail("'=' or a call")
        return self._ended(target)

    def _expression(self) -> ast.Node:
        condition = self._binary(0)
        if not self._accept("?"):
            return condition
        chosen = self._expression()
        self._expect(":")
        return ast.Operation(condition.where, "?", [condition, chosen, self._expression()])

    def _binary(self, lowest: int) -> ast.Node:
        left = self._unary()
        while True:
            token, after = self._peek(), self._peek(1)
            # `>>` is lexed as two tokens, because it also closes nested type arguments.
            shift = token.text == after.text == ">" and after.offset == token.offset + 1
            operator = ">>" if shift else token.text
            if _PRECEDENCE.get(operator, -1) < lowest:
                return left
            self._at += 1 + shift
            right = self._binary(_PRECEDENCE[operator] + 1)
            left = ast.Operation(token.where, operator, [left, right])

    def _unary(self) -> ast.Node:
        token = self._peek()
        if self._accept("!") or self._accept("~"):
            return ast.Operation(token.where, token.text, [self._unary()])
        if token.text == "(" and self._peek(1).text in self._type_names:
            self._expect("(")
            kind = self._type()
            self._expect(")")
            return ast.Cast(token.where, kind, self._unary())
        node = self._primary()
        while True:
            if self._accept("."):
                node = ast.Member(token.where, node, self._take("name"))
            elif self._accept("("):
                node = ast.Call(token.where, node, self._until(")", self._expression, ","))
            elif self._accept("["):
                high = self._expression()
                self._expect(":")
                node = ast.Slice(token.where, node, high, self._expression())
                self._expect("]")
            else:
                return node

    def _primary(self) -> ast.Node:
        token = self._peek()
        if self._accept("("):
            inner = self._expression()
            self._expect(")")
            return inner
        if self._accept("{"):
            return ast.Items(token.where, self._until("}", self._expression, ","))
        if token.kind == "number":
            return self._number()
        return ast.Name(token.where, self._take("name"))

    def _number(self) -> ast.Number:
        where = self._peek().where
        width, _, digits = self._take("number").rpartition("w")
        value = int(digits, 16 if digits.startswith("0x") else 10)
        return ast.Number(where, value, int(width) if width else None)
