"""What a rack file says about a stock service: one whose servers and clients are unmodified.

A stock service speaks DNS, plain UDP or TCP rather than RackSched's own protocol. Its servers
report nothing, so the switch counts their requests and the controller probes them.
"""

from dataclasses import dataclass

OWN_PROTOCOL = "racksched"
PROTOCOLS = (OWN_PROTOCOL, "dns", "udp", "tcp")
PROBE_KINDS = ("dns", "connect", "http", "bytes", "none")
DEFAULT_IDLE_TIMEOUT = 900.0
# Linux gives its own sockets ports from 32768 up, so by default they never meet these.
DEFAULT_TRANSLATED_PORTS = range(16384, 32768)


@dataclass(frozen=True)
class RequestId:
    """Where in a UDP payload both a request and its replies carry the request's ID."""

    offset: int
    bytes: int

    @property
    def end(self) -> int:
        """The length of the shortest payload that holds the whole ID."""
        return self.offset + self.bytes


DNS_ID = RequestId(offset=0, bytes=2)


@dataclass(frozen=True)
class Probe:
    """How the controller checks a stock server. Times are seconds."""

    kind: str = "none"  # one of PROBE_KINDS
    name: str = "."  # what a DNS probe asks for
    type: str = "NS"
    path: str = "/"  # what an HTTP probe gets
    send: bytes = b""  # what a probe of given bytes sends
    expect: bytes = b""  # what the answer to those must contain
    interval: float = 0.5
    timeout: float = 0.5
    failures: int = 3  # so many in a row take the server out
