"""Takes the packets that came into the switch out of a pcap or pcapng file.

A capture does not say by which port a frame came, so that is worked out from its sender. It may
also hold the copies that the switch sent on. Those are not run again, but they show where each
request really went, and the program's random numbers are then chosen to agree.
"""

import struct
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from scapy.error import Scapy_Exception
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.l2 import Ether
from scapy.utils import PcapReader

from racksched.errors import InputError
from racksched.experiments.explain.switch import ExplainingSwitch, Packet
from racksched.model.rack import Host, Rack
from racksched.protocol import wire

# A frame's forwarded copy is looked for among this many of the frames that follow it.
_LOOK_AHEAD = 256
_ETHERNET_BYTES = 14


def captured_packets(path: Path, switch: ExplainingSwitch) -> Iterator[tuple[int, Packet]]:
    """Yield each incoming packet, with its number in the file from 1. Raises `InputError`."""
    rack = switch.rack
    waiting: deque[tuple[int, Ether]] = deque()
    first_us: float | None = None
    frames = enumerate(_frames(path), 1)
    while True:
        while len(waiting) < _LOOK_AHEAD and (following := next(frames, None)):
            waiting.append(following)
        if not waiting:
            return
        number, frame = waiting.popleft()
        if _was_sent_by_the_switch(frame, rack):
            continue
        time_us = float(frame.time) * 1e6
        first_us = time_us if first_us is None else first_us
        sender = _sender(frame, rack)
        packet = Packet(
            bytes(frame.original),
            switch.port_of(sender or rack.uplink or rack.clients[0]),
            max(time_us - first_us, 0) + 1,  # To a policy, a time of 0 means none.
            f"{_summary(frame, rack)} from {sender.name if sender else 'an unknown host'}",
        )
        copy = next((each for _, each in waiting if _is_forwarded_copy(each, frame, rack)), None)
        if copy is not None:
            server = next(each for each in rack.servers if each.address == copy[IP].dst)
            packet = replace(packet, went_to=server.name)
        yield number, packet


def _frames(path: Path) -> Iterator[Ether]:
    try:
        with PcapReader(str(path)) as reader:
            for number, frame in enumerate(reader, 1):
                if not isinstance(frame, Ether) or len(frame.original) < _ETHERNET_BYTES:
                    raise InputError(
                        f"{path}: packet {number} is not an Ethernet frame; capture on one "
                        "interface, and not on `any`"
                    )
                if (frame.wirelen or 0) > len(frame.original):
                    raise InputError(f"{path}: packet {number} is cut short; capture with -s 0")
                yield frame
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}; check the path") from None
    except (Scapy_Exception, struct.error, EOFError):
        raise InputError(f"{path}: this is no pcap or pcapng file; save it as one") from None


def _was_sent_by_the_switch(frame: Ether, rack: Rack) -> bool:
    from_a_service = IP in frame and any(frame[IP].src == each.address for each in rack.services)
    return bool(frame.src == rack.switch.mac or from_a_service)


def _sender(frame: Ether, rack: Rack) -> Host | None:
    by_mac = (host for host in rack.hosts if host.mac == frame.src)
    by_address = (host for host in rack.hosts if IP in frame and host.address == frame[IP].src)
    return next(by_mac, None) or next(by_address, None)


def _transport(frame: Ether) -> UDP | TCP | None:
    layer = frame[IP].payload if IP in frame else None
    return layer if isinstance(layer, UDP | TCP) else None


def _own_header(frame: Ether, rack: Rack) -> wire.Header | None:
    layer, ports = _transport(frame), {each.l4_port for each in rack.own_services}
    if layer is None or not {layer.sport, layer.dport} & ports:
        return None
    try:
        return wire.decode(bytes(layer.payload))[0]
    except wire.MalformedPacket:
        return None


def _summary(frame: Ether, rack: Rack) -> str:
    if not (header := _own_header(frame, rack)):
        return str(frame.summary()).removeprefix("Ether / ")
    kind = wire.PacketType(header.type).name.lower().replace("_", "-")
    return kind if kind == "report" else f"{kind} for request {header.request_id}"


def _is_forwarded_copy(copy: Ether, frame: Ether, rack: Rack) -> bool:
    """Whether `copy` is what the switch made of `frame`, on its way to a server."""
    if not (IP in frame and any(frame[IP].dst == each.address for each in rack.services)):
        return False
    if not (IP in copy and copy[IP].id == frame[IP].id and len(copy) == len(frame)):
        return False
    if all(copy[IP].dst != server.address for server in rack.servers):
        return False
    one, other = _own_header(frame, rack), _own_header(copy, rack)
    if one and other:
        return (one.client_id, one.request_id) == (other.client_id, other.request_id)
    first, second = _transport(frame), _transport(copy)
    if first is None or second is None or bytes(first.payload) != bytes(second.payload):
        return False
    return not isinstance(first, TCP) or bool(first.seq == getattr(second, "seq", None))
