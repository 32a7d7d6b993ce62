"""The rack model: a rack's hosts, services, policy and traffic, with every default filled in.

`racksched.rackfile` builds it from a file. The generator, the controller, the testbed and the
simulator all read it, and none of them changes it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from racksched.errors import InputError, unknown_name
from racksched.model.arrivals import Arrivals, Poisson
from racksched.model.events import Change, Event, changes_of
from racksched.model.stock import (
    DEFAULT_IDLE_TIMEOUT,
    DEFAULT_TRANSLATED_PORTS,
    OWN_PROTOCOL,
    Probe,
    RequestId,
)
from racksched.model.workload import Workload

ParameterValue = bool | int | float | str

DEFAULT_L4_PORT = 7420
MAX_SERVERS = 256
POLICIES = (
    "power-of-k",
    "idle-first",
    "shortest",
    "round-robin",
    "random",
    "hash",
    "least-outstanding",
)
BASELINES = ("global", "client", "jbsq", "horus", "draconis")
TRACKING_MODES = ("queue-length", "minimum", "work-left", "proactive")
DISCIPLINES = ("preempt", "fcfs", "processor-sharing")
DEPLOYMENTS = ("top-of-rack", "one-armed", "host")
TARGETS = ("v1model", "tofino", "tofino2")
# A hand-back costs a round trip and may find no better server, so it must save several.
_HAND_BACK_ROUND_TRIPS = 6


@dataclass(frozen=True, kw_only=True)
class Host:
    """A machine on one of the switch's ports. `speed`, `fec`, `lanes` and `autoneg` are that
    port's.
    """

    name: str
    address: str
    mac: str
    port: str  # a number, or a Tofino's front-panel "connector/channel"
    speed: str
    fec: str
    lanes: int | None = None
    autoneg: bool | None = None
    interface: str | None = None  # the XDP switch's own, which this host is cabled to
    mac_given: bool = True  # otherwise `mac` was made up from the address


@dataclass(frozen=True, kw_only=True)
class ServerHost(Host):
    """A server, which runs `workers` requests at once."""

    workers: int
    relative_speed: float = 1.0  # at 0.5, a request takes twice its service time
    link_delay_us: float | None = None  # None means the rack's
    l4_port: int | None = None  # where its stock server listens; None means the service's port

    @property
    def capacity(self) -> float:
        """The work that it can do at once, in workers of speed 1."""
        return self.workers * self.relative_speed


@dataclass(frozen=True, kw_only=True)
class ClientHost(Host):
    """A client, with its ID on the wire and the queue that its requests join by default."""

    id: int
    queue: str | None


@dataclass(frozen=True)
class Queue:
    """One of the queues that every server has.

    A server takes from the queue of the highest priority. Among equals it goes by `weight` if any
    has one, and otherwise by who has waited longest for its latency target.
    """

    name: str
    target_us: float = 1000.0
    priority: int = 0
    weight: float | None = None


@dataclass(frozen=True)
class Locality:
    """A named set of servers, to which a request can ask to be held."""

    name: str
    servers: tuple[str, ...]


@dataclass(frozen=True)
class Service:
    """An application: the address that its clients send to, and the servers that run it."""

    name: str
    servers: tuple[str, ...]
    address: str
    l4_port: int
    protocol: str  # the transport: udp or tcp
    handler: str | None
    speaks: str = OWN_PROTOCOL
    request_id: RequestId | None = None
    probe: Probe = field(default_factory=Probe)
    idle_timeout: float = DEFAULT_IDLE_TIMEOUT  # seconds
    command: str | None = None

    @property
    def is_stock(self) -> bool:
        """Whether its servers and clients are unmodified, and know nothing of RackSched."""
        return self.speaks != OWN_PROTOCOL

    @property
    def transports(self) -> tuple[str, ...]:
        """Every transport that it takes. DNS takes TCP too, for answers that UDP cannot hold."""
        return ("udp", "tcp") if self.speaks == "dns" else (self.protocol,)


@dataclass(frozen=True)
class Group:
    """The servers that may take a request for one service and locality."""

    id: int
    service: int
    locality: int
    name: str
    servers: tuple[str, ...]


@dataclass(frozen=True)
class Traffic:
    """One class of requests. `load` is a fraction of the whole rack's capacity."""

    name: str
    workload: Workload
    load: float
    service: int = 0
    locality: int = 0
    queue: int = 0
    client: str | None = None
    packets: int = 1
    steps: int = 1
    driver: str | None = None
    arrivals: Arrivals = field(default_factory=Poisson)


@dataclass(frozen=True)
class Scheduler:
    """How a server shares its workers among the requests that it holds."""

    discipline: str = "preempt"
    quantum_us: float = 250.0
    max_queue: int = 1024


@dataclass(frozen=True)
class ReqTable:
    """The size of the switch's table of requests under way. Each can try a slot in every stage."""

    stages: int = 3
    slots: int = 65536


@dataclass(frozen=True)
class Timing:
    """The clients' and the controller's time-outs, in seconds. The testbed never stretches them."""

    retry: float = 0.25
    deadline: float = 5.0
    max_age: float = 10.0
    heartbeat: float = 0.1
    dead_after: float = 0.6


@dataclass(frozen=True)
class Health:
    """When a server is taken out for its results, and let back in. Times are wall-clock seconds."""

    max_ejected: float = 0.5
    failure_share: float = 0.5
    min_requests: int = 3
    back_off: float = 5.0
    max_back_off: float = 120.0
    slow_start: float = 5.0
    fail_open: bool = True


@dataclass(frozen=True)
class Switch:
    """The switch itself: its architecture, its MAC address and, for a Tofino, its wiring."""

    target: str = "v1model"
    mac: str = "02:00:00:00:00:01"
    cpu_port: int | None = None
    cpu_interface: str | None = None
    bridging: bool = True
    stages: int | None = None
    relay_ports: tuple[str, ...] = ()
    embedded: bool = False  # the scheduler is part of another program; no rack file sets this


@dataclass(frozen=True, kw_only=True)
class Rack:
    """Everything that a rack file describes. `sources` says where each top-level key was set."""

    servers: tuple[ServerHost, ...]
    spare_servers: int
    clients: tuple[ClientHost, ...]
    uplink: Host | None
    policy: str  # a user's is its file's name, without the suffixes
    policy_file: Path | None = None
    k: int
    tracking: str
    hand_backs: int
    link_delay_us: float  # one way, between the switch and a server
    custom_select: Path | None
    parameters: tuple[tuple[str, ParameterValue], ...] = ()  # that a policy file reads, by name
    one_armed: bool
    on_host: bool = False  # `deployment: host`
    translated_ports: range = DEFAULT_TRANSLATED_PORTS  # a host's source ports towards servers
    services: tuple[Service, ...]
    libraries: tuple[str, ...] = ()  # that native handlers and drivers link
    localities: tuple[Locality, ...]
    queues: tuple[Queue, ...]
    scheduler: Scheduler
    req_table: ReqTable
    timing: Timing
    health: Health = Health()
    switch: Switch
    traffic: tuple[Traffic, ...]
    events: tuple[Event, ...] = ()
    folder: Path  # what paths in the rack file are relative to
    sources: Mapping[str, str] = field(default_factory=dict, compare=False, repr=False)
    # The `rackfile.description.Description` that built it, from which a sweep builds its variants.
    description: object = field(default=None, compare=False, repr=False)

    @property
    def workers(self) -> int:
        """The workers of all the servers together."""
        return sum(server.workers for server in self.servers)

    @property
    def capacity(self) -> float:
        """The work that all the servers can do at once, in workers of speed 1: a load of 1."""
        return sum(server.capacity for server in self.servers)

    @property
    def hand_back_wait_us(self) -> float:
        """The shortest expected wait for which a server hands a request back."""
        return _HAND_BACK_ROUND_TRIPS * 2 * self.link_delay_us

    @property
    def token_service_us(self) -> float:
        """The shortest mean service time at which a server reports its idle workers.

        With requests shorter than a round trip, such a report is stale before it can be used.
        """
        return 2 * self.link_delay_us

    @property
    def hosts(self) -> tuple[Host, ...]:
        """The servers, the clients and the uplink."""
        hosts = (*self.servers, *self.clients)
        return (*hosts, self.uplink) if self.uplink else hosts

    @property
    def stock_services(self) -> tuple[Service, ...]:
        """The services that speak DNS, plain UDP or TCP."""
        return tuple(service for service in self.services if service.is_stock)

    @property
    def own_services(self) -> tuple[Service, ...]:
        """The services that speak RackSched's own protocol."""
        return tuple(service for service in self.services if not service.is_stock)

    def port_of(self, service: Service, server: ServerHost) -> int:
        """The UDP or TCP port on which `server` listens for `service`."""
        return server.l4_port or service.l4_port

    @cached_property
    def groups(self) -> tuple[Group, ...]:
        """A group for each service and locality, even an empty one, so that IDs never change."""
        groups: list[Group] = []
        for index, service in enumerate(self.services):
            groups.append(Group(len(groups), index, 0, service.name, service.servers))
            for number, locality in enumerate(self.localities, 1):
                shared = tuple(name for name in service.servers if name in locality.servers)
                name = locality.name
                if len(self.services) > 1:
                    name = f"{service.name}/{locality.name}"
                groups.append(Group(len(groups), index, number, name, shared))
        return tuple(groups)

    def group(self, service: int, locality: int) -> Group:
        """The group of a service and a locality, by their positions. Locality 0 is any server."""
        return self.groups[service * (len(self.localities) + 1) + locality]

    def rate_rps(self, traffic: Traffic) -> float:
        """Requests a second that make up this class's load."""
        return traffic.load * self.capacity * 1e6 / traffic.workload.mean_us

    def arrival_rate(self, traffic: Traffic) -> float:
        """Arrivals a second. Each brings a whole set of the class's dependent requests."""
        return self.rate_rps(traffic) / traffic.steps

    def link_delay_of(self, server: ServerHost) -> float:
        """Microseconds one way, between the switch and this server."""
        return self.link_delay_us if server.link_delay_us is None else server.link_delay_us

    def changes(self) -> list[Change]:
        """What `events` do to the servers, in order of time."""
        return changes_of(self.events, {each.name: each.relative_speed for each in self.servers})

    def server(self, name: str) -> ServerHost:
        """The server called `name`. Raises InputError if there is none."""
        return self.servers[position("server", name, self.servers)]

    def client(self, name: str) -> ClientHost:
        """The client called `name`. Raises InputError if there is none."""
        return self.clients[position("client", name, self.clients)]

    def error(self, key: str, message: str) -> InputError:
        """An error that points at the line or flag that set the top-level `key`."""
        return InputError(f"{self.sources.get(key) or self.sources['servers']}: {message}")


def position(kind: str, name: str, among: Sequence[Host | Queue | Locality | Service]) -> int:
    """Where the item called `name` stands, in any letter case. Raises InputError if nowhere."""
    wanted = name.strip().lower()
    for index, item in enumerate(among):
        if item.name.lower() == wanted:
            return index
    raise InputError(unknown_name(kind, name, (item.name for item in among)))
