"""The entries by which a Tofino knows the clients and servers of stock services."""

from ipaddress import IPv4Address

from racksched.codegen.contract import IP_PROTOCOLS, Entries
from racksched.codegen.plan import Plan
from racksched.model.rack import Rack
from racksched.tables.membership import Membership
from racksched.tables.ports import Ports
from racksched.tables.stock import stock_cycle, stock_groups


def datagram_entries(
    rack: Rack, plan: Plan, membership: Membership, ports: Ports
) -> dict[str, Entries]:
    """The entries of the tables in templates/datagrams/classify.p4.j2."""
    requests: Entries = {}
    replies: Entries = {}
    probe_replies: Entries = {}
    for group in stock_groups(rack):
        service = rack.services[group.service]
        anycast = int(IPv4Address(service.address))
        probe_replies[anycast,] = ("to_controller", (ports.cpu,))
        parameters = [group.id]
        if plan.round_robin:
            parameters.append(max(len(stock_cycle(rack, plan, membership, group.id)) - 1, 0))

        for protocol in (IP_PROTOCOLS[transport] for transport in service.transports):
            requests[anycast, protocol, service.l4_port] = ("accept_request", tuple(parameters))
            for member in membership.members.values():
                if not membership.has_part_in(group.id, member.id):
                    continue
                listener = int(IPv4Address(member.address)), protocol, service.l4_port
                arrives_by = ports.relays.get(member.port, member.port)
                replies[arrives_by, *listener] = ("accept_reply", (member.id, anycast))
                if arrives_by != member.port:
                    replies[member.port, *listener] = ("relay", (arrives_by,))
    return {
        "classify.request": requests,
        "classify.reply": replies,
        "classify.probe_reply": probe_replies,
    }
