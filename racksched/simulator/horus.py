"""Horus's rack switch (NSDI 2024): a stack of idle workers, and else two samples with drift.

A server's drift is the requests sent to it since its last report.
"""

from racksched.simulator import draws
from racksched.simulator.jit import compiled
from racksched.simulator.state import Record, World


@compiled
def choose(w: World, job: Record) -> int:
    group = w.flows[job.flow].group
    stack = w.switch.groups[group]
    if stack.idle:
        stack.idle -= 1
        chosen = int(w.switch.idle[group, stack.idle])
    else:
        first = draws.below(w.run, stack.size)
        second = (first + 1 + draws.below(w.run, stack.size - 1)) % stack.size
        chosen = _lighter(w, w.switch.members[group, first], w.switch.members[group, second], job)
    w.switch.known[chosen, job.queue].drift += 1
    return chosen


@compiled
def _lighter(w: World, first: int, second: int, job: Record) -> int:
    if w.switch.known[second, job.queue].load < w.switch.known[first, job.queue].load:
        first, second = second, first
    less, more = w.switch.known[first, job.queue], w.switch.known[second, job.queue]
    if less.drift <= more.load - less.load:
        return int(first)
    # The second pass adds each drift to its load.
    return int(second if more.load + more.drift < less.load + less.drift else first)


@compiled
def hear(w: World, job: Record) -> None:
    known = w.switch.known[job.station, job.queue]
    known.load, known.drift = job.load, 0
    group = w.flows[job.flow].group
    stack = w.switch.groups[group]
    if job.flags and stack.idle < stack.workers:
        w.switch.idle[group, stack.idle] = job.station
        stack.idle += 1
