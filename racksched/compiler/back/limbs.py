"""Splits values of more than 64 bits into pieces that C can hold. Each piece is called a limb."""

from dataclasses import replace

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler.source import unsupported

LIMB = 64


def widths(width: int) -> list[int]:
    """The widths of a value's limbs, from the least significant."""
    return [min(LIMB, width - low) for low in range(0, width, LIMB)]


def split_wide_values(body: ir.Body) -> ir.Body:
    """Rewrites statements so that no variable or operand is wider than a limb.

    Keys, arguments and cells become their limbs in turn, each from the least significant. Raises a
    P4Error for an operation that cannot be split, such as a product.
    """
    return _Splitter().body(body)


def _limbs(value: ir.Expr) -> list[ir.Expr]:
    return ops.pieces(value, LIMB)[::-1]


class _Splitter:
    """A wide value becomes a concatenation of narrow ones, which slicing takes apart again."""

    def __init__(self) -> None:
        self._variables: dict[ir.Var, list[ir.Var]] = {}
        self._body: ir.Body = []
        self._temporaries = 0
        self._where = ""

    def body(self, statements: ir.Body) -> ir.Body:
        outer, self._body = self._body, []
        for statement in statements:
            self._statement(statement)
        made, self._body = self._body, outer
        return made

    def _parts(self, *wholes: ir.Var) -> list[ir.Var]:
        for whole in wholes:
            if whole.width > LIMB and whole not in self._variables:
                end = whole.offset + whole.width
                self._variables[whole] = [
                    ir.Var(f"{whole.name}__{n}", width, whole.header, end - LIMB * n - width)
                    for n, width in enumerate(widths(whole.width))
                ]
        return [part for whole in wholes for part in self._variables.get(whole, [whole])]

    def _all_limbs(self, values: list[ir.Expr]) -> list[ir.Expr]:
        return [limb for value in values for limb in _limbs(self._value(value))]

    def _keep(self, value: ir.Expr) -> ir.Expr:
        self._temporaries += 1
        kept = ir.Var(f"limb__{self._temporaries}", value.width)
        self._body.append(ir.Assign(kept, value))
        return kept

    def _statement(self, old: ir.Statement) -> None:
        new = old
        match old:
            case ir.Assign(target, value):
                limbs = _limbs(self._value(value))
                if limbs[1:] and target in ir.variables(value):
                    limbs = [self._keep(limb) for limb in limbs]
                self._body += map(ir.Assign, self._parts(target), limbs)
                return
            case ir.If(branches, otherwise):
                tested = [(self._value(test), self.body(body)) for test, body in branches]
                new = ir.If(tested, self.body(otherwise))
            case ir.Block():
                outer, self._where = self._where, old.where
                new, self._where = replace(old, body=self.body(old.body), shard=None), outer
            case ir.Locked():
                new = replace(old, index=self._value(old.index), body=self.body(old.body))
            case ir.Toggle(register, index, bits):
                new = ir.Toggle(register, self._value(index), self._value(bits))
            case ir.Lookup():
                arguments = [self._parts(*each) for each in old.arguments]
                new = replace(old, keys=self._all_limbs(old.keys), arguments=arguments)
            case ir.Load(register, index, targets):
                new = ir.Load(register, self._value(index), self._parts(*targets))
            case ir.Store(register, index, values):
                new = ir.Store(register, self._value(index), self._all_limbs(values))
            case ir.Count(counter, index):
                new = ir.Count(counter, self._value(index))
        self._body.append(new)

    def _value(self, value: ir.Expr) -> ir.Expr:
        if isinstance(value, ir.Const):
            return value
        if isinstance(value, ir.Var):
            return ops.concatenate(self._parts(value)[::-1])
        operands = [self._value(operand) for operand in value.operands]
        if value.name == "bits":
            return ops.bits(operands[0], value.setting, value.width)
        if value.name == "++":
            return ops.concatenate(operands)
        if value.name in ("<<", ">>") and (places := operands[1]).width > LIMB:
            low, *high = _limbs(places)
            huge = ops.any_of([ops.binary("!=", limb, 0) for limb in high])
            operands[1] = ops.choose(huge, ops.const(-1, LIMB), low)
        if all(operand.width <= LIMB for operand in operands):
            return replace(value, operands=tuple(operands))
        if value.name in ops.COMPARISONS:
            return _compare(value.name, *operands)
        limbs = self._operate(value.name, *operands)
        return ops.concatenate([self._keep(limb) for limb in limbs][::-1])

    def _operate(self, name: str, first: ir.Expr, *rest: ir.Expr) -> list[ir.Expr]:
        if name == "?":
            pairs = zip(_limbs(rest[0]), _limbs(rest[1]), strict=True)
            return [ops.choose(first, *pair) for pair in pairs]
        if name in ("<<", ">>"):
            return self._shift(name, first, self._keep(ops.resize(rest[0], LIMB)))
        pairs = zip(_limbs(first), _limbs(rest[0]), strict=True)
        if name in ("&", "|", "^"):
            return [ops.binary(name, *pair) for pair in pairs]
        if name not in ("+", "-"):
            raise unsupported(self._where, f"{name} on more than {LIMB} bits, in C")
        limbs = []
        carried: ir.Expr = ops.FALSE if name == "+" else ops.TRUE
        for left, right in pairs:
            right = right if name == "+" else ops.invert(right)
            partial = self._keep(ops.binary("+", left, right))
            limbs.append(total := ops.binary("+", partial, ops.resize(carried, left.width)))
            wrapped = [ops.binary("<", partial, left), ops.binary("<", total, partial)]
            carried = self._keep(ops.any_of(wrapped))
        return limbs

    def _shift(self, name: str, value: ir.Expr, places: ir.Expr) -> list[ir.Expr]:
        """Each limb gathers from all. A distance that is negative wraps, and so shifts all out."""
        sources = [ops.resize(limb, LIMB) for limb in _limbs(value)]
        back = ">>" if name == "<<" else "<<"
        limbs = []
        for to, width in enumerate(widths(value.width)):
            gathered: ir.Expr = ir.Const(0, LIMB)
            for start, source in enumerate(sources):
                gap = LIMB * (to - start if name == "<<" else start - to)
                if gap >= 0 and source != ir.Const(0, LIMB):
                    onward = ops.shift(name, source, ops.binary("-", places, gap))
                    spilt = ops.shift(back, source, ops.binary("-", ops.const(gap, LIMB), places))
                    gathered = ops.binary("|", gathered, ops.binary("|", onward, spilt))
            fits = ops.binary("<", places, value.width)
            limbs.append(ops.choose(fits, ops.resize(gathered, width), ir.Const(0, width)))
        return limbs


def _compare(name: str, left: ir.Expr, right: ir.Expr) -> ir.Expr:
    """The most significant limbs that differ decide."""
    (a, b), *higher = zip(_limbs(left), _limbs(right), strict=True)
    result = ops.binary(name, a, b)
    for a, b in higher:
        result = ops.choose(ops.binary("==", a, b), result, ops.binary(name, a, b))
    return result
