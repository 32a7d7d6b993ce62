"""The part of a plan that stock services and the host deployment add.

Both need the switch to keep more about a request than its server: a connection's state, its place
among the counts, or its translated port. We call such a request or connection a flow. A program
with flows has a ReqTable of wider entries, and takes its extra controls from templates/flows/.
"""

from dataclasses import dataclass
from ipaddress import IPv4Address

from racksched.model.rack import Rack
from racksched.model.stock import RequestId


def flow_class(service: int, transport: str) -> int:
    """The number under which the switch counts one transport of the service at that position."""
    return 2 * service + (1 if transport == "tcp" else 0)


@dataclass(frozen=True)
class StockService:
    """What the program's text depends on, of the stock service at position `index`."""

    index: int
    speaks: str
    transports: tuple[str, ...]
    request_id: RequestId | None


@dataclass(frozen=True)
class Listener:
    """An address and port that clients send to."""

    address: int
    l4_port: int
    transport: str
    is_stock: bool


@dataclass(frozen=True)
class FlowPlan:
    """A rack's stock services, and on a host its `translated_ports`."""

    stock: tuple[StockService, ...]
    # For the parser, which must know whether RackSched's header follows. Empty if it never does.
    listeners: tuple[Listener, ...]
    translated_ports: range | None


def flow_plan_for(rack: Rack) -> FlowPlan | None:
    """Return the rack's flow plan, or None if it needs no flows."""
    if not rack.stock_services and not rack.on_host:
        return None
    stock = tuple(
        StockService(index, service.speaks, service.transports, service.request_id)
        for index, service in enumerate(rack.services)
        if service.is_stock
    )
    listeners = tuple(
        Listener(int(IPv4Address(service.address)), service.l4_port, transport, service.is_stock)
        for service in rack.services
        for transport in service.transports
    )
    return FlowPlan(
        stock=stock,
        listeners=listeners if rack.own_services else (),
        translated_ports=rack.translated_ports if rack.on_host else None,
    )
