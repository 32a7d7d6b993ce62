"""Runs the load generator in C, which offers the very requests that `LoadGenerator` does.

Python writes the whole schedule to a temporary file before the run, and C writes each request's
result to another. So a run of any length takes the same memory, and needs no Python to keep time.
"""

import os
import secrets
import socket
import struct
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from ctypes import byref
from functools import cache
from typing import IO, Any

from racksched.client.load import (
    LoadOptions,
    Observer,
    Offered,
    Outcome,
    check_size,
    refuse_stock_traffic,
    schedule,
)
from racksched.errors import HandlerError, InputError, RackSchedError
from racksched.model.arrivals import ClosedLoop
from racksched.model.rack import ClientHost, Rack, Traffic
from racksched.native.binding import loader, structs
from racksched.native.binding.usercode import address_of, find_function
from racksched.native.load import plan as layout
from racksched.protocol.endpoint import OpenSocket, bound_socket
from racksched.protocol.path import least_room, open_probe
from racksched.protocol.wire import Status

_DISTINCT_REPLIES = 1024
_RESULTS_PER_BATCH = 2048
_LEAD_IN = 0.02  # seconds for the C thread to start, so that the first requests are not late
_RESULT = structs.packing(layout.Result)
_UNANSWERED = {Status.OVERLOADED: "refused", Status.EXPIRED: "lost"}


def native_load_problem(rack: Rack) -> str | None:
    """Say why the ends in C cannot send this rack's traffic, with the remedy, or return None."""
    for traffic in rack.traffic:
        if isinstance(traffic.arrivals, ClosedLoop):
            return (
                f"traffic {traffic.name} is a closed loop, which only Python's ends can send; "
                "use --endpoints python"
            )
    return loader.problem(rack)


class NativeLoad:
    """Sends the rack's traffic from those of its clients that `sockets` names.

    With `spin` the generator polls, and takes a whole core.
    """

    def __init__(
        self,
        rack: Rack,
        options: LoadOptions,
        sockets: Mapping[str, OpenSocket] | None = None,
        *,
        spin: bool = False,
    ) -> None:
        """Build the C and the rack's drivers. Raises InputError for traffic that C cannot send."""
        refuse_stock_traffic(rack)
        check_size(rack, options)
        if reason := native_load_problem(rack):
            raise InputError(reason)
        if options.transport != "socket":
            raise InputError("native ends use plain sockets; use --endpoints python with Scapy")
        self._library = loader.load()
        self._rack = rack
        self._options = options
        self._sockets = sockets or {client.name: socket.socket for client in rack.clients}
        self._hosts = [rack.client(name) for name in self._sockets]
        self._spin = spin
        self._traffic = [self._describe(each) for each in rack.traffic]

    def run(
        self,
        on_progress: Callable[[float], None] = lambda elapsed: None,
        observer: Observer | None = None,
    ) -> Offered:
        """Send the traffic, and return once every request has ended, as `LoadGenerator.run` does.

        If the generator polls on the only core that it may use, the observer's work would delay
        requests. The results then wait in their file until the traffic has ended.
        """
        options, observer = self._options, observer or Observer()
        settings = structs.settings_for(self._rack, options.time_scale)
        control = structs.Control(spin=self._spin)
        has_time_to_spare = not self._spin or len(os.sched_getaffinity(0)) > 1
        with ExitStack() as stack:
            requests, results = (stack.enter_context(tempfile.TemporaryFile()) for _ in range(2))
            planned = self._write_schedule(requests)
            plan = self._plan([self._open(host, stack) for host in self._hosts], requests, results)
            reader = _ResultReader(plan, results, [host.id for host in self._hosts])
            plan.started = time.monotonic() + _LEAD_IN
            offered = Offered(plan.started, options.duration, options.time_scale, planned)
            observer.start(offered)

            def hand_over() -> None:
                for outcomes in reader.new_batches():
                    observer.take(outcomes)

            def tick() -> None:
                on_progress(min(time.monotonic() - plan.started, options.duration))
                if has_time_to_spare:
                    hand_over()

            arguments = byref(settings), byref(plan), byref(control)
            loader.run_beside(lambda: self._library.rs_offer_load(*arguments), control, tick)
            hand_over()
        offered.retries = plan.retries
        observer.finish()
        return offered

    def _describe(self, each: Traffic) -> layout.Traffic:
        traffic = layout.Traffic(each.service, each.locality, each.queue, each.packets, each.steps)
        if each.driver:
            traffic.driver = address_of(find_function(each.driver, self._rack))
            traffic.check = address_of(find_function(each.driver, self._rack, "_check"))
        return traffic

    def _open(self, host: ClientHost, stack: ExitStack) -> structs.Client:
        opener = self._sockets[host.name]
        bound = stack.enter_context(bound_socket(opener, socket.SOCK_DGRAM, (host.address, 0)))
        services = [(each.address, each.l4_port) for each in self._rack.services]
        return structs.Client(
            socket=bound.fileno(),
            probe=stack.enter_context(open_probe(opener, host.address)).fileno(),
            id=host.id,
            last_request=secrets.randbits(32),
            room=least_room(opener, host.address, services),
            seed=self._options.seed ^ host.id,
        )

    def _write_schedule(self, file: IO[bytes]) -> int:
        """Write a `Planned` for each request, then its steps' work. Return how many there are."""
        senders = {host.name: index for index, host in enumerate(self._hosts)}
        head = structs.packing(layout.Planned).format
        rows = [struct.Struct(head + "d" * each.steps) for each in self._rack.traffic]
        planned = 0
        try:
            for due, kind, host, work_us in schedule(self._rack, self._options, senders):
                file.write(rows[kind].pack(due, senders[host.name], kind, *work_us))
                planned += 1
            file.flush()
        except OSError as error:
            raise RackSchedError(
                f"cannot write the schedule in {tempfile.gettempdir()}: {error.strerror}; "
                "shorten --duration, or set TMPDIR"
            ) from None
        os.lseek(file.fileno(), 0, os.SEEK_SET)
        return planned

    def _plan(
        self, clients: list[structs.Client], requests: IO[bytes], results: IO[bytes]
    ) -> layout.Plan:
        options, traffic = self._options, self._rack.traffic
        return layout.Plan(
            clients=structs.array_of(structs.Client, clients),
            client_count=len(clients),
            traffic=structs.array_of(layout.Traffic, self._traffic),
            schedule_file=requests.fileno(),
            results_file=results.fileno(),
            duration=options.duration,
            packet_gap=options.packet_gap,
            seed=options.seed,
            overload_control=options.overload_control,
            has_drivers=any(each.driver for each in traffic),
            most_steps=max(each.steps for each in traffic),
            replies=(layout.Reply * _DISTINCT_REPLIES)(),
            reply_count=_DISTINCT_REPLIES,
        )


class _ResultReader:
    """Follows the file of results while C is still writing it."""

    def __init__(self, plan: layout.Plan, file: IO[bytes], client_ids: list[int]) -> None:
        self._plan = plan
        self._file = file
        self._client_ids = client_ids
        self._offset = 0
        self._meaning = cache(self._look_up)

    def new_batches(self) -> Iterator[list[Outcome]]:
        """Yield the results that were whole when it was called, and have not been yielded yet."""
        end = os.fstat(self._file.fileno()).st_size // _RESULT.size * _RESULT.size
        while size := min(end - self._offset, _RESULTS_PER_BATCH * _RESULT.size):
            rows = _RESULT.iter_unpack(os.pread(self._file.fileno(), size, self._offset))
            self._offset += size
            yield [self._outcome(row) for row in rows]

    def _outcome(self, row: tuple[Any, ...]) -> Outcome:
        due, work, sent, ended, number, kind, sender, request_id, status, reply_index = row
        result, reply = self._meaning(status, reply_index)
        client_id = self._client_ids[sender]
        return Outcome(kind, client_id, request_id, due, work, ended, result, reply, sent, number)

    def _look_up(self, status: int, reply_index: int) -> tuple[str, bytes]:
        """Turn C's status and reply into an outcome's `result` and `reply`."""
        if status in _UNANSWERED:
            return _UNANSWERED[Status(status)], b""
        reply = b""
        if reply_index < self._plan.reply_count:
            kept = self._plan.replies[reply_index]
            reply = bytes(kept.bytes)[: kept.size]
        if status == Status.OK:
            return "completed", reply
        reason = reply.decode(errors="replace")
        if status != layout.DRIVER_FAILED:
            reason = repr(HandlerError(reason))
        return "failed", reason.encode()
