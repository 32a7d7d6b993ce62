"""The header as a Scapy layer, which users import from `racksched.layers`."""

from typing import Any, ClassVar

from scapy.fields import ByteEnumField, ByteField, IntField, ShortField
from scapy.layers.inet import TCP, UDP
from scapy.packet import Packet, bind_bottom_up, bind_top_down

from racksched.model.rack import DEFAULT_L4_PORT
from racksched.protocol import wire


def _scapy_field(field: wire.Field) -> Any:
    if field.name in wire.ENUMS:
        names = {member.value: member.name for member in wire.ENUMS[field.name]}
        return ByteEnumField(field.name, int(field.default), names)
    return {8: ByteField, 16: ShortField, 32: IntField}[field.bits](field.name, field.default)


class RackSched(Packet):
    """The RackSched header, with the fields of `wire.Header`."""

    name = "RackSched"
    fields_desc: ClassVar[list[Any]] = [_scapy_field(field) for field in wire.FIELDS]


def bind_port(port: int) -> None:
    """Dissect UDP and TCP packets to or from `port` as RackSched."""
    for transport in (UDP, TCP):
        bind_bottom_up(transport, RackSched, dport=port)
        bind_bottom_up(transport, RackSched, sport=port)


bind_port(DEFAULT_L4_PORT)
bind_top_down(UDP, RackSched, dport=DEFAULT_L4_PORT)
bind_top_down(TCP, RackSched, dport=DEFAULT_L4_PORT)
