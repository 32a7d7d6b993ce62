"""Compares a running rack with an edited one, for `racksched apply`.

Some edits need only other table entries, and others need a new program. Changes to what the switch
knows of each server are found by `tables.membership.follow_rack`.
"""

from dataclasses import replace

from racksched.codegen.generate import Program
from racksched.model.rack import Rack

_LIVE_SETTINGS = ("clients", "uplink", "services", "localities", "timing", "health", "switch")
_SERVER_KEYS = ("workers", "interface")


def changed_settings(old: Rack, new: Rack) -> list[str]:
    """Return a line for each difference that the membership does not show."""
    lines = []
    before = {server.address: server for server in old.servers}
    for server in new.servers:
        was = before.get(server.address, server)
        if keys := [key for key in _SERVER_KEYS if getattr(was, key) != getattr(server, key)]:
            lines.append(f"~ server {server.name}: {', '.join(keys)}")
    parts = [part for part in _LIVE_SETTINGS if _outline(old, part) != _outline(new, part)]
    return lines + [f"~ {part}" for part in parts]


def _outline(rack: Rack, part: str) -> object:
    """Return a part of the rack without its lists of servers, which are reported one by one."""
    value = getattr(rack, part)
    if part in ("services", "localities"):
        return [replace(each, servers=()) for each in value]
    return value


def reasons_for_new_program(old: Rack, running: Program, new: Rack, wanted: Program) -> list[str]:
    """Return each difference that keeps the `running` program from serving the `new` rack."""
    reasons = [
        f"{name}: {value} -> {getattr(wanted.plan, name)}"
        for name, value in vars(running.plan).items()
        if value != getattr(wanted.plan, name)
    ]
    if not reasons and running.digest != wanted.digest:
        reasons.append("custom_select")
    # Packets carry positions in these lists, so hosts with the old file would reach other groups.
    for part in ("services", "localities", "queues"):
        before = [each.name for each in getattr(old, part)]
        after = [each.name for each in getattr(new, part)]
        if before != after:
            reasons.append(f"{part}: {', '.join(before)} -> {', '.join(after)}")
    return reasons
