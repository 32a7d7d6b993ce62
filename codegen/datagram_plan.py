"""As much of stock services as fits a switch that lets a packet touch each register only once.

The wide entries of `flow_plan` need several accesses. But a DNS query, or another datagram with a
short ID, can have a key as narrow as a RackSched request's, and so use the same staged ReqTable.
Its server's count is then changed in a second pass, once the ReqTable has shown that the packet is
no duplicate. The templates are in templates/datagrams/.
"""

from dataclasses import dataclass

from racksched.model.rack import POLICIES, Rack, Service
from racksched.model.stock import RequestId

# Under least-outstanding, a request compares this many servers. Each needs a copy of the counts.
DATAGRAM_CANDIDATES = 4
_MAX_ID_BYTES = 2  # beside the client's port, in a key of 32 bits
_MAX_ID_END = 16  # so that the shortest Ethernet frame holds it, and it fits the parser's window
_USE_SOFTWARE = "or use --target v1model or xdp"


@dataclass(frozen=True)
class DatagramPlan:
    """What the program's text depends on. All of its services have requests of one shape."""

    request_id: RequestId | None
    is_dns: bool
    l4_ports: tuple[int, ...]


def datagram_plan_for(rack: Rack, target: str) -> DatagramPlan:
    """Plan a rack of stock services. Raises InputError, with the reason, if `target` cannot."""
    first = rack.stock_services[0]
    for service in rack.services:
        _check_service(rack, service, first, target)
    if rack.policy not in POLICIES or rack.custom_select:
        raise rack.error(
            "policy",
            f"a {target} knows a stock server's count only after a policy file would need it; "
            f"choose a built-in policy, {_USE_SOFTWARE}",
        )
    if any(server.l4_port for server in rack.servers):
        raise rack.error(
            "servers",
            f"the program for a {target} does not translate ports; remove the servers' own "
            f"l4_port, {_USE_SOFTWARE}",
        )
    is_unequal = len({server.workers for server in rack.servers}) > 1
    if is_unequal and rack.policy in ("least-outstanding", "power-of-k", "shortest"):
        raise rack.error(
            "workers",
            f"a {target}'s entries have no room for a request's weight, so it compares plain "
            f"counts; give every server the same workers, choose round-robin, {_USE_SOFTWARE}",
        )
    l4_ports = tuple(sorted({service.l4_port for service in rack.services}))
    return DatagramPlan(first.request_id, first.speaks == "dns", l4_ports)


def _check_service(rack: Rack, service: Service, first: Service, target: str) -> None:
    id = service.request_id
    if not service.is_stock:
        reason = (
            f"{service.name} speaks RackSched's own protocol, and the program for a {target} "
            f"cannot read that beside {first.name}'s; keep one of them"
        )
    elif service.speaks == "tcp":
        reason = (
            f"{service.name} speaks tcp, and following a connection takes several accesses to one "
            f"register, which a {target} forbids; remove it"
        )
    elif (service.speaks, id) != (first.speaks, first.request_id):
        reason = (
            f"{service.name} and {first.name} name their requests differently, and the program "
            f"for a {target} reads one kind of key; keep one kind"
        )
    elif id and (id.bytes > _MAX_ID_BYTES or id.end > _MAX_ID_END):
        reason = (
            f"a {target}'s key has room for an ID of {_MAX_ID_BYTES} bytes, among the payload's "
            f"first {_MAX_ID_END}; shorten {service.name}'s request_id"
        )
    else:
        return
    raise rack.error("services", f"{reason}, {_USE_SOFTWARE}")
