"""Replays the same packets and random draws through the simulator's functions and a switch."""

import random

import numpy as np
import pytest

from racksched import load_rack
from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler.back.llvm import Entry, specialise
from racksched.compiler.back.llvm_code import Place
from racksched.compiler.back.python import PythonProgram
from racksched.protocol import wire
from racksched.protocol.wire import PacketType
from racksched.simulator import state
from racksched.simulator.machine_code import addresses, call_from_python
from racksched.simulator.program import module_for
from racksched.simulator.settings import Settings
from racksched.simulator.world import build_world
from tests.compiler.test_back_ends import SIZE, random_program
from tests.support.dataplane import BuiltinHarness
from tests.support.tools import ROOT

RACK = {
    "servers": 5,
    "spare_servers": 0,
    "queues": ["short", "long"],
    "localities": [{"name": "left", "servers": ["s1", "s2", "s4"]}],
    "traffic": [
        {"name": "a", "queue": "short"},
        {"name": "b", "queue": "long", "steps": 2},
        {"name": "c", "queue": "short", "locality": "left"},
    ],
}
HEADER_AT = 14 + 20 + 8


class Twins:
    """The two switches. Scapy is slow, so it builds each host's frame only once."""

    def __init__(self, rack, target):
        self.rack, self.seed = rack, 0
        self.world = build_world(rack, Settings(), module_for(rack))
        self.run = np.zeros(1, state.RUN)
        self.p4 = BuiltinHarness(rack, target, random_bits=self.draw)
        self.hosts = [rack.clients[0], *rack.servers]
        self.frames = [bytes(self.p4.request_packet(0))]
        self.frames += [
            bytes(self.p4.reply_packet(s.name, 0, PacketType.REPORT)) for s in rack.servers
        ]

    def draw(self, bits):
        mixed = self.seed = (self.seed + 0x9E3779B97F4A7C15) % 2**64
        for places, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            mixed = (mixed ^ mixed >> places) * factor % 2**64
        return (mixed ^ mixed >> 31) >> 64 - bits

    def send(self, kind, sender, position, held=0, **fields):
        """Gives the server that the packet reaches, and its stamp, once both switches agree."""
        traffic, frame = self.rack.traffic[position], self.frames[sender]
        fields |= {"queue": traffic.queue, "locality": traffic.locality}
        header = wire.decode(frame[HEADER_AT:])[0]
        header.type, header.step_count = kind, traffic.steps
        job = np.zeros(1, state.JOB)
        job["server"] = sender or held
        for name, value in fields.items():
            setattr(header, "step_index" if name == "step" else name, value)
            job[name] = value
        frame = frame[:HEADER_AT] + wire.encode(header, b"payload")
        # A Tofino's text draws a number for every packet, and the model only when it will use one.
        self.seed = int(self.run["switch_seed"][0])
        output = self.p4.transmit(frame, int(self.hosts[sender].port))
        switch, classes = self.world.switch, self.world.traffic
        call_from_python(
            switch.functions[0, kind], job, classes[position:], self.run, switch.registers
        )
        if sender and kind != PacketType.HAND_BACK:
            return None
        server = [int(host.port) for host in self.hosts].index(output[0])
        stamp = wire.decode(output[1][HEADER_AT:])[0].client_port if not sender else 0
        assert (job["server"][0], job["stamp"][0]) == (server, stamp)
        return server, stamp


@pytest.mark.parametrize("target", ["v1model", pytest.param("tofino", marks=pytest.mark.full)])
@pytest.mark.parametrize(
    "keys",
    [
        {"tracking": "proactive"},
        {"policy": "idle-first"},
        {"policy": "least-outstanding"},
        {"policy": ROOT / "examples/last-idle.p4.j2"},
        *(
            pytest.param(keys, marks=pytest.mark.full)
            for keys in (
                {"policy": "power-of-k", "k": 3},
                {"tracking": "minimum"},
                {"policy": "shortest"},
                {"policy": "round-robin"},
                {"policy": "random"},
                {"custom_select": ROOT / "examples/threshold.p4.j2"},
            )
        ),
    ],
    ids=lambda keys: str(next(iter(keys.values()))).rpartition("/")[2],
)
def test_the_model_picks_the_server_that_the_switch_picks(keys, target):
    rack, rng = load_rack(**RACK, **keys), random.Random(1)
    twins, under_way, reached = Twins(rack, target), [], set()
    for position, servers in ((0, range(1, 6)), (2, (1, 2, 4))):
        for server in servers:
            twins.send(PacketType.REPORT, server, position, load=0)
    for request_id in range(1, 800):
        # Few distinct loads, so that there are many ties.
        event, load = rng.random(), rng.randrange(10)
        if event < 0.1:
            twins.send(PacketType.REPORT, rng.randint(1, 5), rng.randrange(2), load=load)
        elif event < 0.55 or not under_way:
            position = rng.randrange(3)
            server, stamp = twins.send(PacketType.FIRST, 0, position, request_id=request_id)
            under_way.append((server, position, request_id, stamp, 0))
            reached.add(server)
        else:
            server, position, old, stamp, moves = under_way.pop(rng.randrange(len(under_way)))
            if moves < rack.hand_backs and event < 0.7:
                moved = {"request_id": old, "hand_backs": moves + 1}
                server, _ = twins.send(PacketType.HAND_BACK, server, position, **moved)
                under_way.append((server, position, old, 0, moves + 1))
                continue
            flags = wire.FLAG_COUNTED if stamp else wire.FLAG_IDLE * (rng.random() < 0.4)
            reply = {"request_id": old, "load": (load - stamp) % 2**16, "flags": flags}
            if steps := rack.traffic[position].steps - 1:
                twins.send(PacketType.REPLY_KEEP, server, position, **reply)
                twins.send(PacketType.LATER, 0, position, server, request_id=old, step=1)
            twins.send(PacketType.REPLY, server, position, step=steps, **reply)
    assert reached == {1, 2, 3, 4, 5}


def test_hash_goes_by_the_switchs_own_buckets():
    twins = Twins(load_rack(**RACK, policy="hash"), "v1model")
    reached = {twins.send(PacketType.FIRST, 0, 2, request_id=n)[0] for n in range(100)}
    assert reached == {1, 2, 4}


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(n, marks=pytest.mark.full) for n in range(3, 60))]
)
def test_a_random_program_gives_the_same_fields_through_llvm_as_through_python(seed):
    rng = random.Random(seed)
    program = random_program(rng)
    given = [ir.Var(f"byte_{n}", 8) for n in range(SIZE)]
    made = ops.pieces(ops.concatenate(program.emitted[0][1].fields), 8)
    entry = Entry(
        "process",
        ir.Const(1, 9),
        ops.concatenate(given),
        {variable: Place(0, n, 8) for n, variable in enumerate(given)},
        [(Place(1, n, 8), byte) for n, byte in enumerate(made)],
    )
    module = specialise(program, {}, [entry], 2, Place(1, 64, 64))
    (address,) = addresses(module.text, ("process",))
    python, registers = PythonProgram(program), np.array(bytearray(module.registers))
    for _ in range(100):
        frame = bytes(rng.choice([0, 255, rng.randrange(256)]) for _ in range(SIZE))
        output = np.zeros(72, np.uint8)
        call_from_python(address, np.frombuffer(frame, np.uint8), output, registers)
        assert bytes(output[:SIZE]) == python.process(frame, 1)[1][:SIZE], frame.hex()
