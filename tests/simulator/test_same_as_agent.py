"""Gives the Python server the packets that the model's server got, and expects the same ones back.

The time scale is a million, so that the agent's seconds are the model's microseconds. The traces
have no loss and state no deadlines, since the model's server neither cancels nor expires requests.
"""

import random
import socket
from typing import NamedTuple

import pytest

from racksched import load_rack
from racksched.protocol.path import Path
from racksched.protocol.wire import Header, PacketType, Status
from racksched.server_agent.engine import Engine
from racksched.simulator import state
from racksched.simulator.engine import advance
from racksched.simulator.program import module_for
from racksched.simulator.settings import Settings
from racksched.simulator.world import build_world

SCALE = 1e6
TYPES = {
    state.REPLY: PacketType.REPLY,
    state.REFUSAL: PacketType.REPLY,
    state.HAND_BACK: PacketType.HAND_BACK,
    state.REPORT: PacketType.REPORT,
}
QUEUES = (
    [{"name": "a"}, {"name": "b", "target": 100}],
    [{"name": "a", "weight": 3}, {"name": "b", "weight": 1}],
    [{"name": "a"}, {"name": "b", "priority": 1}],
)
POLICIES = (
    {"policy": "idle-first", "hand_backs": 2},
    {"policy": "power-of-k", "tracking": "work-left"},
    {"policy": "least-outstanding"},
    {"policy": "power-of-k"},
)


class Sent(NamedTuple):
    time: float
    type: int
    request_id: int
    queue: int
    locality: int
    load: int
    flags: int
    status: int


def sent(time, packet):
    """`packet` has a header's fields. Only those that mean something in its type are kept."""
    is_report, is_reply = packet["type"] == PacketType.REPORT, packet["type"] == PacketType.REPLY
    return Sent(
        round(time, 4),
        packet["type"],
        0 if is_report else packet["request_id"],
        packet["queue"],
        packet["locality"] if is_report else 0,
        packet["load"],
        packet["flags"],
        packet["status"] if is_reply else 0,
    )


def rack_for(seed):
    rng = random.Random(seed)
    workload = rng.choice(["exp(60)", "lognormal(60,1.5)", "exp(12)"])
    return load_rack(
        servers=[{"workers": rng.choice([1, 2, 3]), "speed": rng.choice([1, 0.5, 2])}],
        spare_servers=0,
        **POLICIES[seed % len(POLICIES)],
        queues=QUEUES[seed % len(QUEUES)],
        localities=[{"name": "near", "servers": ["s1"]}],
        scheduler={
            "discipline": rng.choice(["preempt", "preempt", "fcfs"]),
            "quantum": 40,
            "max_queue": rng.choice([3, 100]),
        },
        timing={"heartbeat": "150s", "deadline": "300s"},
        traffic=[
            {"name": "a", "workload": workload, "load": 0.5, "queue": "a", "locality": "near"},
            {"name": "b", "workload": workload, "load": 0.4, "queue": "b"},
        ],
    )


def through_the_model(rack, seed):
    """The requests that reach the server, each with its time and work, and what it sends."""
    settings = Settings(requests=200, seed=seed, time_scale=SCALE)
    world = build_world(rack, settings, module_for(rack))
    packets, done = {}, False
    while not done:
        done = advance(world, 1)
        index = world.links[0]["head"]
        while index:
            job = world.jobs[index]
            if (key := (job["due"], index, job["kind"])) not in packets:
                packets[key] = dict(zip(state.JOB.names, job.tolist(), strict=True))
            index = job["next"]
    requests, answers = [], []
    for job in packets.values():
        if job["kind"] == state.REQUEST:
            requests.append((job["due"], header_of(rack, job), job["size"]))
        else:
            answers.append(
                sent(job["due"] - rack.link_delay_us, job | {"type": TYPES[job["kind"]]})
            )
    return requests, answers


def header_of(rack, job):
    return Header(
        type=PacketType.HAND_BACK if job["hand_backs"] else PacketType.FIRST,
        client_id=1,
        request_id=job["request_id"],
        queue=job["queue"],
        locality=rack.traffic[job["traffic"]].locality,
        hand_backs=job["hand_backs"],
        client_port=job["stamp"],
    )


def through_the_agent(rack, requests):
    (host,), answers, now = rack.servers, [], -rack.link_delay_us - 1
    work = {header.request_id: size / host.relative_speed for _, header, size in requests}

    def send(header, payload, to):
        answers.append(sent(now, {name: getattr(header, name) for name in Sent._fields[1:]}))

    def finish_time(job):
        return job.since + work[job.record.header.request_id] - job.used

    engine = Engine(rack, host, send, Path(socket.socket, host.address), SCALE)
    engine.cost = lambda header, payload: work[header.request_id]
    workers, waiting = engine.workers, requests[::-1]
    while waiting or workers.running:
        ends = [min(finish_time(job), workers.slice_end(job)) for job in workers.running]
        now = min(engine.tick(now), *ends, *(time for time, _, _ in waiting[-1:]))
        if waiting and now == waiting[-1][0]:
            engine.receive(waiting.pop()[1], b"", ("127.0.0.1", 1), False, now)
            if outranked := workers.outranked():
                engine.preempt(outranked, now)
        elif now in ends:
            job = workers.running[ends.index(now)]
            if now == finish_time(job):
                engine.finish(job, Status.OK, b"", now)
            else:
                engine.preempt(job, now)
    return answers


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(n, marks=pytest.mark.full) for n in range(3, 60))]
)
def test_the_models_server_sends_what_the_agent_sends(seed):
    rack = rack_for(seed)
    requests, modelled = through_the_model(rack, seed)
    real = through_the_agent(rack, requests)
    end = max(each.time for each in real if each.type == PacketType.REPLY)
    assert sum(each.type == PacketType.REPLY for each in real) == 200
    assert sorted(each for each in modelled if each.time <= end) == sorted(real)
