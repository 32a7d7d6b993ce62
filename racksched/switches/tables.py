"""Compiles match-action tables."""

from racksched.switches import syntax as ast
from racksched.switches.compiler import Compiler
from racksched.switches.lexer import P4Error, unsupported
from racksched.switches.state import ActionInfo, MatchTable
from racksched.switches.values import (
    BOOL,
    Bits,
    Closure,
    Function,
    Object,
    Scope,
    arguments,
    expect,
)


def make_table(compiler: Compiler, table: ast.Table, scope: Scope) -> Object:
    if table.default is None or not table.keys:
        raise unsupported(table.where, "a table with no key or no const default_action")
    for call in [table.default, *(call for _, call in table.entries or [])]:
        if expect(call.callee, ast.Name, call.where).text not in table.actions:
            raise P4Error(call.where, f"this is not one of {table.name}'s actions")
    kind = _Dynamic if table.entries is None else _Constant
    return Object({"apply": Function(kind(compiler, table, table.default, scope).apply)})


class _Constant:
    """Constant entries are tried in order, and the control plane never sees them."""

    def __init__(self, compiler: Compiler, table: ast.Table, default: ast.Call, scope: Scope):
        self._compiler, self._table, self._default, self._scope = compiler, table, default, scope
        if any(key.match not in ("exact", "ternary") for key in table.keys):
            raise unsupported(table.where, "constant entries that are not exact or ternary")

    def apply(self, call: ast.Call, caller: Scope) -> None:
        compiler, scope = self._compiler, self._scope
        keys = [compiler.bits(key.value, scope) for key in self._table.keys]
        branches = [*(self._table.entries or []), ([], self._default)]
        for number, (patterns, action) in enumerate(branches):
            condition = compiler.matches(keys, patterns, scope)
            with compiler.nested(f"{'elif' if number else 'if'} {condition}"):
                compiler.statement(action, scope)


class _Dynamic:
    def __init__(self, compiler: Compiler, table: ast.Table, default: ast.Call, scope: Scope):
        self._compiler = compiler
        matches = [key.match for key in table.keys]
        if matches != ["lpm"] and set(matches) != {"exact"}:
            raise unsupported(table.where, "keys other than all exact, or a single lpm")
        if table.size is None or not all(key.name for key in table.keys):
            raise unsupported(table.where, "a table with no size, or a key with no @name")
        self._keys = [compiler.bits(key.value, scope) for key in table.keys]
        self._actions: list[tuple[ast.Action, Scope]] = []
        infos = []
        for name, default_only in table.actions.items():
            closure = expect(scope.lookup(name, table.where), Closure, table.where)
            action = expect(closure.declaration, ast.Action, table.where)
            if any(parameter.direction for parameter in action.parameters):
                raise unsupported(action.where, "directions on a table action's parameters")
            widths = tuple((p.name, compiler.width(p.type, scope)) for p in action.parameters)
            infos.append(ActionInfo(closure.scope.qualified(name), widths, default_only))
            self._actions.append((action, closure.scope))
        self._state = MatchTable(
            scope.qualified(table.name),
            tuple((str(k.name), v.width or 1) for k, v in zip(table.keys, self._keys, strict=True)),
            matches == ["lpm"],
            tuple(infos),
            compiler.constant(table.size, scope),
        )
        compiler.state.tables[self._state.name] = self._state
        chosen = list(table.actions).index(expect(default.callee, ast.Name, default.where).text)
        given = arguments(default, len(infos[chosen].parameters))
        self._default = compiler.share((chosen, *(compiler.constant(a, scope) for a in given)))

    def apply(self, call: ast.Call, caller: Scope) -> Object:
        compiler, row = self._compiler, self._compiler.fresh()
        key = ", ".join(key.code for key in self._keys)
        if self._state.is_lpm:
            lookup = f"{compiler.share(self._state.longest_prefix)}({key}, {self._default})"
        else:
            lookup = f"{compiler.share(self._state.rows.get)}(({key},), {self._default})"
        compiler.emit(f"{row} = {lookup}")
        for number, (action, home) in enumerate(self._actions):
            with compiler.nested(f"{'elif' if number else 'if'} {row}[0] == {number}"):
                inner = Scope(home)
                for place, parameter in enumerate(action.parameters, 1):
                    width = compiler.width(parameter.type, home)
                    inner.define(parameter, Bits(f"{row}[{place}]", width))
                compiler.statement(action.body, inner)
        return Object(
            {
                "hit": Bits(f"({row} is not {self._default})", BOOL),
                "miss": Bits(f"({row} is {self._default})", BOOL),
            }
        )
