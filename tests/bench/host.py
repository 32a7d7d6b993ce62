"""DNS through `racksched switch` on a shared host, beside dnsdist on the same host and network."""

import statistics
import sys
from contextlib import contextmanager

from racksched.switches.xdp.machine import xdp_problem
from racksched.testbed.host import (
    ANYCAST,
    DNS_RACK,
    SERVERS,
    HostTestbed,
    dnsperf_command,
    dnsperf_figure,
)
from tests.bench.targets import check, finish

ROUNDS, SECONDS = 5, 2


@contextmanager
def with_racksched():
    with HostTestbed(DNS_RACK) as testbed:
        testbed.start_switch()
        yield testbed


@contextmanager
def with_dnsdist():
    settings = [
        'setSecurityPollSuffix("")',  # or it would ask the Internet for news of itself
        f'setLocal("{ANYCAST}:53")',
        'setACL({"198.51.100.0/24"})',
        "setServerPolicy(leastOutstanding)",
        *(f'newServer({{address="{a}", checkName="www.example.test."}})' for a in SERVERS.values()),
    ]
    with HostTestbed(DNS_RACK) as testbed:
        (path := testbed.folder / "dnsdist.conf").write_text("\n".join(settings))
        testbed.run("host", "ip", "address", "add", f"{ANYCAST}/32", "dev", "eth0")
        command = "dnsdist", "--supervised", "--disable-syslog", "-C", str(path)
        dnsdist = testbed.network.spawn("host", command, testbed.folder / "dnsdist.log")
        testbed.wait_until(lambda: 53 in testbed.network.listening_ports("host", "udp"), "dnsdist")
        yield testbed
        dnsdist.stop()


def query_rate(testbed):
    output = testbed.run("client", *dnsperf_command("-l", str(SECONDS), "-t", "1"))
    return dnsperf_figure(output, "Queries completed") / SECONDS


if problem := xdp_problem():
    sys.exit(problem)
with with_racksched() as first, with_dnsdist() as second:
    # By turns, since a shared machine's speed drifts.
    rounds = [(query_rate(first), query_rate(second)) for _ in range(ROUNDS)]
ours, theirs = (statistics.median(rates) for rates in zip(*rounds, strict=True))
what = f"{ours:,.0f} queries a second through a host, over dnsdist's {theirs:,.0f}"
check(what, ours / theirs, above=2)
finish()
