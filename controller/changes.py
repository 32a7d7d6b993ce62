"""Compares a running rack with an edited one, for `racksched apply`.

Some edits need only other table entries, and others need a new program. Changes to the servers
themselves are found by `tables.membership.follow_rack`.
"""

from dataclasses import replace

from racksched.codegen.generate import Program
from racksched.model.rack import Rack

_LIVE_SETTINGS = ("clients", "uplink", "services", "localities", "timing", "health", "switch")


def changed_settings(old: Rack, new: Rack) -> list[str]:
    """Return a line for each part of the rack, other than its servers, that differs."""
    return [f"~ {part}" for part in _LIVE_SETTINGS if _outline(old, part) != _outline(new, part)]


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
