"""The event loop, and each packet's way over the links and through the switch."""

from collections.abc import Callable

from racksched.simulator import baselines, clients, draws, policy, server
from racksched.simulator.events import first_due, give_back, pop, transmit
from racksched.simulator.jit import cached, compiled, digest
from racksched.simulator.state import (
    GLOBAL,
    HAND_BACK,
    JBSQ,
    REFUSAL,
    REPORT,
    REQUEST,
    Record,
    World,
)


@compiled
def finished(w: World) -> bool:
    return bool(w.run.born == w.rules.requests and not w.run.open)


@compiled
def _next_event(w: World) -> None:
    run = w.run
    slot = w.winners[1]
    landing, resend = first_due(w.jobs, w.links), first_due(w.jobs, w.retries)
    run.now = min(min(landing, resend), min(w.alarms[slot], run.next_arrival))
    sent = 0
    if run.now == landing:
        sent = _land(w, pop(w.jobs, w.links))
    elif run.now == run.next_arrival:
        sent = clients.arrive(w)
    elif run.now == resend:
        sent = pop(w.jobs, w.retries)
    elif slot < len(w.workers):
        server.end_slice(w, slot)
    else:
        server.heartbeat(w, slot)
    if sent:
        _from_client(w, sent)


@compiled
def _from_client(w: World, index: int) -> None:
    job = w.jobs[index]
    first_arrives = not draws.dropped(w)
    job.carried = first_arrives + draws.survivors(w, job.missing - 1)
    if not job.carried:
        clients.time_out(w, index)
    elif w.rules.policy == JBSQ and not job.station:
        if not baselines.jbsq_submit(w, index):
            clients.refused(w, index)
    else:
        if not job.station and w.rules.policy != GLOBAL:
            job.station = _schedule(w, job) if first_arrives and not job.retried else _hash(w, job)
        transmit(w, index, REQUEST)


@compiled
def _schedule(w: World, job: Record) -> int:
    row = draws.below(w.run, w.switch.rows.shape[1])
    return policy.choose(w.rules, w.switch, w.flows[job.flow], job.client, row)


@compiled
def _hash(w: World, job: Record) -> int:
    bucket = draws.below(w.run, w.switch.buckets.shape[1])
    return int(w.switch.buckets[w.flows[job.flow].group, bucket])


@compiled
def _land(w: World, index: int) -> int:
    """A packet reaches the end of its link. Returns a job that its client now sends, or 0."""
    job = w.jobs[index]
    if job.kind == REPORT:
        if not draws.dropped(w):
            # A report names the first service and no locality, so its pool is its queue.
            policy.hear_report(w.rules, w.switch, job, job.queue)
        give_back(w.jobs, w.run, index)
        return 0
    if job.kind == REQUEST:
        job.missing -= draws.survivors(w, job.carried)
        if not job.missing:
            if w.rules.policy == GLOBAL:
                job.station = baselines.global_station(w, job.flow)
            server.receive(w, index)
            return 0
    # R2P2's feedback is cumulative, so a loss costs a worker none of its places.
    if job.holds_slot:
        baselines.jbsq_release(w, index)
    if job.kind != REQUEST and not draws.dropped(w):
        if job.kind == HAND_BACK:
            job.station = _schedule(w, job)
            job.missing = job.carried = 1
            transmit(w, index, REQUEST)
            return 0
        policy.hear_reply(w.rules, w.switch, job, w.flows[job.flow])
        if not draws.dropped(w):
            if job.kind != REFUSAL:
                return clients.answered(w, index)
            clients.refused(w, index)
            return 0
    clients.time_out(w, index)
    return 0


def _entry_point(sources: str) -> Callable[[World, int], bool]:
    def advance(w: World, events: int) -> bool:
        """Run until the last request ends (True), or for `events`, or until spare jobs run low."""
        # numba's cache watches only this file and what this function closes over.
        _ = sources
        # No event takes more spare jobs than a heartbeat, which takes one for each queue.
        while events and w.run.spare_count >= len(w.queues) and not finished(w):
            _next_event(w)
            events -= 1
        return finished(w)

    return cached(advance)


advance = _entry_point(
    digest(
        "baselines", "clients", "draws", "events", "histogram", "jit", "policy", "server", "state"
    )
)
