"""The clients in the compiled model. They sit at the switch, and make, retry and time requests."""

from racksched.simulator import draws
from racksched.simulator.events import append, give_back, set_timer, take_spare
from racksched.simulator.histogram import bin_of, coarse_bin
from racksched.simulator.jit import compiled
from racksched.simulator.state import COMPLETED, JBSQ, LOST, NEVER, REFUSED, WARM_UP, Record, World

_SHORTEST_ROUND_TRIP = 1.0  # microseconds


@compiled
def arrive(world: World, caller: int) -> int:
    """Make the next request, and return its job. `caller` is a closed-loop caller's timer, or 0."""
    run, rules = world.run, world.rules
    index = take_spare(world.jobs, run)
    job = world.jobs[index]
    size = -1.0
    if caller:
        job.traffic = world.callers[caller - rules.first_caller]
    elif rules.fed:
        job.traffic, size = world.feed[run.fed].traffic, world.feed[run.fed].size
    else:
        job.traffic = draws.traffic_class(world)
    traffic = world.traffic[job.traffic]
    job.queue, job.service, job.caller = traffic.queue, traffic.service, caller
    job.client = draws.below(run, rules.clients) if rules.clients > 1 else 0
    job.server = job.step = 0
    job.holds_slot = False
    job.request_id = draws.request_id(run)
    if run.born >= run.next_batch_at:
        _begin_batch(world)
    job.batch = run.batch
    _begin_step(world, job, draws.service_time(world, traffic) if size < 0 else size)
    run.born += 1
    run.open += 1
    if run.born == rules.most_arrivals:
        run.next_arrival, run.window_end, run.closed = NEVER, run.now, True
    elif not caller:
        _plan_next_arrival(world)
    return index


@compiled
def _begin_batch(world: World) -> None:
    """The warm-up or a batch is over. The last batch takes any arrivals beyond those expected."""
    run, rules = world.run, world.rules
    batches, measured = world.totals.shape[1], rules.arrivals - rules.warm_up
    run.batch = min((run.born - rules.warm_up) * batches // measured, batches - 1)
    run.next_batch_at = rules.warm_up + ((run.batch + 1) * measured + batches - 1) // batches
    run.window_start = min(run.window_start, run.now)


@compiled
def _plan_next_arrival(world: World) -> None:
    run = world.run
    if not world.rules.fed:
        run.next_arrival += draws.exponential(run, world.rules.mean_gap)
        return
    run.fed += 1
    if run.fed < run.feed_length:
        run.next_arrival = world.feed[run.fed].time
    else:
        run.next_arrival, run.waits = NEVER, True


@compiled
def _begin_step(world: World, job: Record, size: float) -> None:
    job.born = world.run.now
    job.size = job.left = size
    job.used = 0.0
    job.missing = world.traffic[job.traffic].packets
    job.hand_backs = 0
    job.retried = job.finished = False


@compiled
def answered(world: World, index: int) -> int:
    """Count a reply. Returns the job again if a dependent request follows, and otherwise 0."""
    job, run = world.jobs[index], world.run
    latency = run.now - job.born
    found = bin_of(latency)
    if world.rules.timeline:
        world.recent[coarse_bin(found)] += 1
    if run.window_start <= run.now <= run.window_end:
        world.totals[job.traffic, 0].in_window += 1
    if job.batch != WARM_UP:
        totals = world.totals[job.traffic, job.batch]
        totals.answered += 1
        totals.latency += latency
        run.hand_backs += job.hand_backs
        world.latencies[job.traffic, job.batch, found] += 1
        if not job.retried:
            totals.wait += latency - job.used
            if world.rules.loss:
                world.first_tries[job.batch, found] += 1
    _trace(world, job, COMPLETED)
    traffic = world.traffic[job.traffic]
    if job.step + 1 < traffic.steps:
        job.step += 1
        if world.rules.policy == JBSQ:
            job.server = 0  # its servers are single workers, and the switch schedules every request
        _begin_step(world, job, draws.service_time(world, traffic))
        return index
    _close(world, index)
    return 0


@compiled
def give_up(world: World, index: int, outcome: int) -> None:
    """End a request that was REFUSED or LOST."""
    job = world.jobs[index]
    world.run.failed += 1
    if job.batch != WARM_UP:
        if outcome == REFUSED:
            world.totals[job.traffic, job.batch].refused += 1
        else:
            world.totals[job.traffic, job.batch].lost += 1
    _trace(world, job, outcome)
    _close(world, index)


@compiled
def time_out(world: World, index: int) -> None:
    """A packet of this request was lost: resend it later, unless that is past its deadline."""
    job = world.jobs[index]
    job.due = world.run.now + world.rules.retry
    if job.due - job.born > world.rules.deadline:
        give_up(world, index, LOST)
        return
    if job.batch != WARM_UP:
        world.run.retries += 1
    job.retried = True
    job.missing = max(job.missing, 1)
    if world.traffic[job.traffic].stock:
        # A stock server keeps no answers, so it does the work again.
        job.left, job.used, job.finished = job.size, 0.0, False
    append(world.jobs, world.retries, index)


@compiled
def _trace(world: World, job: Record, outcome: int) -> None:
    if world.rules.tracing:
        row = world.trace[world.run.traced]
        world.run.traced += 1
        row.born, row.size, row.traffic, row.server = job.born, job.size, job.traffic, job.server
        row.ended = job.born + world.rules.deadline if outcome == LOST else world.run.now
        row.outcome = outcome
        # One event can end two requests: a dependent one may be lost as soon as it is sent.
        if world.run.traced >= len(world.trace) - 1:
            world.run.waits = True


@compiled
def _close(world: World, index: int) -> None:
    job = world.jobs[index]
    if job.caller:
        think = draws.exponential(world.run, world.traffic[job.traffic].think)
        if world.run.now == job.born:
            # It was refused in no time. If its caller came straight back, time would stand still.
            think = max(think, 2 * world.servers[0].delay, _SHORTEST_ROUND_TRIP)
        set_timer(world.timers, world.winners, job.caller, world.run.now + think)
    world.run.open -= 1
    give_back(world.jobs, world.run, index)
