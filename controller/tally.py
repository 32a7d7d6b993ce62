"""Reads the counts that the program's Tally control keeps of each server, for `health`."""

from typing import NamedTuple

from racksched.codegen.contract import RESULT_BITS, Result
from racksched.codegen.plan import Plan
from racksched.controller.device import Device


class Heard(NamedTuple):
    """A server's packets, without the leaving flag and with it."""

    staying: int
    leaving: int


class Work(NamedTuple):
    """The requests that a server was given, and what it has said."""

    requests: int = 0
    heartbeat: int = 0
    served: int = 0
    failed: int = 0
    refused: int = 0
    expired: int = 0
    handed_back: int = 0

    def since(self, earlier: "Work") -> "Work":
        """Return what has been counted since `earlier`."""
        # A difference can be negative, since anyone with P4Runtime can reset a counter.
        return Work(*(max(now - then, 0) for now, then in zip(self, earlier, strict=True)))

    @property
    def answered(self) -> int:
        """Requests whose handler ran to an end."""
        return self.served + self.failed

    @property
    def backlog(self) -> int:
        """Requests that have not ended in any way."""
        return self.requests - self.answered - self.refused - self.expired - self.handed_back


def read_heard(device: Device, plan: Plan) -> list[Heard]:
    """Return the RackSched packets heard from each server, indexed by its ID."""
    if not plan.own_protocol:
        return [Heard(0, 0)] * (plan.capacity + 1)
    cells = device.read_counter("tally.heard")
    return list(map(Heard, cells[::2], cells[1::2]))


def read_work(device: Device) -> list[Work]:
    """Return each server's requests and results, indexed by its ID.

    Requests are read first, so the time between the two reads adds to no backlog.
    """
    requests, cells = device.read_counter("tally.scheduled"), device.read_counter("tally.results")
    columns = (cells[Result[name.upper()] :: 1 << RESULT_BITS] for name in Work._fields[1:])
    return [Work(*counts) for counts in zip(requests, *columns, strict=True)]
