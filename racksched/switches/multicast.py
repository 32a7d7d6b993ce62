"""Multicast groups, as P4Runtime reads and writes them. The program floods frames through one."""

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


def _port_of(replica: Any) -> int:
    """From P4Runtime 1.4, a replica may give its port as bytes, in place of `egress_port`."""
    if hasattr(replica, "port") and not replica.WhichOneof("port_kind"):
        raise invalid("a replica needs a port")
    return number(getattr(replica, "port", b"") or replica.egress_port.to_bytes(4), _PORT_BITS)


class Groups:
    """Keeps `ports`, the datapath's list of ports for each group, in step with the writes."""

    def __init__(self, ports: MutableMapping[int, list[int]]) -> None:
        self._ports = ports
        self._written: dict[int, Any] = {}

    def write(self, kind: int, entry: Any) -> None:
        """Insert, modify or delete a group. Raises Refusal."""
        group = _group(entry)
        if not 0 < (group_id := group.multicast_group_id) < GROUP:
            raise invalid(f"a group's ID is from 1 to {GROUP - 1}")
        if kind == _Update.INSERT and group_id in self._written:
            raise Refusal(code_pb2.ALREADY_EXISTS, f"group {group_id}")
        if kind != _Update.INSERT and group_id not in self._written:
            raise Refusal(code_pb2.NOT_FOUND, f"group {group_id}")
        if kind == _Update.DELETE:
            del self._ports[group_id], self._written[group_id]
            return
        replicas = [(_port_of(replica), replica.instance) for replica in group.replicas]
        if len(set(replicas)) < len(replicas):
            raise invalid("a replica is listed twice")
        try:
            self._ports[group_id] = [port for port, _ in replicas]
        except TableFull as error:
            raise Refusal(code_pb2.RESOURCE_EXHAUSTED, str(error)) from None
        self._written[group_id] = p4runtime_pb2.Entity(packet_replication_engine_entry=entry)

    def read(self, query: Any) -> Iterator[Any]:
        """Yield the group that `query` names, or all, exactly as they were written."""
        wanted = _group(query).multicast_group_id
        return (each for group, each in list(self._written.items()) if wanted in (0, group))
