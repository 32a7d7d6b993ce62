"""The built-in switch's pipeline as a device in this process, for any target."""

import random

from racksched.codegen.generate import ENTRY_FILE
from racksched.controller.device import PROGRAM_PREFIX, software_ports
from racksched.controller.registers import BulkRegisters, PacketRegisters
from racksched.switches.pipeline import Pipeline


class LocalDevice:
    def __init__(self, target="v1model", random_bits=None):
        self.target = target
        self.pipeline = None
        self.after_write = lambda: None
        self._random_bits = random_bits or random.Random(1).getrandbits
        self._program = None

    def is_primary(self):
        return True

    def running_capacity(self):
        return self._program and self._program.plan.capacity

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

    def close(self):
        pass

    def _table(self, name):
        table = self.pipeline.state.tables[PROGRAM_PREFIX + name]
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
        return list(self.pipeline.state.counters[PROGRAM_PREFIX + name])

    def from_cpu(self, frame):
        return self.pipeline.process(frame, self.ports.cpu)[1]

    def _read_register(self, name, indexes):
        columns = self.pipeline.state.registers[PROGRAM_PREFIX + name].columns
        return {f: [cells[n] for n in indexes or range(len(cells))] for f, cells in columns.items()}

    def registers(self, program):
        if self.target == "v1model":
            return PacketRegisters(program.plan, lambda frames: list(map(self.from_cpu, frames)))
        return BulkRegisters(program.plan, self._read_register, self.from_cpu)
