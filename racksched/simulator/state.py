"""The arrays that the compiled model works on. Times are microseconds.

Jobs, stations and workers are numbered from 1, so that 0 can mean none, as it does in the P4.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Record: TypeAlias = Any  # one element of a structured array; compiled code reads it by attribute
Table: TypeAlias = NDArray[Any]

NEVER = float("inf")

# How the switch picks a station.
PROGRAM, GLOBAL, JBSQ, HORUS = range(4)
# What a job's packet is, while it is on a link.
REQUEST, REPLY, REFUSAL, HAND_BACK, REPORT = range(5)
OUTCOMES = ("completed", "refused", "lost")
COMPLETED, REFUSED, LOST = range(3)


def _record(**fields: str) -> np.dtype[Any]:
    """Takes the fields' names, grouped by type."""
    named = [(name, kind) for kind, names in fields.items() for name in names.split()]
    return np.dtype(named, align=True)


# A request. It has at most one packet under way, so it stands for that packet too.
JOB = _record(
    f8="born due size left queued",
    i4="next batch flow queue station client load",
    u4="request_id",
    u2="stamp",
    u1="kind missing carried hand_backs step flags status retried finished holds_slot "
    "service locality",
)
# A first-in, first-out list of jobs, linked through `next`.
LIST = _record(i4="head tail length")
# One queue before one or more stations. `work` is the service that waiting jobs still need, and
# `ends` sums the times at which running jobs would finish. `mean_size` is a moving average.
LINE = _record(f8="work ends reported mean_size", i4="head tail length running queue")
# Workers that share their queues: a server, or what a baseline puts in its place.
STATION = _record(i4="workers first_worker free lines outstanding held")
WORKER = _record(f8="started", i4="job station next_free")
QUEUE = _record(f8="target weight", i4="priority level")  # level: the first of its priority
# One class of traffic. Its service times are `times[first:last + 1]`.
FLOW = _record(
    f8="share",
    i4="group queue pool first last packets steps service locality client_id",
    u1="exponential",
)
GROUP = _record(i4="size workers idle service locality")
KNOWN = _record(i4="load drift")
# What a server remembers for each group, where the switch counts requests.
COUNT = _record(f8="stamped reported", i4="stamp held")
TRACED = _record(f8="born ended size", i4="flow station", u1="outcome")
TALLY = _record(f8="latency wait", i8="answered refused lost in_window")
RUN = _record(
    f8="now next_arrival window_start window_end",
    i8="born open spare_count hand_backs retries traced",
    u8="traffic_seed switch_seed loss_seed",
    i4="spare",
)


class Rules(NamedTuple):
    """What stays fixed during a run."""

    policy: int
    work_left: bool
    per_worker: bool
    counted: bool
    most_sent: int  # reports that one event can send
    hand_backs: int
    hand_back_wait: float
    least_size_for_tokens: float
    clients: int
    jbsq_bound: int
    quantum: float
    preempts: bool
    weighted: bool
    max_queue: int
    delay: float
    loss: float
    retry: float
    deadline: float
    heartbeat: float
    mean_gap: float
    requests: int
    warm_up: int
    tracing: bool


class Switch(NamedTuple):
    """The compiled P4 program, or what a baseline keeps in its place."""

    functions: Table  # [packet type]: an address
    registers: Table  # [client, byte]; all clients but the `client` baseline's share one row
    members: Table  # [group, position]
    active: Table  # [group, station]
    groups: Table
    known: Table  # [station, queue], for Horus
    idle: Table  # [group, place], for Horus


class World(NamedTuple):
    rules: Rules
    run: Record
    switch: Switch
    jobs: Table
    links: Record  # every link has the same delay, so one list keeps all packets in order
    retries: Record
    held: Table  # [group]: what `jbsq` keeps at the switch
    flows: Table
    times: Table
    shares: Table  # cumulative, beside `times`
    queues: Table
    stations: Table
    workers: Table
    lines: Table
    lines_of: Table  # [station, position]
    served: Table  # [station, queue]: service received, over weight
    serving: Table  # [station, level]: `served` of the queue that was picked last
    counts: Table  # [station, group]
    alarms: Table  # a time for each worker, then one for each station's heartbeat
    winners: Table  # a tournament tree over `alarms`
    tallies: Table  # [flow, batch]
    latencies: Table  # [flow, batch, bin]
    first_tries: Table  # [batch, bin]: the requests that lost no packet
    trace: Table  # the requests that have ended since it was last emptied
