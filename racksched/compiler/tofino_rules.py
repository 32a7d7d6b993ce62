"""Checks a lowered TNA program against the limits of a Tofino that can be seen without compiling.

Only the chip's own compiler can say that a program fits. These rules catch the usual reasons why
one does not, so that a policy is not recommended for a switch that cannot run it.
"""

from collections.abc import Callable
from typing import TypeGuard

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler.source import P4Error

# A condition can test this many bytes for equality, and this many bits more in any way.
_EQUALITY_BYTES, _RANGE_BITS = 4, 12
_FIELDS_PER_REGISTER_ACTION = 2
_ORDERINGS = ("<", "<=", ">", ">=")


def check_tofino_rules(program: ir.Program, is_checked: Callable[[str], bool]) -> None:
    """Raises a P4Error for the first rule that a control breaks.

    Only the controls at whose `file:line` `is_checked` holds are looked at.
    """
    for control in ir.walk(program.body):
        if _is_block(control, "control") and is_checked(control.where):
            _check_single_use(control.body, {})
            _check_control(control.body)


def _is_block(statement: ir.Statement, kind: str) -> TypeGuard[ir.Block]:
    return isinstance(statement, ir.Block) and statement.kind == kind


def _check_single_use(body: ir.Body, used: dict[str, str]) -> list[dict[str, str]]:
    """Follows each path, as the chip's compiler does, without asking which can really be taken.

    `used` gives the place where each register was used so far, and is updated. It is emptied if
    the end cannot be reached. The result is what had been used at each `Leave`.
    """
    leaving: list[dict[str, str]] = []
    for statement in body:
        if isinstance(statement, ir.Leave):
            leaving.append(dict(used))
            used.clear()
        elif isinstance(statement, ir.If):
            arms = [(arm, dict(used)) for arm in ir.bodies(statement)]
            used.clear()
            for arm, after in arms:
                leaving += _check_single_use(arm, after)
                used.update(after)
        elif isinstance(statement, ir.Block):
            if (register := _register_of(statement)) is not None:
                if register in used:
                    raise P4Error(
                        statement.where,
                        f"a packet may use register {register} here and at {used[register]}, but "
                        "a Tofino allows it one use; make them one action, or the two branches of "
                        "one if and else",
                    )
                used[register] = statement.where
            for after in _check_single_use(statement.body, used):
                used.update(after)
    return leaving


def _register_of(block: ir.Block) -> str | None:
    """The register's name, if this block is the run of a RegisterAction."""
    loads = (each for each in block.body if isinstance(each, ir.Load))
    return next((load.register.name for load in loads), None)


def _check_control(body: ir.Body) -> None:
    for statement in body:
        if isinstance(statement, ir.If):
            for (condition, _), where in zip(statement.branches, statement.wheres, strict=False):
                _check_condition(condition, where)
        elif isinstance(statement, ir.Block):
            if _register_of(statement) is not None:
                _check_register_action(statement)
                continue
            if statement.kind == "action":
                _check_action(statement)
        for inner in ir.bodies(statement):
            _check_control(inner)


def _check_condition(condition: ir.Expr, where: str) -> None:
    """Checks each comparison alone, since the compiler can spread `&&` and `||` over stages."""
    if not isinstance(condition, ir.Op):
        return
    if condition.name not in ops.COMPARISONS:
        if condition.name in ("&&", "||", "!"):
            for operand in condition.operands:
                _check_condition(operand, where)
        return
    varying = [each for each in condition.operands if not isinstance(each, ir.Const)]
    width = max(ops.upper_bound(each).bit_count() for each in varying)
    if condition.name in _ORDERINGS and len(varying) == 2:
        raise P4Error(
            where,
            f"a Tofino's conditions cannot test {condition.name} on two fields; "
            "use min(a, b), or subtract them and test the top bit",
        )
    if condition.name in _ORDERINGS and width > _RANGE_BITS and not _splits_at_a_bit(condition):
        raise P4Error(
            where,
            f"a Tofino's conditions test {condition.name} on at most {_RANGE_BITS} bits, "
            f"not {width}; compare a slice, or compare with a power of 2",
        )
    most = 8 * _EQUALITY_BYTES + (_RANGE_BITS if len(varying) == 1 else 0)
    if width > most:
        raise P4Error(
            where,
            f"a Tofino's conditions compare at most {_EQUALITY_BYTES} bytes and {_RANGE_BITS} "
            f"bits, not {width} bits; compare it in parts",
        )


def _splits_at_a_bit(comparison: ir.Op) -> bool:
    """Whether it only asks if the bits above some place are all 0, which needs no range."""
    left, right = comparison.operands
    constant = right if isinstance(right, ir.Const) else left
    assert isinstance(constant, ir.Const)
    excludes_constant = ("<", ">=") if constant is right else (">", "<=")
    boundary = constant.value if comparison.name in excludes_constant else constant.value + 1
    return boundary.bit_count() <= 1


def _check_register_action(run: ir.Block) -> None:
    statements = list(ir.walk(run.body))
    own = {variable for statement in statements for variable in ir.writes(statement)}
    method = (each for each in statements if not isinstance(each, ir.Load | ir.Store))
    fields = {variable for statement in method for variable in ir.read_by(statement)} - own
    if len(fields) > _FIELDS_PER_REGISTER_ACTION:
        names = ", ".join(sorted(field.name for field in fields))
        raise P4Error(
            run.where,
            f"this register action reads {len(fields)} of the packet's fields ({names}), but on a "
            f"Tofino it can read {_FIELDS_PER_REGISTER_ACTION}; combine some of them beforehand",
        )


def _check_action(action: ir.Block) -> None:
    """An action's assignments all run at once, so none can compute on another's result."""
    computed: set[ir.Var] = set()
    for statement in ir.walk(action.body, into_blocks=False):
        if not isinstance(statement, ir.Assign):
            continue
        value, reads_computed = statement.value, bool(computed & ir.read_by(statement))
        if reads_computed and not ops.is_wiring(value):
            raise P4Error(
                action.where,
                f"action {action.name} computes on a value that it has just computed, which a "
                "Tofino cannot do in one stage; split it into two actions",
            )
        if reads_computed or _computes_on_two_fields(value):
            computed.add(statement.target)
        else:
            computed.discard(statement.target)


def _computes_on_two_fields(value: ir.Expr) -> bool:
    """Work on one field and constants is left out, since the compiler may fold it."""
    return not ops.is_wiring(value) and len(set(ir.variables(value))) > 1
