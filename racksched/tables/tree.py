"""The table entries of the counting tree, which templates/tree.p4.j2 describes.

The server with ID n is leaf n - 1. Each level decides one bit of the leaf, the lowest first, so
that servers with consecutive IDs make a balanced tree. `leaves` gives unequal servers their IDs,
and `weights` says what each server counts for.
"""

from collections.abc import Iterator, Mapping, Sequence

from racksched.codegen.contract import Entries, LoadOp
from racksched.codegen.plan import Plan
from racksched.model.rack import Group


def tree_tables(plan: Plan) -> list[str]:
    """Return the names of the tree's tables, each before those that lead packets to it."""
    levels = (f"tree.level_{number}.step" for number in range(plan.levels, 0, -1))
    return [*levels, "classify.offers"] if plan.levels else []


def tree_entries(
    plan: Plan, groups: Sequence[Group], weights: Mapping[tuple[int, int], tuple[int, int]]
) -> dict[str, Entries]:
    """Return the entries of those tables.

    `weights` has the address and weight of each (group, server) that may get new requests.
    """
    tables: dict[str, Entries] = {name: {} for name in tree_tables(plan)}
    for (group, server), (address, weight) in weights.items():
        key = address, groups[group].service, groups[group].locality
        tables["classify.offers"][key] = "offer", (server - 1, weight)
    for group in range(plan.groups):
        leaves = [server - 1 for each, server in weights if each == group]
        for bit in range(plan.levels):
            for (op, path, tie), action in _steps(leaves, bit):
                tables[f"tree.level_{bit + 1}.step"][op, group, path, tie] = action, ()
    return tables


def _steps(leaves: Sequence[int], bit: int) -> Iterator[tuple[tuple[int, int, int], str]]:
    """Yield one level's action for each operation, path so far and random bit for ties."""
    for tie in (0, 1):
        for path in range(2 << bit):
            yield (LoadOp.REPORT, path, tie), "turn_right" if path >> bit else "turn_left"
        # For each node of this level, the sides of it that have a server.
        sides: dict[int, set[int]] = {}
        for leaf in leaves:
            path, side = leaf % (1 << bit), (leaf >> bit) & 1
            sides.setdefault(path, set()).add(side)
        for path, live in sides.items():
            choice = "choose_or_right" if tie else "choose_or_left"
            pinned = "turn_right" if 1 in live else "turn_left"
            yield (LoadOp.SAMPLE, path, tie), choice if len(live) == 2 else pinned
        if not leaves and not bit:
            yield (LoadOp.SAMPLE, 0, tie), "give_up"
