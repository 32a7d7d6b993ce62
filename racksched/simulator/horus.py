"""Horus's rack switch (NSDI 2024), as a baseline in the compiled model.

It keeps a stack of idle workers. When that is empty it samples two servers, and corrects each one's
load by its drift: the requests sent to it since its last report.
"""

from racksched.simulator import draws
from racksched.simulator.jit import compiled
from racksched.simulator.state import Record, World


@compiled
def choose(world: World, job: Record) -> int:
    """The server for a new request."""
    number = world.traffic[job.traffic].group
    group, members = world.switch.groups[number], world.switch.members
    if group.idle:
        group.idle -= 1
        chosen = int(world.switch.idle[number, group.idle])
    else:
        first = draws.below(world.run, group.size)
        second = (first + 1 + draws.below(world.run, group.size - 1)) % group.size
        chosen = _lighter(world, members[number, first], members[number, second], job.queue)
    world.switch.known[chosen, job.queue].drift += 1
    return chosen


@compiled
def _lighter(world: World, first: int, second: int, queue: int) -> int:
    known = world.switch.known
    if known[second, queue].load < known[first, queue].load:
        first, second = second, first
    less, more = known[first, queue], known[second, queue]
    if less.drift <= more.load - less.load:
        return int(first)
    # Horus resubmits the packet here, and its second pass adds each drift to its load.
    return int(second if more.load + more.drift < less.load + less.drift else first)


@compiled
def hear(world: World, job: Record) -> None:
    """Learn a server's load from its reply, and stack its worker if that is idle."""
    known = world.switch.known[job.server, job.queue]
    known.load, known.drift = job.load, 0
    number = world.traffic[job.traffic].group
    group = world.switch.groups[number]
    if job.flags and group.idle < group.workers and world.switch.active[number, job.server]:
        world.switch.idle[number, group.idle] = job.server
        group.idle += 1
