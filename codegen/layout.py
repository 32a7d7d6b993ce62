"""The named facts that the templates lay out: widths, registers, counters and hashes.

Templates only arrange text, so every sum that they need is done here, from the plan.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass

from racksched.codegen import contract
from racksched.codegen.capabilities import Capabilities
from racksched.codegen.contract import ControlOp, Event, LoadOp
from racksched.codegen.plan import SERVER_BITS, Plan, bits_for
from racksched.codegen.policy_needs import Choice
from racksched.protocol.wire import FLAG_COUNTED, PacketType

# The first hashes to a fallback bucket, the rest to a slot in each stage. Tofino gets distinct
# CRC polynomials, since CRCs that differ only in seed collide together. P4Runtime cannot set a
# polynomial on BMv2, so v1model gets multiply-shift hashing with distinct odd multipliers.
POLYNOMIALS = (
    0x814141AB, 0x04C11DB7, 0x1EDC6F41, 0xA833982B, 0x741B8CD7,
    0xF4ACFB13, 0x32583499, 0x8001801B, 0x20044009,
)  # fmt: skip


def _multiplier(seed: str) -> int:
    """A well-mixed odd number of 64 bits, which is always the same for one seed."""
    return int.from_bytes(hashlib.sha256(seed.encode()).digest()[:8]) | 1


@dataclass(frozen=True)
class CellField:
    """One of the two fields of a register's cell."""

    name: str
    bits: int
    initial: str | None = None  # if not 0


@dataclass(frozen=True)
class Register:
    """An array of cells. `size` is a number, or the name of a control's parameter."""

    name: str
    type: str
    index_type: str
    size: int | str
    fields: tuple[CellField, CellField] | None = None
    answer_type: str | None = None  # if not the cell's

    @property
    def result_type(self) -> str:
        """The type of what an action on this register returns."""
        return self.answer_type or self.type

    @property
    def plain_type(self) -> str:
        """The cell's type as plain bits, for an architecture whose registers hold no structs."""
        return f"bit<{sum(half.bits for half in self.fields)}>" if self.fields else self.type


@dataclass(frozen=True)
class Counter:
    """An array of packet counters."""

    name: str
    index_type: str
    size: int


@dataclass(frozen=True)
class KeyHash:
    """A hash of a request's key: the action `name` puts `bits` bits of it `into` a variable."""

    name: str
    into: str
    type: str
    bits: int
    index: int  # hashes with different indexes are independent

    @property
    def polynomial(self) -> int:
        """Its CRC polynomial, for a Tofino."""
        return POLYNOMIALS[self.index]

    @property
    def multiplier(self) -> int:
        """What software multiplies the key by."""
        return _multiplier(f"racksched {self.index}")

    @property
    def owner_multiplier(self) -> int:
        """What software multiplies the owner by, where the key is too wide for one product."""
        return _multiplier(f"racksched owner {self.index}")


@dataclass(frozen=True)
class Stage:
    """One stage of the ReqTable, numbered from 1, with `size` slots."""

    number: int
    size: int

    @property
    def bitmap_words(self) -> int:
        """Words in its bitmap of taken slots, which a scan reads in whole batches."""
        return max(self.size // contract.BITMAP_WORD_BITS, contract.SCAN_WORDS)

    @property
    def hash(self) -> KeyHash:
        """The hash that picks a request's slot in this stage."""
        name, into = f"hash_{self.number}", f"meta.index_{self.number}"
        return KeyHash(name, into, "slot_index_t", bits_for(self.size), self.number)

    @property
    def found_before(self) -> str:
        """The variable that says what the stage before this one found."""
        return "meta.owner" if self.number == 1 else f"meta.found_{self.number - 1}"


@dataclass(frozen=True)
class Level:
    """A level of the counting tree, which decides one `bit` of the leaf."""

    bit: int
    plan: Plan

    @property
    def number(self) -> int:
        """The level's number in the program's names, from 1 at the root."""
        return self.bit + 1

    @property
    def nodes(self) -> Register:
        """The register that holds this level's nodes, for every group."""
        index = f"bit<{bits_for(self.plan.groups) + self.bit}>"
        return Register("nodes", "count_t", index, self.plan.groups << self.bit, None, "bit<1>")

    @property
    def node(self) -> str:
        """The P4 expression for the index of the node that a packet has reached."""
        return f"meta.group ++ meta.leaf[{self.bit - 1}:0]" if self.bit else "meta.group"

    @property
    def entries(self) -> int:
        """The size of its table. For each value of its tie bit, a node has three entries: one for
        requests and two for reports.
        """
        return 6 * self.plan.groups << self.bit


@dataclass(frozen=True)
class Transport:
    """UDP or TCP, with its IP protocol number and the ports that the parser looks for."""

    name: str
    number: int
    ports: tuple[int, ...]


_STOCK_CONSTANTS = ("READ_COUNT", "ANSWER", "MALFORMED", "FRAGMENT", "ICMP_ERROR")
_OWN_PROTOCOL_CONSTANTS = ("REPORT", "FORGED", "HEARTBEAT", "REFUSED", "EXPIRED")


def _unused_constants(plan: Plan, capabilities: Capabilities) -> set[str]:
    """The members of our enumerations that this program must not declare, since p4c would warn."""
    reads = capabilities.reads_registers_by_packet
    is_used = {
        "HAND_BACK": plan.hand_backs,
        "HANDED_BACK": plan.hand_backs,
        "RESUBMITTED": plan.resubmits,
        "FILTERED": plan.bridges,
        "RELAYED": capabilities.has_pipes,
        "ADD": plan.counts_in_second_pass,
        "SUBTRACT": plan.counts_in_second_pass,
        "RECOUNT": plan.levels,
        "SET_FREE": plan.levels,
        "SCAN": reads,
        "READ_SLOT": reads,
        "READ_LOAD": reads and (plan.load_copies or plan.levels),
        "UNROUTABLE": plan.routes,
        "REJECTED": plan.routes,
    }
    is_used |= dict.fromkeys(_STOCK_CONSTANTS, plan.has_stock)
    is_used |= dict.fromkeys(("UNMATCHED", "NO_PORT"), plan.on_host)
    is_used |= dict.fromkeys(_OWN_PROTOCOL_CONSTANTS, plan.own_protocol)
    is_used["LATER"] = plan.own_protocol or plan.carries("tcp")
    is_used["RETRY"] = is_used["FAILED"] = not plan.datagrams
    return {name for name, used in is_used.items() if not used}


class Layout:
    """What the templates know as `layout`."""

    server_bits = SERVER_BITS
    # A candidate's low 16 bits hold its server and, above that, its place in the sample.
    last_place = (1 << (16 - SERVER_BITS)) - 1
    counted_bit = FLAG_COUNTED.bit_length() - 1

    def __init__(self, plan: Plan, capabilities: Capabilities) -> None:
        self._plan = plan
        self.group_bits = bits_for(plan.groups)
        self.pool_bits = bits_for(plan.pools)
        self.queue_bits = bits_for(plan.queues) if plan.queues > 1 else 0
        self.index_bits = bits_for(plan.stage_sizes[0])
        self.candidates = range(1, plan.candidates + 1)
        self.copies = range(1, plan.load_copies + 1)
        self.levels = [Level(bit, plan) for bit in range(plan.levels)]
        # On a Tofino, what a resubmit carries must be as wide as the field that it is copied from.
        self.carried_type = "candidate_t" if plan.counts_in_second_pass else "count_t"
        self.stages = [Stage(*each) for each in enumerate(plan.stage_sizes, 1)]
        self.bucket_hash = KeyHash("hash_bucket", "meta.bucket", "row_t", plan.row_bits, 0)
        self.transports = [
            Transport(name, number, plan.parsed_ports(name))
            for name, number in contract.IP_PROTOCOLS.items()
            if plan.carries(name)
        ]
        self.transport_names = [each.name for each in self.transports]
        self.event_bits = bits_for(len(plan.events))

        unused = _unused_constants(plan, capabilities)
        self.control_ops = [each for each in ControlOp if each.name not in unused]
        self.load_ops = [each for each in LoadOp if each.name not in unused]
        self.packet_types = [each for each in PacketType if each.name not in unused]
        self.events = [each for each in Event if each and each.name not in unused]
        self.results = [each for each in contract.Result if each and each.name not in unused]

    @property
    def comparisons(self) -> list[tuple[int, int]]:
        """The pairs of candidates to compare, in order, to find the least loaded.

        They play a knock-out tournament, round by round, so that a Tofino can make each round's
        comparisons in one stage. A winner takes the place of the left-hand candidate.
        """
        count = self._plan.candidates
        gaps = (1 << n for n in range(max(count - 1, 0).bit_length()))
        return [(left, left + gap) for gap in gaps for left in range(1, count - gap + 1, 2 * gap)]

    @property
    def registers(self) -> dict[str, Register]:
        """Every register that a program might declare, by name."""
        return {each.name: each for each in self._registers()}

    def _registers(self) -> Iterator[Register]:
        plan = self._plan
        key = CellField("request_id", 32), CellField("owner", 32, "SLOT_FREE")
        yield Register("keys", "key_t", "slot_index_t", "slots", key, "bit<32>")
        yield Register("servers", "server_t", "slot_index_t", "slots")
        load_index = f"bit<{self.queue_bits + SERVER_BITS}>"
        yield Register("loads", "load_t", load_index, plan.queues << SERVER_BITS)
        yield Register("turns", "server_t", "group_t", plan.groups)
        yield Register("tops", "bit<16>", "pool_t", plan.pools)
        token_index = f"bit<{self.pool_bits + plan.stack_bits}>"
        yield Register("tokens", "server_t", token_index, plan.pools << plan.stack_bits)
        for name in ("credits", "issued"):
            leaf = f"bit<{self.group_bits + plan.levels}>"
            yield Register(name, "count_t", leaf, plan.groups << plan.levels)
        least = CellField("load", 16, "0xffff"), CellField("server", 16)
        yield Register("least", "least_t", "pool_t", plan.pools, least, "server_t")

    @property
    def arrival_hash(self) -> KeyHash:
        """Finds a request's cell of `arrivals`."""
        bits = bits_for(self._plan.stage_sizes[0])
        return KeyHash("hash_arrival", "meta.arrival_index", f"bit<{bits}>", bits, 1)

    @property
    def arrivals(self) -> Register:
        """When each request came, for a policy that reads a reply's time in the rack."""
        fields = CellField("request_id", 32), CellField("time", 32)
        index = self.arrival_hash
        return Register("arrivals", "arrival_t", index.type, 1 << index.bits, fields, "bit<32>")

    @property
    def counters(self) -> dict[str, Counter]:
        """Every counter, by name."""
        servers, result_bits = self._plan.capacity + 1, contract.RESULT_BITS
        counters = (
            Counter("events", "event_t", len(self._plan.events)),
            Counter("delivered", "server_t", servers),
            Counter("scheduled", "server_t", servers),
            Counter("heard", f"bit<{SERVER_BITS + 1}>", servers << 1),
            Counter("results", f"bit<{SERVER_BITS + result_bits}>", servers << result_bits),
            Counter("choices", "bit<2>", len(Choice)),
        )
        return {each.name: each for each in counters}
