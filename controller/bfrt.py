"""A `Device` for a Tofino, which speaks BF Runtime, through P4 Studio's own client, bfrt_grpc.

The program's tables and registers are handled here, and the chip's fixed tables in `bfrt_chip`.
Control packets leave by the CPU port's network interface.
"""

import logging
import os
import random
import socket
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from itertools import chain, islice
from pathlib import Path
from typing import Any

import grpc

from racksched.base.protos import Protos
from racksched.codegen.contract import PROGRAM_PREFIX, Entries, Key
from racksched.codegen.generate import Program
from racksched.controller.bfrt_chip import CACHED, Chip
from racksched.controller.device import SwitchLost, scheduler_prefix
from racksched.controller.links import Link, check_ports, links_of
from racksched.controller.pipes import pipe_of, plan_ports
from racksched.controller.registers import BulkRegisters
from racksched.errors import RackSchedError
from racksched.model.rack import Rack
from racksched.tables.ports import Ports

PROGRAM_NAME = "racksched"
_OWN_PREFIX = f"pipe.{PROGRAM_PREFIX}"
_MESSAGES = "bfrt_grpc.bfruntime_pb2"
_CELLS_PER_READ = 1024
_SHORTEST_FRAME, _LONGEST_FRAME = 64, 16384
_IPV4_ETHERTYPE = 0x0800
_LOOK_FOR_CLOSE = 0.5  # seconds
_DEPLOY = "run `racksched deploy`, then restart run_switchd.sh"


def import_client() -> Any:
    """Import bfrt_grpc, which P4 Studio installs outside Python's path.

    Raises RackSchedError if $SDE_INSTALL does not lead to it.
    """
    install = os.environ.get("SDE_INSTALL")
    for folder in Path(install).glob("lib/python3*/site-packages/tofino") if install else ():
        if str(folder) not in sys.path:
            sys.path.append(str(folder))
    try:
        if _MESSAGES not in sys.modules:
            # The client would import them itself, by either name, which protobuf 4 refuses.
            sys.modules[_MESSAGES] = sys.modules["bfruntime_pb2"] = Protos().load(_MESSAGES)
        client = import_module("bfrt_grpc.client")
    except ImportError as error:
        raise RackSchedError(
            f"P4 Studio's bfrt_grpc cannot be imported ({error}); set $SDE_INSTALL"
        ) from None
    client.logger.setLevel(logging.CRITICAL)
    return client


def _in_order(fields: dict[str, Any]) -> list[str]:
    return sorted(fields, key=lambda name: fields[name].id)


class BfrtDevice:
    """Connects to bf_switchd at `address`; `target` is tofino or tofino2.

    Raises SwitchLost if nothing answers, and RackSchedError if our program is not deployed.
    """

    def __init__(self, address: str, target: str) -> None:
        self.target = target
        self._address = address
        self._api = api = import_client()
        self._all_pipes = api.Target(device_id=0)
        self._bound = False
        # A session has one batch of writes, and a table one transfer from the chip, at a time.
        self._session = threading.Lock()
        self._pipe = 0
        self._cpu: socket.socket | None = None
        try:
            client_id = random.SystemRandom().randrange(1, 1 << 31)
            self._client = api.ClientInterface(address, client_id, device_id=0, num_tries=2)
        except RuntimeError:
            raise SwitchLost(
                f"no BF Runtime answer from {address}; is bf_switchd running?"
            ) from None
        try:
            self._info, self._prefix = self._find_scheduler()
        except api.BfruntimeRpcException as error:
            self.close()
            raise SwitchLost(f"BF Runtime at {address}: {error.grpc_error.details()}") from None
        except (RuntimeError, LookupError):
            self.close()
            raise RackSchedError(f"the switch does not run {PROGRAM_NAME}; {_DEPLOY}") from None
        self._chip = Chip(api, self._info, target)

    def _find_scheduler(self) -> tuple[Any, str]:
        """Return our program's schema, or else the first one's, and the prefix of our tables."""
        with suppress(RuntimeError):  # no program has our name
            info = self._client.bfrt_info_get(PROGRAM_NAME)
            return info, scheduler_prefix(info.table_dict) or _OWN_PREFIX
        info = self._client.bfrt_info_get()
        prefix = scheduler_prefix(info.table_dict)
        if prefix is None:
            raise LookupError("the switch's program has no scheduler")
        return info, prefix

    @contextmanager
    def _calling(self) -> Iterator[None]:
        try:
            yield
        except self._api.BfruntimeRpcException as error:
            cause, unavailable = error.grpc_error, grpc.StatusCode.UNAVAILABLE.value[0]
            # A device that is starting up is locked, which passes.
            locked = any(each.canonical_code == unavailable for _, each in error.errors)
            if cause.code() == grpc.StatusCode.UNKNOWN and not locked:
                reason = " ".join(str(error).split()[:40])
                raise RackSchedError(f"the switch refused: {reason}") from None
            raise SwitchLost(f"BF Runtime at {self._address}: {cause.details()}") from None
        except RuntimeError as error:  # the client's word for an error that has no details
            raise SwitchLost(f"BF Runtime at {self._address}: {error}") from None

    def is_primary(self) -> bool:
        """Try to bind to the program, which only one client can, and tell whether we have."""
        if not self._client.stream_recv_thread.is_alive():
            raise SwitchLost(f"BF Runtime at {self._address} has closed the session")
        with self._calling():
            try:
                if not self._bound:
                    self._client.bind_pipeline_config(self._info.p4_name_get())
                    self._bound = True
            except self._api.BfruntimeForwardingRpcException as error:
                if error.grpc_error.code() != grpc.StatusCode.ALREADY_EXISTS:
                    raise
        return self._bound

    def send_keepalive(self) -> None:
        """Do nothing, since no standby could act on its absence; see `take_over`."""

    def keepalives(self) -> None:
        """Return None, since a primary sends none."""

    def take_over(self) -> None:
        """Raise, since BF Runtime binds a program to one client until that client disconnects."""
        raise RackSchedError("BF Runtime cannot displace a controller; end the one in charge")

    def _table(self, name: str) -> Any:
        return self._info.table_get(self._prefix + name)

    def running_capacity(self) -> int:
        """Return the size of the running program's table of servers; see `Device`."""
        try:
            return int(self._table("forward.deliver").info.size_get())
        except KeyError:
            return 0

    def has_embedded_scheduler(self) -> bool:
        """Tell whether the scheduler's tables are under another name than our own program's."""
        return self._prefix != _OWN_PREFIX

    def runs(self, program: Program) -> bool:
        """Tell whether the running program carries this one's fingerprint."""
        try:
            notes = self._table("forward.deliver").info.annotations
        except KeyError:
            return False
        return any(program.fingerprint in note.name + note.value for note in notes)

    def load(self, program: Program) -> None:
        """Raise, since only P4 Studio can load a Tofino."""
        raise RackSchedError(f"a Tofino takes its program from P4 Studio; {_DEPLOY}")

    def activate(self) -> None:
        """Do nothing, since the program has run since the switch started."""

    def describe(self) -> dict[str, Any]:
        """Return nothing, since a Tofino runs a program in only one way."""
        return {}

    def find_ports(self, rack: Rack) -> Ports:
        """Look up the rack's front-panel ports, and choose the pipe that holds its registers."""
        check_ports(rack)
        numbers = {link.port: self._device_port(rack, link) for link in links_of(rack)}
        with self._session, self._calling():
            cpu_ports = self._chip.cpu_ports()
        # Requests under way are in the registers of the pipe that an earlier controller chose.
        control = self.read_table("classify.control_port") if self.running_capacity() else {}
        homes = (pipe_of(port) for (port,), (name, _) in control.items() if name != "relay")
        ports = plan_ports(rack, numbers, cpu_ports, next(homes, None))
        self._pipe = pipe_of(ports.recirculation or ports.cpu)
        return ports

    def _device_port(self, rack: Rack, link: Link) -> int:
        try:
            with self._calling():
                return self._chip.device_port(link)
        except SwitchLost:
            raise
        except (RackSchedError, StopIteration):
            raise rack.error(
                "servers", f"the switch has no port {link.port} for {link.name}; see `pm show -a`"
            ) from None

    def bring_up(self, rack: Rack, ports: Ports) -> None:
        """Open the CPU port's interface, and enable the rack's ports."""
        self._open_cpu_port(rack.switch.cpu_interface)
        if self.has_embedded_scheduler():
            return  # the ports belong to whoever runs the rest of the program
        with self._session, self._calling():
            self._chip.add_ports({ports.numbers[link.port]: link for link in links_of(rack)})

    def links_down(self, rack: Rack, ports: Ports) -> list[str]:
        """Name the hosts whose port has no link."""
        with self._session, self._calling():
            down = self._chip.ports_down(ports.numbers.values())
        return [host.name for host in rack.hosts if ports.numbers[host.port] in down]

    def set_flood_groups(self, groups: Mapping[int, Sequence[int]]) -> None:
        """Give each multicast group these ports."""
        with self._session, self._calling():
            self._chip.set_flood_groups(groups)

    def _open_cpu_port(self, interface: str | None) -> None:
        if self._cpu is None:
            try:
                self._cpu = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
                self._cpu.bind((interface, 0))
            except OSError as error:
                raise RackSchedError(
                    f"cannot send on {interface} ({error.strerror}); run as root, with bf_kpkt "
                    "loaded and the interface up"
                ) from None

    def _key(self, table: Any, key: Key) -> Any:
        names, field = _in_order(table.info.key_dict), self._api.KeyTuple
        if table.info.key_field_match_type_get(names[0]) == "LPM":
            return table.make_key([field(names[0], key[0], prefix_len=key[1])])
        return table.make_key([field(name, value) for name, value in zip(names, key, strict=True)])

    def _data(self, table: Any, action: str, values: Sequence[int]) -> Any:
        name = next(n for n in table.info.action_dict if n.rpartition(".")[2] == action)
        fields = zip(_in_order(table.info.action_dict[name].data_dict), values, strict=True)
        return table.make_data([self._api.DataTuple(field, int(v)) for field, v in fields], name)

    def read_table(self, table: str) -> Entries:
        """Return all of a table's entries."""
        found, entries = self._table(table), {}
        with self._session, self._calling():
            for data, key in found.entry_get(self._all_pipes, None, CACHED):
                values = data.to_dict()
                if key is None or values["is_default_entry"]:
                    continue
                matches, name = key.to_dict(), values["action_name"]
                parts = [v for k in _in_order(found.info.key_dict) for v in matches[k].values()]
                fields = _in_order(found.info.action_dict[name].data_dict)
                entries[tuple(parts)] = name.rpartition(".")[2], tuple(values[f] for f in fields)
        return entries

    def write_table(
        self, table: str, insert: Entries, modify: Entries, delete: Sequence[Key]
    ) -> None:
        """Delete, insert and modify entries, in that order."""
        found = self._table(table)
        with self._session, self._calling():
            # An empty list of keys would clear the whole table.
            if delete:
                found.entry_del(self._all_pipes, [self._key(found, key) for key in delete])
            for write, entries in ((found.entry_add, insert), (found.entry_mod, modify)):
                if entries:
                    keys = [self._key(found, key) for key in entries]
                    data = [self._data(found, *action) for action in entries.values()]
                    write(self._all_pipes, keys, data)

    def _read_synced(
        self, name: str, pipes: Any, indexes: Sequence[int] | None = None
    ) -> dict[int, dict[str, Any]]:
        """Have the driver copy a table from the chip, and read its copy."""
        table, found = self._table(name), {}
        (field,) = table.info.key_dict
        wanted = indexes or range(table.info.size_get())
        # In parts, so that a health check need not wait for the whole of a large register.
        for start in range(0, len(wanted), _CELLS_PER_READ):
            keys = [self._key(table, (n,)) for n in wanted[start : start + _CELLS_PER_READ]]
            with self._calling():
                with self._session:
                    if not start:
                        table.operations_execute(pipes, "Sync")
                    cells = table.entry_get(pipes, keys, CACHED)
                    # The whole answer comes with its first cell. Parsing the rest is slow.
                    first = list(islice(cells, 1))
                for data, key in chain(first, cells):
                    found[key.to_dict()[field]["value"]] = data.to_dict()
        return found

    def read_counter(self, counter: str) -> list[int]:
        """Return the packets that each of a counter's cells has counted."""
        cells = self._read_synced(counter, self._all_pipes)
        return [cells[index]["$COUNTER_SPEC_PKTS"] for index in sorted(cells)]

    def _read_register(self, register: str, indexes: Sequence[int] | None) -> dict[str, list[int]]:
        pipe = self._api.Target(device_id=0, pipe_id=self._pipe)
        cells = self._read_synced(register, pipe, indexes)
        return {
            name.rpartition(".")[2]: [cells[index][name][0] for index in indexes or sorted(cells)]
            for name in self._table(register).info.data_dict
        }

    def send_frame(self, frame: bytes) -> None:
        """Send a frame on the CPU port's interface, which `bring_up` has opened."""
        assert self._cpu
        try:
            self._cpu.send(frame.ljust(_SHORTEST_FRAME, b"\0"))
        except OSError as error:
            raise SwitchLost(f"the CPU port's interface failed: {error.strerror}") from None

    def receive_frames(self, receive: Callable[[bytes], None]) -> None:
        """Read IPv4 frames from the CPU port's interface until the connection is closed."""
        cpu = self._cpu
        assert cpu
        cpu.bind((cpu.getsockname()[0], _IPV4_ETHERTYPE))
        cpu.settimeout(_LOOK_FOR_CLOSE)

        def listen() -> None:
            while cpu.fileno() >= 0:
                with suppress(OSError):  # a time-out, or an interface that is down for now
                    receive(cpu.recv(_LONGEST_FRAME))

        threading.Thread(target=listen, daemon=True).start()

    def registers(self, program: Program) -> BulkRegisters:
        """Return registers that are read through the driver."""
        return BulkRegisters(program.plan, self._read_register, self.send_frame)

    def close(self) -> None:
        """End the connection. The switch goes on as it is."""
        self._client.stream.cancel()
        self._client.tear_down_stream()
        if self._cpu:
            self._cpu.close()
