"""The named facts that the templates lay out: widths, registers, stages and metadata."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass

from racksched.codegen import contract
from racksched.codegen.contract import ControlOp, Event, LoadOp
from racksched.codegen.plan import SERVER_BITS, Plan, bits_for
from racksched.protocol.wire import PacketType

# The first hashes to a fallback bucket, the rest to a slot in each stage. Tofino gets distinct
# CRC polynomials, since CRCs that differ only in seed collide together. P4Runtime cannot set a
# polynomial on BMv2, so v1model gets multiply-shift hashing with distinct odd multipliers.
POLYNOMIALS = (
    0x814141AB, 0x04C11DB7, 0x1EDC6F41, 0xA833982B, 0x741B8CD7,
    0xF4ACFB13, 0x32583499, 0x8001801B, 0x20044009,
)  # fmt: skip
MULTIPLIERS = tuple(
    int.from_bytes(hashlib.sha256(f"racksched {n}".encode()).digest()[:8]) | 1
    for n in range(len(POLYNOMIALS))
)


@dataclass(frozen=True)
class Half:
    """One of the two fields of a register's cell."""

    name: str
    bits: int
    initial: str | None = None  # if not 0


@dataclass(frozen=True)
class Register:
    name: str
    type: str
    index_type: str
    size: int | str
    halves: tuple[Half, Half] | None = None
    answer_type: str | None = None  # if not the cell's

    @property
    def result_type(self) -> str:
        return self.answer_type or self.type

    @property
    def plain_type(self) -> str:
        return f"bit<{sum(half.bits for half in self.halves)}>" if self.halves else self.type


@dataclass(frozen=True)
class Counter:
    name: str
    index_type: str
    size: int


@dataclass(frozen=True)
class KeyHash:
    """A hash of a request's key."""

    name: str
    into: str
    type: str
    bits: int
    polynomial: int
    multiplier: int

    @classmethod
    def numbered(cls, number: int, name: str, into: str, type: str, bits: int) -> "KeyHash":
        return cls(name, into, type, bits, POLYNOMIALS[number], MULTIPLIERS[number])


@dataclass(frozen=True)
class Stage:
    number: int
    size: int

    @property
    def bitmap_words(self) -> int:
        return max(self.size // contract.BITMAP_WORD_BITS, contract.SCAN_WORDS)

    @property
    def hash(self) -> KeyHash:
        name, into = f"hash_{self.number}", f"meta.index_{self.number}"
        return KeyHash.numbered(self.number, name, into, "slot_index_t", bits_for(self.size))

    @property
    def found_before(self) -> str:
        return "meta.owner" if self.number == 1 else f"meta.found_{self.number - 1}"


@dataclass(frozen=True)
class Level:
    """Of the counting tree."""

    bit: int
    plan: Plan

    @property
    def number(self) -> int:
        return self.bit + 1

    @property
    def nodes(self) -> Register:
        index = f"bit<{bits_for(self.plan.groups) + self.bit}>"
        return Register("nodes", "count_t", index, self.plan.groups << self.bit, None, "bit<1>")

    @property
    def node(self) -> str:
        return f"meta.group ++ meta.leaf[{self.bit - 1}:0]" if self.bit else "meta.group"

    @property
    def entries(self) -> int:
        """Each node has one for requests and two for reports, for each throw of the dice."""
        return 6 * self.plan.groups << self.bit


@dataclass(frozen=True)
class Transport:
    name: str
    number: int
    ports: tuple[int, ...]


@dataclass(frozen=True)
class Step:
    """One line of the ingress: a control in a file of its own."""

    file: str
    purpose: str
    does_io: bool = False

    @property
    def control(self) -> str:
        return self.file.title().replace("_", "")

    @property
    def instance(self) -> str:
        return "choose" if self.file == "select" else self.file  # select is a keyword


class Layout:
    server_bits = SERVER_BITS
    last_place = (1 << 16 - SERVER_BITS) - 1
    counted_bit = 7

    def __init__(self, plan: Plan, inspects: bool) -> None:
        """`inspects` is for a switch whose registers are read by control packets."""
        self._plan = plan
        self.group_bits = bits_for(plan.groups)
        self.pool_bits = bits_for(plan.pools)
        self.queue_bits = bits_for(plan.queues) if plan.queues > 1 else 0
        self.index_bits = bits_for(plan.stage_sizes[0])
        self.candidates = range(1, plan.candidates + 1)
        self.copies = range(1, plan.load_copies + 1)
        self.levels = [Level(bit, plan) for bit in range(plan.levels)]
        # The width of the containers that hold what it is copied from.
        self.carried_type = "candidate_t" if plan.proactive else "count_t"
        self.stages = [Stage(*each) for each in enumerate(plan.stage_sizes, 1)]
        self.bucket_hash = KeyHash.numbered(0, "hash_bucket", "meta.bucket", "row_t", plan.row_bits)
        transports = Transport("udp", 17, plan.udp_ports), Transport("tcp", 6, plan.tcp_ports)
        self.transports = [each for each in transports if each.ports]

        unused = {"HAND_BACK": not plan.hand_backs, "RESUBMITTED": not plan.resubmits}
        unused |= {
            "HANDED_BACK": not plan.hand_backs,
            "FILTERED": not plan.bridges,
            "RELAYED": inspects,
        }
        unused |= {"ADD": not plan.proactive, "SUBTRACT": not plan.proactive}
        unused |= {"RECOUNT": not plan.levels, "SET_FREE": not plan.levels}
        unused |= {"SCAN": not inspects, "READ_SLOT": not inspects}
        unused |= {"READ_LOAD": not (inspects and (plan.load_copies or plan.levels))}
        self.control_ops = [each for each in ControlOp if not unused.get(each.name)]
        self.load_ops = [each for each in LoadOp if not unused.get(each.name)]
        self.packet_types = [each for each in PacketType if not unused.get(each.name)]
        self.events = [each for each in Event if each and not unused.get(each.name)]
        self.results = [each for each in contract.Result if each and not unused.get(each.name)]

    @property
    def steps(self) -> list[Step]:
        plan = self._plan
        sampling = "a first packet gets a candidate"
        if plan.load_copies:
            sampling = "a reply reports load; a first packet samples it"
        hinting = "a reply offers an idle worker; a first packet takes it"
        if plan.minimum:
            hinting = "the server that reported the least load"
        elif plan.user_policy:
            hinting = "the user's own policy"
        return [
            Step("classify", "which group, which queue, which packet type", does_io=True),
            *(
                [
                    Step(
                        "tree",
                        "a first packet takes a free worker; a reply gives back",
                        does_io=True,
                    )
                ]
                if plan.levels
                else []
            ),
            Step("answer", "ARP and ping" if plan.ordinary else "ARP", does_io=True),
            *([Step("bridge", "the rack's other traffic", does_io=True)] if plan.bridges else []),
            *([Step("load_table", sampling)] if plan.candidates else []),
            *([Step("hint", hinting)] if plan.hinted else []),
            Step("select", "the server that a new entry would name"),
            Step("req_table", "remember, look up or forget the choice"),
            Step("tally", "count what each server is given, and what it answers"),
            Step("forward", "rewrite addresses and send", does_io=True),
        ]

    @property
    def comparisons(self) -> list[tuple[int, int]]:
        """A knock-out tree, round by round. Each winner takes its left-hand candidate's place."""
        count = self._plan.candidates
        gaps = (1 << n for n in range(max(count - 1, 0).bit_length()))
        return [(left, left + gap) for gap in gaps for left in range(1, count - gap + 1, 2 * gap)]

    @property
    def registers(self) -> dict[str, Register]:
        return {each.name: each for each in self._registers()}

    def _registers(self) -> Iterator[Register]:
        plan = self._plan
        key = Half("request_id", 32), Half("owner", 32, "SLOT_FREE")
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
        least = Half("load", 16, "0xffff"), Half("server", 16)
        yield Register("least", "least_t", "pool_t", plan.pools, least, "server_t")

    @property
    def counters(self) -> dict[str, Counter]:
        servers, result_bits = self._plan.capacity + 1, contract.RESULT_BITS
        counters = (
            Counter("events", "event_t", len(Event)),
            Counter("delivered", "server_t", servers),
            Counter("scheduled", "server_t", servers),
            Counter("heard", f"bit<{SERVER_BITS + 1}>", servers << 1),
            Counter("results", f"bit<{SERVER_BITS + result_bits}>", servers << result_bits),
        )
        return {each.name: each for each in counters}
