"""The rack model, which feeds the generator, the controller, the testbed and the simulator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from racksched.errors import InputError, unknown_name
from racksched.model.arrivals import Arrivals, Poisson
from racksched.model.events import Change, Event, changes_of
from racksched.model.workload import Workload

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
TARGETS = ("v1model", "tofino", "tofino2")
# A hand-back costs a round trip and may find no better server, so it must save several.
_HAND_BACK_ROUND_TRIPS = 6


@dataclass(frozen=True, kw_only=True)
class Host:
    name: str
    address: str
    mac: str
    port: str  # a number, or a Tofino's front-panel "connector/channel"
    speed: str
    fec: str
    lanes: int | None = None
    autoneg: bool | None = None
    interface: str | None = None  # the XDP switch's own, which this host is cabled to


@dataclass(frozen=True, kw_only=True)
class ServerHost(Host):
    workers: int
    relative_speed: float = 1.0  # at 0.5, a request takes twice its service time
    link_delay_us: float | None = None  # None means the rack's

    @property
    def capacity(self) -> float:
        """The work that it can do at once, in workers of speed 1."""
        return self.workers * self.relative_speed


@dataclass(frozen=True, kw_only=True)
class ClientHost(Host):
    id: int
    queue: str | None


@dataclass(frozen=True)
class Queue:
    """A server takes the highest priority first, then goes by weight if any, else by target."""

    name: str
    target_us: float = 1000.0
    priority: int = 0
    weight: float | None = None


@dataclass(frozen=True)
class Locality:
    name: str
    servers: tuple[str, ...]


@dataclass(frozen=True)
class Service:
    name: str
    servers: tuple[str, ...]
    address: str
    l4_port: int
    protocol: str
    handler: str | None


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
    discipline: str = "preempt"
    quantum_us: float = 250.0
    max_queue: int = 1024


@dataclass(frozen=True)
class ReqTable:
    stages: int = 3
    slots: int = 65536


@dataclass(frozen=True)
class Timing:
    """Wall-clock seconds, which the testbed does not stretch."""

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
    target: str = "v1model"
    mac: str = "02:00:00:00:00:01"
    cpu_port: int | None = None
    cpu_interface: str | None = None
    bridging: bool = True
    stages: int | None = None
    relay_ports: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Rack:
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
    one_armed: bool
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

    @property
    def workers(self) -> int:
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
        """With shorter requests, a report of an idle worker is stale before it can be used."""
        return 2 * self.link_delay_us

    @property
    def hosts(self) -> tuple[Host, ...]:
        return (*self.servers, *self.clients, *([self.uplink] if self.uplink else []))

    @cached_property
    def groups(self) -> tuple[Group, ...]:
        """One for each service and locality, even if empty, so that IDs outlast membership."""
        groups: list[Group] = []
        for index, service in enumerate(self.services):
            groups.append(Group(len(groups), index, 0, service.name, service.servers))
            for number, locality in enumerate(self.localities, 1):
                shared = tuple(name for name in service.servers if name in locality.servers)
                name = f"{service.name}/{locality.name}" if self.services[1:] else locality.name
                groups.append(Group(len(groups), index, number, name, shared))
        return tuple(groups)

    def group(self, service: int, locality: int) -> Group:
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
        return self.servers[position("server", name, self.servers)]

    def client(self, name: str) -> ClientHost:
        return self.clients[position("client", name, self.clients)]

    def error(self, key: str, message: str) -> InputError:
        """An error that points at the line or flag that set the top-level `key`."""
        return InputError(f"{self.sources.get(key) or self.sources['servers']}: {message}")


def position(kind: str, name: str, among: Sequence[Host | Queue | Locality | Service]) -> int:
    """Where the item called `name` stands, in any letter case."""
    wanted = name.strip().lower()
    for index, item in enumerate(among):
        if item.name.lower() == wanted:
            return index
    raise InputError(unknown_name(kind, name, (item.name for item in among)))
