"""A server's side of `least-outstanding`: it states its load less the last stamp that it saw."""

from racksched.protocol.wire import FLAG_COUNTED, MAX_LOAD
from racksched.simulator.events import set_alarm, take_spare, transmit
from racksched.simulator.jit import compiled
from racksched.simulator.state import NEVER, REPORT, Record, World


@compiled
def take(w: World, job: Record) -> None:
    if job.stamp:
        count = w.counts[job.station, w.flows[job.flow].group]
        count.stamp, count.stamped = job.stamp, w.run.now


@compiled
def state_load(w: World, job: Record, group: int) -> None:
    count = w.counts[job.station, group]
    count.held, count.reported = w.stations[job.station].held, w.run.now
    job.load = (count.held - count.stamp) & MAX_LOAD
    job.flags = FLAG_COUNTED if count.stamp else 0


@compiled
def heartbeat(w: World, slot: int) -> None:
    number, oldest = slot - len(w.workers), NEVER
    for group in range(w.counts.shape[1]):
        if w.switch.active[group, number]:
            count = w.counts[number, group]
            if w.run.now >= count.reported + w.rules.heartbeat:
                # Without a stamp the switch counts afresh, which heals a lost last request.
                if w.run.now >= count.stamped + w.rules.heartbeat:
                    count.stamp = 0
                _report(w, number, group)
            oldest = min(oldest, count.reported)
    set_alarm(w.alarms, w.winners, slot, oldest + w.rules.heartbeat)


@compiled
def tell_other_groups(w: World, number: int) -> None:
    """A worker has fallen idle, and they may think the server busier than it is."""
    for group in range(w.counts.shape[1]):
        if w.counts[number, group].held > w.stations[number].held:
            _report(w, number, group)


@compiled
def _report(w: World, number: int, group: int) -> None:
    index = take_spare(w.jobs, w.run)
    report, about = w.jobs[index], w.switch.groups[group]
    report.station, report.queue, report.client = number, 0, 0
    report.service, report.locality = about.service, about.locality
    state_load(w, report, group)
    transmit(w, index, REPORT)
