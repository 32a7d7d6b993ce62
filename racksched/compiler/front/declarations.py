"""Declares types, constants, routines, tables and instances, and inlines controls."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from racksched.compiler import operations as ops
from racksched.compiler import syntax as ast
from racksched.compiler.front import calls, operators, statements, types
from racksched.compiler.front.expressions import evaluate, resolve
from racksched.compiler.front.tables import Table
from racksched.compiler.front.values import (
    Constructor,
    Context,
    Function,
    Object,
    Scope,
    arguments,
    expect,
)
from racksched.compiler.source import P4Error, unsupported

_TYPES = ast.Typedef, ast.Record, ast.Enum, ast.Control
_ALLOWED: dict[str, tuple[type, ...]] = {
    "control": (ast.Variable, ast.Instance, ast.Routine, ast.Table),
    "parser": (ast.Variable, ast.Instance, ast.State),
    "program": (ast.Variable, ast.Instance, ast.Routine, *_TYPES),
}


def declare(node: ast.Declaration, scope: Scope) -> None:
    """Checks a declaration, and defines its name in the scope."""
    scope.code.where = node.where
    if not isinstance(node, _ALLOWED[scope.context.kind]):
        raise P4Error(node.where, f"{node.name} cannot be declared here")
    match node:
        case ast.Variable():
            statements.declare_variable(node, scope)
        case ast.Typedef():
            scope.define(node, resolve(node.type, scope))
        case ast.Record():
            scope.define(node, _record(node, scope))
        case ast.Enum():
            _enum(node, scope)
        case ast.Routine():
            scope.define(node, calls.make_routine(node, scope))
        case ast.Table():
            scope.define(node, Table(node, scope).as_object())
        case ast.State():
            scope.define(node, node)
        case ast.Control():
            scope.define(node, _blueprint(node, scope.frozen()))
        case ast.Instance():
            made = scope.lookup(node.type.name, node.where)
            scope.define(node, expect(made, Constructor, "a type", node.where).build(node, scope))


def _record(node: ast.Record, scope: Scope) -> types.Struct:
    made = types.Struct(node.name, node.is_header, {})
    for each in node.fields:
        kind = resolve(each.type, scope)
        if each.name in made.fields or each.kind:
            raise P4Error(each.where, f"{each.name} is declared twice, or has a direction")
        if node.is_header and not _has_bits(kind):
            raise P4Error(each.where, f"a header cannot hold {kind}")
        made.fields[each.name] = kind
        made.field_lists[each.name] = each.annotations.get("field_list", [])
    return made


def _has_bits(kind: types.Type) -> bool:
    if isinstance(kind, types.Struct):
        return not kind.is_header and all(map(_has_bits, kind.fields.values()))
    return isinstance(kind, types.Bits | types.Bool) or bool(getattr(kind, "underlying", None))


def _enum(node: ast.Enum, scope: Scope) -> None:
    made = scope.names.get("error") if node.name == "error" else None
    if not isinstance(made, types.Enum):
        underlying = node.underlying and resolve(node.underlying, scope)
        if not isinstance(underlying, types.Bits | None):
            raise P4Error(node.where, f"an enum cannot be of {underlying}")
        scope.define(node, made := types.Enum(node.name, underlying))
    for name, value in node.members:
        if name in made.members or bool(value) != bool(made.underlying):
            raise P4Error(node.where, f"{name} is repeated, or its value does not suit {made}")
        number: int | None = len(made.members)
        if value and made.underlying:
            number = operators.known(statements.constant_of(made.underlying, value, scope))
        made.members[name] = (number or 0) & ops.mask(made.width)


@dataclass(frozen=True)
class Blueprint(Constructor):
    """A control or a parser, before it is instantiated."""

    node: ast.Control
    home: Scope


@dataclass
class Block:
    """An instance of a control or a parser. `settings` are its constructor's arguments."""

    blueprint: Blueprint
    path: str
    settings: dict[str, object] = field(default_factory=dict)

    @classmethod
    def of(
        cls, blueprint: Blueprint, path: str, at: ast.Call | ast.Instance, scope: Scope
    ) -> "Block":
        """Instantiates a blueprint as `at` says. `path` prefixes the names of its tables."""
        made, wanted = cls(blueprint, path), blueprint.node.settings
        for setting, node in zip(wanted, arguments(at, len(wanted)), strict=True):
            kind = resolve(setting.type, blueprint.home)
            if isinstance(kind, types.Opaque):
                made.settings[setting.name] = expect(
                    evaluate(node, scope), Object, kind.name, at.where
                )
            else:
                made.settings[setting.name] = statements.constant_of(kind, node, scope)
        return made

    def run(
        self, given: Sequence[calls.Argument], body: Callable[[Scope], None] | None = None
    ) -> None:
        """Inlines the block. A parser has no `apply`, so `body` runs its states instead."""
        node = self.blueprint.node
        inner = self.blueprint.home.child(Context("control" if node.body else "parser"), self.path)
        inner.names |= self.settings

        def run_body() -> None:
            with inner.code.block(inner.context.kind, self.path, node.where):
                locals_ = inner.child()
                for declaration in node.declarations:
                    declare(declaration, locals_)
                if node.body:
                    statements.lower(node.body, locals_)
                elif body:
                    body(locals_)

        calls.inline(node.parameters, given, inner, run_body, sees_caller=False)


def _blueprint(node: ast.Control, home: Scope) -> Blueprint:
    def build(at: ast.Instance, scope: Scope) -> Object:
        if node.body is None:
            raise unsupported(at.where, "a parser inside another")
        block = Block.of(blueprint, scope.qualified(at), at, scope)

        def apply(call: ast.Call, caller: Scope) -> None:
            if caller.context.kind != "control":
                raise P4Error(call.where, "only a control's apply block can apply a control")
            exits = caller.code.exits
            block.run(calls.evaluate_arguments(call, node.parameters, caller))
            calls.pass_exit_on(caller, exits)

        return Object("a control", {"apply": Function(apply)})

    blueprint = Blueprint(build, node, home)
    return blueprint
