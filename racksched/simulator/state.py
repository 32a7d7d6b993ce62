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
SAMPLE, ROUND_ROBIN, HASH, GLOBAL, JBSQ = range(5)
# What a job's packet is, while it is on a link.
REQUEST, REPLY, REFUSAL, HAND_BACK, REPORT = range(5)


def _record(**fields: str) -> np.dtype[Any]:
    """Takes the fields' names, grouped by type."""
    named = [(name, kind) for kind, names in fields.items() for name in names.split()]
    return np.dtype(named, align=True)


# A request. It has at most one packet under way, so it stands for that packet too.
JOB = _record(
    f8="born due size left queued",
    i4="next batch flow queue station client load",
    u1="kind missing carried hand_backs step idle retried finished holds_slot",
)
# A first-in, first-out list of jobs, linked through `next`.
LIST = _record(i4="head tail length")
# One queue before one or more stations. `work` is the service that waiting jobs still need, and
# `ends` sums the times at which running jobs would finish. `mean_size` is a moving average.
LINE = _record(f8="work ends reported mean_size", i4="head tail length running queue")
# Workers that share their queues: a server, or what a baseline puts in its place.
STATION = _record(i4="workers first_worker free lines outstanding")
WORKER = _record(f8="started", i4="job station next_free")
QUEUE = _record(f8="target weight", i4="priority level")  # level: the first of its priority
# One class of traffic. Its service times are `times[first:last + 1]`.
FLOW = _record(f8="share", i4="group queue pool first last packets steps", u1="exponential")
GROUP = _record(i4="size turn")
# What the switch keeps for each group and queue.
POOL = _record(i4="top least_load least_station")
TALLY = _record(f8="latency wait", i8="answered refused lost in_window")
RUN = _record(
    f8="now next_arrival window_start window_end",
    i8="born open spare_count hand_backs retries",
    u8="traffic_seed switch_seed loss_seed",
    i4="spare",
)


class Rules(NamedTuple):
    """What stays fixed during a run."""

    policy: int
    load_copies: int
    stack_depth: int
    minimum: bool
    proactive: bool
    work_left: bool
    per_worker: bool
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


class Switch(NamedTuple):
    """The P4 program's tables and registers."""

    rows: Table  # [group, row, candidate]
    buckets: Table  # [group, bucket]
    members: Table  # [group, position]
    active: Table  # [group, station]
    groups: Table
    pools: Table
    loads: Table  # [client, queue, station]; all clients but the `client` baseline's share one
    tokens: Table  # [pool, place]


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
    alarms: Table  # a time for each worker, then one for each station's heartbeat
    winners: Table  # a tournament tree over `alarms`
    tallies: Table  # [flow, batch]
    latencies: Table  # [flow, batch, bin]
    first_tries: Table  # [batch, bin]: the requests that lost no packet
