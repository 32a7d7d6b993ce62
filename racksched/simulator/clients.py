"""The clients, which sit at the switch: they make requests, retry them and time them."""

from racksched.simulator import draws
from racksched.simulator.events import append, give_back, take_spare
from racksched.simulator.histogram import bin_of
from racksched.simulator.jit import compiled
from racksched.simulator.state import COMPLETED, LOST, NEVER, REFUSED, Record, World

_WARM_UP = -1


@compiled
def arrive(w: World) -> int:
    run, rules = w.run, w.rules
    index = take_spare(w.jobs, run)
    job = w.jobs[index]
    job.flow = draws.flow(w)
    job.queue = w.flows[job.flow].queue
    job.client = draws.below(run, rules.clients) if rules.clients > 1 else 0
    job.station = job.step = 0
    job.holds_slot = False
    job.request_id = draws.request_id(run)
    job.batch = _WARM_UP
    if run.born >= rules.warm_up:
        measured = rules.requests - rules.warm_up
        job.batch = (run.born - rules.warm_up) * w.tallies.shape[1] // measured
        run.window_start = min(run.window_start, run.now)
    _begin_step(w, job)
    run.born += 1
    run.open += 1
    if run.born < rules.requests:
        run.next_arrival += draws.exponential(run, rules.mean_gap)
    else:
        run.next_arrival = NEVER
        run.window_end = run.now
    return index


@compiled
def _begin_step(w: World, job: Record) -> None:
    flow = w.flows[job.flow]
    job.born = w.run.now
    job.size = job.left = draws.service_time(w, flow)
    job.missing = flow.packets
    job.hand_backs = 0
    job.retried = job.finished = False


@compiled
def answered(w: World, index: int) -> int:
    """Returns the job again if a dependent request follows, and else 0."""
    job = w.jobs[index]
    if w.run.window_start <= w.run.now <= w.run.window_end:
        w.tallies[job.flow, 0].in_window += 1
    if job.batch != _WARM_UP:
        latency = w.run.now - job.born
        tally = w.tallies[job.flow, job.batch]
        tally.answered += 1
        tally.latency += latency
        w.run.hand_backs += job.hand_backs
        w.latencies[job.flow, job.batch, bin_of(latency)] += 1
        if not job.retried:
            tally.wait += latency - job.size
            if w.rules.loss:
                w.first_tries[job.batch, bin_of(latency)] += 1
    _trace(w, job, COMPLETED)
    if job.step + 1 < w.flows[job.flow].steps:
        job.step += 1
        _begin_step(w, job)
        return index
    _close(w, index)
    return 0


@compiled
def refused(w: World, index: int) -> None:
    job = w.jobs[index]
    if job.batch != _WARM_UP:
        w.tallies[job.flow, job.batch].refused += 1
    _trace(w, job, REFUSED)
    _close(w, index)


@compiled
def time_out(w: World, index: int) -> None:
    """A packet of this request was lost: resend it later, unless that is past its deadline."""
    job = w.jobs[index]
    job.due = w.run.now + w.rules.retry
    measured = job.batch != _WARM_UP
    if job.due - job.born > w.rules.deadline:
        if measured:
            w.tallies[job.flow, job.batch].lost += 1
        _trace(w, job, LOST)
        _close(w, index)
        return
    w.run.retries += measured
    job.retried = True
    job.missing = max(job.missing, 1)
    append(w.jobs, w.retries, index)


@compiled
def _trace(w: World, job: Record, outcome: int) -> None:
    if w.rules.tracing:
        row = w.trace[w.run.traced]
        w.run.traced += 1
        row.born, row.size, row.flow, row.station = job.born, job.size, job.flow, job.station
        row.ended = job.born + w.rules.deadline if outcome == LOST else w.run.now
        row.outcome = outcome


@compiled
def _close(w: World, index: int) -> None:
    w.run.open -= 1
    give_back(w.jobs, w.run, index)
