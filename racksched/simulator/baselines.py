"""The two schedulers in the compiled model that hold requests centrally, as the P4 does not.

GLOBAL is one queue before all the workers. JBSQ keeps requests at the switch until a worker holds
fewer than a bound, and each of its workers is a server of its own.
"""

from racksched.simulator.events import append, pop, transmit
from racksched.simulator.jit import compiled
from racksched.simulator.state import NEVER, REQUEST, World


@compiled
def global_server(world: World, traffic_index: int) -> int:
    """The fastest server with a free worker, or else the one that runs the lowest priority."""
    traffic = world.traffic[traffic_index]
    size = world.switch.groups[traffic.group].size
    lowest = world.queue_rules[traffic.queue].priority
    best: int = world.switch.members[traffic.group, 0]
    for position in range(size):
        number: int = world.switch.members[traffic.group, position]
        server = world.servers[number]
        if server.stalled_until > world.run.now:
            continue
        if server.free:
            return number
        if world.rules.preempts and size > 1:
            for slot in range(server.first_worker, server.first_worker + server.workers):
                priority = world.queue_rules[world.jobs[world.workers[slot].job].queue].priority
                if priority < lowest:
                    best, lowest = number, priority
    return best


@compiled
def jbsq_submit(world: World, index: int) -> bool:
    """Send a request to the worker that holds fewest, or keep it. False if there is no room."""
    group = world.traffic[world.jobs[index].traffic].group
    best, fewest = 0, world.rules.jbsq_bound
    for position in range(world.switch.groups[group].size):
        number = world.switch.members[group, position]
        if world.servers[number].outstanding < fewest:
            best, fewest = number, world.servers[number].outstanding
            if fewest == 0:
                break
    if best:
        _send(world, index, best)
    elif world.switch.held[group].length < world.rules.max_queue:
        append(world.jobs, world.switch.held[group], index)
    else:
        return False
    return True


@compiled
def jbsq_release(world: World, index: int) -> None:
    """Give the place that a request had at its worker to the oldest one that is kept."""
    job = world.jobs[index]
    job.holds_slot = False
    world.servers[job.server].outstanding -= 1
    jbsq_pull(world, job.server)


@compiled
def jbsq_pull(world: World, number: int) -> None:
    """Send a worker the oldest request that is kept for any of its groups, if there is one."""
    best, oldest = 0, NEVER
    for group in range(len(world.switch.held)):
        head = world.switch.held[group].head
        if head and world.switch.active[group, number] and world.jobs[head].born < oldest:
            best, oldest = group, world.jobs[head].born
    if oldest < NEVER:
        _send(world, pop(world.jobs, world.switch.held[best]), number)


@compiled
def _send(world: World, index: int, number: int) -> None:
    world.jobs[index].server = number
    world.jobs[index].holds_slot = True
    world.servers[number].outstanding += 1
    transmit(world, index, REQUEST)
