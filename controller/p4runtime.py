"""A `Device` for a switch that speaks P4Runtime: BMv2, the built-in switch or the XDP switch.

It turns the plain tuples of `tables.entries` into P4Runtime's messages and back, by the IDs in the
running program's P4Info.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import grpc

from racksched.base.p4runtime import p4runtime_pb2
from racksched.codegen.contract import PROGRAM_PREFIX, Action, ControlOp, Entries, Event, Key
from racksched.codegen.generate import Program
from racksched.controller.control_packets import ControlChannel, control_frame
from racksched.controller.device import scheduler_prefix
from racksched.controller.flow_registers import packet_registers
from racksched.controller.registers import PacketRegisters
from racksched.controller.session import DEVICE_ID, Session, Tls
from racksched.errors import RackSchedError
from racksched.model.rack import Rack
from racksched.tables.ports import Ports, software_ports

_TIMEOUT = 30.0
_TIME_TO_LOAD = 900.0  # our switches compile the program as they load it, which can be slow
_UPDATES_PER_WRITE = 2000
_Update = p4runtime_pb2.Update


def _bytes(value: int) -> bytes:
    """Encode a number in P4Runtime's shortest form."""
    return value.to_bytes(max(1, (value.bit_length() + 7) // 8))


def _cookie_of(program: Program) -> int:
    """Return the first 64 bits of the program's digest, which the switch stores beside it."""
    return int(program.digest[:16], 16)


class P4RuntimeDevice:
    """Connects to the switch at `address`, or raises SwitchLost.

    `build` compiles a program for this kind of switch, into a P4Info and a device configuration.
    """

    target = "v1model"

    def __init__(
        self, address: str, build: Callable[[Program], tuple[Any, bytes]], tls: Tls | None = None
    ) -> None:
        self._build = build
        self._p4info: Any = None
        self._cookie = 0
        self._prefix = PROGRAM_PREFIX
        self._session = Session(address, tls)
        self._control = ControlChannel(self._session.send_packet, self._session.receive_packet)

    def is_primary(self) -> bool:
        """Tell whether this connection may write."""
        return self._session.is_primary()

    def send_keepalive(self) -> None:
        """Send a control packet that changes nothing. The next exchange discards its answer."""
        self._session.send_packet(control_frame(ControlOp.READ_LOAD, 0, 0))

    def keepalives(self) -> int | None:
        """Return the switch's count of control packets, which only a primary can send."""
        # The primary may load another program at any time, and its counters have other IDs.
        if self.running_capacity():
            with suppress(RackSchedError, StopIteration):
                return self.read_counter("forward.events")[Event.CONTROL]
        return None

    def take_over(self) -> None:
        """Outbid the primary."""
        self._session.outbid()

    def running_capacity(self) -> int | None:
        """Return the size of the running program's table of servers; see `Device`."""
        request = p4runtime_pb2.GetForwardingPipelineConfigRequest(device_id=DEVICE_ID)
        request.response_type = request.P4INFO_AND_COOKIE
        with self._session.calling() as stub:
            try:
                config = stub.GetForwardingPipelineConfig(request, timeout=_TIMEOUT).config
            except grpc.RpcError as error:
                if error.code() == grpc.StatusCode.FAILED_PRECONDITION:
                    return None
                raise
        if not config.p4info.tables:
            return None
        self._p4info, self._cookie = config.p4info, config.cookie.cookie
        sizes = {table.preamble.name: table.size for table in config.p4info.tables}
        self._prefix = scheduler_prefix(sizes) or PROGRAM_PREFIX
        return int(sizes.get(self._prefix + "forward.deliver", 0))

    def has_embedded_scheduler(self) -> bool:
        """Tell whether the scheduler's tables are under another name than our own program's."""
        return self._prefix != PROGRAM_PREFIX

    def runs(self, program: Program) -> bool:
        """Tell whether the switch's cookie is this program's, or else its embedded fingerprint."""
        if self.has_embedded_scheduler():
            notes = self._find(self._p4info.tables, "forward.deliver").preamble.annotations
            return any(program.fingerprint in note for note in notes)
        return self._cookie == _cookie_of(program)

    def load(self, program: Program) -> None:
        """Compile the program and start it, with empty tables."""
        request = self._session.sign(p4runtime_pb2.SetForwardingPipelineConfigRequest())
        request.action = request.VERIFY_AND_COMMIT
        p4info, request.config.p4_device_config = self._build(program)
        self._prepare_for_new_program()
        self._p4info = p4info
        request.config.p4info.ParseFromString(self._p4info.SerializeToString())
        request.config.cookie.cookie = self._cookie = _cookie_of(program)
        with self._session.calling() as stub:
            stub.SetForwardingPipelineConfig(request, timeout=_TIME_TO_LOAD)

    def _prepare_for_new_program(self) -> None:
        """Delete the multicast groups.

        BMv2 keeps their ports under a new program, though it no longer lists them. Each port would
        then get one more copy of every broadcast for each program that had been loaded.
        """
        if self.running_capacity() is None:
            return
        request = self._session.sign(p4runtime_pb2.WriteRequest())
        for number in self._flood_groups():
            entry = request.updates.add(type=_Update.DELETE).entity.packet_replication_engine_entry
            entry.multicast_group_entry.multicast_group_id = number
        with self._session.calling() as stub:
            stub.Write(request, timeout=_TIMEOUT)

    def activate(self) -> None:
        """Do nothing, since `load` has started the program."""

    def describe(self) -> dict[str, Any]:
        """Return nothing, since P4Runtime tells nothing of how a switch runs."""
        return {}

    def find_ports(self, rack: Rack) -> Ports:
        """Return the port numbers of the rack file, and its CPU port if it names one."""
        ports = software_ports(rack)
        chosen = rack.switch.cpu_port if rack.switch.target == self.target else None
        return ports if chosen is None else Ports(ports.numbers, chosen)

    def bring_up(self, rack: Rack, ports: Ports) -> None:
        """Do nothing, since a software switch gets its interfaces when it starts."""

    def links_down(self, rack: Rack, ports: Ports) -> list[str]:
        """Return no names, since P4Runtime tells nothing of links."""
        return []

    def _flood_groups(self) -> set[int]:
        query = p4runtime_pb2.ReadRequest()
        query.entities.add().packet_replication_engine_entry.multicast_group_entry.SetInParent()
        found = (e.packet_replication_engine_entry.multicast_group_entry for e in self._read(query))
        return {group.multicast_group_id for group in found}

    def set_flood_groups(self, groups: Mapping[int, Sequence[int]]) -> None:
        """Give each multicast group these ports."""
        present = self._flood_groups()
        request = self._session.sign(p4runtime_pb2.WriteRequest())
        for number, ports in groups.items():
            update = request.updates.add(
                type=_Update.MODIFY if number in present else _Update.INSERT
            )
            group = update.entity.packet_replication_engine_entry.multicast_group_entry
            group.multicast_group_id = number
            for port in ports:
                group.replicas.add(egress_port=port, instance=1)
        with self._session.calling() as stub:
            stub.Write(request, timeout=_TIMEOUT)

    def _find(self, resources: Any, name: str) -> Any:
        return {each.preamble.name: each for each in resources}[self._prefix + name]

    def _actions(self, table: Any) -> dict[str, Any]:
        ids = {reference.id for reference in table.action_refs}
        listed = (action for action in self._p4info.actions if action.preamble.id in ids)
        return {action.preamble.name.rpartition(".")[2]: action for action in listed}

    def _read(self, request: Any) -> list[Any]:
        request.device_id = DEVICE_ID
        with self._session.calling() as stub:
            return [e for answer in stub.Read(request, timeout=_TIMEOUT) for e in answer.entities]

    def read_table(self, table: str) -> Entries:
        """Return all of a table's entries."""
        info = self._find(self._p4info.tables, table)
        names = {action.preamble.id: name for name, action in self._actions(info).items()}
        request = p4runtime_pb2.ReadRequest()
        request.entities.add().table_entry.table_id = info.preamble.id
        entries: Entries = {}
        for entity in self._read(request):
            entry = entity.table_entry
            key: list[int] = []
            for match in sorted(entry.match, key=lambda match: match.field_id):
                if match.HasField("lpm"):
                    key += int.from_bytes(match.lpm.value), match.lpm.prefix_len
                else:
                    key.append(int.from_bytes(match.exact.value))
            action = entry.action.action
            values = sorted((each.param_id, int.from_bytes(each.value)) for each in action.params)
            # An entry with no match at all is the prefix of length 0.
            entries[tuple(key) or (0, 0)] = names[action.action_id], tuple(v for _, v in values)
        return entries

    def write_table(
        self, table: str, insert: Entries, modify: Entries, delete: Sequence[Key]
    ) -> None:
        """Delete, insert and modify entries, in that order."""
        info = self._find(self._p4info.tables, table)
        actions = self._actions(info)
        updates: list[tuple[int, Key, Action | None]] = [(_Update.DELETE, k, None) for k in delete]
        updates += [(_Update.INSERT, key, action) for key, action in insert.items()]
        updates += [(_Update.MODIFY, key, action) for key, action in modify.items()]
        for start in range(0, len(updates), _UPDATES_PER_WRITE):
            request = self._session.sign(p4runtime_pb2.WriteRequest())
            for kind, key, action in updates[start : start + _UPDATES_PER_WRITE]:
                entry = request.updates.add(type=kind).entity.table_entry
                _fill_key(entry, info, key)
                if action:
                    described = actions[action[0]]
                    entry.action.action.action_id = described.preamble.id
                    for parameter, value in zip(described.params, action[1], strict=True):
                        entry.action.action.params.add(param_id=parameter.id, value=_bytes(value))
            with self._session.calling() as stub:
                stub.Write(request, timeout=_TIMEOUT)

    def read_counter(self, counter: str) -> list[int]:
        """Return the packets that each of a counter's cells has counted."""
        info = self._find(self._p4info.counters, counter)
        request = p4runtime_pb2.ReadRequest()
        request.entities.add().counter_entry.counter_id = info.preamble.id
        counts = [0] * info.size
        for entity in self._read(request):
            counts[entity.counter_entry.index.index] = entity.counter_entry.data.packet_count
        return counts

    def send_frame(self, frame: bytes) -> None:
        """Send a frame as a packet-out."""
        self._session.send_packet(frame)

    def receive_frames(self, receive: Callable[[bytes], None]) -> None:
        """Give `receive` each packet-in that is no control packet."""
        self._session.on_other_frame = receive

    def registers(self, program: Program) -> PacketRegisters:
        """Return registers that are reached by control packets."""
        return packet_registers(program.plan, self._control.exchange)

    def close(self) -> None:
        """End the connection. The switch goes on as it is."""
        self._session.close()


def _fill_key(entry: Any, table: Any, key: Key) -> None:
    entry.table_id = table.preamble.id
    first = table.match_fields[0]
    if first.match_type != first.LPM:
        for field, value in zip(table.match_fields, key, strict=True):
            entry.match.add(field_id=field.id).exact.value = _bytes(value)
    elif key[1]:  # P4Runtime leaves out a prefix that matches everything
        prefix = entry.match.add(field_id=first.id).lpm
        prefix.value, prefix.prefix_len = _bytes(key[0]), key[1]
