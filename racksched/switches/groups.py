"""Multicast groups, as P4Runtime reads and writes them."""

from collections.abc import Iterator, MutableMapping
from typing import Any

from racksched.base.p4runtime import code_pb2, p4runtime_pb2
from racksched.compiler.state import GROUP, TableFull
from racksched.switches.encoding import Refusal, invalid, number, unimplemented

_Update = p4runtime_pb2.Update
_PORT_BITS = 9


def _group(entry: Any) -> Any:
    if not entry.HasField("multicast_group_entry"):
        raise unimplemented("clone sessions")
    return entry.multicast_group_entry


class Groups:
    def __init__(self, ports: MutableMapping[int, list[int]]) -> None:
        self._ports = ports
        self._written: dict[int, Any] = {}

    def write(self, kind: int, entry: Any) -> None:
        group = _group(entry)
        if not 0 < (group_id := group.multicast_group_id) < GROUP:
            raise invalid(f"a group's ID is from 1 to {GROUP - 1}")
        if (kind == _Update.INSERT) == (group_id in self._written):
            code = code_pb2.ALREADY_EXISTS if kind == _Update.INSERT else code_pb2.NOT_FOUND
            raise Refusal(code, f"group {group_id}")
        if kind == _Update.DELETE:
            del self._ports[group_id], self._written[group_id]
            return
        if any(hasattr(r, "port") and not r.WhichOneof("port_kind") for r in group.replicas):
            raise invalid("a replica needs a port")
        replicas = [
            (number(getattr(r, "port", b"") or r.egress_port.to_bytes(4), _PORT_BITS), r.instance)
            for r in group.replicas
        ]
        if len(set(replicas)) < len(replicas):
            raise invalid("a replica is listed twice")
        try:
            self._ports[group_id] = [port for port, _ in replicas]
        except TableFull as error:
            raise Refusal(code_pb2.RESOURCE_EXHAUSTED, str(error)) from None
        self._written[group_id] = p4runtime_pb2.Entity(packet_replication_engine_entry=entry)

    def read(self, query: Any) -> Iterator[Any]:
        wanted = _group(query).multicast_group_id
        return (each for group, each in list(self._written.items()) if wanted in (0, group))
