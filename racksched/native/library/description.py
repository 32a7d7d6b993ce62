"""Writes down what the C library needs of a rack, so that rack files keep their one reader."""

import math

from racksched.errors import InputError
from racksched.model.rack import Rack, position
from racksched.native.binding.structs import host_number, settings_for

_SECONDS = (
    "quantum",
    "hand_back_wait",
    "token_service",
    "retry",
    "deadline",
    "max_age",
    "heartbeat",
)
_NUMBERS = (
    "max_queue",
    "hand_backs",
    "one_armed",
    "reports_work_left",
    "reports_per_worker",
    "counted",
)
_LONGEST = 1e9  # seconds, which keeps nanoseconds within 64 bits


def describe(rack: Rack) -> str:
    """Each line is a key, a name and whole numbers. Times are nanoseconds."""
    if tcp := next((each for each in rack.services if each.protocol != "udp"), None):
        raise InputError(f"service {tcp.name} uses TCP, and the C library speaks only UDP")
    settings = settings_for(rack, 1.0)
    rows: list[tuple[object, ...]] = [("racksched-description", 1)]
    rows += [
        ("set", key, math.ceil(min(getattr(settings, key), _LONGEST) * 1e9)) for key in _SECONDS
    ]
    rows += [("set", key, getattr(settings, key)) for key in _NUMBERS]
    rows += [("service", s.name, host_number(s.address), s.l4_port) for s in rack.services]
    rows += [
        ("queue", q.name, math.ceil(q.target_us * 1e3), round((q.weight or 0) * 1e9), q.priority)
        for q in rack.queues
    ]
    rows += [("locality", each.name, number) for number, each in enumerate(rack.localities, 1)]
    rows += [("server", s.name, host_number(s.address), s.workers) for s in rack.servers]
    rows += [("member", name, group.id) for group in rack.groups for name in group.servers]
    for client in rack.clients:
        queue = position("queue", client.queue, rack.queues) if client.queue else 0
        rows.append(("client", client.name, host_number(client.address), client.id, queue))
    return "".join(" ".join(map(str, row)) + "\n" for row in [*rows, ("end",)])
