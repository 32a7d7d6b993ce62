"""What is waiting to happen: lists of jobs, packets on links, and alarms."""

from racksched.simulator.jit import compiled
from racksched.simulator.state import NEVER, Record, Table, World


@compiled
def append(jobs: Table, to: Record, index: int) -> None:
    jobs[index].next = 0
    if to.head:
        jobs[to.tail].next = index
    else:
        to.head = index
    to.tail = index
    to.length += 1


@compiled
def pop(jobs: Table, source: Record) -> int:
    index: int = source.head
    source.head = jobs[index].next
    source.length -= 1
    return index


@compiled
def first_due(jobs: Table, source: Record) -> float:
    return float(jobs[source.head].due) if source.head else NEVER


@compiled
def take_spare(jobs: Table, run: Record) -> int:
    index: int = run.spare
    run.spare = jobs[index].next
    run.spare_count -= 1
    return index


@compiled
def give_back(jobs: Table, run: Record, index: int) -> None:
    jobs[index].next = run.spare
    run.spare = index
    run.spare_count += 1


@compiled
def transmit(w: World, index: int, kind: int) -> None:
    """Put a job on the link between the switch and its station."""
    job = w.jobs[index]
    job.kind = kind
    job.due = w.run.now + w.rules.delay
    append(w.jobs, w.links, index)


@compiled
def set_alarm(alarms: Table, winners: Table, slot: int, time: float) -> None:
    """Afterwards `winners[1]` is the slot that rings first."""
    alarms[slot] = time
    node = len(alarms) + slot
    while node > 1:
        rival = winners[node ^ 1]
        rival_time = alarms[rival]
        slot = rival if rival_time < time else slot
        time = min(time, rival_time)
        node >>= 1
        winners[node] = slot
