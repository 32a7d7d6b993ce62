"""Writes down what the C library needs of a rack, so that only Python has to read rack files.

rack.c reads the result. Its first line gives the format's version, and its last is "end". Each of
the others is a key, a name and whole numbers:

    set       SETTING  VALUE                   (times are nanoseconds)
    service   NAME     ADDRESS PORT            (port 0 marks a stock service)
    queue     NAME     TARGET WEIGHT PRIORITY  (the weight is in billionths)
    locality  NAME     POSITION
    server    NAME     ADDRESS WORKERS
    member    SERVER   GROUP
    client    NAME     ADDRESS ID QUEUE
"""

import math

from racksched.errors import InputError
from racksched.model.rack import Rack, position
from racksched.native.binding.structs import address_of_service, host_number, settings_for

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
    """Return a rack's description. Raises InputError if the C library cannot serve it."""
    if tcp := next((each for each in rack.own_services if each.protocol != "udp"), None):
        raise InputError(f"service {tcp.name} uses TCP, and the C library speaks only UDP")
    settings = settings_for(rack, 1.0)
    rows: list[tuple[object, ...]] = [("racksched-description", 1)]
    for key in _SECONDS:
        rows.append(("set", key, math.ceil(min(getattr(settings, key), _LONGEST) * 1e9)))
    rows += [("set", key, getattr(settings, key)) for key in _NUMBERS]
    for service in rack.services:
        address = address_of_service(service)
        rows.append(("service", service.name, address.host, address.port))
    for each in rack.queues:
        target, weight = math.ceil(each.target_us * 1e3), round((each.weight or 0) * 1e9)
        rows.append(("queue", each.name, target, weight, each.priority))
    rows += [("locality", each.name, number) for number, each in enumerate(rack.localities, 1)]
    rows += [("server", s.name, host_number(s.address), s.workers) for s in rack.servers]
    rows += [("member", name, group.id) for group in rack.groups for name in group.servers]
    for client in rack.clients:
        queue = position("queue", client.queue, rack.queues) if client.queue else 0
        rows.append(("client", client.name, host_number(client.address), client.id, queue))
    return "".join(" ".join(map(str, row)) + "\n" for row in [*rows, ("end",)])
