"""The built-in switch's pipeline as a device in this process, for any target."""

import random
from dataclasses import replace

from racksched.codegen.contract import PROGRAM_PREFIX
from racksched.codegen.generate import ENTRY_FILE
from racksched.controller.flow_registers import packet_registers
from racksched.controller.pipes import pipe_of, plan_ports
from racksched.controller.registers import BulkRegisters
from racksched.switches.pipeline import Pipeline
from racksched.tables.ports import software_ports


class LocalDevice:
    prefix = PROGRAM_PREFIX

    def __init__(self, target="v1model", random_bits=None):
        self.target = target
        self.pipeline = None
        self.after_write = lambda: None
        self._random_bits = random_bits or random.Random(1).getrandbits
        self._program = None

    def is_primary(self):
        return True

    def send_keepalive(self):
        pass

    def activate(self):
        pass

    def describe(self):
        return {}

    def running_capacity(self):
        return self._program and self._program.plan.capacity

    def has_embedded_scheduler(self):
        return False

    def runs(self, program):
        return program.digest == self._program.digest

    def load(self, program):
        self._program = program
        self.pipeline = Pipeline(program.files, ENTRY_FILE, self._random_bits)

    def find_ports(self, rack):
        self.ports = software_ports(rack)
        return self.ports

    def bring_up(self, rack, ports):
        pass

    def links_down(self, rack, ports):
        return []

    def set_flood_groups(self, groups):
        self.pipeline.state.groups.clear()
        self.pipeline.state.groups.update(groups)

    def close(self):
        pass

    def _table(self, name):
        table = self.pipeline.state.tables[self.prefix + name]
        return table, [action.name.rpartition(".")[2] for action in table.info.actions]

    def read_table(self, name):
        table, actions = self._table(name)
        return {key: (actions[row[0]], row[1:]) for key, row in table.rows.items()}

    def write_table(self, name, insert, modify, delete):
        table, actions = self._table(name)
        assert not insert.keys() & table.rows.keys()
        assert modify.keys() <= table.rows.keys()
        for key in delete:
            table.remove(key)
            self.after_write()
        for key, (action, values) in (insert | modify).items():
            assert len(values) == len(table.info.actions[actions.index(action)].parameters)
            table.put(key, (actions.index(action), *values))
            assert len(table.rows) <= table.info.size
            self.after_write()

    def read_counter(self, name):
        return list(self.pipeline.state.counters[self.prefix + name])

    def outputs(self, frame, port):
        return self.pipeline.outputs(frame, port)

    def from_cpu(self, frame):
        return self.pipeline.process(frame, self.ports.cpu)[1]

    def _read_register(self, name, indexes):
        columns = self.pipeline.state.registers[self.prefix + name].columns
        return {f: [cells[n] for n in indexes or range(len(cells))] for f, cells in columns.items()}

    def registers(self, program):
        if self.target == "v1model":
            return packet_registers(program.plan, lambda frames: list(map(self.from_cpu, frames)))
        return BulkRegisters(program.plan, self._read_register, self.from_cpu)


class PipedDevice(LocalDevice):
    """A Tofino whose four pipes each have their own registers. Port n is in pipe n % 4."""

    def __init__(self, random_bits=None):
        super().__init__("tofino", random_bits)
        self.pipes, self._home = [], 0

    def load(self, program):
        self._program = program
        self.pipes = [Pipeline(program.files, ENTRY_FILE, self._random_bits) for _ in range(4)]
        self.pipeline = self.pipes[self._home]

    @staticmethod
    def device_port(port):
        return port % 4 << 7 | port // 4 + 8

    def find_ports(self, rack):
        labels = (*(host.port for host in rack.hosts), *rack.switch.relay_ports)
        numbers = {label: self.device_port(int(label)) for label in labels}
        rack = replace(rack, switch=replace(rack.switch, target="tofino"))
        self.ports = plan_ports(rack, numbers, [320])
        self._home = pipe_of(self.ports.recirculation or self.ports.cpu)
        return self.ports

    def _in_each_pipe(self, method, *arguments):
        results = []
        for pipe in self.pipes:
            self.pipeline = pipe
            results.append(method(*arguments))
        self.pipeline = self.pipes[self._home]
        return results

    def write_table(self, *batch):
        self._in_each_pipe(super().write_table, *batch)

    def set_flood_groups(self, groups):
        self._in_each_pipe(super().set_flood_groups, groups)

    def read_counter(self, name):
        return list(map(sum, zip(*self._in_each_pipe(super().read_counter, name), strict=True)))

    def _enter(self, frame, port):
        for out, copy in self.pipes[pipe_of(port)].outputs(frame, port):
            loops = out == self.ports.recirculation or out in self.ports.relays.values()
            yield from self._enter(copy, out) if loops else [(out, copy)]

    def from_cpu(self, frame):
        return next(self._enter(frame, self.ports.cpu))[1]

    def outputs(self, frame, port):
        left = self._enter(frame, self.device_port(port))
        return [(((out & 127) - 8) * 4 + pipe_of(out), copy) for out, copy in left]
