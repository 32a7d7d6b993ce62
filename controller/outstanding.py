"""Reads how many requests and connections each stock server has under way.

The switch counts them for each service and transport. `status` shows them, `drain --wait` waits
for them, and a removed server is not forgotten while it has connections.
"""

from collections import Counter
from collections.abc import Collection, Iterable

from racksched.codegen.flow_plan import flow_class
from racksched.controller.device import Registers
from racksched.controller.flow_registers import FlowRegisters
from racksched.model.rack import Rack
from racksched.tables.stock import stock_groups


def read_outstanding(
    rack: Rack,
    registers: Registers,
    pairs: Iterable[tuple[int, int]],
    transports: Collection[str] = ("udp", "tcp"),
) -> Counter[tuple[int, int]]:
    """Return the count of each (group, server) pair whose group is a stock service's."""
    counts: Counter[tuple[int, int]] = Counter()
    if not isinstance(registers, FlowRegisters):
        return counts
    services = {group.id: group.service for group in stock_groups(rack)}
    cells = {
        (flow_class(services[group], transport), server): (group, server)
        for group, server in pairs
        if group in services
        for transport in rack.services[services[group]].transports
        if transport in transports
    }
    for pair, count in zip(cells.values(), registers.outstanding(list(cells)), strict=True):
        counts[pair] += count
    return counts
