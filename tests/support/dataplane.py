"""Sends Scapy packets through the generated program, on whichever switch runs it."""

import select
import socket

from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.l2 import ARP, Ether

from racksched.base.frames import ETH_P_ALL, receive_frame, report_vlan_tags
from racksched.codegen.contract import KERNEL_PORT
from racksched.codegen.generate import ENTRY_FILE
from racksched.compiler.lower import lower
from racksched.controller.connect import connect
from racksched.controller.controller import Controller
from racksched.controller.device import SwitchLost
from racksched.layers import PacketType, RackSched, bind_port
from racksched.switches.xdp.program import XdpProgram
from racksched.tables.ports import SOFTWARE_CPU_PORT
from racksched.testbed.switches import switch_command
from racksched.testbed.wiring import Wiring
from tests.support.local_device import LocalDevice, PipedDevice
from tests.support.waiting import wait_for

CLIENT_PORT = 40000


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


class Harness:
    """Subclasses supply `outputs(frame, port)`, which gives each copy as (port, frame)."""

    def __init__(self, rack, device, replace_program=True):
        self.rack = rack
        self.device = device
        self.clock = Clock()
        self.controller = Controller(
            rack, device, replace_program=replace_program, clock=self.clock
        )
        for service in rack.services:
            bind_port(service.l4_port)

    def transmit(self, frame, port):
        """The one copy, or None."""
        outputs = self.outputs(frame, port)
        assert len(outputs) < 2, "it was flooded"
        return outputs[0] if outputs else None

    def send(self, packet, host):
        """The port and the packet that come out, or None."""
        output = self.transmit(bytes(packet), int(host.port))
        return output and (output[0], Ether(output[1]))

    def _packet(self, source, address, ports, fields):
        service = self.rack.services[fields.get("service", 0) % len(self.rack.services)]
        transport = TCP if service.protocol == "tcp" else UDP
        return (
            Ether(src=source.mac, dst=self.rack.switch.mac)
            / IP(src=source.address, dst=address)
            / transport(sport=ports[0], dport=ports[1])
            / RackSched(**fields)
            / b"payload"
        )

    def request_packet(self, request_id, type=PacketType.FIRST, client=0, **fields):
        host = self.rack.clients[client]
        service = self.rack.services[fields.get("service", 0) % len(self.rack.services)]
        fields = {"type": type, "client_id": host.id, "request_id": request_id} | fields
        return self._packet(host, service.address, (CLIENT_PORT, service.l4_port), fields)

    def reply_packet(self, server, request_id, type=PacketType.REPLY, client=0, **fields):
        host, service = self.rack.clients[client], self.rack.services[fields.get("service", 0)]
        fields = {"type": type, "client_id": host.id, "request_id": request_id} | fields
        fields["client_address"] = int.from_bytes(socket.inet_aton(host.address))
        to_switch = self.rack.one_armed or type in (PacketType.REPORT, PacketType.HAND_BACK)
        address = service.address if to_switch else host.address
        return self._packet(
            self.rack.server(server), address, (service.l4_port, CLIENT_PORT), fields
        )

    def server_reached(self, output):
        if output is None:
            return None
        (server,) = (each for each in self.rack.servers if each.address == output[1][IP].dst)
        assert (output[0], output[1].dst) == (int(server.port), server.mac)
        return server.name

    def request(self, request_id, type=PacketType.FIRST, client=0, **fields):
        """The name of the server that the packet reaches, or None."""
        packet = self.request_packet(request_id, type, client, **fields)
        return self.server_reached(self.send(packet, self.rack.clients[client]))

    def reply(self, server, request_id, type=PacketType.REPLY, client=0, **fields):
        packet = self.reply_packet(server, request_id, type, client, **fields)
        return self.send(packet, self.rack.server(server))

    def report(self, server, load, **fields):
        assert self.reply(server, 0, PacketType.REPORT, load=load, **fields) is None

    def prefer(self, server):
        """Make `server` the least loaded."""
        for each in self.rack.servers:
            self.report(each.name, 0 if each.name == server else 9)

    def slots(self):
        return self.controller.registers.taken_slots()

    def entries(self):
        return sorted(slot.request_id for slot in self.slots())

    def events(self):
        return self.controller.status()["packets"]

    def loads(self, queue="default"):
        return {s["name"]: s["load"][queue] for s in self.controller.status()["servers"]}


class DeviceHarness(Harness):
    """With no network: its device takes frames in a call."""

    def outputs(self, frame, port):
        return sorted(self.device.outputs(frame, port))


class BuiltinHarness(DeviceHarness):
    def __init__(self, rack, target="v1model", random_bits=None):
        device = PipedDevice(random_bits) if target == "pipes" else LocalDevice(target, random_bits)
        super().__init__(rack, device)


class XdpDevice(LocalDevice):
    def __init__(self, make):
        super().__init__()
        self._make = make

    def load(self, program):
        self._program = program
        self.pipeline = self._make(lower(program.files, ENTRY_FILE))


class XdpHarness(DeviceHarness):
    """In the kernel, with no network."""

    def __init__(self, rack, make=XdpProgram):
        super().__init__(rack, XdpDevice(make))


class Bench:
    """A switch process with a bare cable on each port, and our socket at each far end."""

    PORTS = (*range(1, 19), KERNEL_PORT)
    WIRING = Wiring(cables=[(f"near{port}", f"far{port}") for port in PORTS], xdp=True)

    def __init__(self, network, switch, extra=(), address=None):
        self.address = address or f"unix:{network.folder}/p4runtime.sock"
        self._switch = switch
        ports = [(port, f"near{port}") for port in self.PORTS]
        command = switch_command(switch, ports, SOFTWARE_CPU_PORT, self.address, 1)
        self.process = network.spawn(None, [*command, *extra], network.folder / "switch.log")
        self.sockets = {}
        for port in self.PORTS:
            self.sockets[port] = raw = network.socket(None, socket.AF_PACKET, socket.SOCK_RAW, 0)
            report_vlan_tags(raw)
            raw.bind((f"far{port}", ETH_P_ALL))

    def connect(self):
        def attempt():
            try:
                return connect(self._switch, self.address)
            except SwitchLost:
                return None

        return wait_for(attempt)

    def receive(self, timeout):
        """The next frame that the switch sends, with its port, or None."""
        ready, _, _ = select.select(list(self.sockets.values()), [], [], timeout)
        ports = (port for port, raw in self.sockets.items() if raw in ready)
        return next(((port, receive_frame(self.sockets[port])) for port in ports), None)

    def close(self):
        self.process.stop()
        for raw in self.sockets.values():
            raw.close()


class WiredHarness(Harness):
    MARKER = "203.0.113.77"

    def __init__(self, rack, bench, device):
        self._sockets, self._receive = bench.sockets, bench.receive
        super().__init__(rack, device)
        question = ARP(psrc=self.MARKER, hwsrc="02:00:00:00:00:99", pdst=rack.services[0].address)
        self._marker = bytes(Ether(src=question.hwsrc, dst="ff:ff:ff:ff:ff:ff") / question)

    def transmit(self, frame, port):
        self._sockets[port].send(frame)
        return self._receive(0.003) or next(iter(self._flush(port)), None)

    def outputs(self, frame, port):
        self._sockets[port].send(frame)
        return sorted(self._flush(port))

    def _is_marker(self, frame):
        """A switch answers the marker, while a host passes it on to its kernel as it is."""
        return frame == self._marker or frame[-4:] == socket.inet_aton(self.MARKER)

    def _flush(self, port):
        # A marker behind it passes ingress later, and then one for each of BMv2's egress threads.
        outputs = []
        for marked in (port, 1, 2, 3, 4):
            self._sockets[marked].send(self._marker)
            while not self._is_marker((received := self._receive(30))[1]):
                outputs.append(received)
        return [*outputs, *iter(lambda: self._receive(0), None)]


def mangled_frames(harness, rng):
    """Packets of every type with their ports, some with a byte changed or cut short."""
    rack = harness.rack
    for _ in range(800):
        kind, request_id = rng.choice(list(PacketType)), rng.randrange(12)
        if kind < PacketType.REPLY:
            host = rack.clients[0]
            frame = bytearray(bytes(harness.request_packet(request_id, kind)))
        else:
            host = rng.choice(rack.servers)
            frame = bytearray(bytes(harness.reply_packet(host.name, request_id, kind)))
        if rng.random() < 0.4:
            frame[rng.randrange(12, len(frame))] = rng.randrange(256)
        if rng.random() < 0.1:
            del frame[rng.randrange(18, len(frame)) :]
        yield bytes(frame), int(host.port)
