"""The structs that Python and C pass each other. `structs.h` is generated from them.

`PlantedFault` here is `rs_planted_fault` there, and each constant gets the prefix `RS_`. Times are
wall-clock seconds, and addresses are in host byte order.
"""

import math
import socket
import struct
from ctypes import (
    POINTER,
    Structure,
    c_char_p,
    c_double,
    c_int32,
    c_uint8,
    c_uint16,
    c_uint32,
    c_uint64,
)
from typing import Any

from racksched.model.rack import Rack, Service
from racksched.protocol.counts import COUNTS
from racksched.protocol.services import first_service
from racksched.protocol.wire import MAX_PAYLOAD


def fields_of(**kinds: Any) -> list[tuple[str, Any]]:
    """Return a struct's `_fields_`, from a keyword for each."""
    return list(kinds.items())


class Struct(Structure):
    """Refuses a keyword that is no field. ctypes would take it, and C would never see it."""

    def __init__(self, *values: Any, **named: Any) -> None:
        if unknown := named.keys() - {field[0] for field in self._fields_}:
            raise TypeError(f"{type(self).__name__} has no field {', '.join(sorted(unknown))}")
        super().__init__(*values, **named)


class Address(Struct):
    """An IPv4 address and a UDP port."""

    _fields_ = fields_of(host=c_uint32, port=c_uint32)


class Queue(Struct):
    """One of the rack's queues. Only the ratios of the targets matter. A weight of 0 is none."""

    _fields_ = fields_of(target=c_double, weight=c_double, priority=c_int32)


class Settings(Struct):
    """What both ends need to know of a rack."""

    _fields_ = fields_of(
        services=POINTER(Address),  # their anycast addresses; a stock service has port 0
        service_names=POINTER(c_char_p),
        service_count=c_uint32,
        first_service=c_uint32,  # that is not a stock one
        queues=POINTER(Queue),
        queue_names=POINTER(c_char_p),
        queue_count=c_uint32,
        locality_count=c_uint32,
        max_queue=c_uint32,
        hand_backs=c_uint32,
        one_armed=c_uint8,
        reports_work_left=c_uint8,
        reports_per_worker=c_uint8,
        counted=c_uint8,  # the switch counts requests, and stamps them
        time_scale=c_double,
        quantum=c_double,
        hand_back_wait=c_double,  # the shortest expected wait for which a request is handed back
        token_service=c_double,  # the shortest mean service time at which idleness is announced
        retry=c_double,
        deadline=c_double,
        max_age=c_double,
        heartbeat=c_double,
    )


class Counts(Struct):
    """A server's totals."""

    _fields_ = [(name, c_uint64) for name in COUNTS]


class Server(Struct):
    """One server, with its open files and its limits."""

    _fields_ = fields_of(
        name=c_char_p,
        sockets=POINTER(c_int32),  # for each service: some are the same, and a stock one's is -1
        groups=POINTER(c_uint8),  # for each of the rack's, whether this server is in it
        probe=c_int32,  # a socket for asking about the MTU, or -1
        journal=c_int32,  # a file, or -1
        workers=c_uint32,
        max_records=c_uint32,  # of its cache
        max_bytes=c_uint32,
        room=c_uint32,  # the most payload that it will ever put in a packet
        last_execution=c_uint16,  # random, so that two servers number their answers differently
        speed=c_double,  # of a synthetic server; Python may change it as it runs
        counts=Counts,
    )


class PlantedFault(Struct):
    """The fields of `server_agent.faults.PlantedFault`."""

    _fields_ = fields_of(fails=c_uint8, hangs=c_uint8, slowdown=c_double, slow_for=c_double)


class Client(Struct):
    """One client, with its open sockets."""

    _fields_ = fields_of(
        socket=c_int32,
        probe=c_int32,  # a socket for asking about the MTU, or -1
        id=c_uint32,
        last_request=c_uint32,  # the request ID that it last used
        room=c_uint32,  # the most payload that it will ever put in a packet
        seed=c_uint32,  # for the jitter of its retries
    )


# The kinds of `Event`.
EVENT_START = 0  # the job has a worker for the first time
EVENT_PREEMPTED = 1
EVENT_RESUMED = 2
EVENT_OUTRANKED = 3  # a higher priority waits, so it should reach a checkpoint
EVENT_CANCELLED = 4  # it runs, and its caller has gone
EVENT_DROPPED = 5  # it was preempted, and its caller has gone; the job is no more


class Event(Struct):
    """News of a job, for Python handlers. Only a start has more than a job and a kind."""

    _fields_ = fields_of(
        job=c_uint64,
        kind=c_uint32,
        service=c_uint8,
        queue=c_uint8,
        client_id=c_uint16,
        request_id=c_uint32,
        step=c_uint16,
        steps=c_uint16,
        start=c_uint32,  # of its payload, in the mailbox
        end=c_uint32,
    )


class Mailbox(Struct):
    """Where bridge.c leaves its events, and the payloads of the jobs that start."""

    _fields_ = fields_of(
        events=POINTER(Event),
        due=c_double,  # when to poll again, even if no packet comes
        payloads=c_uint8 * (2 * MAX_PAYLOAD),
    )


class Control(Struct):
    """Flags that Python sets while C runs: poll and never sleep, leave the rack, stop at once."""

    _fields_ = fields_of(spin=c_uint8, leave=c_uint8, stop=c_uint8)


# In the order that C must declare them.
ALL = (Address, Queue, Settings, Counts, Server, PlantedFault, Client, Event, Mailbox, Control)


def packing(kind: Any) -> struct.Struct:
    """Return a codec for a flat struct, which reads arrays of it far faster than ctypes does."""
    return struct.Struct("".join(field[1]._type_ for field in kind._fields_))


def array_of(kind: Any, items: list[Any]) -> Any:
    """Return a C array of `kind` that holds `items`."""
    return (kind * len(items))(*items)


def host_number(address: str) -> int:
    """Return a dotted IPv4 address as a number."""
    return int.from_bytes(socket.inet_aton(address))


def address_of_service(service: Service) -> Address:
    """Return a service's address as C takes it, where port 0 marks one that is not RackSched's."""
    return Address(host_number(service.address), 0 if service.is_stock else service.l4_port)


def settings_for(rack: Rack, time_scale: float) -> Settings:
    """Return a rack's settings, with its microseconds stretched by `time_scale`."""
    stretch, timing, scheduler = time_scale / 1e6, rack.timing, rack.scheduler
    queues = [Queue(each.target_us, each.weight or 0.0, each.priority) for each in rack.queues]
    return Settings(
        services=array_of(Address, [address_of_service(each) for each in rack.services]),
        service_names=array_of(c_char_p, [each.name.encode() for each in rack.services]),
        service_count=len(rack.services),
        first_service=first_service(rack),
        queues=array_of(Queue, queues),
        queue_names=array_of(c_char_p, [each.name.encode() for each in rack.queues]),
        queue_count=len(queues),
        locality_count=len(rack.localities),
        counted=rack.policy == "least-outstanding",
        max_queue=scheduler.max_queue,
        hand_backs=rack.hand_backs,
        one_armed=rack.one_armed,
        reports_work_left=rack.tracking == "work-left",
        reports_per_worker=rack.policy == "idle-first",
        time_scale=time_scale,
        quantum=math.inf if scheduler.discipline == "fcfs" else scheduler.quantum_us * stretch,
        hand_back_wait=rack.hand_back_wait_us * stretch,
        token_service=rack.token_service_us * stretch,
        retry=timing.retry,
        deadline=timing.deadline,
        max_age=timing.max_age,
        heartbeat=timing.heartbeat,
    )
