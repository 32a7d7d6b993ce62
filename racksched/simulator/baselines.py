"""The two schedulers that hold requests centrally, which the generated P4 does not."""

from racksched.simulator.events import append, pop, transmit
from racksched.simulator.jit import compiled
from racksched.simulator.state import NEVER, REQUEST, World


@compiled
def global_station(w: World, flow_index: int) -> int:
    """A station with a free worker, or else the one that runs the lowest priority."""
    group = w.flows[flow_index].group
    best: int = w.switch.members[group, 0]
    lowest = w.queues[w.flows[flow_index].queue].priority
    for position in range(w.switch.groups[group].size):
        number: int = w.switch.members[group, position]
        station = w.stations[number]
        if station.free:
            return number
        if w.rules.preempts and w.switch.groups[group].size > 1:
            for slot in range(station.first_worker, station.first_worker + station.workers):
                priority = w.queues[w.jobs[w.workers[slot].job].queue].priority
                if priority < lowest:
                    best, lowest = number, priority
    return best


@compiled
def jbsq_submit(w: World, index: int) -> bool:
    """Send a request to the worker that holds fewest, or keep it. False if there is no room."""
    group = w.flows[w.jobs[index].flow].group
    size = w.switch.groups[group].size
    best, fewest = 0, w.rules.jbsq_bound
    for position in range(size):
        number = w.switch.members[group, position]
        if w.stations[number].outstanding < fewest:
            best, fewest = number, w.stations[number].outstanding
            if fewest == 0:
                break
    if best:
        _send(w, index, best)
    elif w.held[group].length < w.rules.max_queue:
        append(w.jobs, w.held[group], index)
    else:
        return False
    return True


@compiled
def jbsq_release(w: World, index: int) -> None:
    """Give the place that a request had at its worker to the oldest one that is kept."""
    job = w.jobs[index]
    job.holds_slot = False
    w.stations[job.station].outstanding -= 1
    best, oldest = 0, NEVER
    for group in range(len(w.held)):
        head = w.held[group].head
        if head and w.switch.active[group, job.station] and w.jobs[head].born < oldest:
            best, oldest = group, w.jobs[head].born
    if oldest < NEVER:
        _send(w, pop(w.jobs, w.held[best]), job.station)


@compiled
def _send(w: World, index: int, station: int) -> None:
    w.jobs[index].station = station
    w.jobs[index].holds_slot = True
    w.stations[station].outstanding += 1
    transmit(w, index, REQUEST)
