"""NSD and nginx behind the XDP switch, beside no balancer, dnsdist, HAProxy and nftables.

Each peer runs where the switch would, on a Linux router between the same hosts.
"""

import sys
from contextlib import ExitStack
from pathlib import Path

from racksched import load_rack
from racksched.switches.xdp.machine import xdp_problem
from racksched.testbed.settings import Setup
from racksched.testbed.testbed import Testbed
from tests.bench.targets import by_turns, check, finish
from tests.support.stock_clients import ANYCAST, EXAMPLES, Command, dnsperf, on_client, wrk

ROUNDS, SECONDS = 3, 2
SLOW_HTTP = Path(__file__).with_name("slow_http.py")
# Three servers take 4 ms, and one 20 ms. Round-robin then keeps the slow one 80% busy.
FAST_MS, SLOW_MS, RATE, TAIL_SECONDS = 4, 20, 160, 15

DNSDIST = """
setSecurityPollSuffix("")  -- or it would ask the Internet for news of itself
setLocal("{anycast}:53")
setServerPolicy(leastOutstanding)
{servers}
"""
HAPROXY = """
global
    maxconn 400
listen web
    mode tcp
    bind {anycast}:80
    balance leastconn
    timeout connect 5s
    timeout client 5s
    timeout server 5s
{servers}
"""
NFTABLES = """
table ip rack {{
    chain spread {{
        type nat hook prerouting priority -100;
        ip daddr {anycast} dnat to numgen inc mod 4 map {{
{servers}
        }}
    }}
}}
"""


class Router(Testbed):
    """Linux routes between the hosts, and owns the anycast address."""

    def start_switch(self):
        script = ["echo 1 > /proc/sys/net/ipv4/ip_forward", f"ip address add {ANYCAST}/32 dev lo"]
        for _, address, _, end in self.wiring.hosts:
            script += [
                f"ip route add {address}/32 dev {end}",
                f"echo 1 > /proc/sys/net/ipv4/conf/{end}/proxy_arp",
                f"echo 0 > /proc/sys/net/ipv4/neigh/{end}/proxy_delay",
            ]
        Command(self, None, "sh", "-ec", "\n".join(script)).output()

    def start_controller(self):
        pass

    def is_serving(self):
        return True

    def configuration(self, template, line):
        """Writes a peer's configuration, with `line` filled in for each server."""
        servers = enumerate(self.rack.servers)
        lines = [line.format(number=number, address=each.address) for number, each in servers]
        path = self.folder / "peer.conf"
        path.write_text(template.format(anycast=ANYCAST, servers="\n".join(lines)))
        return str(path)

    def start_proxy(self, *command):
        self.start("proxy", None, command)
        [service] = self.rack.services
        self.wait_until(
            lambda: service.l4_port in self.network.listening_ports(None, service.protocol),
            "the proxy",
        )


def start(stack, kind, rack):
    switch = "builtin" if kind is Router else "xdp"
    return stack.enter_context(kind(Setup(rack, switch, journals=False)))


def query_rate(testbed, address=ANYCAST):
    return lambda: dnsperf(testbed, "-l", SECONDS, "-t", 1, address=address)["rate"]


def dns_beside_no_balancer():
    """With no balancer a client can use only one server, so both sides have one."""
    rack = load_rack(EXAMPLES / "dns.yaml", servers=1)
    with ExitStack() as stack:
        xdp, router = start(stack, Testbed, rack), start(stack, Router, rack)
        ours, direct = by_turns(
            ROUNDS, query_rate(xdp), query_rate(router, rack.servers[0].address)
        )
    what = f"{ours:,.0f} queries a second to one NSD, over {direct:,.0f} with no balancer"
    check(what, ours / direct, above=0.85)


def dns_beside_dnsdist():
    rack = load_rack(EXAMPLES / "dns.yaml")
    with ExitStack() as stack:
        xdp, router = start(stack, Testbed, rack), start(stack, Router, rack)
        line = 'newServer({{address="{address}", checkName="www.example.test."}})'
        config = router.configuration(DNSDIST, line)
        router.start_proxy("dnsdist", "--supervised", "--disable-syslog", "-C", config)
        ours, theirs = by_turns(ROUNDS, query_rate(xdp), query_rate(router))
    what = f"{ours:,.0f} queries a second to four, over dnsdist's {theirs:,.0f}"
    check(what, ours / theirs, above=2)


def connections_beside_haproxy():
    def connection_rate(testbed):
        return lambda: wrk(testbed, "-c32", f"-d{SECONDS}s")["rate"]

    rack = load_rack(EXAMPLES / "http.yaml")
    with ExitStack() as stack:
        xdp, router = start(stack, Testbed, rack), start(stack, Router, rack)
        config = router.configuration(HAPROXY, "    server s{number} {address}:80")
        router.start_proxy("haproxy", "-db", "-f", config)
        ours, theirs = by_turns(ROUNDS, connection_rate(xdp), connection_rate(router))
    what = f"{ours:,.0f} new HTTP connections a second, over HAProxy's {theirs:,.0f}"
    check(what, ours / theirs, above=1.3)


def tail_beside_nftables():
    def p99_ms(testbed):
        return float(
            on_client(testbed, sys.executable, SLOW_HTTP, "call", ANYCAST, RATE, TAIL_SECONDS)
        )

    mean_ms = f"$([ {{name}} = s1 ] && echo {SLOW_MS} || echo {FAST_MS})"
    command = f"{sys.executable} {SLOW_HTTP} serve {{port}} {mean_ms}"
    service = {"speaks": "tcp", "l4_port": 80, "probe": "none", "command": command}
    rack = load_rack(servers=4, workers=1, services=[service])
    with ExitStack() as stack:
        xdp, router = start(stack, Testbed, rack), start(stack, Router, rack)
        config = router.configuration(NFTABLES, "            {number} : {address},")
        Command(router, None, "nft", "-f", config).output()
        ours, theirs = p99_ms(xdp), p99_ms(router)
    what = f"p99 of {ours:.0f} ms with one slow server, over nftables' round-robin's {theirs:.0f}"
    check(what, ours / theirs, below=0.5)


if __name__ == "__main__":
    if problem := xdp_problem():
        sys.exit(problem)
    dns_beside_no_balancer()
    dns_beside_dnsdist()
    connections_beside_haproxy()
    tail_beside_nftables()
    finish()
