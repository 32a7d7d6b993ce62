"""Inlines actions and functions, with P4's copy-in and copy-out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from racksched.compiler import ir
from racksched.compiler import syntax as ast
from racksched.compiler.front import operators, statements, types
from racksched.compiler.front.expressions import (
    assign,
    evaluate,
    has_effects,
    require_writable,
    resolve,
)
from racksched.compiler.front.values import (
    Composite,
    Context,
    Data,
    Function,
    Number,
    Object,
    Scalar,
    Scope,
    allocate,
    clear,
    describe,
    headers,
    leaves,
    read_only,
    settle,
)
from racksched.compiler.source import P4Error


@dataclass(frozen=True)
class Argument:
    """What a call passes for one parameter."""

    value: object
    where: str
    initial: object = None  # what an inout argument held, if a later argument could change it
    is_private: bool = False  # the program has no name for it


def ordered(call: ast.Call, parameters: Sequence[ast.Variable]) -> dict[str, ast.Node]:
    """The call's arguments by parameter, in the order that they are written."""
    names = [parameter.name for parameter in parameters]
    given = dict(zip(call.names or names, call.arguments, strict=False))
    if len(call.arguments) != len(names) or given.keys() != set(names):
        raise P4Error(call.where, f"this call needs the arguments ({', '.join(names)})")
    return given


def evaluate_arguments(
    call: ast.Call, parameters: Sequence[ast.Variable], scope: Scope
) -> list[Argument]:
    """Evaluates a call's arguments as they are written, and gives them by parameter."""
    given, found = ordered(call, parameters), {}
    directions = {parameter.name: parameter.kind for parameter in parameters}
    last = max((n for n, node in enumerate(given.values()) if has_effects(node)), default=0)
    for number, (name, node) in enumerate(given.items()):
        if directions[name] == "out" and isinstance(node, ast.Name) and node.text == "_":
            found[name] = Argument(None, node.where)
            continue
        value = evaluate(node, scope)
        early = settle(scope.code, value) if number < last and directions[name] != "out" else None
        if directions[name] in ("out", "inout"):
            found[name] = Argument(require_writable(value, node.where), node.where, early)
        else:
            found[name] = Argument(early or value, node.where)
    return [found[parameter.name] for parameter in parameters]


def _variables(value: object) -> set[ir.Var]:
    if not isinstance(value, Scalar | Composite):
        return set()
    return {variable for leaf in leaves(value) for variable in ir.variables(leaf)}


def inline(
    parameters: Sequence[ast.Variable],
    given: Sequence[Argument],
    inner: Scope,
    run: Callable[[], None],
    sees_caller: bool,
) -> None:
    """Binds the parameters in `inner`, and runs the body.

    An argument is not copied where nothing could tell: when the callee has no other way to it.
    """
    code = inner.code
    values = [_typed(p, argument, inner) for p, argument in zip(parameters, given, strict=True)]
    used = [_variables(value) for value in values]
    changes = [parameter.kind in ("out", "inout") for parameter in parameters]
    copies = []
    for n, (parameter, argument, value) in enumerate(zip(parameters, given, values, strict=True)):
        shared = any(
            used[n] & other and (changes[n] or changes[m]) for m, other in enumerate(used) if m != n
        )
        exposed = sees_caller and not argument.is_private
        if used[n] and (exposed or shared or argument.initial):
            assert isinstance(value, Scalar | Composite)
            copy = allocate(code, value.type, parameter.name)
            if parameter.kind == "out":
                clear(code, copy)
            else:
                assign(code, copy, argument.initial or value, argument.where)
            if changes[n]:
                copies.append((value, copy, argument.where))
            value = copy
        elif parameter.kind == "out" and isinstance(value, Composite):
            for header in headers(value):
                code.assign(next(leaves(header)), 0)
        if isinstance(value, Scalar | Composite) and not changes[n]:
            value = read_only(value)
        inner.define(parameter, value)
    run()
    for target, copy, where in copies:
        assign(code, target, copy, where)


def _typed(parameter: ast.Variable, argument: Argument, scope: Scope) -> object:
    kind, value = resolve(parameter.type, scope), argument.value
    if value is None and parameter.kind == "out":
        return clear(scope.code, allocate(scope.code, kind, "unused"))
    if isinstance(value, Object) and kind == types.Opaque(value.kind):
        return value
    if isinstance(value, Number) and kind == types.INTEGER:
        return value
    if parameter.kind in ("out", "inout") and getattr(value, "type", None) != kind:
        raise P4Error(argument.where, f"{parameter.name} is {kind}, not {describe(value)}")
    return operators.convert(value, kind, argument.where)


def pass_exit_on(scope: Scope, exits_before: int) -> None:
    """After a call, leaves the caller too if the callee ran an `exit`.

    `exits_before` is the builder's count of them before the call.
    """
    if scope.code.exits != exits_before:
        with scope.code.when(scope.code.exited):
            scope.code.add(ir.Leave())


@dataclass(frozen=True)
class Routine(Function):
    """An action or a function, with the scope in which it was declared."""

    declaration: ast.Routine
    home: Scope

    def run(self, given: Sequence[Argument], caller: Scope) -> Data | None:
        """Inlines one call, and gives the result if there is one."""
        node, code = self.declaration, self.home.code
        context = Context("function" if node.result else "action")
        if node.result and node.result.name != "void":
            context.result = allocate(code, resolve(node.result, self.home), node.name)
        inner, exits, where = self.home.child(context), code.exits, code.where

        def body() -> None:
            with code.block(context.kind, self.home.qualified(node), node.where):
                statements.lower(node.body, inner)

        inline(node.parameters, given, inner, body, self.home.context.kind != "program")
        code.where = where
        pass_exit_on(caller, exits)
        return context.result and read_only(context.result)


def make_routine(node: ast.Routine, scope: Scope) -> Routine:
    """Checks an action's or a function's declaration, and gives what its name stands for."""

    def call(at: ast.Call, caller: Scope) -> Data | None:
        if not node.result and caller.context.kind not in ("control", "action"):
            raise P4Error(at.where, f"a {caller.context.kind} cannot call an action")
        return routine.run(evaluate_arguments(at, node.parameters, caller), caller)

    routine = Routine(call, node, scope.frozen())
    if node.result and node.result.name != "void" and not statements.always_returns(node.body):
        raise P4Error(node.where, f"{node.name} can end without returning a value")
    _check(routine)
    return routine


def _check(routine: Routine) -> None:
    """Lowers it once and discards that, so that one which is never called is checked too."""
    code, parameters = routine.home.code, routine.declaration.parameters
    kinds = [resolve(parameter.type, routine.home) for parameter in parameters]
    if any(isinstance(kind, types.Opaque | types.Integer) for kind in kinds):
        return
    with code.rehearsal():
        stand_ins = [Argument(allocate(code, kind, "any"), code.where) for kind in kinds]
        routine.run(stand_ins, routine.home)
