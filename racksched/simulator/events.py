"""What is waiting to happen in the compiled model: lists of jobs, packets on links, and timers."""

from racksched.simulator.jit import compiled
from racksched.simulator.state import NEVER, Record, Table, World


@compiled
def append(jobs: Table, to: Record, index: int) -> None:
    """Put a job at the tail of a list."""
    jobs[index].next = 0
    if to.head:
        jobs[to.tail].next = index
    else:
        to.head = index
    to.tail = index
    to.length += 1


@compiled
def pop(jobs: Table, source: Record) -> int:
    """Take the job at the head of a list, which must not be empty."""
    index: int = source.head
    source.head = jobs[index].next
    source.length -= 1
    return index


@compiled
def first_due(jobs: Table, source: Record) -> float:
    """When the job at the head of a list is due, or NEVER if there is none."""
    return float(jobs[source.head].due) if source.head else NEVER


@compiled
def take_spare(jobs: Table, run: Record) -> int:
    """Take an unused job. The event loop stops for more before they can run out."""
    index: int = run.spare
    run.spare = jobs[index].next
    run.spare_count -= 1
    return index


@compiled
def give_back(jobs: Table, run: Record, index: int) -> None:
    """Return a job to the unused ones."""
    jobs[index].next = run.spare
    run.spare = index
    run.spare_count += 1


@compiled
def transmit(world: World, index: int, kind: int) -> None:
    """Put a job on the link between the switch and its server, in either direction."""
    job = world.jobs[index]
    server = world.servers[job.server]
    job.kind = kind
    job.due = world.run.now + server.delay
    append(world.jobs, world.links[server.link], index)


@compiled
def set_timer(timers: Table, winners: Table, slot: int, time: float) -> None:
    """Set one timer. Afterwards `winners[1]` is the slot that is due first."""
    timers[slot] = time
    node = len(timers) + slot
    while node > 1:
        rival = winners[node ^ 1]
        rival_time = timers[rival]
        slot = rival if rival_time < time else slot
        time = min(time, rival_time)
        node >>= 1
        winners[node] = slot
