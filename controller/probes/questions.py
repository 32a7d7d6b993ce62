"""What each kind of probe sends to a server, and which answers show that it is healthy."""

import random
import re
import struct
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from racksched.model.rack import Rack, Service
from racksched.model.stock import Probe
from racksched.tables.membership import Membership

_LONGEST_ANSWER = 1 << 16
# DNS, from RFC 1035 and IANA's registry. The header is an ID, flags and four counts of records.
_DNS_HEADER = struct.Struct("!6H")
_IS_RESPONSE, _RECURSION_DESIRED, _RESPONSE_CODE = 0x8000, 0x0100, 0x000F
_INTERNET_CLASS = 1
_RECORD_TYPES = {
    "A": 1,
    "NS": 2,
    "CNAME": 5,
    "SOA": 6,
    "PTR": 12,
    "MX": 15,
    "TXT": 16,
    "AAAA": 28,
    "SRV": 33,
}
_DNS_ERRORS = {1: "FORMERR", 2: "SERVFAIL", 4: "NOTIMP", 5: "REFUSED"}


class ProbeFailed(Exception):
    """The server is not healthy. The message says why in a few words, for `status`."""


class Target(NamedTuple):
    """One server of one stock service. `port` is the one that it listens on."""

    service: Service
    address: str
    mac: str
    port: int


def targets_of(rack: Rack, membership: Membership) -> set[Target]:
    """Return every member of every service that has a probe, the drained ones included."""
    own_ports = {server.address: server.l4_port for server in rack.servers}
    return {
        Target(
            service, member.address, member.mac, own_ports.get(member.address) or service.l4_port
        )
        for index, service in enumerate(rack.services)
        for member in membership.members.values()
        if service.probe.kind != "none" and rack.group(index, 0).id in member.groups
    }


@dataclass(frozen=True)
class Question:
    """One probe. `is_answered` gets all that has come so far, and may raise ProbeFailed."""

    over_tcp: bool
    payload: bytes
    is_answered: Callable[[bytes], bool] | None  # None if a connection is answer enough


def question_for(service: Service) -> Question:
    """Return a fresh probe of the service, whose probe's kind must not be "none"."""
    probe = service.probe
    if probe.kind == "dns":
        query_id = random.getrandbits(16)
        return Question(False, _dns_query(probe, query_id), partial(_judge_dns, probe, query_id))
    if probe.kind == "http":
        request = (
            f"GET {probe.path} HTTP/1.0\r\n"
            f"Host: {service.address}\r\n"
            "User-Agent: racksched-probe\r\n\r\n"
        )
        return Question(True, request.encode(), _judge_http)
    if probe.kind == "bytes":
        return Question(service.protocol == "tcp", probe.send, partial(_judge_bytes, probe))
    return Question(True, b"", None)


def _dns_query(probe: Probe, query_id: int) -> bytes:
    labels = [label.encode() for label in probe.name.split(".") if label]
    name = b"".join(bytes([len(label)]) + label for label in labels) + b"\0"
    header = _DNS_HEADER.pack(query_id, _RECURSION_DESIRED, 1, 0, 0, 0)
    return header + name + struct.pack("!HH", _RECORD_TYPES[probe.type], _INTERNET_CLASS)


def _judge_dns(probe: Probe, query_id: int, answer: bytes) -> bool:
    if len(answer) < _DNS_HEADER.size:
        raise ProbeFailed("not a DNS answer")
    answer_id, flags, *_ = _DNS_HEADER.unpack_from(answer)
    if answer_id != query_id or not flags & _IS_RESPONSE:
        raise ProbeFailed("not a DNS answer")
    error = _DNS_ERRORS.get(flags & _RESPONSE_CODE)
    # A healthy authoritative server refuses the default query, since the root is not its zone.
    if error and not (error == "REFUSED" and probe.name == "."):
        raise ProbeFailed(error)
    return True


def _judge_http(answer: bytes) -> bool:
    if b"\n" not in answer and len(answer) < _LONGEST_ANSWER:
        return False
    status_line = re.match(rb"HTTP/\d(?:\.\d)? (\d{3})\b", answer)
    if not status_line:
        raise ProbeFailed("not an HTTP answer")
    if not status_line[1].startswith((b"2", b"3")):
        raise ProbeFailed(f"HTTP {status_line[1].decode()}")
    return True


def _judge_bytes(probe: Probe, answer: bytes) -> bool:
    if probe.expect not in answer and len(answer) >= _LONGEST_ANSWER:
        raise ProbeFailed("unexpected answer")
    return probe.expect in answer
