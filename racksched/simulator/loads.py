"""What a server in the compiled model tells the switch about its load, and when.

A reply or a report is about one subject: a queue or, where the switch counts requests
(`least-outstanding`), a group. Such a switch stamps each request with its running count, and the
server states its load less the last stamp that it saw.
"""

from racksched.protocol.wire import FLAG_COUNTED, MAX_LOAD, PER_WORKER_SCALE
from racksched.simulator.events import set_timer, take_spare, transmit
from racksched.simulator.jit import compiled
from racksched.simulator.state import NEVER, REPORT, Record, World


@compiled
def subject_of(world: World, job: Record) -> int:
    """The queue or group that a reply to this request is about."""
    return int(world.traffic[job.traffic].group if world.rules.counted else job.queue)


@compiled
def take_stamp(world: World, job: Record) -> None:
    """Remember the stamp of a request that has just arrived, if it has one."""
    if job.stamp:
        reported = world.reported[job.server, world.traffic[job.traffic].group]
        reported.stamp, reported.stamped = job.stamp, world.run.now


@compiled
def state_load(world: World, job: Record, subject: int) -> None:
    """Fill in the load and flags of a packet that a server is about to send."""
    server, reported = world.servers[job.server], world.reported[job.server, subject]
    reported.at = world.run.now
    job.flags = 0
    if world.rules.counted:
        reported.held = server.held
        job.load = (server.held - reported.stamp) & MAX_LOAD
        if reported.stamp:
            job.flags = FLAG_COUNTED
        return
    queue = world.queues[job.server * len(world.queue_rules) + subject]
    load = queue.length + queue.running
    if world.rules.work_left:
        work = queue.work * server.slowness + queue.ends - queue.running * world.run.now
        load = int(min(max(work / server.workers, 0.0), MAX_LOAD))
    elif world.rules.per_worker:
        load = load * PER_WORKER_SCALE // server.workers
    job.load = min(load, MAX_LOAD)


@compiled
def report(world: World, number: int, subject: int) -> None:
    """Send the switch a packet that carries nothing but a load."""
    index = take_spare(world.jobs, world.run)
    job = world.jobs[index]
    job.server, job.client = number, 0
    if world.rules.counted:
        group = world.switch.groups[subject]
        job.queue, job.service, job.locality = 0, group.service, group.locality
    else:
        job.queue, job.service, job.locality = subject, world.rules.report_service, 0
    state_load(world, job, subject)
    transmit(world, index, REPORT)


@compiled
def heartbeat(world: World, slot: int) -> None:
    """A server's timer is due: report on each subject that it has been silent about for long."""
    number, oldest = slot - len(world.workers), NEVER
    for subject in range(world.reported.shape[1]):
        reported = world.reported[number, subject]
        if reported.needs_heartbeats:
            if world.run.now >= reported.at + world.rules.heartbeat:
                # Without a stamp the switch counts afresh, which heals a lost last request.
                if world.run.now >= reported.stamped + world.rules.heartbeat:
                    reported.stamp = 0
                report(world, number, subject)
            oldest = min(oldest, reported.at)
    set_timer(world.timers, world.winners, slot, oldest + world.rules.heartbeat)


@compiled
def tell_other_groups(world: World, number: int) -> None:
    """A worker has fallen idle, so correct the groups that think the server busier than it is."""
    for group in range(world.reported.shape[1]):
        reported = world.reported[number, group]
        if reported.needs_heartbeats and reported.held > world.servers[number].held:
            report(world, number, group)
