"""Every key of a rack file, with the kind of its value and a line of help.

This is version 1 of the format. Keys may be added, but none may change its meaning.
"""

from racksched.errors import InputError, quoted
from racksched.model.rack import (
    BASELINES,
    DEPLOYMENTS,
    DISCIPLINES,
    MAX_SERVERS,
    POLICIES,
    TARGETS,
    TRACKING_MODES,
)
from racksched.protocol import wire
from racksched.rackfile.arrivals import ARRIVALS
from racksched.rackfile.events import EVENTS
from racksched.rackfile.kinds import (
    ADDRESS,
    BOOLEAN,
    FUNCTION,
    L4_PORT,
    MAC,
    NAME,
    PORT,
    TEXT,
    Hosts,
    Kind,
    Many,
    Scalar,
    Schema,
    Section,
    choice,
    integer,
    matching,
    microseconds,
    number,
    one_of,
    seconds,
)
from racksched.rackfile.parameters import PARAMETERS
from racksched.rackfile.quantities import PORT_RATE, SERVER_SPEED, TIME_UNIT
from racksched.rackfile.services import PORT_RANGE, SERVICE
from racksched.readers.layout import FORMS

FORMAT_VERSION = 1
LOAD = number(0.001, 4)
PACKETS = integer(1, wire.MAX_PACKETS)
_FEC = choice(("none", "rs", "fc"))
_LANES = one_of(1, 2, 4, 8)
_LIBRARY = matching(r"[A-Za-z0-9_][A-Za-z0-9_.+-]{0,62}", "name it as -l does, like rocksdb")
_WORKERS = integer(1, 1024)
_SERVER_NAMES = Many(NAME, MAX_SERVERS)
_INTERFACE = matching(
    r"[A-Za-z0-9_][A-Za-z0-9_.+-]{0,14}",
    "give an interface's name as `ip link` shows it, like eth1",
)


def _version(text: str) -> int:
    if integer(0, 9999).convert(text) != FORMAT_VERSION:
        raise InputError(
            f"this release reads version {FORMAT_VERSION}, not {quoted(text)}; upgrade RackSched"
        )
    return FORMAT_VERSION


def _policy(text: str) -> str:
    if text.lower().endswith((".j2", ".p4")):
        return str(TEXT.convert(text))
    try:
        return str(choice(POLICIES + BASELINES).convert(text))
    except InputError as error:
        raise InputError(f"{error}, or name a FILE.p4.j2") from None


POLICY = Scalar(_policy, {"anyOf": [{"enum": [*POLICIES, *BASELINES]}, {"pattern": r"\.(j2|p4)$"}]})


HINTS: dict[str, tuple[Scalar, str]] = {
    "column": (TEXT, "The heading or number of the file's column of times."),
    "unit": (TIME_UNIT, "The unit of the file's bare numbers."),
    "form": (choice(FORMS), "What the file's rows are."),
}
_HOST: dict[str, tuple[Kind, str]] = {
    "name": (NAME, "How commands and other keys refer to it."),
    "address": (ADDRESS, "Its IPv4 address."),
    "mac": (MAC, "Its MAC address."),
    "port": (PORT, "Its switch port; on a Tofino, the front panel's, such as 3 or 3/1."),
    "interface": (_INTERFACE, "The XDP switch's Linux interface that it is cabled to."),
    "speed": (PORT_RATE, "The port's speed on a Tofino."),
    "fec": (_FEC, "The port's error correction on a Tofino."),
    "lanes": (_LANES, "The lanes that the port takes on a Tofino."),
    "autoneg": (BOOLEAN, "Whether the port autonegotiates on a Tofino."),
}
_SERVER = Section(
    _HOST
    | {
        "workers": (_WORKERS, "Requests that it runs at once."),
        "speed": (SERVER_SPEED, "How fast it works (0.5 takes twice as long), or its port's rate."),
        "link_delay": (microseconds("0us"), "One way, between the switch and this server."),
        "l4_port": (L4_PORT, "The port that its unmodified server listens on."),
    }
)
_CLIENT = Section(
    _HOST
    | {
        "id": (integer(1, 65535), "Its client ID on the wire."),
        "queue": (NAME, "The queue that its requests join unless they name one."),
    }
)
_LOCALITY = Section(
    {
        "name": (NAME, "How calls and traffic refer to it."),
        "servers": (_SERVER_NAMES, "The servers that its requests never leave."),
    }
)
_QUEUE = Section(
    {
        "name": (NAME, "How calls and traffic refer to it."),
        "target": (microseconds(), "Its latency target."),
        "priority": (integer(0, 255), "Higher runs first, and preempts lower."),
        "weight": (number(0.001, 1000), "Its share of the workers' time."),
    }
)
_TRAFFIC = Section(
    {
        "name": (NAME, "Its name in reports."),
        "workload": (TEXT, "A distribution such as exp(50), or a file of service times."),
        **HINTS,
        "load": (LOAD, "Its fraction of the whole rack's capacity."),
        "arrivals": (ARRIVALS, "When its requests arrive."),
        "service": (NAME, "The service that it calls."),
        "locality": (NAME, "The locality that it is held to."),
        "queue": (NAME, "The queue that it joins."),
        "client": (NAME, "The client that sends it."),
        "packets": (PACKETS, "Packets in each request."),
        "steps": (integer(1, wire.MAX_STEPS), "Dependent requests in each set."),
        "driver": (FUNCTION, "The Python or C function that makes and checks each call."),
    }
)
_SCHEDULER = Section(
    {
        "discipline": (choice(DISCIPLINES), "How a server shares its workers."),
        "quantum": (microseconds(), "How long a request runs before it yields to a waiting one."),
        "max_queue": (integer(1, 100_000), "Waiting requests in a queue, past which it refuses."),
    }
)
_REQ_TABLE = Section(
    {
        "stages": (integer(1, 8), "Slots that a request can try."),
        "slots": (integer(2, 1 << 20), "Slots in all stages together, a power of two."),
    }
)
_TIMING = Section(
    {
        "retry": (seconds(), "How long a client waits before it resends."),
        "deadline": (seconds(), "How long a client waits in all."),
        "max_age": (seconds(), "The age at which an entry is stale."),
        "heartbeat": (seconds(), "How often a server with nothing to say reports its load."),
        "dead_after": (seconds(), "The silence after which a server is taken out."),
    }
)
_HEALTH = Section(
    {
        "max_ejected": (number(0, 1), "The share of a service's servers that results may put out."),
        "failure_share": (number(0.001, 1), "The share of requests that a failing server fails."),
        "min_requests": (integer(1, 1_000_000), "The fewest failures that can put a server out."),
        "back_off": (seconds(), "How long a server is out at first; it doubles each time."),
        "max_back_off": (seconds(), "The longest that a server is out."),
        "slow_start": (seconds(low="0s"), "How long a joining server takes to get its full share."),
        "fail_open": (BOOLEAN, "Whether silent servers stay in while no heartbeat gets through."),
    }
)
_SWITCH = Section(
    {
        "target": (choice(TARGETS), "The switch's architecture."),
        "mac": (MAC, "The MAC address behind the anycast addresses."),
        "cpu_port": (integer(0, 510), "The device port that control packets use."),
        "cpu_interface": (NAME, "A Tofino's kernel interface for that port."),
        "speed": (PORT_RATE, "The speed of ports that name none."),
        "fec": (_FEC, "The error correction of ports that name none."),
        "lanes": (_LANES, "The lanes of ports that name none."),
        "autoneg": (BOOLEAN, "Whether ports autonegotiate, unless they say."),
        "bridging": (BOOLEAN, "Carry ordinary traffic: bridging, flooding, VLAN tags and ping."),
        "stages": (one_of(12, 20), "The chip's stages: 12 for a Tofino 2M."),
        "relay_ports": (Many(PORT, 64), "Spare ports, looped back to carry other pipes' requests."),
    }
)

RACK = Section(
    {
        "version": (Scalar(_version, {"const": FORMAT_VERSION}), "The file format's version."),
        "servers": (Hosts(_SERVER, MAX_SERVERS), "How many servers, or a list of them."),
        "workers": (Many(_WORKERS, MAX_SERVERS), "Workers on every server, or on each."),
        "spare_servers": (integer(0, 128), "Room for servers that are added later."),
        "clients": (Hosts(_CLIENT, 128), "How many clients, or a list of them."),
        "uplink": (Section(_HOST), "The router that gets all other IPv4 traffic."),
        "policy": (POLICY, "How the switch picks a server: a name, or a FILE.p4.j2."),
        "k": (integer(1, 8), "Servers sampled for each request."),
        "tracking": (choice(TRACKING_MODES), "How the switch learns each server's load."),
        "hand_backs": (integer(0, 16), "Times that busy servers may give one request back."),
        "link_delay": (microseconds("0us"), "One way, between the switch and a server."),
        "parameters": (PARAMETERS, "Named values that a policy file reads."),
        "custom_select": (TEXT, "A template that replaces the choice among the k candidates."),
        "anycast": (ADDRESS, "The address that clients send to."),
        "l4_port": (L4_PORT, "The port that clients send to."),
        "deployment": (choice(DEPLOYMENTS), "Where the scheduler sits."),
        "translated_ports": (
            PORT_RANGE,
            "On a host, the source ports of requests to servers.",
        ),
        "services": (Many(SERVICE, 16), "The applications on the rack."),
        "libraries": (Many(_LIBRARY, 32), "The libraries that native handlers and drivers link."),
        "localities": (Many(_LOCALITY, 15), "Named sets of servers."),
        "queues": (Many(_QUEUE, 16), "The queues on every server."),
        "scheduler": (_SCHEDULER, "Scheduling within a server."),
        "req_table": (_REQ_TABLE, "The switch's table of requests under way."),
        "timing": (_TIMING, "Wall-clock time-outs."),
        "health": (_HEALTH, "When a server is taken out for its results, and let back in."),
        "switch": (_SWITCH, "The switch itself."),
        "traffic": (Many(_TRAFFIC, 32), "What run, client and simulate offer."),
        "events": (EVENTS, "What happens to servers during a run or a simulation."),
    }
)


def json_schema() -> Schema:
    """The rack file's JSON Schema, for completion and checks in an editor."""
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "RackSched rack file",
    } | RACK.schema()
