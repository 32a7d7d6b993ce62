"""Keeps the counting tree's leaves in step with which servers may get new requests.

The tree's nodes are sums over its leaves. A server that has left must count for nothing, or its
free workers would draw requests to its neighbours for ever. One that joins starts with all of its
workers free. A leaf is reset by a control packet, which is repeated until it is confirmed.
"""

from collections.abc import Mapping

from racksched.codegen.plan import Plan
from racksched.controller.device import Leaf, Registers


class TreeResets:
    """The resets that the tree still needs. `counted` are the leaves in the tables already."""

    def __init__(self, plan: Plan, registers: Registers, counted: set[Leaf]) -> None:
        self._plan = plan
        self._registers = registers
        self._counted = counted
        self._unconfirmed: dict[Leaf, int] = {}

    def clear_leftovers(self) -> None:
        """Reset every leaf that has free workers though its server is out.

        An earlier controller may have ended between taking a server out and resetting its leaf.
        """
        if not self._plan.levels:
            return
        servers = range(1, self._plan.capacity + 1)
        leaves = {(group, server) for group in range(self._plan.groups) for server in servers}
        others = sorted(leaves - self._counted)
        for leaf, free in zip(others, self._registers.free_workers(others), strict=True):
            if free:
                self._unconfirmed[leaf] = 0
        self.repeat()

    def follow(self, workers: Mapping[Leaf, int]) -> None:
        """Reset the leaves that have joined or left, now that the tables include `workers`."""
        for leaf in self._counted - workers.keys():
            self._unconfirmed[leaf] = 0
        for leaf in workers.keys() - self._counted:
            self._unconfirmed[leaf] = workers[leaf]
        self._counted = set(workers)
        self.repeat()

    def repeat(self) -> None:
        """Send again each reset that has not been confirmed."""
        if self._unconfirmed:
            for leaf in self._registers.set_free_workers(self._unconfirmed):
                del self._unconfirmed[leaf]
