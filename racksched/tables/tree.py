"""The table entries of the counting tree.

Server n is leaf n - 1. Each level decides one bit of the leaf, the lowest first, so that servers
with consecutive numbers make a balanced tree.
"""

from collections.abc import Iterator, Mapping, Sequence

from racksched.codegen.contract import Entries, LoadOp
from racksched.codegen.plan import Plan
from racksched.model.rack import Group


def tree_tables(plan: Plan) -> list[str]:
    """Each before those that lead packets to it."""
    levels = (f"tree.level_{number}.step" for number in range(plan.levels, 0, -1))
    return [*levels, "classify.offers"] if plan.levels else []


def tree_entries(
    plan: Plan, groups: Sequence[Group], workers: Mapping[tuple[int, int], tuple[int, int]]
) -> dict[str, Entries]:
    """`workers` has the address and workers of each (group, server) that may get new requests."""
    tables: dict[str, Entries] = {name: {} for name in tree_tables(plan)}
    for (group, server), (address, count) in workers.items():
        key = address, groups[group].service, groups[group].locality
        tables["classify.offers"][key] = "offer", (server - 1, count)
    for group in range(plan.groups):
        leaves = [server - 1 for each, server in workers if each == group]
        for bit in range(plan.levels):
            for (op, path, dice), action in _steps(leaves, bit):
                tables[f"tree.level_{bit + 1}.step"][op, group, path, dice] = action, ()
    return tables


def _steps(leaves: Sequence[int], bit: int) -> Iterator[tuple[tuple[int, int, int], str]]:
    """For each operation, path and throw of the dice, the action."""
    for dice in (0, 1):
        for path in range(2 << bit):
            yield (LoadOp.REPORT, path, dice), "turn_right" if path >> bit else "turn_left"
        sides: dict[int, set[int]] = {}
        for leaf in leaves:
            sides.setdefault(leaf & (1 << bit) - 1, set()).add(leaf >> bit & 1)
        for path, live in sides.items():
            choice = "choose_or_right" if dice else "choose_or_left"
            pinned = "turn_right" if 1 in live else "turn_left"
            yield (LoadOp.SAMPLE, path, dice), choice if len(live) == 2 else pinned
        if not leaves and not bit:
            yield (LoadOp.SAMPLE, 0, dice), "give_up"
