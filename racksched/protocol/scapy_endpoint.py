"""Endpoints whose packets Scapy builds and dissects, from the IP header up.

They use raw sockets, and so need CAP_NET_RAW. `--transport scapy` and TCP services use them.
"""

import ctypes
import socket
import struct
from typing import Any

from scapy.layers.inet import IP, TCP, UDP

from racksched.errors import RackSchedError
from racksched.protocol import wire
from racksched.protocol.buffers import Sender, ask_for_buffers
from racksched.protocol.endpoint import READ_SIZE, Address, OpenSocket, Received, bound_socket
from racksched.protocol.layers import RackSched

_SO_ATTACH_FILTER = 26
_BPF_RETURN = 0x06
# A classic BPF program of one instruction, which keeps 0 bytes of every packet.
_RETURN_NOTHING = struct.pack("HBBI", _BPF_RETURN, 0, 0, 0)


def hold_port(open_socket: OpenSocket, kind: int, address: Address) -> socket.socket:
    """Take a port and discard what comes to it, so the kernel sends no reset or ICMP error."""
    holder = bound_socket(open_socket, kind, address)
    program = ctypes.create_string_buffer(_RETURN_NOTHING)
    description = struct.pack("HP", 1, ctypes.addressof(program))
    holder.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, description)
    if kind == socket.SOCK_STREAM:
        holder.listen()
    return holder


class RawSocket:
    """Sends and receives whole IP packets of one protocol, from and to one address."""

    def __init__(self, open_socket: OpenSocket, protocol: int, address: str) -> None:
        try:
            self._socket = open_socket(socket.AF_INET, socket.SOCK_RAW, protocol)
        except PermissionError:
            raise RackSchedError("Scapy endpoints need root or CAP_NET_RAW; use sudo") from None
        self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_HDRINCL, 1)
        self._socket.setblocking(False)
        ask_for_buffers(self._socket)
        self._sender = Sender(self._socket)
        self._address = address
        self.fileno = self._socket.fileno
        self.close = self._sender.close

    def send(self, to: str, transport: Any, header: wire.Header, payload: bytes) -> None:
        """Send a packet, whose `transport` is a Scapy UDP or TCP layer."""
        layer = RackSched(**{field.name: getattr(header, field.name) for field in wire.FIELDS})
        packet = IP(src=self._address, dst=to) / transport / layer / payload
        self._sender.send(bytes(packet), (to, 0))

    def receive(self) -> Any:
        """Return the next packet's transport layer, or None if it is for another address."""
        packet = IP(self._socket.recv(READ_SIZE))
        ours = packet.dst == self._address and isinstance(packet.payload, UDP | TCP)
        return packet.payload if ours else None


def dissect(transport: Any) -> tuple[wire.Header, bytes]:
    """Return the header and payload under a Scapy UDP or TCP layer, or raise MalformedPacket."""
    # `original` is what arrived; rebuilding a layer would pad a truncated one with defaults.
    data = transport.payload.original or b""
    if len(data) < wire.HEADER_SIZE:
        raise wire.MalformedPacket("the header is truncated")
    layer = RackSched(data)
    header = wire.Header(**{field.name: getattr(layer, field.name) for field in wire.FIELDS})
    wire.validate(header, payload := data[wire.HEADER_SIZE :])
    return header, payload


class ScapyEndpoint:
    """An `Endpoint` for UDP."""

    def __init__(self, open_socket: OpenSocket, address: Address) -> None:
        self._holder = hold_port(open_socket, socket.SOCK_DGRAM, address)
        self._port = self._holder.getsockname()[1]
        self._raw = RawSocket(open_socket, socket.IPPROTO_UDP, address[0])
        self.fileno = self._raw.fileno

    def send(self, header: wire.Header, payload: bytes, to: Address) -> None:
        """Send a packet."""
        self._raw.send(to[0], UDP(sport=self._port, dport=to[1]), header, payload)

    def receive(self) -> Received | None:
        """Return the next packet, or None if it is for another address or port."""
        udp = self._raw.receive()
        if udp is None or udp.dport != self._port:
            return None
        return *dissect(udp), (udp.underlayer.src, udp.sport)

    def close(self) -> None:
        """Close its sockets."""
        self._raw.close()
        self._holder.close()
