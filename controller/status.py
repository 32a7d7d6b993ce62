"""Lays out the switch's counters as the part of `status` that describes servers and packets.

The keys here are printed by `racksched status --json`, so they stay from release to release.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from racksched.codegen.contract import Event
from racksched.codegen.plan import Plan
from racksched.codegen.policy_needs import policy_figures
from racksched.controller.device import Device
from racksched.controller.tally import read_heard, read_work
from racksched.model.rack import Rack
from racksched.tables.membership import Member

_RESULTS = ("served", "failed", "refused", "expired", "handed_back")
_DROPS = ("rejected", "unroutable", "filtered", "malformed", "unmatched", "no_port")


class Observed(NamedTuple):
    """What the controller has found out about one member."""

    member: Member
    loads: Sequence[int | None]  # in each queue, if the policy keeps any
    outstanding: Mapping[str, int]  # in each of its stock services
    health: Mapping[str, Any]


def report(rack: Rack, plan: Plan, device: Device, servers: Sequence[Observed]) -> dict[str, Any]:
    """Read the counters, and return them with what was observed of the `servers`."""
    events = device.read_counter("forward.events")
    packets = {event.name.lower(): events[event] for event in plan.events}
    delivered = device.read_counter("forward.delivered")
    no_server = delivered[0]  # no server has this ID
    heard, work = read_heard(device, plan), read_work(device)
    queues = [queue.name for queue in rack.queues]
    return {
        "servers": [
            {
                "name": member.name,
                "address": member.address,
                "state": str(member.state),
                "load": dict(zip(queues, loads, strict=True)),
                "outstanding": outstanding,
                "packets": delivered[member.id],
                "heard": sum(heard[member.id]),
                "requests": work[member.id].requests,
                "results": {name: getattr(work[member.id], name) for name in _RESULTS},
                **health,
            }
            for member, loads, outstanding, health in servers
        ],
        "overflows": events[Event.OVERFLOW],
        "reclaimed": events[Event.RECLAIMED],
        "no_server": no_server,
        "drops": {"no_server": no_server} | {k: packets[k] for k in _DROPS if k in packets},
        "packets": packets,
        **policy_figures(_policy_counters(plan, device)),
    }


def _policy_counters(plan: Plan, device: Device) -> dict[str, list[int]]:
    counters = {}
    for name in plan.needs.counter_names if plan.user_policy else ():
        # An earlier release's program counts no choices, and p4c drops a counter in dead code.
        with suppress(KeyError):
            counters[name] = device.read_counter(name)
    return counters
