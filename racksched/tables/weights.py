"""How many workers each server offers the counting tree."""

import math
from ipaddress import IPv4Address

from racksched.model.rack import Rack
from racksched.tables.membership import Membership


def tree_weights(rack: Rack, membership: Membership) -> dict[tuple[int, int], tuple[int, int]]:
    """The address and workers of each (group, server) that may get new requests."""
    workers = {server.address: server.workers for server in rack.servers}
    offered = {}
    for group in rack.groups:
        shares = {s: membership.shares.get(s, 1.0) for s in membership.schedulable(group.id)}
        if 1 not in shares.values():
            shares = dict.fromkeys(shares, 1.0)
        for server, share in shares.items():
            if share:
                address = membership.members[server].address
                count = math.floor(share * workers.get(address, 1))
                offered[group.id, server] = int(IPv4Address(address)), count
    return offered
