"""The event loop, and each packet's way over the links and through the switch."""

from collections.abc import Callable

from racksched.protocol.wire import PacketType
from racksched.simulator import baselines, clients, draws, horus, server, stamps
from racksched.simulator.events import first_due, give_back, pop, transmit
from racksched.simulator.jit import cached, compiled, digest
from racksched.simulator.machine_code import call
from racksched.simulator.state import (
    GLOBAL,
    HAND_BACK,
    HORUS,
    JBSQ,
    PROGRAM,
    REFUSAL,
    REPORT,
    REQUEST,
    Record,
    World,
)

_FIRST, _LATER, _RETRY, _REPLY, _REPLY_KEEP, _REPORT, _HAND_BACK = map(int, PacketType)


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
    elif w.rules.counted:
        stamps.heartbeat(w, slot)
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
        opens = first_arrives and not job.step
        _to_station(w, index, _RETRY if job.retried else _FIRST if opens else _LATER)


@compiled
def _to_station(w: World, index: int, packet_type: int) -> None:
    job = w.jobs[index]
    if w.rules.policy == PROGRAM:
        job.stamp = 0
        _process(w, job, packet_type)
    elif w.rules.policy == HORUS and not job.station:
        job.station = horus.choose(w, job)
    if job.station or w.rules.policy == GLOBAL:
        transmit(w, index, REQUEST)
    else:
        clients.time_out(w, index)


@compiled
def _process(w: World, job: Record, packet_type: int) -> None:
    """The P4 program takes one packet. If that goes on to a server, it sets `job.station`."""
    registers = w.switch.registers
    own = registers.ctypes.data + job.client * registers.shape[1]
    call(w.switch.functions[packet_type], job, w.flows[job.flow], w.run, own)


@compiled
def _land(w: World, index: int) -> int:
    """A packet reaches the end of its link. Returns a job that its client now sends, or 0."""
    job = w.jobs[index]
    if job.kind == REPORT:
        if not draws.dropped(w):
            _process(w, job, _REPORT)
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
            job.missing = job.carried = 1
            _to_station(w, index, _HAND_BACK)
            return 0
        if w.rules.policy == PROGRAM:
            _process(w, job, _REPLY if job.step + 1 == w.flows[job.flow].steps else _REPLY_KEEP)
        elif w.rules.policy == HORUS:
            horus.hear(w, job)
        if not draws.dropped(w):
            if job.kind != REFUSAL:
                return clients.answered(w, index)
            clients.refused(w, index)
            return 0
    clients.time_out(w, index)
    return 0


def _entry_point(sources: str) -> Callable[[World, int], bool]:
    def advance(w: World, events: int) -> bool:
        """Run until the last request ends (True), or for `events`, or until it is short of room."""
        # numba's cache watches only this file and what this function closes over.
        _ = sources
        while events and w.run.spare_count >= w.rules.most_sent and not finished(w):
            if w.run.traced == len(w.trace):
                break
            _next_event(w)
            events -= 1
        return finished(w)

    return cached(advance)


_SOURCES = "baselines clients draws events histogram horus jit machine_code server stamps state"
DIGEST = digest(*_SOURCES.split())
advance = _entry_point(DIGEST)
