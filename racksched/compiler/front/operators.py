"""The types and the meanings of P4's operators and casts.

Signed values are reduced to unsigned operations here, so the IR has no signs. Each function raises
a P4Error at `where` for operands that P4 does not allow.
"""

import operator
from collections.abc import Callable

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler.front import types
from racksched.compiler.front.values import (
    Choice,
    Composite,
    Data,
    Items,
    Number,
    Scalar,
    boolean,
    describe,
    leaves,
    unsigned,
)
from racksched.compiler.source import P4Error, unsupported

_ON_INTEGERS: dict[str, Callable[[int, int], int]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.floordiv,
    "%": operator.mod,
    "&": operator.and_,
    "|": operator.or_,
    "^": operator.xor,
    "<<": operator.lshift,
    ">>": operator.rshift,
}


def sized(kind: types.Bits, where: str) -> types.Bits:
    """Gives the type back, if its width is one that we support."""
    if not 0 < kind.width <= types.MAX_WIDTH:
        raise unsupported(where, f"a width that is not from 1 to {types.MAX_WIDTH}")
    return kind


def plain(value: object) -> object:
    """An enum's value as its underlying type, if it has one. Anything else is unchanged."""
    if isinstance(value, Scalar) and isinstance(value.type, types.Enum) and value.type.underlying:
        return Scalar(value.type.underlying, value.bits)
    return value


def known(value: object) -> int | None:
    """The value of a number that is known at compile time, or else None."""
    value = plain(value)
    if isinstance(value, Scalar) and isinstance(value.type, types.Bits):
        if not isinstance(value.bits, ir.Const):
            return None
        sign = value.type.signed << value.type.width - 1
        return (value.bits.value ^ sign) - sign
    return value.value if isinstance(value, Number) else None


def convert(value: object, kind: types.Type, where: str) -> Data:
    """The value as `kind`, by the conversions that P4 makes without a cast."""
    if isinstance(value, Scalar | Composite) and value.type == kind:
        return value
    if isinstance(bare := plain(value), Scalar) and bare.type == kind:
        return bare
    if isinstance(value, Number) and isinstance(kind, types.Bits):
        half = 1 << kind.width - 1
        if not (-half <= value.value < half if kind.signed else abs(value.value) < 2 * half):
            raise P4Error(where, f"this number does not fit {kind}; cast it if it should be cut")
        return Scalar(kind, ops.const(value.value, kind.width))
    if isinstance(value, Choice):
        arms = (convert(each, kind, where) for each in (value.chosen, value.otherwise))
        return select(value.condition, *arms)
    if isinstance(value, Items) and isinstance(kind, types.Struct | types.Stack):
        given = dict(zip(value.names or kind.fields, value.values, strict=False))
        if len(value.values) != len(kind.fields) or given.keys() != kind.fields.keys():
            raise P4Error(where, f"{kind} needs a value for each of: {', '.join(kind.fields)}")
        fields = {name: convert(given[name], each, where) for name, each in kind.fields.items()}
        return Composite(kind, fields, ops.TRUE if getattr(kind, "is_header", False) else None)
    raise P4Error(where, f"expected {kind}, not {describe(value)}")


def as_bits(value: object, kind: types.ScalarType, where: str) -> ir.Expr:
    """The IR's expression for the value, once it is converted to a scalar type."""
    return next(leaves(convert(value, kind, where)))


def select(condition: ir.Expr, chosen: Data, otherwise: Data) -> Data:
    """Chooses, field by field, between two values of one type."""
    if isinstance(chosen, Scalar):
        assert isinstance(otherwise, Scalar)
        return Scalar(chosen.type, ops.choose(condition, chosen.bits, otherwise.bits))
    assert isinstance(otherwise, Composite)
    fields = {n: select(condition, v, otherwise.fields[n]) for n, v in chosen.fields.items()}
    valid = (
        chosen.valid and otherwise.valid and ops.choose(condition, chosen.valid, otherwise.valid)
    )
    return Composite(chosen.type, fields, valid)


def conditional(condition: ir.Expr, chosen: object, otherwise: object, where: str) -> object:
    """`condition ? chosen : otherwise`, whose arms may not have a type yet."""
    if any(isinstance(each, Scalar | Composite) for each in (chosen, otherwise)):
        return select(condition, *unify("?:", chosen, otherwise, where))
    if isinstance(condition, ir.Const):
        return chosen if condition.value else otherwise
    return Choice(condition, chosen, otherwise)


def cast(value: object, kind: types.Type, where: str) -> object:
    """`(kind) value`."""
    if isinstance(value, Choice):
        arms = (cast(each, kind, where) for each in (value.chosen, value.otherwise))
        return conditional(value.condition, next(arms), next(arms), where)
    if isinstance(kind, types.Enum) and kind.underlying:
        return Scalar(kind, as_bits(value, kind.underlying, where))
    value, number = plain(value), known(value)
    if kind == types.INTEGER and number is not None:
        return Number(number)
    if isinstance(value, Number) and isinstance(kind, types.Bits):
        return Scalar(kind, ops.const(value.value, kind.width))
    if kind == types.BOOL and isinstance(value, Number) and number in (0, 1):
        return boolean(ir.Const(value.value, 1))
    if isinstance(value, Scalar) and isinstance(kind, types.Bits | types.Bool):
        old, bits = value.type, value.bits
        if old == kind or {old, kind} == {types.BOOL, types.Bits(1)}:
            return Scalar(kind, bits)
        if isinstance(old, types.Bits) and isinstance(kind, types.Bits):
            if old.signed and kind.signed and kind.width > old.width:
                sign = 1 << old.width - 1
                raised = ops.resize(ops.binary("^", bits, sign), kind.width)
                return Scalar(kind, ops.binary("-", raised, sign))
            if old.signed == kind.signed or old.width == kind.width:
                return Scalar(kind, ops.resize(bits, kind.width))
        raise P4Error(where, f"{old} cannot be cast to {kind} in one step")
    return convert(value, kind, where)


def unify(symbol: str, left: object, right: object, where: str) -> tuple[Data, Data]:
    """Converts the two operands of `symbol` to one type."""
    if getattr(left, "type", None) != getattr(right, "type", None):
        left, right = plain(left), plain(right)
    typed = [each.type for each in (left, right) if isinstance(each, Scalar | Composite)]
    if not typed or typed[0] != typed[-1]:
        raise P4Error(where, f"{symbol} cannot take {describe(left)} and {describe(right)}")
    return convert(left, typed[0], where), convert(right, typed[0], where)


def _numeric(symbol: str, value: object, where: str) -> tuple[types.Bits, ir.Expr]:
    value = plain(value)
    if not isinstance(value, Scalar) or not isinstance(value.type, types.Bits):
        raise P4Error(where, f"{symbol} needs bit<n> or int<n>, not {describe(value)}")
    return value.type, value.bits


def unary(symbol: str, value: object, where: str) -> object:
    """`!`, `~`, `-` or `+` of one operand."""
    if symbol == "!":
        return boolean(ops.negate(as_bits(value, types.BOOL, where)))
    if isinstance(value, Number) and symbol != "~":
        return Number(-value.value if symbol == "-" else value.value)
    kind, bits = _numeric(symbol, value, where)
    if symbol == "-":
        return Scalar(kind, ops.binary("-", ir.Const(0, kind.width), bits))
    return Scalar(kind, ops.invert(bits) if symbol == "~" else bits)


def binary(symbol: str, left: object, right: object, where: str) -> object:
    """Any operator of two operands but `&&` and `||`, which may skip their second."""
    if symbol in ("<<", ">>"):
        return _shift(symbol, left, right, where)
    if isinstance(left, Number) and isinstance(right, Number):
        return _on_integers(symbol, left.value, right.value, where)
    if symbol == "++":
        (kind, high), (_, low) = (_numeric(symbol, each, where) for each in (left, right))
        whole = sized(types.Bits(high.width + low.width, kind.signed), where)
        return Scalar(whole, ops.concatenate([high, low]))
    left, right = unify(symbol, left, right, where)
    if symbol in ("==", "!=") and isinstance(left, Composite):
        same = _equal(left, right)
        return boolean(same if symbol == "==" else ops.negate(same))
    if symbol in ("==", "!="):
        return boolean(ops.binary(symbol, next(leaves(left)), next(leaves(right))))
    (kind, a), (_, b) = (_numeric(symbol, each, where) for each in (left, right))
    if symbol in ops.COMPARISONS:
        sign = kind.signed << kind.width - 1
        return boolean(ops.binary(symbol, ops.binary("^", a, sign), ops.binary("^", b, sign)))
    if symbol in ("/", "%"):
        dividend, divisor = known(left), known(right)
        if divisor and divisor.bit_count() == 1 and not kind.signed:
            shifted = ops.shift(">>", a, divisor.bit_length() - 1)
            return Scalar(kind, shifted if symbol == "/" else ops.binary("&", a, divisor - 1))
        if dividend is None or divisor is None:
            raise P4Error(where, f"{symbol} needs constants, or an unsigned value and a power of 2")
        return convert(_on_integers(symbol, dividend, divisor, where), kind, where)
    if symbol in ("|+|", "|-|"):
        return Scalar(kind, _saturated(symbol[1], a, b, kind.signed))
    return Scalar(kind, ops.binary(symbol, a, b))


def _on_integers(symbol: str, left: int, right: int, where: str) -> object:
    if symbol in ops.COMPARISONS:
        return boolean(ops.const(ops.COMPARISONS[symbol](left, right), 1))
    if symbol not in _ON_INTEGERS:
        raise P4Error(where, f"{symbol} needs an operand with a width; write one like 8w1")
    if symbol in ("/", "%") and (left < 0 or right <= 0):
        raise P4Error(where, f"{symbol} needs a positive divisor, and nothing negative")
    if max(left.bit_length(), right if symbol == "<<" else right.bit_length()) > types.MAX_WIDTH:
        raise unsupported(where, "a number this large")
    return Number(_ON_INTEGERS[symbol](left, right))


def _shift(symbol: str, left: object, right: object, where: str) -> object:
    places: ir.Expr | int
    if isinstance(right, Choice):
        arms = (_shift(symbol, left, each, where) for each in (right.chosen, right.otherwise))
        return conditional(right.condition, next(arms), next(arms), where)
    if isinstance(right, Number):
        places, negative = right.value, right.value < 0
    else:
        amount, places = _numeric(symbol, right, where)
        negative = amount.signed
    if negative:
        raise P4Error(where, "a shift cannot be by a negative or signed amount")
    if isinstance(left, Number) and (count := known(right)) is not None:
        return _on_integers(symbol, left.value, count, where)
    kind, bits = _numeric(symbol, left, where)
    if symbol == "<<" or not kind.signed:
        return Scalar(kind, ops.shift(symbol, bits, places))
    filled = ops.invert(ops.shift(symbol, ops.invert(bits), places))
    return Scalar(kind, ops.choose(_sign(bits), filled, ops.shift(symbol, bits, places)))


def _sign(value: ir.Expr) -> ir.Expr:
    return ops.bits(value, value.width - 1, 1)


def _saturated(symbol: str, left: ir.Expr, right: ir.Expr, signed: bool) -> ir.Expr:
    wrapped, width = ops.binary(symbol, left, right), left.width
    if not signed and symbol == "+":
        return ops.choose(ops.binary("<", wrapped, left), ops.const(-1, width), wrapped)
    if not signed:
        return ops.choose(ops.binary("<", left, right), ops.const(0, width), wrapped)
    can_overflow = ops.binary("==" if symbol == "+" else "!=", _sign(left), _sign(right))
    overflows = ops.all_of([can_overflow, ops.binary("!=", _sign(left), _sign(wrapped))])
    least = 1 << width - 1
    limit = ops.choose(_sign(left), ops.const(least, width), ops.const(least - 1, width))
    return ops.choose(overflows, limit, wrapped)


def _equal(left: Data, right: Data) -> ir.Expr:
    if isinstance(left, Scalar) or isinstance(right, Scalar):
        return ops.binary("==", next(leaves(left)), next(leaves(right)))
    same = ops.all_of([_equal(each, right.fields[name]) for name, each in left.fields.items()])
    if not (left.valid and right.valid):
        return same
    return ops.choose(left.valid, ops.all_of([right.valid, same]), ops.negate(right.valid))


def take_slice(value: object, high: int, low: int, where: str) -> Scalar:
    """`value[high:low]`, which can be assigned to if the value can."""
    if isinstance(value, Number) and 0 <= low <= high < types.MAX_WIDTH:
        return unsigned(ops.const(value.value >> low, high - low + 1))
    kind, bits = _numeric("a slice", value, where)
    if not 0 <= low <= high < kind.width:
        raise P4Error(where, f"[{high}:{low}] is not within {kind}")
    part = ops.bits(bits, low, high - low + 1)
    return Scalar(types.Bits(part.width), part, getattr(plain(value), "writable", False))


def flatten(value: object, where: str) -> list[ir.Expr]:
    """The bits of a list, a struct or a header, as a hash or a checksum takes them."""
    if isinstance(value, Scalar):
        return [value.bits]
    if isinstance(value, Items | Composite):
        parts = value.values if isinstance(value, Items) else value.fields.values()
        return [bits for part in parts for bits in flatten(part, where)]
    raise P4Error(where, f"expected values that have widths, not {describe(value)}")
