"""What Python and C pass each other. The C declarations are generated from these."""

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

from racksched.model.rack import Rack
from racksched.protocol.counts import COUNTS
from racksched.protocol.wire import MAX_PAYLOAD


def fields_of(**kinds: Any) -> list[tuple[str, Any]]:
    return list(kinds.items())


class Address(Structure):
    """In host byte order."""

    _fields_ = fields_of(host=c_uint32, port=c_uint32)


class Queue(Structure):
    _fields_ = fields_of(target=c_double, weight=c_double, priority=c_int32)


class Settings(Structure):
    """What both ends need of a rack. Times are wall-clock seconds."""

    _fields_ = fields_of(
        services=POINTER(Address),
        service_names=POINTER(c_char_p),
        service_count=c_uint32,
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
        hand_back_wait=c_double,
        token_service=c_double,
        retry=c_double,
        deadline=c_double,
        max_age=c_double,
        heartbeat=c_double,
    )


class Counts(Structure):
    _fields_ = [(name, c_uint64) for name in COUNTS]


class Server(Structure):
    _fields_ = fields_of(
        name=c_char_p,
        sockets=POINTER(c_int32),  # one for each service; some are the same
        groups=POINTER(c_uint8),  # for each of the rack's, whether this server is in it
        journal=c_int32,  # or -1
        workers=c_uint32,
        records=c_uint32,
        room=c_uint32,  # payload bytes that a packet on its path can carry
        counts=Counts,
    )


class PlantedFault(Structure):
    _fields_ = fields_of(fails=c_uint8, hangs=c_uint8, slowdown=c_double, slow_for=c_double)


class Client(Structure):
    _fields_ = fields_of(
        socket=c_int32, id=c_uint32, last_request=c_uint32, room=c_uint32, seed=c_uint32
    )


EVENT_START, EVENT_PREEMPTED, EVENT_RESUMED, EVENT_OUTRANKED, EVENT_CALLED_OFF, EVENT_DROPPED = (
    range(6)
)


class Event(Structure):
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


class Mailbox(Structure):
    _fields_ = fields_of(
        events=POINTER(Event),
        due=c_double,  # when to poll again, even if no packet comes
        payloads=c_uint8 * (2 * MAX_PAYLOAD),
    )


class Control(Structure):
    """Set by Python while C runs."""

    _fields_ = fields_of(spin=c_uint8, leave=c_uint8, stop=c_uint8)


ALL = (
    Address,
    Queue,
    Settings,
    Counts,
    Server,
    PlantedFault,
    Client,
    Event,
    Mailbox,
    Control,
)


def packing(kind: Any) -> struct.Struct:
    """Reads arrays of a flat struct far faster than ctypes does."""
    return struct.Struct("".join(field[1]._type_ for field in kind._fields_))


def array_of(kind: Any, items: list[Any]) -> Any:
    return (kind * len(items))(*items)


def host_number(address: str) -> int:
    return int.from_bytes(socket.inet_aton(address))


def settings_for(rack: Rack, time_scale: float) -> Settings:
    stretch, timing, scheduler = time_scale / 1e6, rack.timing, rack.scheduler
    services = [Address(host_number(each.address), each.l4_port) for each in rack.services]
    queues = [Queue(each.target_us, each.weight or 0.0, each.priority) for each in rack.queues]
    return Settings(
        services=array_of(Address, services),
        service_names=array_of(c_char_p, [each.name.encode() for each in rack.services]),
        service_count=len(services),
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
        quantum=float("inf") if scheduler.discipline == "fcfs" else scheduler.quantum_us * stretch,
        hand_back_wait=rack.hand_back_wait_us * stretch,
        token_service=rack.token_service_us * stretch,
        retry=timing.retry,
        deadline=timing.deadline,
        max_age=timing.max_age,
        heartbeat=timing.heartbeat,
    )
