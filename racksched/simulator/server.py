"""A server's queues and workers, scheduled as the server agent does."""

from racksched.protocol.wire import FLAG_IDLE, MAX_LOAD, PER_WORKER_SCALE, Status
from racksched.simulator import stamps
from racksched.simulator.events import append, pop, set_alarm, take_spare, transmit
from racksched.simulator.jit import compiled
from racksched.simulator.state import (
    GLOBAL,
    HAND_BACK,
    NEVER,
    REFUSAL,
    REPLY,
    REPORT,
    Record,
    World,
)

_OVERLOADED = int(Status.OVERLOADED)
_MEMORY = 16  # requests that a queue's mean service time remembers


@compiled
def receive(w: World, index: int) -> None:
    """A whole request has reached its station."""
    job = w.jobs[index]
    station = w.stations[job.station]
    line = _line(w, job)
    if w.rules.counted:
        stamps.take(w, job)
    if job.finished:
        _answer(w, index, REPLY, False)
        return
    slot = station.free
    if not slot and _hands_back(w, job):
        job.hand_backs += 1
        job.load = _load(w, job)
        transmit(w, index, HAND_BACK)
        return
    if line.length >= w.rules.max_queue:
        _answer(w, index, REFUSAL, False)
        return
    _enqueue(w, index)
    station.held += 1
    if slot:
        station.free = w.workers[slot].next_free
    elif w.rules.preempts:
        slot = _preempt(w, station, w.queues[line.queue].priority)
    if slot:
        _start_next(w, slot)


@compiled
def _enqueue(w: World, index: int) -> None:
    job = w.jobs[index]
    line = _line(w, job)
    if w.rules.weighted and not line.length:
        # A queue earns no credit while it is empty.
        floor = w.serving[job.station, w.queues[job.queue].level]
        w.served[job.station, job.queue] = max(w.served[job.station, job.queue], floor)
    job.queued = w.run.now
    line.work += job.left
    append(w.jobs, line, index)


@compiled
def _hands_back(w: World, job: Record) -> bool:
    flow = w.flows[job.flow]
    movable = flow.packets == 1 and flow.steps == 1 and not job.retried
    if not movable or job.hand_backs >= w.rules.hand_backs:
        return False
    line, station, youngest = _line(w, job), w.stations[job.station], NEVER
    for slot in range(station.first_worker, station.first_worker + station.workers):
        running = w.jobs[w.workers[slot].job]
        youngest = min(youngest, running.size - running.left + w.run.now - w.workers[slot].started)
    wait = (line.length + 1) * max(line.mean_size, youngest) / station.workers
    return bool(wait >= w.rules.hand_back_wait)


@compiled
def end_slice(w: World, slot: int) -> None:
    """A worker's request has finished, or has run for the quantum."""
    index = w.workers[slot].job
    job = w.jobs[index]
    job.finished = job.left <= w.rules.quantum
    _stop(w, slot, min(job.left, w.rules.quantum))
    if not job.finished:
        _enqueue(w, index)
    busy = _start_next(w, slot)
    if job.finished:
        line = _line(w, job)
        w.stations[job.station].held -= 1
        line.mean_size += (job.size - line.mean_size) / _MEMORY
        _answer(w, index, REPLY, not busy and line.mean_size >= w.rules.least_size_for_tokens)
        if w.rules.counted and not busy:
            stamps.tell_other_groups(w, job.station)


@compiled
def heartbeat(w: World, slot: int) -> None:
    number = slot - len(w.workers)
    oldest = NEVER
    for queue in range(len(w.queues)):
        line = w.lines[w.lines_of[number, queue]]
        if w.run.now >= line.reported + w.rules.heartbeat:
            index = take_spare(w.jobs, w.run)
            report = w.jobs[index]
            report.queue, report.station, report.client = queue, number, 0
            report.service = report.locality = 0
            _answer(w, index, REPORT, False)
        oldest = min(oldest, line.reported)
    set_alarm(w.alarms, w.winners, slot, oldest + w.rules.heartbeat)


@compiled
def _line(w: World, job: Record) -> Record:
    if w.rules.policy == GLOBAL:
        return w.lines[w.flows[job.flow].pool]
    return w.lines[job.station * len(w.queues) + job.queue]


@compiled
def _load(w: World, job: Record) -> int:
    station = w.stations[job.station]
    line = _line(w, job)
    load = line.length + line.running
    if w.rules.work_left:
        work = line.work + line.ends - line.running * w.run.now
        load = int(min(max(work / station.workers, 0.0), MAX_LOAD))
    elif w.rules.per_worker:
        load = load * PER_WORKER_SCALE // station.workers
    return int(min(load, MAX_LOAD))


@compiled
def _answer(w: World, index: int, kind: int, idle: bool) -> None:
    job = w.jobs[index]
    if w.rules.counted:
        stamps.state_load(w, job, w.flows[job.flow].group)
    else:
        job.load, job.flags = _load(w, job), FLAG_IDLE if idle else 0
    job.status = _OVERLOADED if kind == REFUSAL else 0
    _line(w, job).reported = w.run.now
    transmit(w, index, kind)


@compiled
def _preempt(w: World, station: Record, priority: int) -> int:
    """Stop the worker that runs the lowest priority, if that is below `priority`."""
    victim = 0
    for slot in range(station.first_worker, station.first_worker + station.workers):
        running = w.queues[w.jobs[w.workers[slot].job].queue].priority
        if running < priority:
            victim, priority = slot, running
    if victim:
        index = w.workers[victim].job
        job = w.jobs[index]
        _stop(w, victim, min(job.left, w.run.now - w.workers[victim].started))
        _enqueue(w, index)
    return victim


@compiled
def _stop(w: World, slot: int, ran: float) -> None:
    worker = w.workers[slot]
    job = w.jobs[worker.job]
    line = _line(w, job)
    line.running -= 1
    line.ends = line.ends - (worker.started + job.left) if line.running else 0.0
    job.left -= ran
    if w.rules.weighted:
        w.served[worker.station, line.queue] += ran / w.queues[line.queue].weight


@compiled
def _start_next(w: World, slot: int) -> bool:
    """Give a worker the next request, or free it if none waits."""
    worker = w.workers[slot]
    station = w.stations[worker.station]
    line = w.lines[_next_line(w, worker.station)]
    busy: bool = line.length > 0
    alarm = NEVER
    if busy:
        worker.job = pop(w.jobs, line)
        worker.started = w.run.now
        job = w.jobs[worker.job]
        job.station = worker.station
        line.running += 1
        line.work = line.work - job.left if line.length else 0.0
        line.ends += w.run.now + job.left
        w.serving[worker.station, w.queues[job.queue].level] = w.served[worker.station, job.queue]
        alarm = w.run.now + min(job.left, w.rules.quantum)
    else:
        worker.next_free = station.free
        station.free = slot
    set_alarm(w.alarms, w.winners, slot, alarm)
    return busy


@compiled
def _next_line(w: World, station: int) -> int:
    """Highest priority, then least weighted service, then longest wait for its target."""
    chosen: int = w.lines_of[station, 0]
    if w.stations[station].lines == 1:
        return chosen
    best = (-1, 0.0, 0.0)
    for position in range(w.stations[station].lines):
        number = w.lines_of[station, position]
        line = w.lines[number]
        if line.length:
            queue = w.queues[line.queue]
            urgency = (w.run.now - w.jobs[line.head].queued) / queue.target
            rank = (int(queue.priority), -w.served[station, line.queue], urgency)
            if rank > best:
                chosen, best = number, rank
    return chosen
