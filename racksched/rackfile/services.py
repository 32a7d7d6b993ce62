"""A rack file's `services`: their keys, their defaults, and the checks across them."""

import re
from dataclasses import dataclass
from itertools import product
from typing import Any

from racksched.errors import InputError, quoted
from racksched.model.rack import DEFAULT_L4_PORT, MAX_SERVERS, Rack, ServerHost, Service
from racksched.model.stock import (
    DEFAULT_IDLE_TIMEOUT,
    DNS_ID,
    OWN_PROTOCOL,
    PROBE_KINDS,
    PROTOCOLS,
    Probe,
    RequestId,
)
from racksched.rackfile.kinds import (
    ADDRESS,
    FUNCTION,
    L4_PORT,
    NAME,
    Many,
    Scalar,
    Schema,
    Section,
    Values,
    choice,
    integer,
    matching,
    seconds,
)
from racksched.rackfile.nodes import Node
from racksched.rackfile.references import function_named, servers_named

DEFAULT_ANYCAST = "10.0.0.1"
_DNS_PORT = 53
_MAX_PROBE_BYTES = 1024
_RECORD_TYPES = ("A", "AAAA", "NS", "SOA", "TXT", "MX", "CNAME", "PTR", "SRV")
# The keys that only one kind of probe takes.
_PROBE_KEYS = {"dns": ("query", "type"), "http": ("http",), "bytes": ("send", "expect")}
# The kinds of probe that suit each protocol. The first is its default.
_PROBES_OF = {
    "dns": ("dns", "connect", "bytes", "none"),
    "udp": ("none", "bytes", "dns"),
    "tcp": ("connect", "http", "bytes", "none"),
}
# The keys of a service that only some protocols take.
_PROTOCOLS_OF = {
    "handler": (OWN_PROTOCOL,),
    "request_id": ("udp",),
    "idle_timeout": ("dns", "tcp"),
    "probe": tuple(_PROBES_OF),
    "command": tuple(_PROBES_OF),
}


def _payload(text: str) -> bytes:
    r"""Read `hex:00ff`, or text in which `\r` and `\n` stand for the ends of lines."""
    if text.lower().startswith("hex:"):
        try:
            payload = bytes.fromhex(text[len("hex:") :])
        except ValueError:
            raise InputError(f"{quoted(text)} is not pairs of hex digits, like hex:00ff") from None
    else:
        payload = text.replace("\\r", "\r").replace("\\n", "\n").encode()
    if not 1 <= len(payload) <= _MAX_PROBE_BYTES:
        raise InputError(f"that is {len(payload)} bytes; give 1 to {_MAX_PROBE_BYTES}")
    return payload


class _Payload(Scalar):
    """Bytes to send or expect. Unlike other values, they keep the white space that was quoted."""

    def parse(self, node: Node, key: str) -> bytes:
        """Return the node's bytes."""
        if not node.verbatim:
            return bytes(super().parse(node, key))
        try:
            return _payload(node.verbatim)
        except InputError as error:
            raise node.error(f"{key}: {error}") from None


@dataclass(frozen=True)
class _ProbeSection(Section):
    """Keys, or one word, which is the `kind`."""

    def parse(self, node: Node, key: str) -> Values:
        """Return the probe's keys."""
        if isinstance(node.value, str):
            node = Node({"kind": node}, node.where)
        return super().parse(node, key)

    def schema(self) -> Schema:
        """Describe both forms."""
        return super().schema() | {"type": ["object", "string"]}


_PAYLOAD = _Payload(_payload, {"type": "string"})
_LABEL = r"[A-Za-z0-9_-]{1,63}"
_DOMAIN = matching(
    rf"(?:\.|(?=.{{1,253}}$)(?:{_LABEL}\.)*{_LABEL}\.?)", "write it like example.com"
)
_PROBE = _ProbeSection(
    {
        "kind": (choice(PROBE_KINDS), "How to probe; the other keys usually imply it."),
        "query": (_DOMAIN, "The name that a DNS probe asks for."),
        "type": (choice(_RECORD_TYPES), "The type of record that it asks for."),
        "http": (matching(r"/[!-~]{0,254}", "write a path, like /health"), "The path to GET."),
        "send": (_PAYLOAD, "Text to send, or hex: and digits."),
        "expect": (_PAYLOAD, "What the answer must contain."),
        "interval": (seconds(), "The time between probes of one server."),
        "timeout": (seconds(), "How long a probe waits for its answer."),
        "failures": (integer(1, 100), "Failed probes in a row that take a server out."),
    }
)
_REQUEST_ID = Section(
    {
        "offset": (integer(0, 56), "Bytes of the payload that come before the ID."),
        "bytes": (integer(1, 8), "The ID's length."),
    }
)
_COMMAND = matching(r"[^\x00-\x1f]{1,2000}", "give one line of at most 2000 characters")
SERVICE = Section(
    {
        "name": (NAME, "How calls and traffic refer to it."),
        "servers": (Many(NAME, MAX_SERVERS), "The servers that run it."),
        "address": (ADDRESS, "Its anycast address."),
        "l4_port": (L4_PORT, "Its UDP or TCP port."),
        "speaks": (choice(PROTOCOLS), "RackSched's protocol, or that of unmodified servers."),
        "protocol": (choice(("udp", "tcp")), "What carries RackSched's own protocol."),
        "handler": (FUNCTION, "The Python or C function that serves it."),
        "request_id": (_REQUEST_ID, "Under `speaks: udp`, where datagrams carry their ID."),
        "probe": (_PROBE, "How the controller checks an unmodified server."),
        "idle_timeout": (seconds(), "How long a TCP connection may be silent."),
        "command": (_COMMAND, "How the testbed starts an unmodified server."),
    }
)


def _port_range(text: str) -> range:
    match = re.fullmatch(r"([0-9]{1,5})\s*-\s*([0-9]{1,5})", text)
    if not match or not 1024 <= int(match[1]) <= int(match[2]) <= 65535:
        raise InputError(f"{quoted(text)} is no range within 1024-65535; write it like 16384-32767")
    return range(int(match[1]), int(match[2]) + 1)


PORT_RANGE = Scalar(_port_range, {"type": "string"})


def address_of(service: Values, top: Values) -> str:
    """The anycast address of one of the file's services."""
    return str(service.get("address", top.get("anycast", DEFAULT_ANYCAST)))


def build_services(
    top: Values, listed: list[Values], servers: tuple[ServerHost, ...]
) -> tuple[Service, ...]:
    """The services that are `listed`. Raises InputError if one is wrong, or two share a port."""
    services = []
    listeners: dict[tuple[str, int, str], Service] = {}
    for index, values in enumerate(listed):
        service = _service(values, index, top, servers)
        for transport in service.transports:
            place = service.address, service.l4_port, transport
            if twin := listeners.get(place):
                raise values.error(
                    "l4_port",
                    f"{twin.name} is already at {service.address}:{service.l4_port}; "
                    "change address or l4_port",
                )
            listeners[place] = service
        services.append(service)
    return tuple(services)


def _service(values: Values, index: int, top: Values, servers: tuple[ServerHost, ...]) -> Service:
    speaks = values.get("speaks", OWN_PROTOCOL)
    for key, protocols in _PROTOCOLS_OF.items():
        if key in values and speaks not in protocols:
            raise values.error(
                key,
                f"{key} is for a service that speaks {' or '.join(protocols)}, and this one "
                f"speaks {speaks}; set `speaks`, or remove {key}",
            )
    return Service(
        name=values.get("name", "default"),
        servers=servers_named(values, servers),
        address=address_of(values, top),
        l4_port=_l4_port(values, index, top, speaks),
        protocol=_transport(values, speaks, top.get("deployment")),
        handler=function_named(values, "handler", "request"),
        speaks=speaks,
        request_id=DNS_ID if speaks == "dns" else _request_id(values),
        probe=Probe() if speaks == OWN_PROTOCOL else _probe(values.section("probe"), speaks),
        idle_timeout=values.get("idle_timeout", DEFAULT_IDLE_TIMEOUT),
        command=values.get("command"),
    )


def _l4_port(values: Values, index: int, top: Values, speaks: str) -> int:
    if "l4_port" in values:
        return int(values["l4_port"])
    if speaks == "dns" and "l4_port" not in top:
        return _DNS_PORT
    # Services that share the anycast address take the next port each.
    step = 0 if "address" in values else index
    return int(min(top.get("l4_port", DEFAULT_L4_PORT) + step, 65535))


def _transport(values: Values, speaks: str, deployment: str | None) -> str:
    if speaks == OWN_PROTOCOL:
        transport = str(values.get("protocol", "udp"))
        if transport == "tcp" and deployment == "one-armed":
            raise values.error("protocol", "a one-armed scheduler carries only UDP; use udp")
        if transport == "tcp" and deployment == "host":
            raise values.error(
                "protocol",
                "on a host, RackSched's own protocol runs over UDP; use udp, or `speaks: tcp` "
                "for ordinary connections",
            )
        return transport
    if deployment == "one-armed":
        raise values.error(
            "speaks",
            "an unmodified server's replies would bypass a one-armed scheduler; "
            "use `deployment: host`",
        )
    transport = "tcp" if speaks == "tcp" else "udp"
    if values.get("protocol", transport) != transport:
        raise values.error("protocol", f"`speaks: {speaks}` decides the transport; remove protocol")
    return transport


def _request_id(values: Values) -> RequestId | None:
    if "request_id" not in values:
        return None
    given = values["request_id"]
    if "bytes" not in given:
        raise values.error("request_id", "the ID needs a length; write {offset: 0, bytes: 2}")
    return RequestId(given.get("offset", 0), given["bytes"])


def _probe(values: Values, speaks: str) -> Probe:
    implied = [kind for kind, keys in _PROBE_KEYS.items() if values.keys() & keys]
    kind = values.get("kind") or next(iter(implied), _PROBES_OF[speaks][0])
    if others := [each for each in implied if each != kind]:
        key = next(key for key in _PROBE_KEYS[others[0]] if key in values)
        raise values.error(key, f"a probe of kind {kind} takes no {key}; remove it")
    if kind not in _PROBES_OF[speaks]:
        raise values.error(
            "kind",
            f"a service that speaks {speaks} has no probe of kind {kind}; "
            f"choose from {', '.join(_PROBES_OF[speaks])}",
        )
    if kind == "bytes" and speaks != "tcp" and "send" not in values:
        raise values.error("kind", "a UDP server answers only when asked; add `send:`")
    field_of = {"query": "name", "http": "path"}
    fields: dict[str, Any] = {field_of.get(key, key): value for key, value in values.items()}
    if "query" in values:
        fields.setdefault("type", "A")
    fields["kind"] = kind
    return Probe(**fields)


def check_stock_services(rack: Rack) -> None:
    """Raise InputError if the rack's other keys do not suit its stock services."""
    _check_server_ports(rack)
    _check_own_protocols_ports(rack)
    if rack.on_host and rack.tracking == "proactive":
        raise rack.error("tracking", "a host does not run proactive tracking; remove tracking")
    if not rack.stock_services:
        return
    if rack.policy == "idle-first" and not rack.own_services:
        raise rack.error(
            "policy",
            "idle-first needs reports, which unmodified servers do not send; use least-outstanding",
        )
    if rack.tracking in ("minimum", "proactive"):
        raise rack.error(
            "tracking",
            f"{rack.tracking} tracking cannot share a switch with unmodified servers, whose "
            "requests the switch always counts itself; remove tracking",
        )


def _check_server_ports(rack: Rack) -> None:
    """A reply names its service only by the port that it comes from, so that must be unique."""
    for server in rack.servers:
        services = [each for each in rack.services if server.name in each.servers]
        if server.l4_port and not (len(services) == 1 and services[0].is_stock):
            raise rack.error(
                "servers",
                f"{server.name} has its own l4_port, so it must run exactly one service, which "
                "speaks dns, udp or tcp; remove l4_port, or list each service's `servers`",
            )
        listeners: dict[tuple[int, str], Service] = {}
        for service in services:
            for transport in service.transports:
                twin = listeners.setdefault((service.l4_port, transport), service)
                if twin is not service and (twin.is_stock or service.is_stock):
                    raise rack.error(
                        "services",
                        f"{twin.name} and {service.name} both use port {service.l4_port} of "
                        f"{server.name}; give them different ports or servers",
                    )


def _check_own_protocols_ports(rack: Rack) -> None:
    """The parser knows RackSched's own header by the port alone, whoever sends the packet."""
    owners = {(each.l4_port, each.protocol): each for each in rack.own_services}
    for service in rack.stock_services:
        servers = [each for each in rack.servers if each.name in service.servers]
        ports = {service.l4_port, *(rack.port_of(service, each) for each in servers)}
        for port, transport in product(sorted(ports), service.transports):
            if owner := owners.get((port, transport)):
                raise rack.error(
                    "services",
                    f"the switch takes every packet on port {port} for {owner.name}'s; "
                    f"give {service.name} another l4_port",
                )
