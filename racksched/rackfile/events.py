"""A rack file's `events`: their keys, and the checks that they can all happen."""

import math
from dataclasses import replace

from racksched.errors import InputError
from racksched.model.events import ACTIONS, Event
from racksched.model.rack import Rack
from racksched.rackfile.kinds import NAME, Many, Section, Values
from racksched.rackfile.quantities import RELATIVE_SPEED, run_time

EVENTS = Many(
    Section(
        {
            "at": (run_time("0s"), "When it happens, from the start of the run."),
            "slow": (NAME, "The server that takes on `speed`."),
            "stall": (NAME, "The server that does nothing at all for a while."),
            "remove": (NAME, "The server that gets no new requests."),
            "add": (NAME, "The server that gets requests from then on."),
            "speed": (RELATIVE_SPEED, "The speed that `slow` sets: 0.5 takes twice as long."),
            "for": (run_time("1us"), "How long until it is undone."),
        }
    ),
    256,
)


def with_events(rack: Rack, listed: list[Values]) -> Rack:
    """Add the `listed` events to a rack that has its traffic. Raises InputError for a bad one."""
    events = [_event(each, rack) for each in listed]
    rack = replace(rack, events=tuple(events))
    _check_moves(events, listed)
    _check_traffic_has_servers(rack)
    return rack


def _event(values: Values, rack: Rack) -> Event:
    actions = [each for each in ACTIONS if each in values]
    if len(actions) != 1:
        raise values.error(
            "at", f"an event does one of {', '.join(ACTIONS)}; write it like {{at: 1s, remove: s1}}"
        )
    (action,) = actions
    if "at" not in values:
        raise values.error(action, "an event needs its time; add `at: 100ms`")
    if action == "slow" and "speed" not in values:
        raise values.error(action, "slow needs the new speed; add `speed: 0.5` for half")
    if action != "slow" and "speed" in values:
        raise values.error("speed", f"{action} sets no speed; give that an event with `slow`")
    if action == "stall" and "for" not in values:
        raise values.error(action, "a stall needs an end; add `for: 10ms`")
    try:
        server = rack.server(values[action])
    except InputError as error:
        hint = ". A server that joins later is listed in `servers` too" if action == "add" else ""
        raise values.error(action, f"{error}{hint}") from None
    for_us, speed = values.get("for", math.inf), values.get("speed", 1.0)
    return Event(values["at"], action, server.name, for_us, speed)


def _check_moves(events: list[Event], listed: list[Values]) -> None:
    """Refuse to remove a server twice over, or to add one twice over, which must be a slip."""
    last: dict[str, Event] = {}
    for event, values in sorted(zip(events, listed, strict=True), key=lambda pair: pair[0].at_us):
        if event.action not in ("add", "remove"):
            continue
        before = last.get(event.server)
        if before and before.action == event.action and before.end_us > event.at_us:
            state = "in" if event.action == "add" else "out of"
            raise values.error(
                event.action, f"{event.server} is already {state} the rack by then; check its name"
            )
        last[event.server] = event


def _check_traffic_has_servers(rack: Rack) -> None:
    absent: set[str] = set()
    for change in rack.changes():
        if change.member:
            absent.discard(change.server)
            continue
        absent.add(change.server)
        for traffic in rack.traffic:
            if absent.issuperset(rack.group(traffic.service, traffic.locality).servers):
                raise rack.error(
                    "events",
                    f"at {change.at_us / 1000:g}ms no server is left for the traffic "
                    f"{traffic.name!r}; keep one in, or stall it instead",
                )
