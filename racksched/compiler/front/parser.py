"""Parses statements and declarations, and so a whole program, into the tree of `syntax`."""

from racksched.compiler import ir
from racksched.compiler import syntax as ast
from racksched.compiler.front.grammar import Grammar
from racksched.compiler.source import P4Error, unsupported

_COMPOUND = {"+=", "-=", "*=", "/=", "%=", "&=", "|=", "^=", "<<=", ">>=", "|+|=", "|-|="}


class Parser(Grammar):
    """Parses a program's tokens. Raises a P4Error at the first that does not fit."""

    def program(self) -> list[ast.Declaration]:
        """Takes all the tokens, and gives the top-level declarations."""
        declarations = []
        while self.peek().kind != "end":
            if self.peek().kind == "include" or self.peek().text == ";":
                self.take()
            else:
                declarations.append(self._declaration())
        return declarations

    def _declaration(self) -> ast.Declaration:
        annotations = self.annotations()
        where, keyword = self.where, self.peek().text
        parse = {
            "typedef": self._typedef,
            "header": self._record,
            "struct": self._record,
            "enum": self._enum,
            "action": self._action,
            "table": self._table,
            "state": self._state,
            "control": self._control,
            "parser": self._control,
        }.get(keyword, self._typed)
        if keyword in ("package", "match_kind", "type"):
            raise unsupported(where, f"declaring a {keyword}")
        if keyword == "error" and self.peek(1).text == "{":
            parse = self._enum
        made: ast.Declaration = parse(where)
        made.annotations = annotations
        if ir.ATOMIC in annotations:
            _make_atomic(made)
        return made

    def _type_name(self) -> str:
        self.type_names.add(name := self.word())
        if self.peek().text == "<":
            raise unsupported(self.where, "type parameters")
        return name

    def _typedef(self, where: str) -> ast.Typedef:
        self.take()
        aliased = self.type()
        made = ast.Typedef(where, self._type_name(), aliased)
        self.expect(";")
        return made

    def _record(self, where: str) -> ast.Record:
        def field() -> ast.Variable:
            made = self._parameter()
            self.expect(";")
            return made

        is_header, name = self.take().text == "header", self._type_name()
        self.expect("{")
        return ast.Record(where, name, is_header, self.until(field))

    def _enum(self, where: str) -> ast.Enum:
        def member() -> tuple[str, ast.Node | None]:
            return self.word(), self.expression() if self.accept("=") else None

        self.accept("enum")
        underlying = self.type() if self.peek(1).text != "{" else None
        name = self._type_name()
        self.expect("{")
        return ast.Enum(where, name, underlying, self.listed(member, "}"))

    def _parameter(self) -> ast.Variable:
        annotations, where = self.annotations(), self.where
        direction = self.take().text if self.peek().text in ("in", "out", "inout") else ""
        kind = self.type()
        return ast.Variable(where, self.word(), kind, kind=direction, annotations=annotations)

    def _parameters(self) -> list[ast.Variable]:
        self.expect("(")
        parameters = self.listed(self._parameter, ")")
        self.type_names -= {each.name for each in parameters}
        return parameters

    def _action(self, where: str) -> ast.Routine:
        self.take()
        with self.scope():
            return ast.Routine(where, self.word(), self._parameters(), None, self._block())

    def _typed(self, where: str) -> ast.Declaration:
        """What begins with a type: a variable, a constant, a function or an instance."""
        constant, kind = self.accept("const"), self.type()
        made: ast.Declaration
        if not constant and self.accept("("):
            arguments, names = self.arguments(")")
            if names:
                raise unsupported(where, "named arguments to a constructor")
            made = ast.Instance(where, self.word(), kind, arguments, [])
            if self.accept("="):
                self.expect("{")
                made.methods = self.until(lambda: self._function(self.where, self.type()))
        elif not constant and self.peek(1).text in ("(", "<"):
            return self._function(where, kind)
        else:
            name = self.word()
            value = self.expression() if self.accept("=") else None
            made = ast.Variable(where, name, kind, value, "const" if constant else "")
        self.expect(";")
        self.type_names.discard(made.name)
        return made

    def _function(self, where: str, result: ast.Type) -> ast.Routine:
        name = self.word()
        if self.peek().text == "<":
            raise unsupported(where, "type parameters")
        with self.scope():
            return ast.Routine(where, name, self._parameters(), result, self._block())

    def _control(self, where: str) -> ast.Control:
        is_parser = self.take().text == "parser"
        name = self._type_name()
        with self.scope():
            return self._control_called(name, is_parser, where)

    def _control_called(self, name: str, is_parser: bool, where: str) -> ast.Control:
        parameters = self._parameters()
        if self.peek().text == ";":
            raise unsupported(where, "declaring the type of a control or parser")
        settings = self._parameters() if self.peek().text == "(" else []
        self.expect("{")
        declarations = self.until(self._declaration, "}" if is_parser else "apply")
        made = ast.Control(where, name, parameters, settings, declarations, None)
        if not is_parser:
            made.body = self._block()
            self.expect("}")
        return made

    def _state(self, where: str) -> ast.State:
        def case() -> tuple[list[ast.Pattern], ast.Name]:
            patterns = self.patterns()
            self.expect(":")
            return patterns, target()

        def target() -> ast.Name:
            name = ast.Name(self.where, self.word())
            self.expect(";")
            return name

        self.take()
        state = ast.State(where, self.word(), [], [], [([], ast.Name(where, "reject"))])
        self.expect("{")
        while self.peek().text not in ("transition", "}"):
            state.statements.append(self._statement())
        if self.accept("transition"):
            if self.accept("select"):
                self.expect("(")
                state.selector = self.listed(self.expression, ")")
                self.expect("{")
                state.cases = self.until(case)
            else:
                state.cases = [([], target())]
        self.expect("}")
        return state

    def _table(self, where: str) -> ast.Table:
        self.take()
        table, seen = ast.Table(where, self.word()), set()
        self.expect("{")
        while not self.accept("}"):
            self.annotations()
            where, constant, name = self.where, self.accept("const"), self.word()
            if name in seen:
                raise P4Error(where, f"{table.name} sets {name} twice")
            seen.add(name)
            self.expect("=")
            if name == "key" and self.accept("{"):
                table.keys = self.until(self._key)
            elif name == "actions" and self.accept("{"):
                table.actions = self.until(self._listed_action)
            elif name == "entries" and constant and self.accept("{"):
                table.entries = self.until(self._entry)
            elif name == "default_action":
                table.default, table.default_is_const = self._action_call(), constant
                self.expect(";")
            elif name == "size":
                table.size = self.expression()
                self.expect(";")
            else:
                raise unsupported(where, f"a table's {name} in this form")
        return table

    def _key(self) -> ast.Key:
        where, start = self.where, self._at
        value = self.expression()
        text = self.text_since(start).replace(".isValid()", ".$valid$")
        self.expect(":")
        match, annotations = self.word(), self.annotations()
        self.expect(";")
        return ast.Key(where, value, match, (annotations.get("name") or [text])[0])

    def _action_call(self) -> ast.Call:
        name = self.name()
        return ast.Call(name.where, name, *(self.arguments(")") if self.accept("(") else ([], [])))

    def _listed_action(self) -> tuple[ast.Call, ast.Annotations]:
        annotations, call = self.annotations(), self._action_call()
        self.expect(";")
        return call, annotations

    def _entry(self) -> ast.Entry:
        where, patterns = self.where, self.patterns()
        self.expect(":")
        made = ast.Entry(where, patterns, self._action_call(), self.annotations())
        self.expect(";")
        return made

    def _block(self) -> ast.Block:
        start = self._at
        annotations, where = self.annotations(), self.where
        shard = self.annotation_argument("shard", start)
        self.expect("{")
        with self.scope():
            return ast.Block(where, self.until(self._statement), annotations, shard)

    def _bracketed(self) -> ast.Node:
        self.expect("(")
        inner = self.expression()
        self.expect(")")
        return inner

    def _statement(self) -> ast.Node:
        start = self._at
        annotations, where = self.annotations(), self.where
        if self.peek().text == "{":
            self._at = start  # the annotations are the block's
            return self._block()
        made = self._statement_without_braces(where)
        if ir.ATOMIC in annotations and not isinstance(made, ast.Declaration):
            return ast.Block(where, [made], {ir.ATOMIC: []})
        return made

    def _statement_without_braces(self, where: str) -> ast.Node:
        if self.accept(";"):
            return ast.Block(where, [])
        if self.accept("if"):
            return self._if(where)
        if self.accept("switch"):
            return self._switch(where)
        if self.peek().text == "const" or self._at_declaration():
            return self._typed(where)
        made: ast.Node
        if self.accept("exit"):
            made = ast.Exit(where)
        elif self.accept("return"):
            made = ast.Return(where, None if self.peek().text == ";" else self.expression())
        else:
            made = self.expression()
            symbol, tokens = self.operator()
            if symbol == "=" or symbol in _COMPOUND:
                self.skip(tokens)
                made = ast.Assignment(where, made, symbol[:-1], self.expression())
            elif not isinstance(made, ast.Call):
                raise self.unexpected("an assignment or a call")
        self.expect(";")
        return made

    def _at_declaration(self) -> bool:
        if self.at_type() and self.peek(1).text in ("<", "(", "["):
            return True
        return self.peek().kind == self.peek(1).kind == "name" and self.peek().text != "return"

    def _if(self, where: str) -> ast.If:
        made = ast.If(where, [(self._bracketed(), self._statement())], None)
        while made.otherwise is None and self.accept("else"):
            if self.accept("if"):
                made.branches.append((self._bracketed(), self._statement()))
            else:
                made.otherwise = self._statement()
        return made

    def _switch(self, where: str) -> ast.Switch:
        made = ast.Switch(where, self._bracketed(), [])
        labels: list[ast.Node | None] = []
        self.expect("{")
        while not self.accept("}"):
            labels.append(None if self.accept("default") else self.expression())
            self.expect(":")
            if self.peek().text in ("{", "@", "}"):
                last = self.peek().text == "}"
                made.cases.append((labels, ast.Block(where, []) if last else self._block()))
                labels = []
        return made


def _make_atomic(declaration: ast.Declaration) -> None:
    """`@atomic` before a control, an action or a function covers its whole body."""
    if isinstance(declaration, ast.Control | ast.Routine) and declaration.body:
        declaration.body.annotations[ir.ATOMIC] = []
    elif isinstance(declaration, ast.Control | ast.State):
        raise unsupported(declaration.where, "@atomic on a whole parser or state")
