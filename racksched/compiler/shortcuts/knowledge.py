"""What is known about a packet at one point of a program, and the simplifying that this allows.

Each of the program's variables maps to an expression over things that never change: constants, the
bits of the frame as it arrived, and temporaries that are set once. So a value or a fact about it
stays true for the rest of the packet's way, even through a resubmit.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

from racksched.compiler import ir
from racksched.compiler import operations as ops

_OPPOSITES = {"==": "!=", "!=": "==", "<": ">=", ">=": "<", ">": "<=", "<=": ">"}


def shape(value: ir.Expr) -> Hashable:
    """A key that is equal for two expressions which compute the same thing in the same way."""
    if isinstance(value, ir.Op):
        return value.name, value.width, value.setting, *map(shape, value.operands)
    return value


def opposite(condition: ir.Expr) -> ir.Expr:
    """The negation of a condition, in its plainest form."""
    if isinstance(condition, ir.Op):
        if condition.name == "!":
            return condition.operands[0]
        if condition.name in _OPPOSITES:
            return ops.binary(_OPPOSITES[condition.name], *condition.operands)
    return ops.negate(condition)


@dataclass
class Knowledge:
    """What holds on one path. Each branch of an `if` works on its own `copy`."""

    values: dict[ir.Var, ir.Expr] = field(default_factory=dict)
    # The temporary that holds each expression which has been computed, by its shape.
    computed: dict[Hashable, ir.Var] = field(default_factory=dict)
    # The look-ups that have been made, by their table and the shapes of their keys.
    lookups: dict[Hashable, ir.Lookup] = field(default_factory=dict)
    # For each register, the shape of the index last read and the values there, until a store.
    cells: dict[str, tuple[Hashable, list[ir.Var]]] = field(default_factory=dict)
    # The conditions that have been decided, by their shapes, and the equalities among them.
    facts: dict[Hashable, ir.Const] = field(default_factory=dict)
    equalities: dict[Hashable, ir.Const] = field(default_factory=dict)
    # For a temporary that is one of a few constants. This holds on every path, so copies share it.
    choices: dict[ir.Var, frozenset[int]] = field(default_factory=dict)

    def copy(self) -> "Knowledge":
        """The same knowledge, which can then grow apart from this."""
        return replace(
            self,
            values=dict(self.values),
            computed=dict(self.computed),
            lookups=dict(self.lookups),
            cells=dict(self.cells),
            facts=dict(self.facts),
            equalities=dict(self.equalities),
        )

    def shared_with(self, others: list["Knowledge"]) -> "Knowledge":
        """What the others know too. The `values` are this one's, for the caller to merge."""

        def shared(name: str) -> dict[Any, Any]:
            theirs = [getattr(other, name) for other in others]
            own = getattr(self, name).items()
            return {key: it for key, it in own if all(each.get(key) is it for each in theirs)}

        parts = {
            name: shared(name) for name in ("computed", "lookups", "cells", "facts", "equalities")
        }
        return replace(self, values=dict(self.values), **parts)

    def assume(self, condition: ir.Expr) -> None:
        """Records that a condition holds from here on."""
        self.facts[shape(condition)] = ops.TRUE
        self.facts[shape(opposite(condition))] = ops.FALSE
        match condition:
            case ir.Op("&&", parts):
                for part in parts:
                    self.assume(part)
            case ir.Op("!", (ir.Op("||", parts),)):
                for part in parts:
                    self.assume(opposite(part))
            case ir.Op("==", (value, ir.Const() as constant)):
                self.equalities[shape(value)] = constant

    def evaluate(self, expression: ir.Expr) -> ir.Expr:
        """The value here of one of the program's expressions."""
        if isinstance(expression, ir.Const):
            return expression
        if isinstance(expression, ir.Var):
            # Only a path that no packet takes reads what nothing wrote.
            value = self.values.get(expression) or ir.Const(0, expression.width)
        else:
            value = ops.remake(expression, [self.evaluate(each) for each in expression.operands])
        return self.decide(value) if value.width == 1 else value

    def decide(self, condition: ir.Expr) -> ir.Expr:
        """The condition less the parts that are known, which may leave a constant."""
        if isinstance(condition, ir.Const):
            return condition
        if fact := self.facts.get(shape(condition)):
            return fact
        if not isinstance(condition, ir.Op):
            return condition
        if condition.name in ("&&", "||", "!"):
            return ops.remake(condition, [self.decide(each) for each in condition.operands])
        # Equalities only decide conditions. Putting them into values would break up runs of
        # neighbouring fields, which are quicker to load from the frame as one word.
        if isinstance(pinned := self._pinned(condition), ir.Const):
            return pinned
        if condition.name in ops.COMPARISONS and isinstance(condition.operands[1], ir.Const):
            return self._compare(condition, condition.operands[0], condition.operands[1])
        return condition

    def _pinned(self, value: ir.Expr) -> ir.Expr:
        if constant := self.equalities.get(shape(value)):
            return constant
        if isinstance(value, ir.Op):
            return ops.remake(value, [self._pinned(each) for each in value.operands])
        return value

    def _compare(self, whole: ir.Op, left: ir.Expr, right: ir.Const) -> ir.Expr:
        if isinstance(left, ir.Op) and left.name == "?":
            test, *arms = left.operands
            chosen, otherwise = (self.decide(ops.binary(whole.name, arm, right)) for arm in arms)
            if isinstance(chosen, ir.Const) or isinstance(otherwise, ir.Const):
                return _either(self.decide(test), chosen, otherwise)
        # Facts are about fields, so a field that was only widened is compared as it is.
        width = max(ops.upper_bound(left).bit_length(), right.value.bit_length(), 1)
        if width < left.width:
            return self.decide(ops.binary(whole.name, ops.bits(left, 0, width), right.value))
        options = self.choices_of(left)
        if options is None and right.value > ops.upper_bound(left):
            options = frozenset({0})  # every value that it can have compares as 0 does
        answers = {ops.COMPARISONS[whole.name](each, right.value) for each in options or ()}
        return ir.Const(int(answers.pop()), 1) if len(answers) == 1 else whole

    def choices_of(self, value: ir.Expr) -> frozenset[int] | None:
        """The few constants that a value can be, or None if it could be anything."""
        if isinstance(value, ir.Const):
            return frozenset({value.value})
        return self.choices.get(value) if isinstance(value, ir.Var) else None


def _either(test: ir.Expr, chosen: ir.Expr, otherwise: ir.Expr) -> ir.Expr:
    """`test ? chosen : otherwise`, for conditions of which at least one is a constant."""
    if chosen == otherwise:
        return chosen
    if not isinstance(otherwise, ir.Const):
        test, chosen, otherwise = opposite(test), otherwise, chosen
    if otherwise == ops.FALSE:
        return ops.all_of([test, chosen])
    return ops.any_of([opposite(test), chosen])
