"""How many requests each server has room for in the counting tree of `least-outstanding`.

The tree counts a request from the switch to the server and back, so a server whose workers are all
just busy also has requests counted that are only on its link. Its weight is its workers plus those.
Without them every server would seem to have a queue over a long link, and the tree shares a queue
by halves rather than by size. The controller writes weights into `classify.offers`, and takes the
tree's free counts from them to show each server's load.
"""

import math
from ipaddress import IPv4Address

from racksched.model.rack import Group, Rack
from racksched.tables.membership import Membership

# The choice of server matters most when the rack is about this busy.
_BUSY = 0.95
_ROUNDING = 1e-6
# The tree's counts are signed and 16 bits wide, and queues need some of that range too.
_MOST_IN_ALL = 1 << 14


def tree_weights(rack: Rack, membership: Membership) -> dict[tuple[int, int], tuple[int, int]]:
    """Return the address and weight of each (group, server) that may get new requests.

    A server in slow start has only its share of its weight.
    """
    offered = {}
    for group in rack.groups:
        full = _full_weights(rack, group)
        shares = {s: membership.shares.get(s, 1.0) for s in membership.schedulable(group.id)}
        if 1 not in shares.values():
            shares = dict.fromkeys(shares, 1.0)
        for server, share in shares.items():
            if share:
                address = membership.members[server].address
                weight = math.floor(share * full.get(address, 1) + _ROUNDING)
                offered[group.id, server] = int(IPv4Address(address)), weight
    return offered


def _full_weights(rack: Rack, group: Group) -> dict[str, float]:
    """By address. By Little's law, the requests on a link are their rate times its round trip."""
    rate = _busy_rate(rack, group)
    on_link = {s.address: rate * s.capacity * 2 * rack.link_delay_of(s) for s in rack.servers}
    room = max(_MOST_IN_ALL - sum(each.workers for each in rack.servers), 0)
    wanted = sum(on_link.values())
    scale = room / wanted if wanted > room else 1.0
    return {each.address: each.workers + scale * on_link[each.address] for each in rack.servers}


def _busy_rate(rack: Rack, group: Group) -> float:
    """The group's requests a microsecond for each worker, when the rack's traffic keeps it busy."""
    own = [each for each in rack.traffic if rack.group(each.service, each.locality) == group]
    if not own:
        return 0.0
    load = sum(each.load for each in own)
    mean_us = load / sum(each.load / each.workload.mean_us for each in own)
    # The group has its workers to itself, unless other groups bring a share of their work.
    capacity = sum(each.capacity for each in rack.servers if each.name in group.servers)
    work = rack.capacity * load / sum(each.load for each in rack.traffic)
    return _BUSY * min(work / capacity, 1.0) / mean_us
