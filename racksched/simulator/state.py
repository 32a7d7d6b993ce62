"""The arrays that the compiled model works on. Times are microseconds.

Jobs, servers and workers are numbered from 1, so that 0 can mean none, as it does in the P4. A
server here is any set of workers that share their queues: one of the rack's own, or what a baseline
puts in its place (see `layout`). Work is measured as the time that it takes at speed 1.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Record: TypeAlias = Any  # one element of a structured array; compiled code reads it by attribute
Table: TypeAlias = NDArray[Any]

NEVER = float("inf")

# How the switch picks a server.
PROGRAM, GLOBAL, JBSQ, HORUS = range(4)
# What a job's packet is, while it is on a link. An UNREAD request waits at a stalled server.
REQUEST, UNREAD, REPLY, REFUSAL, HAND_BACK, REPORT = range(6)
OUTCOMES = ("completed", "refused", "lost")
COMPLETED, REFUSED, LOST = range(3)
# The timer that hands control back to Python. It has the slot of worker 0, which does not exist.
PAUSE = 0
WARM_UP = -1  # the batch of a request that is not measured

_REAL, _INT, _COUNT, _BYTE, _FLAG = np.float64, np.int32, np.int64, np.uint8, np.uint8
# A position in an array. With a signed one, numba would test for a negative index at every use.
INDEX = np.uint32


def _record(**fields: type) -> np.dtype[Any]:
    return np.dtype(list(fields.items()), align=True)


# A request. It has at most one packet under way, so it stands for that packet too. A server's
# report borrows a job as well.
JOB = _record(
    born=_REAL,  # when its client first sent it
    due=_REAL,  # when it leaves the link, or the list of retries, that it is on
    size=_REAL,  # the work that it asks for
    left=_REAL,  # the work that is still to do
    used=_REAL,  # the worker time that it has had
    queued=_REAL,  # when it last joined a queue
    next=INDEX,  # the job behind it, in whichever list it is in
    batch=_INT,
    traffic=INDEX,  # its class
    queue=INDEX,
    server=INDEX,
    client=_INT,  # the row of `Switch.registers` that schedules it
    caller=_INT,  # the timer of the closed-loop caller that waits for it, if one does
    load=_INT,
    request_id=np.uint32,
    stamp=np.uint16,
    kind=_BYTE,
    missing=_BYTE,  # packets that the server still lacks
    carried=_BYTE,  # packets that are on their way to it
    hand_backs=_BYTE,
    step=_BYTE,
    flags=_BYTE,
    status=_BYTE,
    service=_BYTE,
    locality=_BYTE,
    retried=_FLAG,
    finished=_FLAG,
    holds_slot=_FLAG,  # it counts against its worker's bound, under JBSQ
)
# A first-in, first-out list of jobs, linked through `next`.
LIST = _record(head=INDEX, tail=INDEX, length=_INT)
# A list of jobs that wait for a server's workers.
QUEUE = _record(
    work=_REAL,  # what the waiting jobs still need
    ends=_REAL,  # the sum of the times at which the running jobs would finish
    mean_used=_REAL,  # a moving average of the worker time that finished jobs took
    samples=_INT,  # the jobs in that average
    head=INDEX,
    tail=INDEX,
    length=_INT,
    running=_INT,
    number=INDEX,  # which of the rack file's queues it is
)
# One of the rack file's queues. `level` is the number of the first queue of its priority.
QUEUE_RULE = _record(target=_REAL, weight=_REAL, priority=_INT, level=INDEX)
SERVER = _record(
    speed=_REAL,
    slowness=_REAL,  # 1 / speed
    delay=_REAL,
    last_finish=_REAL,
    held_time=_REAL,  # the integral of `held` over time, less `held` times the time now
    stalled_until=_REAL,
    next_speed=_REAL,  # with `next_stalled_until`, what a change is about to set
    next_stalled_until=_REAL,
    workers=_INT,
    first_worker=_INT,
    free=INDEX,  # the first of its free workers
    queues=_INT,  # how many it serves
    held=_INT,  # requests waiting or running
    outstanding=_INT,  # requests that JBSQ has sent it and has not seen answered
    link=INDEX,
    unread=_INT,  # the list in `World.links` where packets wait while it is stalled
    changed=_FLAG,
    retired=_FLAG,  # it has left the rack, and takes nothing more from queues that it shares
)
WORKER = _record(
    started=_REAL,  # when its slice began
    slice=_REAL,  # how long that will last
    job=INDEX,
    server=INDEX,
    next_free=INDEX,
    finishes=_FLAG,  # whether the job ends with the slice
)
# What a server last told the switch about one queue or, where the switch counts requests, a group.
REPORTED = _record(at=_REAL, stamped=_REAL, stamp=_INT, held=_INT, needs_heartbeats=_FLAG)
# One class of traffic.
TRAFFIC = _record(
    share=_REAL,  # of the Poisson arrivals, summed over this class and those before it
    scale=_REAL,  # with `shape`, the parameters of its workload's family
    shape=_REAL,
    quantum=_REAL,
    think=_REAL,
    family=_INT,
    first=_INT,  # listed service times are `World.times[first:last + 1]`
    last=_INT,
    group=INDEX,
    queue=INDEX,
    pool=INDEX,  # the queue that it joins under GLOBAL
    packets=_INT,
    steps=_INT,
    service=_INT,
    locality=_INT,
    client_id=_INT,
    stock=_FLAG,  # its servers know nothing of RackSched
)
# An arrival that Python has drawn or read. A negative size is for the model to draw.
ARRIVAL = _record(time=_REAL, size=_REAL, traffic=INDEX)
# `size` counts its members, and `idle` the tokens in Horus's stack.
GROUP = _record(size=_INT, workers=_INT, idle=_INT, service=_INT, locality=_INT)
# What Horus knows of one queue of one server.
KNOWN = _record(load=_INT, drift=_INT)
TRACED = _record(born=_REAL, ended=_REAL, size=_REAL, traffic=INDEX, server=INDEX, outcome=_BYTE)
# Sums over one batch of one class. `in_window` counts answers while measured requests arrive.
TOTALS = _record(
    latency=_REAL, wait=_REAL, answered=_COUNT, refused=_COUNT, lost=_COUNT, in_window=_COUNT
)
RUN = _record(
    now=_REAL,
    next_arrival=_REAL,
    pause_at=_REAL,
    window_start=_REAL,  # when the first measured request arrived
    window_end=_REAL,  # when the last one did
    born=_COUNT,  # arrivals so far
    next_batch_at=_COUNT,  # the arrival that begins the next batch
    batch=_COUNT,
    open=_COUNT,  # those that have not ended
    spare_count=_COUNT,
    hand_backs=_COUNT,
    retries=_COUNT,
    failed=_COUNT,  # refused or lost, warm-up included
    traced=_COUNT,  # rows of `World.trace` that are in use
    fed=_COUNT,  # rows of `World.feed` that have arrived
    feed_length=_COUNT,
    traffic_seed=np.uint64,
    switch_seed=np.uint64,
    loss_seed=np.uint64,
    spare=INDEX,  # the first of the jobs that are not in use
    displaced=INDEX,  # the last job that had to give up its worker
    closed=_FLAG,  # no more requests will arrive
    waits=_FLAG,  # Python has something to do before the next event
)


class Rules(NamedTuple):
    """What stays fixed during a run."""

    policy: int
    work_left: bool  # servers report work, rather than requests
    per_worker: bool  # they report requests for each worker
    counted: bool  # the switch counts requests, and stamps them
    reports: bool  # the switch makes use of reports that are not replies
    report_service: int  # the service whose port a queue's heartbeat is sent from
    most_sent: int  # reports that one event can send
    hand_backs: int
    hand_back_wait: float
    least_size_for_tokens: float
    clients: int
    jbsq_bound: int
    preempts: bool  # for priority
    weighted: bool
    max_queue: int
    loss: float
    retry: float
    deadline: float
    heartbeat: float
    fed: bool  # arrivals come from `World.feed`; if not, they are Poisson, `mean_gap` apart
    mean_gap: float
    most_arrivals: int
    arrivals: int  # how many are expected, which divides the run into batches
    warm_up: int
    first_caller: int  # the timer of the first closed-loop caller
    tracing: bool
    timeline: bool


class Switch(NamedTuple):
    """The compiled P4 program, or what a baseline keeps in its place."""

    functions: Table  # [service, packet type]: an address
    registers: Table  # [client, byte]; all clients but the `client` baseline's share one row
    members: Table  # [group, position]
    active: Table  # [group, server]: whether it is among the members
    groups: Table
    known: Table  # [server, queue], for Horus
    idle: Table  # [group, place], for Horus
    held: Table  # [group]: the requests that JBSQ keeps at the switch


class World(NamedTuple):
    """The whole state of one simulation."""

    rules: Rules
    run: Record
    switch: Switch
    jobs: Table
    links: Table  # links of equal delay share a list, which is then in order of arrival
    retries: Record
    feed: Table
    traffic: Table
    callers: Table  # the class of each closed-loop caller
    times: Table
    shares: Table  # cumulative, beside `times`
    queue_rules: Table
    servers: Table
    workers: Table
    queues: Table
    queues_of: Table  # [server, position]
    served: Table  # [server, queue]: service received, over weight
    serving: Table  # [server, level]: `served` of the queue that was picked last
    reported: Table  # [server, queue or group]
    timers: Table  # a time for each worker, then for each server's heartbeat, then for each caller
    winners: Table  # a tournament tree over `timers`
    totals: Table  # [class, batch]
    latencies: Table  # [class, batch, bin]
    first_tries: Table  # [batch, bin]: the requests that lost no packet
    recent: Table  # [coarse bin]: latencies since the timeline last took them
    trace: Table  # the requests that have ended since it was last emptied
