"""Gives each host of a rack file its name, addresses and port, and refuses clashes.

Whatever the file leaves out gets a default, so that `servers: 8` is a whole rack.
"""

from collections.abc import Iterator
from ipaddress import IPv4Address
from itertools import count, repeat
from typing import Any

from racksched.model.rack import ClientHost, Host, ServerHost
from racksched.rackfile.kinds import Values

DEFAULT_WORKERS = 7
PORT_SETTINGS = ("speed", "fec", "lanes", "autoneg")
_FIRST_SERVER = IPv4Address("10.0.1.1")
_FIRST_CLIENT = IPv4Address("10.0.4.1")


def build_hosts(
    top: Values, workers_win: bool, reserved: set[str]
) -> tuple[tuple[ServerHost, ...], tuple[ClientHost, ...], Host | None]:
    """Return the servers, the clients and the uplink. Raises InputError for a clash.

    If `workers_win`, the top-level `workers` overrides each server's own, as a flag must. No host
    may have an address or MAC in `reserved`.
    """
    clients, servers = _listed(top, "clients"), _listed(top, "servers")
    uplink = top.get("uplink")
    hosts = [*clients, *servers]
    on_host = top.get("deployment") == "host"
    if uplink is not None:
        if on_host:
            raise top.error("uplink", "a host uses its kernel's routes; remove uplink")
        if not {"address", "mac", "port"} <= uplink.keys():
            raise top.error(
                "uplink", "the uplink needs the router's address, mac and port; add them"
            )
        hosts.append(uplink)
    client_addresses = (_FIRST_CLIENT + index for index in count())
    if on_host:
        _check_for_host(top, servers, hosts)
        # Its clients need no listing, so one that we make up must not clash with a real address.
        taken = reserved | {host["address"] for host in hosts if "address" in host}
        client_addresses = (each for each in client_addresses if str(each) not in taken)
    filler = _Filler(top, hosts, reserved)
    # Clients take their ports first, so that growing `servers` moves nobody.
    built_clients = tuple(
        ClientHost(
            **filler.fill(client, f"c{index + 1}", next(client_addresses)),
            id=filler.claim(client, "id", client.get("id", index + 1)),
            queue=client.get("queue"),
        )
        for index, client in enumerate(clients)
    )
    counts = _worker_counts(top, len(servers))
    built_servers = tuple(
        ServerHost(
            **filler.fill(server, f"s{index + 1}", _FIRST_SERVER + index),
            workers=counts[index] if workers_win else server.get("workers", counts[index]),
            relative_speed=server["speed"] if isinstance(server.get("speed"), float) else 1.0,
            link_delay_us=server.get("link_delay"),
            l4_port=server.get("l4_port"),
        )
        for index, server in enumerate(servers)
    )
    router = Host(**filler.fill(uplink, "uplink", _FIRST_CLIENT)) if uplink else None
    _check_ports(top, built_servers, (*built_clients, router) if router else built_clients)
    return built_servers, built_clients, router


def _has_one_port(top: Values) -> bool:
    return top.get("deployment") in ("one-armed", "host")


def _check_for_host(top: Values, servers: list[Values], hosts: list[Values]) -> None:
    """A host is on a real network, where an address that we made up would be somebody else's."""
    for server in servers:
        if "address" not in server:
            raise server.error(
                "address", "on a host each server needs its address; write {address: 192.0.2.11}"
            )
    for host in hosts:
        if "port" in host:
            raise host.error(
                "port", "a host has no switch ports; for a server's UDP or TCP port, write l4_port"
            )


def _listed(top: Values, key: str) -> list[Values]:
    hosts = top.get(key, 1)
    if isinstance(hosts, list):
        return hosts
    return [Values(top.sources.get(key, top.where)) for _ in range(hosts)]


def _worker_counts(top: Values, servers: int) -> list[int]:
    counts: list[int] = top.get("workers", [DEFAULT_WORKERS])
    if len(counts) not in (1, servers):
        raise top.error(
            "workers",
            f"workers lists {len(counts)} counts for {servers} servers; give one, or one for each",
        )
    return counts * (servers // len(counts))


class _Filler:
    """Hands out ports, and remembers who has each name, ID, address and MAC."""

    def __init__(self, top: Values, hosts: list[Values], reserved: set[str]) -> None:
        self._switch = top.section("switch")
        self._owners = dict.fromkeys(reserved, "the switch")
        named = {host["port"].partition("/")[0] for host in hosts if "port" in host}
        self._ports: Iterator[str] = (str(n) for n in count(1) if str(n) not in named)
        if _has_one_port(top):
            self._ports = repeat(min(named, default="1"))
        self._interfaces: dict[str, str] = {}  # by port
        for host in hosts:
            if {"port", "interface"} <= host.keys():
                self._cable(host, host["port"])
        if _has_one_port(top):
            for host in hosts:
                self._cable(host, next(self._ports))

    def _cable(self, host: Values, port: str) -> None:
        """Record that the host's interface is `port`. Each interface is exactly one port."""
        if (interface := host.get("interface")) is None:
            return
        if (taken := self._port_on(interface)) not in (None, port):
            raise host.error(
                "interface", f"{interface} is already port {taken}; give port {port} another"
            )
        if (other := self._interfaces.setdefault(port, interface)) != interface:
            raise host.error(
                "interface",
                f"port {port} is already {other}; hosts that share a port share its interface",
            )

    def _port_on(self, interface: str | None) -> str | None:
        return next((port for port, name in self._interfaces.items() if name == interface), None)

    def claim(self, host: Values, key: str, value: Any) -> Any:
        """Return `value`, after checking that no other host has it."""
        label = f"{key} {value}".lower() if key in ("name", "id") else value
        if label in self._owners:
            owner = self._owners[label]
            raise host.error(key, f"{key} {value} already belongs to {owner}; choose another")
        self._owners[label] = f"the host at {host.where}"
        return value

    def fill(self, host: Values, name: str, address: IPv4Address) -> dict[str, Any]:
        """Return the fields that every host has. `name` and `address` are its defaults."""
        chosen = IPv4Address(host.get("address", address))
        speed = host.get("speed")
        if not isinstance(speed, str):  # a number is how fast a server works, not its port's rate
            speed = self._switch.get("speed", "100G")
        needs_fec = speed in ("200G", "400G")
        port = host.get("port") or self._port_on(host.get("interface")) or next(self._ports)
        self._cable(host, port)
        return {
            "name": self.claim(host, "name", host.get("name", name)),
            "address": self.claim(host, "address", str(chosen)),
            "mac": self.claim(host, "mac", host.get("mac", "02:00:" + chosen.packed.hex(":"))),
            "mac_given": "mac" in host,
            "port": port,
            "interface": self._interfaces.get(port),
            "speed": speed,
            "fec": host.get("fec", self._switch.get("fec", "rs" if needs_fec else "none")),
            **{key: host.get(key, self._switch.get(key)) for key in ("lanes", "autoneg")},
        }


def _check_ports(top: Values, servers: tuple[Host, ...], others: tuple[Host, ...]) -> None:
    server_ports, other_ports = {h.port for h in servers}, {h.port for h in others}
    if _has_one_port(top):
        if len(server_ports | other_ports) > 1:
            raise top.error("deployment", "a one-armed scheduler has one port; name only that one")
    elif shared := server_ports & other_ports:
        raise top.error(
            "servers",
            f"a server and a client share port {min(shared)}, so replies would bypass the switch; "
            "part them, or set `deployment: one-armed`",
        )
    settings: dict[str, Host] = {}
    for host in (*servers, *others):
        first = settings.setdefault(host.port, host)
        if any(getattr(first, key) != getattr(host, key) for key in PORT_SETTINGS):
            raise top.error(
                "servers",
                f"{first.name} and {host.name} share port {host.port} but not its speed and fec, "
                "lanes and autoneg; make them equal",
            )
