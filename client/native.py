"""Open-loop load from C. For one seed it offers the very requests that `LoadGenerator` does."""

import secrets
import socket
import time
from array import array
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from ctypes import byref, c_double, c_uint32, c_uint64, string_at
from typing import Any

from racksched.client.load import LoadOptions, Offered, Outcome, check_size, schedule
from racksched.errors import HandlerError, InputError
from racksched.model.rack import ClientHost, Rack, Traffic
from racksched.native.binding import loader, structs
from racksched.native.binding.usercode import address_of, find_function
from racksched.native.load import plan as layout
from racksched.protocol.endpoint import OpenSocket, bound_socket
from racksched.protocol.path import least_room
from racksched.protocol.wire import Status

_DISTINCT_REPLIES = 1024
_RESULT = structs.packing(layout.Result)
_UNANSWERED = {Status.OVERLOADED: "refused", Status.EXPIRED: "lost"}


def _shared(kind: Any, values: "array[Any]") -> Any:
    return (kind * len(values)).from_buffer(values)


class NativeLoad:
    """Sends the rack's traffic from those of its clients that `sockets` names."""

    def __init__(
        self,
        rack: Rack,
        options: LoadOptions,
        sockets: Mapping[str, OpenSocket] | None = None,
        *,
        spin: bool = False,
    ) -> None:
        check_size(rack, options)
        if reason := loader.problem(rack):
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

    def run(self, on_progress: Callable[[float], None] = lambda elapsed: None) -> Offered:
        options, control = self._options, structs.Control(spin=self._spin)
        settings = structs.settings_for(self._rack, options.time_scale)
        plan, work = self._plan()

        def tick() -> None:
            on_progress(min(time.monotonic() - plan.started, options.duration) if plan.sent else 0)

        with ExitStack() as stack:
            clients = [self._open(host, stack) for host in self._hosts]
            plan.clients = structs.array_of(structs.Client, clients)
            plan.client_count = len(clients)
            arguments = byref(settings), byref(plan), byref(control)
            loader.run_beside(lambda: self._library.rs_offer_load(*arguments), control, tick)
        outcomes = self._outcomes(plan, work)
        return Offered(
            plan.started, options.duration, options.time_scale, plan.count, plan.retries, outcomes
        )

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
            id=host.id,
            last_request=secrets.randbits(32),
            room=least_room(opener, host.address, services),
            seed=self._options.seed ^ host.id,
        )

    def _plan(self) -> tuple[layout.Plan, "array[float]"]:
        """The plan, and each request's stretched seconds of work."""
        rack, options = self._rack, self._options
        places = {host.name: index for index, host in enumerate(self._hosts)}
        dues, senders, kinds, steps, work = (
            array("d"),
            array("I"),
            array("I"),
            array("Q"),
            array("d"),
        )
        for due, kind, host, steps_us in schedule(rack, options, places):
            dues.append(due)
            senders.append(places[host.name])
            kinds.append(kind)
            work.append(sum(steps_us) * options.time_scale / 1e6)
            for step_us in steps_us:
                steps.append(round(step_us * 1000))
        plan = layout.Plan(
            traffic=structs.array_of(layout.Traffic, self._traffic),
            count=len(dues),
            due=_shared(c_double, dues),
            sender=_shared(c_uint32, senders),
            kind=_shared(c_uint32, kinds),
            work=_shared(c_uint64, steps),
            duration=options.duration,
            packet_gap=options.packet_gap,
            seed=options.seed,
            has_drivers=any(each.driver for each in rack.traffic),
            overload_control=options.overload_control,
            results=(layout.Result * len(dues))(),
            replies=(layout.Reply * _DISTINCT_REPLIES)(),
            reply_count=_DISTINCT_REPLIES,
        )
        return plan, work

    def _outcomes(self, plan: layout.Plan, work: "array[float]") -> list[Outcome]:
        count, ids = plan.sent, [host.id for host in self._hosts]
        replies = [bytes(each.bytes)[: each.size] for each in plan.replies[: plan.reply_count]]
        replies.append(b"")
        results = _RESULT.iter_unpack(string_at(plan.results, count * _RESULT.size))
        rows = zip(
            plan.kind[:count], plan.sender[:count], plan.due[:count], work, results, strict=False
        )
        outcomes = []
        for kind, sender, due, seconds, (sent, ended, request_id, status, index) in rows:
            result, reply = "completed", replies[index]
            if status in _UNANSWERED:
                result, reply = _UNANSWERED[status], b""
            elif status == layout.DRIVER_FAILED:
                result, reply = "failed", reply.decode(errors="replace").encode()
            elif status != Status.OK:
                result, reply = (
                    "failed",
                    repr(HandlerError(reply.decode(errors="replace"))).encode(),
                )
            outcomes.append(
                Outcome(kind, ids[sender], request_id, due, seconds, ended, result, reply, sent)
            )
        return outcomes
