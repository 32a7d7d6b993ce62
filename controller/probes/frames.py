"""Reaches a server through a switch's CPU port, for a controller that has no address in the rack.

A probe comes from its service's anycast address, and the program hands the CPU port whatever a
server sends back there. No kernel is involved, so this module is a very small UDP and TCP client.
It never retransmits: a lost packet is one failed probe, and it takes several to condemn a server.
"""

import asyncio
import random
import socket
import struct
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, suppress
from itertools import cycle

from racksched.controller.probes.questions import ProbeFailed, Target

_ETHERNET_SIZE = 14
_IPV4_ETHERTYPE = b"\x08\x00"
_IPV4 = struct.Struct("!BBHHHBBH4s4s")
_VERSION_AND_LENGTH, _DO_NOT_FRAGMENT, _FRAGMENT_OFFSET, _TIME_TO_LIVE = 0x45, 0x4000, 0x1FFF, 64
_PORTS = struct.Struct("!HH")
_UDP_SIZE = _ICMP_SIZE = 8
_UDP_CHECKSUM_AT, _TCP_CHECKSUM_AT, _IPV4_CHECKSUM_AT = 6, 16, 10
# After the ports: sequence and acknowledgment numbers, length, flags, window, checksum, urgent.
_TCP = struct.Struct("!HHIIBBHHH")
_FIN, _SYN, _RESET, _ACK = 0x01, 0x02, 0x04, 0x10
_WINDOW, _SEQUENCE_RANGE = 0xFFFF, 1 << 32
_ICMP_UNREACHABLE = 3
_SOURCE_PORTS = range(49152, 65536)
_MOST_UNREAD = 64  # packets that wait for one probe; more are dropped


def _checksum(data: bytes) -> bytes:
    """Return RFC 1071's checksum. It is never 0, which to UDP would mean that there is none."""
    padded = data + bytes(len(data) % 2)
    return (0xFFFF - int.from_bytes(padded) % 0xFFFF).to_bytes(2)


def _with_checksum(header: bytes, offset: int, covered: bytes) -> bytes:
    return header[:offset] + _checksum(covered) + header[offset + 2 :]


def _mac(address: str) -> bytes:
    return bytes.fromhex(address.replace(":", ""))


def _split_ipv4(packet: bytes) -> tuple[int, bytes, bytes, bytes]:
    """Return a packet's protocol, source, destination and payload. A later fragment has none."""
    first, _, length, _, fragment, _, protocol, _, source, destination = _IPV4.unpack_from(packet)
    payload = b"" if fragment & _FRAGMENT_OFFSET else packet[4 * (first & 0xF) : length]
    return protocol, source, destination, payload


class _Flow:
    """One probe's packets: those that it sends from its own port, and those that come back."""

    def __init__(
        self,
        send: Callable[[bytes], None],
        switch_mac: str,
        target: Target,
        protocol: int,
        port: int,
    ) -> None:
        self.ports = port, target.port
        self.server = socket.inet_aton(target.address)
        self.protocol = protocol
        self.inbox: asyncio.Queue[bytes | ProbeFailed] = asyncio.Queue(_MOST_UNREAD)
        self._send = send
        self._ethernet = _mac(target.mac) + _mac(switch_mac) + _IPV4_ETHERTYPE
        self._addresses = socket.inet_aton(target.service.address), self.server

    def send(self, segment: bytes, checksum_at: int) -> None:
        pseudo_header = b"".join(self._addresses) + struct.pack("!HH", self.protocol, len(segment))
        segment = _with_checksum(segment, checksum_at, pseudo_header + segment)
        length = _IPV4.size + len(segment)
        fields = _VERSION_AND_LENGTH, 0, length, 0, _DO_NOT_FRAGMENT, _TIME_TO_LIVE, self.protocol
        ipv4 = _IPV4.pack(*fields, 0, *self._addresses)
        self._send(self._ethernet + _with_checksum(ipv4, _IPV4_CHECKSUM_AT, ipv4) + segment)

    async def receive(self) -> bytes:
        segment = await self.inbox.get()
        if isinstance(segment, ProbeFailed):
            raise segment
        return segment


class UdpConnection:
    """A `prober.Connection` that exchanges datagrams."""

    def __init__(self, flow: _Flow) -> None:
        self._flow = flow

    async def send(self, payload: bytes) -> None:
        """Send one datagram."""
        header = struct.pack("!4H", *self._flow.ports, _UDP_SIZE + len(payload), 0)
        self._flow.send(header + payload, _UDP_CHECKSUM_AT)

    async def receive(self) -> bytes:
        """Return the next datagram, or as much as its first fragment holds."""
        return (await self._flow.receive())[_UDP_SIZE:]


class TcpConnection:
    """A `prober.Connection` that sends one segment, and reads the answer's segments in order."""

    def __init__(self, flow: _Flow) -> None:
        self._flow = flow
        self._next_to_send = random.getrandbits(32)
        self._next_expected = 0
        self._has_ended = False

    def _transmit(self, flags: int, payload: bytes = b"") -> None:
        numbers = self._next_to_send, self._next_expected
        length = _TCP.size // 4 << 4
        header = _TCP.pack(*self._flow.ports, *numbers, length, flags, _WINDOW, 0, 0)
        self._flow.send(header + payload, _TCP_CHECKSUM_AT)
        used = 1 if flags & _SYN else len(payload)
        self._next_to_send = (self._next_to_send + used) % _SEQUENCE_RANGE

    async def _next_segment(self) -> tuple[int, int, int, bytes]:
        """Return its flags, its sequence and acknowledgment numbers, and its payload."""
        segment = b""
        while len(segment) < _TCP.size:
            segment = await self._flow.receive()
        _, _, sequence, acknowledged, length, flags, *_ = _TCP.unpack_from(segment)
        return flags, sequence, acknowledged, segment[4 * (length >> 4) :]

    async def open(self) -> None:
        """Send a SYN, and wait for the server to accept it."""
        self._transmit(_SYN)
        while True:
            flags, sequence, acknowledged, _ = await self._next_segment()
            if acknowledged != self._next_to_send:
                continue
            if flags & _RESET:
                raise ProbeFailed("connection refused")
            if flags & _SYN:
                self._next_expected = (sequence + 1) % _SEQUENCE_RANGE
                return

    async def send(self, payload: bytes) -> None:
        """Complete the handshake, with a payload that may be empty."""
        self._transmit(_ACK, payload)

    async def receive(self) -> bytes:
        """Return the next bytes of the stream, or nothing once the server has closed."""
        while not self._has_ended:
            flags, sequence, _, payload = await self._next_segment()
            if flags & _RESET:
                raise ProbeFailed("connection reset by peer")
            if sequence != self._next_expected:
                continue
            self._has_ended = bool(flags & _FIN)
            if payload:
                self._next_expected = (sequence + len(payload)) % _SEQUENCE_RANGE
                self._transmit(_ACK)
                return payload
        return b""

    def reset(self) -> None:
        """Make the server forget the connection."""
        self._transmit(_RESET)


class CpuPort:
    """Makes connections out of frames. Use it on one event loop, and give `deliver` the answers.

    `reserved_ports` are the services' own, which a server's answer must not be addressed to.
    """

    def __init__(
        self, send: Callable[[bytes], None], switch_mac: str, reserved_ports: set[int]
    ) -> None:
        self._send = send
        self._switch_mac = switch_mac
        self._flows: dict[int, _Flow] = {}
        ports = [port for port in _SOURCE_PORTS if port not in reserved_ports]
        random.shuffle(ports)  # so that a successor does not begin with its predecessor's ports
        self._ports: Iterator[int] = cycle(ports)

    @asynccontextmanager
    async def connect(
        self, target: Target, over_tcp: bool
    ) -> AsyncIterator[UdpConnection | TcpConnection]:
        """Connect to the target. Raises ProbeFailed if it refuses."""
        port = next(port for port in self._ports if port not in self._flows)
        protocol = socket.IPPROTO_TCP if over_tcp else socket.IPPROTO_UDP
        flow = self._flows[port] = _Flow(self._send, self._switch_mac, target, protocol, port)
        stream = TcpConnection(flow) if over_tcp else None
        try:
            if stream:
                await stream.open()
            yield stream or UdpConnection(flow)
        finally:
            del self._flows[port]
            if stream:
                stream.reset()

    def deliver(self, frame: bytes) -> None:
        """Hand a frame from the CPU port to the probe that it answers. Any other is dropped."""
        if frame[_ETHERNET_SIZE - 2 : _ETHERNET_SIZE] != _IPV4_ETHERTYPE:
            return
        with suppress(struct.error, asyncio.QueueFull):
            protocol, server, _, segment = _split_ipv4(frame[_ETHERNET_SIZE:])
            answer: bytes | ProbeFailed = segment
            if protocol == socket.IPPROTO_ICMP and segment[:1] == bytes([_ICMP_UNREACHABLE]):
                # The error quotes the start of our own packet.
                protocol, _, server, quoted = _split_ipv4(segment[_ICMP_SIZE:])
                our_port, server_port = _PORTS.unpack_from(quoted)
                answer = ProbeFailed("connection refused")
            else:
                server_port, our_port = _PORTS.unpack_from(segment)
            flow = self._flows.get(our_port)
            if flow and (flow.protocol, flow.server, flow.ports[1]) == (
                protocol,
                server,
                server_port,
            ):
                flow.inbox.put_nowait(answer)
