"""Loses, duplicates and reorders RackSched packets on every link, and logs what it did."""

import heapq
import random
import selectors
import socket
import time
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

from racksched.base.frames import open_interface, receive_frame
from racksched.protocol import wire
from racksched.testbed.settings import Faults, Setup
from racksched.testbed.wiring import wire_up

_HEADER_AT = 14 + 20 + 8


class Fault(NamedTuple):
    kind: str  # lost, duplicated or delayed
    to_switch: bool
    packet_type: int


def decide(faults: Faults, rng: random.Random) -> tuple[str, list[float]]:
    """What happens to one packet, and how long each copy of it is held."""
    draw = rng.random()
    if draw < faults.loss:
        return "lost", []
    if draw < faults.loss + faults.duplication:
        return "duplicated", [0.0, rng.uniform(0, faults.delay)]
    if draw < faults.loss + faults.duplication + faults.reordering:
        return "delayed", [rng.uniform(0, faults.delay)]
    return "", [0.0]


def run_shim(setup: Setup, log: Path) -> None:
    assert setup.faults
    selector = selectors.DefaultSelector()
    for names in wire_up(setup).shims:
        host_side, switch_side = map(open_interface, names)
        for source, sink in ((host_side, switch_side), (switch_side, host_side)):
            rng = random.Random(f"{setup.seed}/{names}/{source is host_side}")
            selector.register(
                source, selectors.EVENT_READ, (source, sink, source is host_side, rng)
            )
    held: list[tuple[float, int, socket.socket, bytes]] = []
    order = count()
    with log.open("a", buffering=1) as record:
        while True:
            for key, _ in selector.select(held[0][0] - time.monotonic() if held else None):
                source, sink, to_switch, rng = key.data
                frame, delays = receive_frame(source), [0.0]
                with suppress(wire.MalformedPacket):
                    header, _ = wire.decode(frame[_HEADER_AT:])
                    kind, delays = decide(setup.faults, rng)
                    if kind:
                        what = (
                            header.client_id,
                            header.request_id,
                            kind,
                            int(to_switch),
                            header.type,
                        )
                        print(*what, file=record)
                for delay in delays:
                    heapq.heappush(held, (time.monotonic() + delay, next(order), sink, frame))
            while held and held[0][0] <= time.monotonic():
                _, _, sink, frame = heapq.heappop(held)
                with suppress(OSError):
                    sink.send(frame)


def read_faults(log: Path) -> dict[tuple[int, int], list[Fault]]:
    """By client and request ID."""
    faults: dict[tuple[int, int], list[Fault]] = {}
    for line in log.read_text().split("\n")[:-1]:
        client, request, kind, to_switch, packet_type = line.split()
        fault = Fault(kind, to_switch == "1", int(packet_type))
        faults.setdefault((int(client), int(request)), []).append(fault)
    return faults
