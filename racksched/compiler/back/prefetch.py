"""Decides where a shortcut should fetch the cells of its large registers.

A ReqTable is too large for a core's nearest caches, and waiting for its cells is the greatest
single cost of a packet. BPF has no prefetch, but a load whose value is thrown away does the same.
Made early, such loads overlap with one another, and with the packet's other work.
"""

from dataclasses import replace

from racksched.compiler import ir
from racksched.compiler.definitions import substitute, written_once
from racksched.compiler.shortcuts.knowledge import shape
from racksched.compiler.shortcuts.walker import is_on_the_frame

_LARGE_REGISTER = 4096  # cells


def plan_prefetches(body: ir.Body) -> tuple[list[ir.Load], dict[int, list[ir.Load]]]:
    """The loads to make at the very start, and before each lock, by the identity of its statement.

    A load goes at the start if its index follows from the frame alone. Of several at one index only
    the first is made, since the others lie beside it or are seldom reached.
    """
    once, on_the_frame = written_once(body), dict[ir.Var, ir.Expr]()
    for statement in ir.walk(body):
        if isinstance(statement, ir.Assign) and statement.target in once:
            value = substitute(statement.value, on_the_frame)
            if is_on_the_frame(value) and not statement.target.header:
                on_the_frame[statement.target] = value
    at_start: list[ir.Load] = []
    before: dict[int, list[ir.Load]] = {}
    seen: set[object] = set()
    for locked in (each for each in ir.walk(body) if isinstance(each, ir.Locked)):
        written = {variable for each in ir.walk(locked.body) for variable in ir.writes(each)}
        for load in (each for each in ir.walk(locked.body) if isinstance(each, ir.Load)):
            index = substitute(load.index, on_the_frame)
            if load.register.size < _LARGE_REGISTER or shape(index) in seen:
                continue
            seen.add(shape(index))
            if is_on_the_frame(index):
                at_start.append(replace(load, index=index))
            elif written.isdisjoint(ir.variables(load.index)):
                before.setdefault(id(locked), []).append(load)
    return at_start, before
