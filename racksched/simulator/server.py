"""A server's queues and workers in the compiled model.

They follow the server agent's rules, which tests/simulator/test_same_as_agent.py checks. A request
for a stock service is never preempted or handed back, and causes no report.
"""

from racksched.protocol.tuning import COST_MEMORY
from racksched.protocol.wire import FLAG_IDLE, Status
from racksched.simulator import baselines, loads
from racksched.simulator.events import append, pop, set_timer, transmit
from racksched.simulator.jit import compiled
from racksched.simulator.state import (
    GLOBAL,
    HAND_BACK,
    HORUS,
    NEVER,
    PROGRAM,
    REFUSAL,
    REPLY,
    REQUEST,
    UNREAD,
    Record,
    World,
)

_OK, _OVERLOADED = int(Status.OK), int(Status.OVERLOADED)


@compiled
def receive(world: World, index: int) -> None:
    """Take a whole request that has reached its server: answer, hand back, queue or start it."""
    job = world.jobs[index]
    server, queue = world.servers[job.server], _queue_of(world, job)
    if world.rules.counted:
        loads.take_stamp(world, job)
    # Only GLOBAL's queues take requests during a stall, since other servers share them.
    stalled = server.stalled_until > world.run.now
    slot = 0 if stalled else server.free
    answer = REQUEST
    if job.finished:  # its reply was lost, and this is a retry
        answer = REPLY
    elif not slot and _hands_back(world, job):
        job.hand_backs += 1
        answer = HAND_BACK
    elif queue.length >= world.rules.max_queue:
        answer = REFUSAL
    if answer != REQUEST:
        _answer(world, index, answer, False)
        return
    _enqueue(world, index)
    count_held(world, server, 1)
    if slot:
        server.free = world.workers[slot].next_free
    elif world.rules.preempts and not stalled:
        slot = _preempt(world, server, world.queue_rules[queue.number].priority)
    if slot:
        start_next(world, slot)
    # Until a new or long silent server replies, the switch would go on reading its load as 0.
    silent = world.run.now - server.last_finish > world.rules.deadline
    if silent and world.rules.reports and not world.traffic[job.traffic].stock:
        loads.report(world, job.server, loads.subject_of(world, job))


@compiled
def end_slice(world: World, slot: int) -> None:
    """A worker's timer is due: its request has finished, or has run for the quantum."""
    worker = world.workers[slot]
    index = worker.job
    job = world.jobs[index]
    job.finished = worker.finishes
    stop(world, slot, worker.slice)
    if not job.finished:
        _enqueue(world, index)
        world.run.displaced = index
    busy = start_next(world, slot)
    if job.finished:
        server, queue = world.servers[job.server], _queue_of(world, job)
        count_held(world, server, -1)
        server.last_finish = world.run.now
        queue.samples = min(queue.samples + 1, COST_MEMORY)
        queue.mean_used += (job.used - queue.mean_used) / queue.samples
        idle = not busy and queue.mean_used >= world.rules.least_size_for_tokens
        _answer(world, index, REPLY, idle)
        if world.rules.counted and not busy:
            loads.tell_other_groups(world, job.server)


@compiled
def resume_elsewhere(world: World) -> None:
    """Under GLOBAL, offer a request that has just lost its worker to the rest of its group.

    Where groups overlap, its own server may have turned to other work while another one is idle.
    """
    job = world.jobs[world.run.displaced]
    world.run.displaced = 0
    if _queue_of(world, job).length:
        server = world.servers[baselines.global_server(world, job.traffic)]
        slot = server.free
        if slot and server.stalled_until <= world.run.now:
            server.free = world.workers[slot].next_free
            start_next(world, slot)


@compiled
def start_next(world: World, slot: int) -> bool:
    """Give a worker the next request and return True, or free it if none waits."""
    worker = world.workers[slot]
    server = world.servers[worker.server]
    queue = world.queues[_next_queue(world, worker.server)]
    busy: bool = queue.length > 0 and not server.retired
    ends = NEVER
    if busy:
        worker.job = pop(world.jobs, queue)
        job = world.jobs[worker.job]
        job.server = worker.server
        # An empty queue's sum is reset, so that rounding errors cannot build up.
        queue.work = queue.work - job.left if queue.length else 0.0
        if world.rules.weighted:
            level = world.queue_rules[job.queue].level
            world.serving[worker.server, level] = world.served[worker.server, job.queue]
        ends = begin_slice(world, slot, world.run.now, world.traffic[job.traffic].quantum)
    else:
        worker.job = 0
        worker.next_free = server.free
        server.free = slot
    set_timer(world.timers, world.winners, slot, ends)
    return busy


@compiled
def begin_slice(world: World, slot: int, start: float, quantum: float) -> float:
    """Have a worker run its job from `start`, and return when that will finish or yield."""
    worker = world.workers[slot]
    job = world.jobs[worker.job]
    queue = _queue_of(world, job)
    needed = job.left * world.servers[worker.server].slowness
    worker.started, worker.slice, worker.finishes = start, min(needed, quantum), needed <= quantum
    queue.running += 1
    queue.ends += start + needed
    return float(start + worker.slice)


@compiled
def stop(world: World, slot: int, ran: float) -> None:
    """End a worker's slice after `ran`, and charge that time to its job and the job's queue."""
    worker = world.workers[slot]
    job, server = world.jobs[worker.job], world.servers[worker.server]
    queue = _queue_of(world, job)
    queue.running -= 1
    would_end = worker.started + job.left * server.slowness
    queue.ends = queue.ends - would_end if queue.running else 0.0
    job.left = max(job.left - ran * server.speed, 0.0)
    job.used += ran
    if world.rules.weighted:
        world.served[worker.server, queue.number] += ran / world.queue_rules[queue.number].weight


@compiled
def count_held(world: World, server: Record, change: int) -> None:
    """Note that a server holds more requests, or fewer."""
    server.held += change
    server.held_time -= change * world.run.now


@compiled
def _queue_of(world: World, job: Record) -> Record:
    if world.rules.policy == GLOBAL:
        return world.queues[world.traffic[job.traffic].pool]
    return world.queues[job.server * len(world.queue_rules) + job.queue]


@compiled
def _enqueue(world: World, index: int) -> None:
    job = world.jobs[index]
    queue = _queue_of(world, job)
    if world.rules.weighted and not queue.length:
        # A queue earns no credit while it is empty.
        floor = world.serving[job.server, world.queue_rules[job.queue].level]
        world.served[job.server, job.queue] = max(world.served[job.server, job.queue], floor)
    job.queued = world.run.now
    queue.work += job.left
    append(world.jobs, queue, index)


@compiled
def _hands_back(world: World, job: Record) -> bool:
    """Whether a server with no free worker expects this request to wait too long."""
    traffic = world.traffic[job.traffic]
    if job.hand_backs >= world.rules.hand_backs or job.retried:
        return False
    if job.kind == UNREAD:  # a server that is behind in reading its socket hands nothing back
        return False
    if traffic.packets > 1 or traffic.steps > 1 or traffic.stock:
        return False
    queue, server = _queue_of(world, job), world.servers[job.server]
    youngest, oldest = NEVER, 0.0
    for slot in range(server.first_worker, server.first_worker + server.workers):
        worker = world.workers[slot]
        age = world.jobs[worker.job].used + world.run.now - worker.started
        youngest, oldest = min(youngest, age), max(oldest, age)
    # If every running request has outlasted the mean, or there is none yet, their ages count.
    each = max(queue.mean_used, youngest) if queue.samples else oldest
    return bool((queue.length + 1) * each / server.workers >= world.rules.hand_back_wait)


@compiled
def _answer(world: World, index: int, kind: int, idle: bool) -> None:
    job = world.jobs[index]
    # The other baselines hold requests centrally, and read no loads.
    heard = world.rules.policy == PROGRAM or world.rules.policy == HORUS
    if kind == HAND_BACK:
        job.load = job.flags = 0
    elif heard and not world.traffic[job.traffic].stock:
        loads.state_load(world, job, loads.subject_of(world, job))
        if idle:
            job.flags |= FLAG_IDLE
    job.status = _OVERLOADED if kind == REFUSAL else _OK
    transmit(world, index, kind)


@compiled
def _preempt(world: World, server: Record, priority: int) -> int:
    """Stop and return the worker that runs the lowest priority below `priority`, or return 0.

    Among equals it is the one whose slice began first.
    """
    victim, started = 0, -NEVER
    for slot in range(server.first_worker, server.first_worker + server.workers):
        worker = world.workers[slot]
        job = world.jobs[worker.job]
        running = world.queue_rules[job.queue].priority
        lower = running < priority or (running == priority and worker.started < started)
        if lower and not world.traffic[job.traffic].stock:
            victim, priority, started = slot, running, worker.started
    if victim:
        stop(world, victim, world.run.now - started)
        _enqueue(world, world.workers[victim].job)
        world.run.displaced = world.workers[victim].job
    return victim


@compiled
def _next_queue(world: World, number: int) -> int:
    """The queue that a server takes from next, which is an empty one only if all are.

    The highest priority goes first. Among equals it is the one that has had least service for its
    weight or, with no weights, whose head has waited longest for its target.
    """
    chosen: int = world.queues_of[number, 0]
    if world.servers[number].queues == 1:
        return chosen
    best = (-1, 0.0, 0.0)
    for position in range(world.servers[number].queues):
        index = world.queues_of[number, position]
        queue = world.queues[index]
        if queue.length:
            rule = world.queue_rules[queue.number]
            urgency = (world.run.now - world.jobs[queue.head].queued) / rule.target
            # Under GLOBAL several groups have a queue of one number, and the oldest goes first.
            if world.rules.weighted and world.rules.policy != GLOBAL:
                urgency = 0.0
            rank = (int(rule.priority), -world.served[number, queue.number], urgency)
            if rank > best:
                chosen, best = index, rank
    return chosen
