"""Sits in the testbed's links, to delay frames and to lose, duplicate or reorder them.

It does in user space what netem would, since many kernels lack that. It logs each fault, so that a
drill can tell whether a request's own faults explain what happened to it.
"""

import heapq
import random
import selectors
import socket
import time
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple, NoReturn, TextIO

from racksched.base.frames import open_interface, receive_frame
from racksched.protocol import wire
from racksched.protocol.selector import PreciseSelector
from racksched.testbed.settings import Faults, Setup
from racksched.testbed.wiring import wire_up

_HEADER_AT = 14 + 20 + 8  # after the Ethernet, IPv4 and UDP headers


class Fault(NamedTuple):
    """What the shim did to one packet of a request."""

    kind: str  # lost, duplicated or delayed
    to_switch: bool
    packet_type: int


def decide(faults: Faults, rng: random.Random) -> tuple[str, list[float]]:
    """Draw what happens to one packet. Return the fault's kind, and how long to hold each copy."""
    draw = rng.random()
    if draw < faults.loss:
        return "lost", []
    if draw < faults.loss + faults.duplication:
        return "duplicated", [0.0, rng.uniform(0, faults.delay)]
    if draw < faults.loss + faults.duplication + faults.reordering:
        return "delayed", [rng.uniform(0, faults.delay)]
    return "", [0.0]


class _Direction(NamedTuple):
    """One way through one link."""

    source: socket.socket
    sink: socket.socket
    to_switch: bool
    delay: float
    rng: random.Random


def _inject_fault(setup: Setup, way: _Direction, frame: bytes, log: TextIO) -> list[float]:
    """Return how long to hold each copy of a frame.

    Only RackSched's packets meet faults, unless the rack has stock services, whose packets could
    look like anything.
    """
    if not setup.faults:
        return [0.0]
    try:
        header, _ = wire.decode(frame[_HEADER_AT:])
    except wire.MalformedPacket:
        return decide(setup.faults, way.rng)[1] if setup.rack.stock_services else [0.0]
    kind, holds = decide(setup.faults, way.rng)
    if kind:
        print(header.client_id, header.request_id, kind, int(way.to_switch), header.type, file=log)
    return holds


def run_shim(setup: Setup, log_path: Path) -> NoReturn:
    """Carry the frames of every link that has a shim, until killed."""
    selector = PreciseSelector()
    for host_name, switch_name, delay in wire_up(setup).shims:
        names = host_name, switch_name
        host_side, switch_side = map(open_interface, names)
        for source, sink in ((host_side, switch_side), (switch_side, host_side)):
            to_switch = source is host_side
            rng = random.Random(f"{setup.seed}/{names}/{to_switch}")
            way = _Direction(source, sink, to_switch, delay, rng)
            selector.register(source, selectors.EVENT_READ, way)
    held: list[tuple[float, int, socket.socket, bytes]] = []  # a heap, by the time to send
    order = count()
    with log_path.open("a", buffering=1) as log:
        while True:
            for key, _ in selector.select(held[0][0] - time.monotonic() if held else None):
                way = key.data
                frame, due = receive_frame(way.source), time.monotonic() + way.delay
                for hold in _inject_fault(setup, way, frame, log):
                    heapq.heappush(held, (due + hold, next(order), way.sink, frame))
            while held and held[0][0] <= time.monotonic():
                _, _, sink, frame = heapq.heappop(held)
                with suppress(OSError):
                    sink.send(frame)


def read_faults(log: Path) -> dict[tuple[int, int], list[Fault]]:
    """Return the faults in a shim's log, by client ID and request ID."""
    faults: dict[tuple[int, int], list[Fault]] = {}
    for line in log.read_text().split("\n")[:-1]:
        client, request, kind, to_switch, packet_type = line.split()
        fault = Fault(kind, to_switch == "1", int(packet_type))
        faults.setdefault((int(client), int(request)), []).append(fault)
    return faults
