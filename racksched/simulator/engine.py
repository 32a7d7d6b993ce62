"""The compiled event loop, and each packet's way over the links and through the switch.

Everything that `advance` calls is inlined into it, so each further call of a large function adds to
the time that the first start takes. That is why lost and refused requests are handed up to one
place, rather than ended where they are found.
"""

from collections.abc import Callable

from racksched.protocol.tuning import COST_MEMORY
from racksched.protocol.wire import PacketType
from racksched.simulator import baselines, clients, draws, horus, loads, server
from racksched.simulator.changes import apply_changes
from racksched.simulator.events import append, first_due, give_back, pop, set_timer, transmit
from racksched.simulator.jit import cached, compiled, digest
from racksched.simulator.machine_code import call
from racksched.simulator.state import (
    GLOBAL,
    HAND_BACK,
    HORUS,
    JBSQ,
    NEVER,
    PAUSE,
    PROGRAM,
    REFUSAL,
    REFUSED,
    REPORT,
    REQUEST,
    UNREAD,
    Record,
    World,
)

_FIRST, _LATER, _RETRY = int(PacketType.FIRST), int(PacketType.LATER), int(PacketType.RETRY)
_REPLY, _REPLY_KEEP = int(PacketType.REPLY), int(PacketType.REPLY_KEEP)
_REPORT, _HAND_BACK = int(PacketType.REPORT), int(PacketType.HAND_BACK)
# What is left to do with a job after an event.
_NOTHING, _SEND, _SEND_ON, _TIME_OUT, _REFUSE = range(5)


@compiled
def _next_event(world: World) -> None:
    run = world.run
    link, landing = 0, first_due(world.jobs, world.links[0])
    for other in range(1, len(world.links)):
        due = first_due(world.jobs, world.links[other])
        if due < landing:
            link, landing = other, due
    slot, resend = world.winners[1], first_due(world.jobs, world.retries)
    run.now = min(min(landing, resend), min(world.timers[slot], run.next_arrival))
    index, step = 0, _NOTHING
    if run.now == landing:
        index = pop(world.jobs, world.links[link])
        step = _land(world, index)
    elif run.now == resend:
        index, step = pop(world.jobs, world.retries), _SEND
    elif run.now == run.next_arrival or slot >= world.rules.first_caller:
        caller = 0 if run.now == run.next_arrival else slot
        if caller:
            set_timer(world.timers, world.winners, caller, NEVER)
        if not run.closed:
            index, step = clients.arrive(world, caller), _SEND
    elif slot == PAUSE:
        run.waits = True
    elif slot < len(world.workers):
        server.end_slice(world, slot)
    else:
        loads.heartbeat(world, slot)
    if world.rules.policy == GLOBAL and run.displaced:
        server.resume_elsewhere(world)
    if step in (_SEND, _SEND_ON):
        step = _to_server(world, index, step == _SEND_ON)
    if step == _TIME_OUT:
        clients.time_out(world, index)
    elif step == _REFUSE:
        clients.give_up(world, index, REFUSED)


@compiled
def _to_server(world: World, index: int, handed_back: bool) -> int:
    """Take a request from its client, or a hand-back, through the switch. Returns what is left."""
    job, policy = world.jobs[index], world.rules.policy
    if handed_back:
        job.missing = job.carried = 1
        packet_type = _HAND_BACK
    else:
        first_arrives = not draws.dropped(world)
        job.carried = first_arrives + draws.survivors(world, job.missing - 1)
        if not job.carried:
            return _TIME_OUT
        packet_type = _FIRST if first_arrives and not job.step else _LATER
        if job.retried:
            packet_type = _RETRY
    if policy == PROGRAM:
        job.stamp = 0
        _run_program(world, job, packet_type)
    elif policy == HORUS and not job.server:
        job.server = horus.choose(world, job)
    elif policy == JBSQ and not job.server:
        return _NOTHING if baselines.jbsq_submit(world, index) else _REFUSE
    if not job.server and policy != GLOBAL:
        return _TIME_OUT
    transmit(world, index, REQUEST)
    return _NOTHING


@compiled
def _run_program(world: World, job: Record, packet_type: int) -> None:
    """The P4 program takes one packet. If that goes on to a server, it sets `job.server`."""
    registers = world.switch.registers
    own = registers.ctypes.data + job.client * registers.shape[1]
    function = world.switch.functions[job.service, packet_type]
    call(function, job, world.traffic[job.traffic], world.run, own)


@compiled
def _land(world: World, index: int) -> int:
    """A packet reaches the end of its link. Returns what is left to do with its job."""
    job = world.jobs[index]
    if job.kind == REPORT:
        if not draws.dropped(world):
            _run_program(world, job, _REPORT)
        give_back(world.jobs, world.run, index)
        return _NOTHING
    if job.kind == REQUEST:
        job.missing -= draws.survivors(world, job.carried)
    to_server = job.kind == REQUEST or job.kind == UNREAD
    if to_server and not job.missing:
        _reach_server(world, index)
        return _NOTHING
    # R2P2's feedback is cumulative, so a loss costs a worker none of its places.
    if job.holds_slot:
        baselines.jbsq_release(world, index)
    if to_server or draws.dropped(world):
        return _TIME_OUT
    if job.kind == HAND_BACK:
        return _SEND_ON
    if world.rules.policy == PROGRAM:
        is_last = job.step + 1 == world.traffic[job.traffic].steps
        _run_program(world, job, _REPLY if is_last else _REPLY_KEEP)
    elif world.rules.policy == HORUS:
        horus.hear(world, job)
    if draws.dropped(world):
        return _TIME_OUT
    if job.kind == REFUSAL:
        return _REFUSE
    return _SEND if clients.answered(world, index) else _NOTHING


@compiled
def _reach_server(world: World, index: int) -> None:
    job = world.jobs[index]
    if world.rules.policy == GLOBAL:
        job.server = baselines.global_server(world, job.traffic)
    reached = world.servers[job.server]
    if reached.stalled_until > world.run.now and world.rules.policy != GLOBAL:
        job.kind, job.due = UNREAD, reached.stalled_until
        append(world.jobs, world.links[reached.unread], index)
        server.count_held(world, reached, 1)
        return
    if job.kind == UNREAD:
        server.count_held(world, reached, -1)
    server.receive(world, index)


def _entry_point(sources: str) -> Callable[[World, int], bool]:
    def advance(world: World, events: int) -> bool:
        """Run up to `events` events, and return True if the last request has ended.

        It returns early when it needs Python: at `run.pause_at`, or for more jobs, more arrivals or
        room in the trace.
        """
        # numba's cache watches only this file and what this function closes over.
        _ = sources
        run = world.run
        run.waits = False
        set_timer(world.timers, world.winners, PAUSE, run.pause_at)
        apply_changes(world)
        for _event in range(events):
            if (
                run.waits
                or run.spare_count < world.rules.most_sent
                or (run.closed and not run.open)
            ):
                break
            _next_event(world)
        return bool(run.closed and not run.open)

    return cached(advance)


DIGEST = digest(
    "baselines",
    "changes",
    "clients",
    "draws",
    "events",
    "histogram",
    "horus",
    "jit",
    "loads",
    "machine_code",
    "server",
    "state",
)
# numba freezes constants into the code, and this is the one from elsewhere that may be tuned.
advance = _entry_point(f"{DIGEST} {COST_MEMORY}")
