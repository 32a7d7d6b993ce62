"""What Python and the load generator in C pass each other. `plan.h` is generated from these."""

from ctypes import (
    POINTER,
    Structure,
    c_double,
    c_int32,
    c_uint8,
    c_uint16,
    c_uint32,
    c_uint64,
    c_void_p,
)

from racksched.native.binding.structs import Client, fields_of

DRIVER_FAILED = 256  # a result's status, beyond those of the wire
REPLY_KEPT = 120  # bytes of each distinct reply that the load generator hands back


class Traffic(Structure):
    """One class of requests, with the addresses of its driver's functions if it has any."""

    _fields_ = fields_of(
        service=c_uint8,
        locality=c_uint8,
        queue=c_uint8,
        packets=c_uint8,
        steps=c_uint8,
        driver=c_void_p,
        check=c_void_p,
    )


class Reply(Structure):
    """The start of one distinct reply. Results point at these, since replies repeat."""

    _fields_ = fields_of(size=c_uint32, used=c_uint32, bytes=c_uint8 * REPLY_KEPT)


class Planned(Structure):
    """A row of the schedule's file. A double for each step follows it: microseconds of work."""

    _fields_ = fields_of(
        due=c_double,  # seconds from the start
        sender=c_uint32,  # an index into the plan's clients
        kind=c_uint32,  # an index into the plan's traffic
    )


class Result(Structure):
    """A row of the results' file, written when a request ends. Times are stretched seconds."""

    _fields_ = fields_of(
        due=c_double,
        work=c_double,
        sent=c_double,
        ended=c_double,
        number=c_uint32,  # its row in the schedule
        kind=c_uint16,
        sender=c_uint16,
        request_id=c_uint32,
        status=c_uint16,
        reply=c_uint16,  # an index into the plan's replies, or their count if it was not kept
    )


class Plan(Structure):
    """One run of the load generator."""

    _fields_ = fields_of(
        clients=POINTER(Client),
        client_count=c_uint32,
        traffic=POINTER(Traffic),
        schedule_file=c_int32,  # a descriptor to read `Planned` rows from
        results_file=c_int32,  # a descriptor to write `Result` rows to
        started=c_double,  # on the monotonic clock
        duration=c_double,
        packet_gap=c_double,
        seed=c_uint64,
        overload_control=c_uint8,
        has_drivers=c_uint8,
        most_steps=c_uint8,
        reply_count=c_uint32,
        # The run fills in the rest.
        replies=POINTER(Reply),
        retries=c_uint64,
    )


ALL = (Traffic, Reply, Planned, Result, Plan)
