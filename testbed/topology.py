"""Builds a `Wiring` with Mininet. The warden calls it, inside the testbed's own namespaces."""

import resource
import socket
import subprocess
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from racksched.errors import RackSchedError

_NO_IPV6 = "/proc/sys/net/ipv6/conf/default/disable_ipv6"
_HOST_SETUP = (
    "ip link set lo up",
    # A veth leaves checksums and VLAN tags to hardware that is not there.
    "ethtool -K eth0 tx off txvlan off gro {gro} > /dev/null",
    "ip address add {address}/32 dev eth0",
    "ip route add default dev eth0",
    # An agent may ask for the anycast address before the switch has its program.
    "echo 50 > /proc/sys/net/ipv4/neigh/eth0/retrans_time_ms",
    "echo configured",
)


def build(wiring: dict[str, Any]) -> tuple[Any, dict[str, int]]:
    """Make the hosts and links of a `Wiring`, given as a dictionary.

    Return Mininet's network, and for each host the ID of the process that holds its namespace.
    """
    # Mininet imports distutils. From Python 3.12, only importing setuptools provides that.
    if find_spec("distutils") is None:
        import setuptools  # type: ignore[import-untyped]  # noqa: F401
    from mininet.net import Mininet
    from mininet.node import Node

    # Mininet holds several descriptors for each host.
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 1 << 16), most))
    # Without IPv6, hosts send no neighbour discovery of their own accord.
    quiet = f"echo 1 > {_NO_IPV6}" if Path(_NO_IPV6).exists() else "true"
    # Mininet.init() would raise limits for the whole machine.
    Mininet.inited = True
    network = Mininet(controller=None, build=False)
    switch = network.addHost("switch", cls=Node, inNamespace=False)
    switch.cmd(quiet)
    # A veth takes the frames that XDP redirects only if it has GRO on.
    gro = "on" if wiring["xdp"] else "off"
    pids, nodes = {}, []
    for index, (name, address, mac, far_end) in enumerate(wiring["hosts"]):
        nodes.append(node := network.addHost(f"h{index}"))
        node.cmd(quiet)
        network.addLink(node, switch, intfName1="eth0", intfName2=far_end, addr1=mac)
        node.sendCmd(" && ".join(_HOST_SETUP).format(address=address, gro=gro))
        pids[name.lower()] = node.pid
    for node in nodes:
        if (output := node.waitOutput()).split()[-1:] != ["configured"]:
            raise RackSchedError(f"a host could not be set up: {output}")
    _join(wiring["cables"], wiring["bridges"])
    # With segmentation offloads on, libpcap sizes BMv2's buffer for huge frames, so it holds few.
    for _, name in socket.if_nameindex():
        offloads = ["tso", "off", "gso", "off", "txvlan", "off", "gro", gro]
        subprocess.run(["ethtool", "-K", name, *offloads], capture_output=True)
    return network, pids


def _join(cables: list[list[str]], bridges: dict[str, list[str]]) -> None:
    """Make the veth pairs and Linux bridges that sit between the hosts and the switch."""
    lines = ["link set lo up"]
    for one, other in cables:
        lines += [f"link add {one} up type veth peer name {other}", f"link set {other} up"]
    for bridge, members in bridges.items():
        lines.append(f"link add {bridge} up type bridge")
        lines += [f"link set {member} master {bridge}" for member in members]
    done = subprocess.run(
        ["ip", "-batch", "-"], input="\n".join(lines), text=True, capture_output=True
    )
    if done.returncode:
        raise RackSchedError(f"the links could not be made: {done.stderr}")
