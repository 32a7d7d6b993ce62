"""Turns the patterns of select cases and constant entries into conditions."""

from collections.abc import Sequence

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler import syntax as ast
from racksched.compiler.front import operators, types
from racksched.compiler.front.expressions import evaluate
from racksched.compiler.front.values import Scalar, Scope
from racksched.compiler.source import P4Error, unsupported
from racksched.compiler.state import Match


def for_each_key(patterns: list[ast.Pattern], keys: int, where: str) -> list[ast.Pattern]:
    """One pattern for each key. A lone `_` or `default` stands for all of them."""
    if not patterns or [each.form for each in patterns] == ["_"]:
        return [ast.Pattern(where, "_", [])] * keys
    if len(patterns) != keys:
        raise P4Error(where, f"there are {keys} keys, but this has {len(patterns)} values")
    return patterns


def match_of(pattern: ast.Pattern, key: Scalar, scope: Scope) -> Match:
    """What a key must be to match a pattern, whose values must be constants."""
    values = []
    for operand in pattern.operands:
        value = evaluate(operand, scope)
        _, converted = operators.unify("a match", key, value, operand.where)
        if not (isinstance(converted, Scalar) and isinstance(converted.bits, ir.Const)):
            raise unsupported(operand.where, "matching a value that is not a constant")
        values.append(converted.bits.value)
    everything = ops.mask(key.bits.width)
    if pattern.form == "_":
        return Match(0, 0, 0)
    if pattern.form == "&&&":
        return Match(values[0] & values[1], values[0] & values[1], values[1])
    sign = _sign_bit(key)
    if values[0] ^ sign > values[-1] ^ sign:
        raise P4Error(pattern.where, "this range is empty; put its lower end first")
    return Match(values[0], values[-1], everything)


def _sign_bit(key: Scalar) -> int:
    kind = getattr(operators.plain(key), "type", None)
    return 1 << kind.width - 1 if isinstance(kind, types.Bits) and kind.signed else 0


def matches(keys: Sequence[Scalar], wanted: Sequence[Match]) -> ir.Expr:
    """The condition that every key matches."""
    tests = []
    for key, match in zip(keys, wanted, strict=True):
        if match.low != match.high:
            # Counted from the lower end, a signed range is like any other.
            distance = ops.binary("-", key.bits, match.low)
            tests.append(ops.binary("<=", distance, match.high - match.low))
        elif match.mask:
            tests.append(ops.binary("==", ops.binary("&", key.bits, match.mask), match.low))
    return ops.all_of(tests)
