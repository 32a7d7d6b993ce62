"""One side of a short TCP connection that carries a RackSched header in every segment.

The header lies outside the sequence space: otherwise every bare ACK would need an ACK of its own.
"""

import random
from typing import Any

from scapy.layers.inet import TCP
from scapy.layers.inet import in4_chksum as _checksum

from racksched.protocol import wire
from racksched.protocol.endpoint import Address
from racksched.protocol.scapy_endpoint import RawSocket, dissect

_WRAP = 1 << 32


def intact(segment: Any) -> tuple[wire.Header, bytes]:
    """Return a segment's header and payload, or raise MalformedPacket.

    The checksum is tested here, since a raw socket is given segments before the kernel tests it.
    """
    if _checksum(segment.underlayer.proto, segment.underlayer, segment.original):
        raise wire.MalformedPacket("the TCP checksum is wrong")
    return dissect(segment)


def _length(flags: Any, payload: bytes) -> int:
    """Return the sequence numbers that a segment takes: one for each byte, SYN and FIN."""
    return len(payload) + sum(1 for flag in "SF" if flag in flags)


def _has_reached(ack: int, sequence: int) -> bool:
    """Compare two sequence numbers, which wrap around."""
    return (ack - sequence) % _WRAP < _WRAP // 2


class Connection:
    """The sequence numbers and unacknowledged segments of one side, which sends from `port`."""

    def __init__(self, raw: RawSocket, port: int, peer: Address) -> None:
        self._raw = raw
        self._port = port
        self._peer = peer
        self._next = random.getrandbits(32)
        self._expected = 0
        self._unacknowledged: list[tuple[int, str, bytes]] = []
        self.status = 0  # of the reply, which every later segment repeats
        self.established = False
        self.fin_sent = False
        self.fin_received = False

    @property
    def ended(self) -> bool:
        """Whether both sides have sent a FIN, and this side's has been acknowledged."""
        return self.fin_sent and self.fin_received and not self._unacknowledged

    def send(self, flags: str, header: wire.Header, payload: bytes = b"") -> None:
        """Send the next segment. `flags` are Scapy's letters, such as "FA" for FIN and ACK."""
        self._transmit(self._next, flags, header, payload)
        if length := _length(flags, payload):
            self._unacknowledged.append((self._next, flags, payload))
            self._next = (self._next + length) % _WRAP
        self.fin_sent |= "F" in flags

    def resend(self, header: wire.Header) -> None:
        """Resend all that is unacknowledged, or else an ACK, which makes the peer do the same."""
        for sequence, flags, payload in self._unacknowledged or [(self._next, "A", b"")]:
            self._transmit(sequence, flags, header, payload)

    def _transmit(self, sequence: int, flags: str, header: wire.Header, payload: bytes) -> None:
        segment = TCP(
            sport=self._port, dport=self._peer[1], seq=sequence, ack=self._expected, flags=flags
        )
        self._raw.send(self._peer[0], segment, header, payload)

    def accept(self, segment: Any, payload: bytes) -> bool:
        """Take in a segment. Return True if it is the next in order, and carries something."""
        if "A" in segment.flags:
            self._unacknowledged = [
                (sequence, flags, data)
                for sequence, flags, data in self._unacknowledged
                if not _has_reached(segment.ack, sequence + _length(flags, data))
            ]
        if "S" in segment.flags and not self.established:
            self._expected, self.established = segment.seq, True
        length = _length(segment.flags, payload)
        if not (self.established and length and segment.seq == self._expected):
            return False
        self._expected = (self._expected + length) % _WRAP
        self.fin_received |= "F" in segment.flags
        return True
