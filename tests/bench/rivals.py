"""Testbeds in which something else than the generated program spreads the requests."""

import socket
import struct
import sys
import time
from pathlib import Path

from racksched.switches.xdp import libbpf
from racksched.switches.xdp.program import build
from racksched.testbed.network import python_module
from racksched.testbed.testbed import Testbed

MINIMAL = {"minimal.bpf.c": Path(__file__).with_name("minimal.bpf.c").read_text()}
NGINX = """load_module /usr/lib/nginx/modules/ngx_stream_module.so;
error_log stderr crit;
daemon off; master_process off; pid {folder}/nginx.pid; worker_rlimit_nofile 20000;
events {{ worker_connections 16384; multi_accept on; }}
stream {{
    upstream rack {{ random two least_conn; {servers} }}
    server {{
        listen {anycast}:{port} udp rcvbuf=4m;
        allow {client}; deny all;  # or the servers' heartbeats would count as requests that hang
        proxy_requests 1; proxy_responses 1; proxy_timeout 1s; proxy_pass rack;
    }}
}}
"""


def describe(loaded, anycast, hosts):
    """`hosts` are interfaces and addresses, the client's first."""
    rows = [struct.pack("I4sI", index, socket.inet_aton(address), 0) for index, address in hosts]
    table = struct.pack("I4s", len(hosts) - 1, socket.inet_aton(anycast)) + b"".join(rows)
    loaded.memory(".bss", 4096)[: len(table)] = table


class Rival(Testbed):
    def shell(self, host, script):
        log = self.folder / "shell.log"
        assert self.network.spawn(host, ["sh", "-ec", script], log).wait() == 0, log.read_text()

    def start_controller(self):
        pass

    def is_serving(self):
        journals = [self.folder / f"{server.name}.journal" for server in self.rack.servers]
        return all(path.exists() for path in [*journals, self.folder / self.READY])


class Minimal(Rival):
    READY = "attached"

    def start_switch(self):
        rack, ends = self.rack, {address: end for _, address, _, end in self.wiring.hosts}
        anycast, hosts = rack.services[0].address, (rack.clients[0], *rack.servers)
        for host in hosts:
            add = f"ip neighbour replace $peer lladdr {rack.switch.mac} dev eth0"
            self.shell(host.name, f"for peer in {anycast} {hosts[0].address}; do {add}; done")
        words = [str(self.folder), anycast, *(f"{ends[h.address]}={h.address}" for h in hosts)]
        command = [
            "env",
            f"PYTHONPATH={Path(__file__).parents[2]}",
            *python_module(__name__),
            *words,
        ]
        self._parts["switch"] = self.network.spawn(None, command, self.folder / "switch.log")


class Nginx(Rival):
    READY = "nginx.pid"

    def start_switch(self):
        service = self.rack.services[0]
        joins = [f"ip link set {end} master hub" for *_, end in self.wiring.hosts]
        address = f"ip address add {service.address}/16 dev hub"
        self.shell(None, ";".join(["ip link add hub up type bridge", *joins, address]))
        servers = " ".join(
            f"server {s.address}:{service.l4_port} max_fails=0;" for s in self.rack.servers
        )
        (self.folder / "nginx.conf").write_text(
            NGINX.format(
                folder=self.folder,
                client=self.rack.clients[0].address,
                servers=servers,
                anycast=service.address,
                port=service.l4_port,
            )
        )
        command = ["nginx", "-e", "stderr", "-c", str(self.folder / "nginx.conf")]
        self._parts["proxy"] = self.network.spawn(None, command, self.folder / "proxy.log")


if __name__ == "__main__":
    folder, anycast, *pairs = sys.argv[1:]
    hosts = [(socket.if_nametoindex(p.split("=")[0]), p.split("=")[1]) for p in pairs]
    loaded = libbpf.BpfObject(build(MINIMAL, "minimal.bpf.c"), "p4_switch")
    describe(loaded, anycast, hosts)
    links = [libbpf.attach(loaded.program, index, libbpf.DRIVER) for index, _ in hosts]
    Path(folder, Minimal.READY).touch()
    time.sleep(3600)
