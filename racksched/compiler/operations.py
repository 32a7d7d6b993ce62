"""Makes the IR's expressions. Each maker checks its widths, and folds what is constant."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce

from racksched.compiler.ir import Const, Expr, Op

TRUE, FALSE = Const(1, 1), Const(0, 1)
_TERM_BITS = 32  # of each value that a ones' complement sum adds
# All wrap around, and take two operands of one width.
_ARITHMETIC: dict[str, Callable[[int, int], int]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "&": operator.and_,
    "|": operator.or_,
    "^": operator.xor,
    "%": operator.mod,  # never by 0
}
COMPARISONS: dict[str, Callable[[int, int], bool]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def mask(width: int) -> int:
    """The number with `width` ones."""
    return (1 << width) - 1


def const(value: int, width: int) -> Const:
    """A constant, cut to its width. A negative value wraps round."""
    return Const(value & mask(width), width)


def binary(name: str, left: Expr, right: Expr | int) -> Expr:
    """Arithmetic or an unsigned comparison, by its symbol. An int takes the left one's width."""
    if isinstance(right, int):
        right = const(right, left.width)
    assert left.width == right.width
    width = 1 if name in COMPARISONS else left.width
    if isinstance(left, Const) and isinstance(right, Const):
        return const((_ARITHMETIC.get(name) or COMPARISONS[name])(left.value, right.value), width)
    for one, other in ((left, right), (right, left)):
        if one == Const(0, width) and name in ("+", "|", "^"):
            return other
        if one == const(-1, width) and name == "&":
            return other
        if name == "&" and isinstance(one, Const) and not one.value & upper_bound(other):
            return Const(0, width)
    return Op(name, (left, right), width)


def invert(value: Expr) -> Expr:
    """The value with every bit flipped."""
    return binary("^", value, -1)


def negate(condition: Expr) -> Expr:
    """The opposite of a condition."""
    return invert(condition) if isinstance(condition, Const) else Op("!", (condition,), 1)


def _joined(name: str, conditions: Sequence[Expr], neutral: Const) -> Expr:
    assert all(each.width == 1 for each in conditions)
    left = tuple(each for each in conditions if each != neutral)
    if any(isinstance(each, Const) for each in left):
        return invert(neutral)
    return Op(name, left, 1) if left[1:] else left[0] if left else neutral


def all_of(conditions: Sequence[Expr]) -> Expr:
    """`&&` of any number of conditions."""
    return _joined("&&", conditions, TRUE)


def any_of(conditions: Sequence[Expr]) -> Expr:
    """`||` of any number of conditions."""
    return _joined("||", conditions, FALSE)


def choose(condition: Expr, chosen: Expr, otherwise: Expr) -> Expr:
    """`condition ? chosen : otherwise`."""
    assert condition.width == 1 and chosen.width == otherwise.width
    if isinstance(condition, Const):
        return chosen if condition.value else otherwise
    return Op("?", (condition, chosen, otherwise), chosen.width)


def shift(name: str, value: Expr, places: Expr | int) -> Expr:
    """`<<` or `>>`. By the whole width or more, it gives 0."""
    if isinstance(places, Const):
        places = places.value
    if not isinstance(places, int):
        return Op(name, (value, places), value.width)
    kept = value.width - places
    if kept <= 0:
        return Const(0, value.width)
    if name == ">>":
        return resize(bits(value, places, kept), value.width)
    return concatenate([bits(value, 0, kept), Const(0, places)])


def bits(value: Expr, low: int, width: int) -> Expr:
    """A slice of `width` bits, from bit `low` up."""
    assert low >= 0 and 0 < width <= value.width - low
    if width == value.width:
        return value
    if isinstance(value, Const):
        return const(value.value >> low, width)
    if isinstance(value, Op) and value.name == "bits":
        return bits(value.operands[0], value.setting + low, width)
    if isinstance(value, Op) and value.name == "++":
        parts, top = [], value.width
        for part in value.operands:
            start, end = max(low, top - part.width), min(low + width, top)
            top -= part.width
            if start < end:
                parts.append(bits(part, start - top, end - start))
        return concatenate(parts)
    return Op("bits", (value,), width, low)


def concatenate(parts: Sequence[Expr]) -> Expr:
    """The parts side by side, with the first as the most significant."""
    flat: list[Expr] = []
    for part in parts:
        for each in part.operands if isinstance(part, Op) and part.name == "++" else [part]:
            if flat and (joined := _as_one_part(flat[-1], each)):
                flat[-1] = joined
            elif each.width:
                flat.append(each)
    return Op("++", tuple(flat), sum(each.width for each in flat)) if flat[1:] else flat[0]


def _as_one_part(high: Expr, low: Expr) -> Expr | None:
    """Joins two constants, or two neighbouring slices of one value."""
    match high, low:
        case Const(), Const():
            return Const(high.value << low.width | low.value, high.width + low.width)
        case Op("bits", (whole,), _, start), Op("bits", (other,), _, bottom):
            if whole is other and start == bottom + low.width:
                return bits(whole, bottom, high.width + low.width)
    return None


def resize(value: Expr, width: int) -> Expr:
    """The value, cut or padded with zeros at the top."""
    if width <= value.width:
        return bits(value, 0, width)
    return concatenate([Const(0, width - value.width), value])


def replace_bits(whole: Expr, low: int, part: Expr) -> Expr:
    """`whole`, with `part` in place of its bits from `low` up."""
    high = low + part.width
    above = [bits(whole, high, whole.width - high)] if high < whole.width else []
    below = [bits(whole, 0, low)] if low else []
    return concatenate([*above, part, *below])


def pieces(value: Expr, most: int) -> list[Expr]:
    """Cuts a value up from the most significant end. All but the first have `most` bits."""
    lows = range(0, value.width, most)
    return [bits(value, low, min(most, value.width - low)) for low in reversed(lows)]


def ones_complement_sum(parts: Sequence[Expr]) -> Expr:
    """The sum of the parts' 16-bit words, padded at the end. It is 0 only if all are."""
    terms: list[Expr] = []
    run: list[Expr] = []
    for part in [*parts, Const(0, -sum(part.width for part in parts) % 16)]:
        filled = sum(each.width for each in run)
        # A term is cut between two parts where it can be, so that most terms are whole fields.
        if run and filled % 16 == 0 and filled + part.width > _TERM_BITS:
            terms += pieces(concatenate(run), _TERM_BITS)
            run = []
        if part.width:
            run.append(part)
    return (
        _sum_of_terms(terms + pieces(concatenate(run), _TERM_BITS)) if run else _sum_of_terms(terms)
    )


def _sum_of_terms(terms: Sequence[Expr]) -> Expr:
    """A term and its complement add up to all ones, as happens when a field is left unchanged."""
    left = list(terms)
    for term in terms:
        match term:
            case Op("^", (plain, ones)) if ones == const(-1, term.width) and plain in left:
                if term in left:
                    left.remove(plain)
                    left[left.index(term)] = const(-1, 16)
    return Op("sum16", tuple(left), 16) if left else Const(0, 16)


def crc(data: Expr, polynomial: int, start: Const, reflected: bool) -> Expr:
    """The CRC of whole bytes.

    A `reflected` one reads each from its lowest bit, and needs its polynomial mirrored.
    """
    assert data.width % 8 == 0
    name = "crc_reflected" if reflected else "crc"
    first: Expr = start
    return reduce(
        lambda value, piece: Op(name, (value, piece), start.width, polynomial),
        pieces(data, 64),
        first,
    )


def remake(old: Op, operands: Sequence[Expr]) -> Expr:
    """The same operation on other operands."""
    match old.name, operands:
        case "++", _:
            return concatenate(operands)
        case "sum16", _:
            return _sum_of_terms(operands)
        case "&&" | "||", _:
            return (all_of if old.name == "&&" else any_of)(operands)
        case "bits", [value]:
            return bits(value, old.setting, old.width)
        case "!", [condition]:
            return negate(condition)
        case "?", [condition, chosen, otherwise]:
            return choose(condition, chosen, otherwise)
        case "<<" | ">>", [value, places]:
            return shift(old.name, value, places)
        case name, [left, right] if name in _ARITHMETIC or name in COMPARISONS:
            return binary(name, left, right)
    return Op(old.name, tuple(operands), old.width, old.setting)


def is_wiring(value: Expr) -> bool:
    """Whether it only slices and joins variables and constants, and so computes nothing."""
    if isinstance(value, Op):
        return value.name in ("bits", "++") and all(map(is_wiring, value.operands))
    return True


def upper_bound(value: Expr) -> int:
    """A mask of every bit that may be set in the value."""
    if isinstance(value, Op) and value.name == "++":
        return reduce(lambda high, part: high << part.width | upper_bound(part), value.operands, 0)
    return value.value if isinstance(value, Const) else mask(value.width)
