"""What Python and the load generator in C pass each other. `plan.h` is generated from these."""

from ctypes import POINTER, Structure, c_double, c_uint8, c_uint32, c_uint64, c_void_p

from racksched.native.binding.structs import Client, fields_of

DRIVER_FAILED = 256  # a result's status, beyond those of the wire
REPLY_KEPT = 120  # bytes of each distinct reply that the load generator hands back


class Traffic(Structure):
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
    _fields_ = fields_of(size=c_uint32, used=c_uint32, bytes=c_uint8 * REPLY_KEPT)


class Result(Structure):
    _fields_ = fields_of(
        sent=c_double, ended=c_double, request_id=c_uint32, status=c_uint32, reply=c_uint64
    )


class Plan(Structure):
    """A run of the load generator: a row of `due`, `sender` and `kind` for each request."""

    _fields_ = fields_of(
        clients=POINTER(Client),
        client_count=c_uint32,
        traffic=POINTER(Traffic),
        count=c_uint32,
        due=POINTER(c_double),
        sender=POINTER(c_uint32),
        kind=POINTER(c_uint32),
        work=POINTER(c_uint64),  # nanoseconds, for each step of each request in turn
        duration=c_double,
        packet_gap=c_double,
        seed=c_uint64,
        overload_control=c_uint8,
        has_drivers=c_uint8,
        # The rest is filled in by the run.
        results=POINTER(Result),
        replies=POINTER(Reply),
        reply_count=c_uint32,
        sent=c_uint32,
        retries=c_uint64,
        started=c_double,
    )


ALL = (Traffic, Reply, Result, Plan)
