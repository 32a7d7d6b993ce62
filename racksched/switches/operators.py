"""P4's fixed-width operators as Python expressions."""

from racksched.switches.lexer import P4Error, unsupported
from racksched.switches.values import BOOL, Bits, literal, mask


def _describe(width: int | None) -> str:
    return "an integer" if width is None else f"bit<{width}>" if width else "bool"


def coerce(value: Bits, width: int | None, where: str) -> Bits:
    """P4's only implicit conversion: an integer literal to a width that holds it."""
    if value.width is None and width and value.constant is not None:
        if not 0 <= value.constant <= mask(width):
            raise P4Error(where, f"{value.constant} does not fit bit<{width}>")
        return literal(value.constant, width)
    if value.width != width:
        raise P4Error(where, f"this is {_describe(value.width)}, not {_describe(width)}")
    return value


def unify(left: Bits, right: Bits, where: str) -> tuple[Bits, Bits]:
    width = right.width if left.width is None else left.width
    return coerce(left, width, where), coerce(right, width, where)


def cast(value: Bits, width: int, where: str) -> Bits:
    if BOOL in (value.width, width):
        raise unsupported(where, "casts to or from bool")
    if value.constant is not None:
        return literal(value.constant, width)
    narrows = value.width is None or value.width > width
    return Bits(f"({value.code} & {mask(width)})" if narrows else value.code, width)


def check_slice(value: Bits, high: int, low: int, where: str) -> None:
    if not 0 <= low <= high < (value.width or 0):
        raise P4Error(where, f"{_describe(value.width)} has no bits [{high}:{low}]")


def take_slice(value: Bits, high: int, low: int, where: str) -> Bits:
    check_slice(value, high, low, where)
    code = f"({value.code} >> {low})" if low else value.code
    return cast(Bits(code, (value.width or 0) - low), high - low + 1, where)


def concatenate(parts: list[Bits], where: str) -> Bits:
    terms, width = [], 0
    for part in reversed(parts):
        if not part.width:
            raise P4Error(where, f"{_describe(part.width)} has no width to concatenate")
        terms.append(f"{part.code} << {width}" if width else part.code)
        width += part.width
    return Bits(f"({' | '.join(terms) or 0})", width)


def operate(operator: str, operands: list[Bits], where: str) -> Bits:
    if operator in ("!", "&&", "||"):
        codes = [coerce(operand, BOOL, where).code for operand in operands]
        joined = (" and " if operator == "&&" else " or ").join(codes)
        return Bits(f"(not {joined})" if operator == "!" else f"({joined})", BOOL)
    if operator == "?":
        yes, no = unify(operands[1], operands[2], where)
        condition = coerce(operands[0], BOOL, where)
        return Bits(f"({yes.code} if {condition.code} else {no.code})", yes.width)
    if operator == "++":
        return concatenate(operands, where)
    if operator == "~":
        operands, operator = [*operands, literal(-1, operands[0].width)], "^"
    left, right = operands if operator in ("<<", ">>") else unify(operands[0], operands[1], where)
    if operator in ("==", "!=", "<", ">", "<=", ">="):
        return Bits(f"({left.code} {operator} {right.code})", BOOL)
    if left.width is None and left.constant is not None and right.constant is not None:
        a, b = left.constant, right.constant
        if folded := {"+": (a + b,), "-": (a - b,), "*": (a * b,)}.get(operator):
            return literal(folded[0], None)
    if not left.width or operator == "&&&":
        raise unsupported(where, f"{operator} on {_describe(left.width)} here")
    return Bits(_arithmetic(operator, left.code, right.code, left.width), left.width)


def _arithmetic(operator: str, left: str, right: str, width: int) -> str:
    if operator == "|+|":
        return f"min({left} + {right}, {mask(width)})"
    if operator == "|-|":
        return f"max({left} - {right}, 0)"
    if operator == "<<":
        right = f"min({right}, {width})"
    wraps = operator in ("+", "-", "*", "<<")
    code = f"({left} {operator} {right})"
    return f"({code} & {mask(width)})" if wraps else code
