"""Makes packets from descriptions such as `first,id=7` and `reply,id=7,load=3`.

A reply comes from whichever server its request was sent to, unless it names another.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Address
from typing import Any

from scapy.layers.dns import DNS, DNSQR
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.l2 import Ether

from racksched.errors import InputError, unknown_name
from racksched.experiments.explain.switch import ExplainingSwitch, Explanation, Packet
from racksched.model.rack import ClientHost, Rack, ServerHost, Service, position
from racksched.protocol import wire
from racksched.protocol.synthetic import encode_work
from racksched.protocol.wire import PacketType
from racksched.rackfile.kinds import BOOLEAN, NAME, Section, choice, integer, microseconds
from racksched.rackfile.nodes import Node, canonical

TYPES = {each.name.lower().replace("_", "-"): each for each in PacketType}
_FIRST_CLIENT_PORT = 40_000
_USUAL_GAP_US = 50.0
_KEYS = Section(
    {
        "id": (integer(0, 2**32 - 1), "the request's ID"),
        "client": (NAME, "the client that sent the request"),
        "server": (NAME, "the server that sends the packet"),
        "service": (NAME, "the service"),
        "locality": (NAME, "the locality"),
        "queue": (NAME, "the queue"),
        "load": (integer(0, wire.MAX_LOAD), "the load that a server reports"),
        "idle": (BOOLEAN, "whether a reply leaves its worker idle"),
        "status": (choice([each.name.lower() for each in wire.Status]), "a reply's status"),
        "packets": (integer(1, wire.MAX_PACKETS), "the packets in the request"),
        "size": (microseconds(), "the service time that a request states"),
        "at": (microseconds("0us"), "when the packet comes"),
    }
)
# These describe a request, and so carry over to its later packets.
_OF_A_REQUEST = ("client", "service", "locality", "queue", "packets")


@dataclass(frozen=True)
class Description:
    """A packet's type, and the keys that were given for it."""

    type: PacketType
    keys: dict[str, Any]
    where: str


def parse_description(text: str, where: str) -> Description:
    """Read `TYPE,KEY=VALUE,...`. Raises `InputError`, which starts with `where`."""
    first, *rest = text.replace(",", " ").split() or [""]
    word = canonical(first).replace("_", "-").replace("request", "first")
    if word not in TYPES:
        raise InputError(f"{where}: {unknown_name('type', first, TYPES)}")
    pairs = (each.partition("=") for each in rest)
    given = {key: Node(value, where) for key, _, value in pairs}
    return Description(TYPES[word], _KEYS.parse(Node(given, where), "a packet"), where)


def explain_described(
    switch: ExplainingSwitch, descriptions: Sequence[Description]
) -> Iterator[Explanation]:
    """Make each packet in turn, and explain it. Raises `InputError`."""
    maker = _Maker(switch)
    for description in descriptions:
        try:
            packet = maker.packet(description)
        except InputError as error:
            raise InputError(f"{description.where}: {error}") from None
        explanation = switch.explain(packet)
        maker.note(explanation)
        yield explanation


class _Maker:
    """Remembers each request, so that its later packets need not repeat its keys."""

    def __init__(self, switch: ExplainingSwitch) -> None:
        self._switch, self._rack = switch, switch.rack
        self._time_us = 0.0
        self._latest_id = 0
        self._requests: dict[int, dict[str, Any]] = {}
        self._arrivals: dict[int, tuple[ServerHost, Ether]] = {}  # as each reached its server

    def packet(self, description: Description) -> Packet:
        kind, given = description.type, description.keys
        self._time_us = given.get("at", self._time_us + _USUAL_GAP_US)
        keys = dict(given, id=0)
        if kind != PacketType.REPORT:
            is_new = kind == PacketType.FIRST or not self._requests
            usual_id = max(self._requests, default=0) + 1 if is_new else self._latest_id
            self._latest_id = given.get("id", usual_id % 2**32)
            shared = {k: v for k, v in given.items() if k in _OF_A_REQUEST}
            self._requests[self._latest_id] = self._requests.get(self._latest_id, {}) | shared
            keys = self._requests[self._latest_id] | given | {"id": self._latest_id}
        rack = self._rack
        service = rack.services[_position(keys, "service", rack.services)]
        client = rack.clients[_position(keys, "client", rack.clients)]
        sender: ClientHost | ServerHost = client
        if kind >= PacketType.REPLY:
            sender = self._sender(kind, keys)
        if service.is_stock:
            frame = self._stock(kind, keys, service, client, sender)
        else:
            frame = _own_protocol(rack, kind, keys, service, client, sender)
        about = "" if kind == PacketType.REPORT else f" for request {keys['id']}"
        word = kind.name.lower().replace("_", "-")
        text = f"{word}{about} from {sender.name}"
        return Packet(bytes(frame), self._switch.port_of(sender), self._time_us, text)

    def note(self, explanation: Explanation) -> None:
        """Remember where the latest request went."""
        for copy in explanation.copies:
            for server in self._rack.servers:
                if server.name == copy.host:
                    self._arrivals[self._latest_id] = server, Ether(copy.frame)

    def _sender(self, kind: PacketType, keys: dict[str, Any]) -> ServerHost:
        if "server" in keys:
            return self._rack.server(keys["server"])
        if kind == PacketType.REPORT or keys["id"] not in self._arrivals:
            raise InputError("no earlier packet shows which server sends this; add server=NAME")
        return self._arrivals[keys["id"]][0]

    def _stock(
        self,
        kind: PacketType,
        keys: dict[str, Any],
        service: Service,
        client: ClientHost,
        sender: ClientHost | ServerHost,
    ) -> Ether:
        """A stock server answers whoever its request seemed to come from."""
        if kind in (PacketType.REPORT, PacketType.HAND_BACK):
            raise InputError(f"{service.name} speaks {service.speaks}, which has no such packet")
        transport = TCP if service.speaks == "tcp" else UDP
        ends = Ether(src=sender.mac, dst=self._rack.switch.mac)
        if sender is client:
            port = _FIRST_CLIENT_PORT + keys["id"] % 20_000
            ends /= IP(src=client.address, dst=service.address)
            ends /= transport(sport=port, dport=service.l4_port)
        elif keys["id"] in self._arrivals:
            seen = self._arrivals[keys["id"]][1]
            ends /= IP(src=sender.address, dst=seen[IP].src)
            ends /= transport(sport=seen[transport].dport, dport=seen[transport].sport)
        else:
            raise InputError("a stock server's reply needs its request; put a `first` before it")
        if service.speaks == "tcp":
            flags = {PacketType.LATER: "A", PacketType.REPLY: "SA", PacketType.REPLY_KEEP: "A"}
            ends[TCP].flags = flags.get(kind, "S")
            return ends
        if service.speaks == "dns":
            question = DNSQR(qname="example.com")
            return ends / DNS(id=keys["id"] % 2**16, qr=int(sender is not client), qd=[question])
        if field := service.request_id:
            ends /= bytes(field.offset) + (keys["id"] % 256**field.bytes).to_bytes(field.bytes)
        return ends


def _position(keys: dict[str, Any], key: str, among: Sequence[Any]) -> int:
    return position(key, keys[key], among) if key in keys else 0


def _own_protocol(
    rack: Rack,
    kind: PacketType,
    keys: dict[str, Any],
    service: Service,
    client: ClientHost,
    sender: ClientHost | ServerHost,
) -> Ether:
    from_server = sender is not client
    header = wire.Header(
        type=kind,
        flags=wire.FLAG_IDLE if keys.get("idle") else 0,
        status=wire.Status[keys.get("status", "ok").upper()],
        service=rack.services.index(service),
        locality=_position(keys, "locality", rack.localities) + 1 if "locality" in keys else 0,
        queue=_position(keys, "queue", rack.queues),
        hand_backs=1 if kind == PacketType.HAND_BACK else 0,
        client_id=client.id,
        load=keys.get("load", 0),
        request_id=keys["id"],
        packet_index=1 if kind == PacketType.LATER else 0,
        packet_count=max(keys.get("packets", 1), 2 if kind == PacketType.LATER else 1),
    )
    ports = _FIRST_CLIENT_PORT, service.l4_port
    destination = service.address
    if from_server:
        header.packet_count = 1
        header.client_address, header.client_port = int(IPv4Address(client.address)), ports[0]
        is_reply = kind in (PacketType.REPLY, PacketType.REPLY_KEEP)
        ports = (service.l4_port, ports[0] if is_reply else service.l4_port)
        # A reply is addressed to its client, unless the scheduler is off that path.
        if is_reply and not (rack.one_armed or rack.on_host):
            destination = client.address
    transport = TCP if service.protocol == "tcp" else UDP
    return (
        Ether(src=sender.mac, dst=rack.switch.mac)
        / IP(src=sender.address, dst=destination)
        / transport(sport=ports[0], dport=ports[1])
        / wire.encode(header, encode_work(keys["size"]) if "size" in keys else b"")
    )
