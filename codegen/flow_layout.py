"""The named facts that the templates in templates/flows/ lay out, and know as `flows`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from racksched.codegen import contract
from racksched.codegen.contract import EntryState, Field
from racksched.codegen.flow_plan import FlowPlan, StockService, flow_class
from racksched.codegen.layout import KeyHash, Stage
from racksched.codegen.plan import SERVER_BITS, Plan, bits_for

# A DNS header has two bytes of ID, and then two of flags, of which the first marks a response.
_DNS_FLAGS_START, _DNS_FLAGS_END = 2, 4
_RESERVED_PART = 8
_MAX_SHARD_BITS = 6
# A shard has at least this many slots of each stage, or a key would have too little choice.
_MIN_SHARD_SLOT_BITS = 6
_CONNECTION_STATES = (EntryState.ESTABLISHED, EntryState.CLIENT_FIN, EntryState.SERVER_FIN)


@dataclass(frozen=True)
class Piece:
    """Bytes `start` to `end` of a UDP payload, which the parser takes as one header."""

    start: int
    end: int

    @property
    def name(self) -> str:
        """The header's name."""
        return f"payload_{self.start}"

    @property
    def bits(self) -> int:
        """The header's width."""
        return 8 * (self.end - self.start)


@dataclass(frozen=True)
class IdReader:
    """How Classify reads one service's request ID from the payload's pieces."""

    flow_class: int
    is_dns: bool
    first_byte: int
    last_byte: int
    id: str  # the P4 expression for it
    last_piece: str  # the header that the datagram must reach
    response_bit: str  # the P4 expression that is 1 in a DNS response

    @property
    def bits(self) -> int:
        """The ID's width."""
        return 8 * (self.last_byte + 1 - self.first_byte)


def slices(fields: Sequence[Field]) -> Iterator[tuple[Field, str]]:
    """Each field with its bits, as P4 writes a slice, when all are joined in one value."""
    above = sum(field.bits for field in fields)
    for field in fields:
        yield field, f"{above - 1}:{above - field.bits}"
        above -= field.bits


class FlowLayout:
    """The sizes, records and expressions of a program with flows."""

    # The registers that remember fragments and direct callers have two to this many cells.
    cache_bits = 12

    def __init__(self, plan: Plan, flows: FlowPlan) -> None:
        self._plan = plan
        self.stock = flows.stock
        self.listeners = flows.listeners
        self.translated_ports = flows.translated_ports
        self.on_host = flows.translated_ports is not None

        self.classes = [flow_class(s.index, each) for s in self.stock for each in s.transports]
        spoken = {transport for service in self.stock for transport in service.transports}
        self.transports = [each for each in ("udp", "tcp") if each in spoken]
        self.has_udp, self.has_tcp = "udp" in spoken, "tcp" in spoken
        self.has_dns = any(service.speaks == "dns" for service in self.stock)
        self.class_count = max(self.classes, default=0) + 1
        self._class_bits = bits_for(self.class_count)
        self.count_cells = 1 << (self._class_bits + SERVER_BITS)
        self.window_cells = self.class_count << contract.WINDOW_BITS

        self.pieces = self._cut_payload()
        self.with_ids = [self._reader(service) for service in self.stock if service.request_id]

        spare_bits = bits_for(plan.stage_sizes[-1]) - _MIN_SHARD_SLOT_BITS
        self.shard_bits = max(0, min(spare_bits, _MAX_SHARD_BITS))
        self.shard_mask = (1 << self.shard_bits) - 1
        self.shard_hash = KeyHash(
            "hash_shard", "meta.shard", "bit<8>", self.shard_bits, len(plan.stage_sizes) + 1
        )
        self.bitmap_words = max(plan.slots // contract.BITMAP_WORD_BITS, contract.SCAN_WORDS)

    def _cut_payload(self) -> list[Piece]:
        cuts = {0}
        for service in self.stock:
            if service.request_id:
                cuts |= {service.request_id.offset, service.request_id.end}
        if self.has_dns:
            cuts.add(_DNS_FLAGS_END)
        return [Piece(start, end) for start, end in pairwise(sorted(cuts))]

    def _reader(self, service: StockService) -> IdReader:
        assert service.request_id
        start, end = service.request_id.offset, service.request_id.end
        own = [piece for piece in self.pieces if start <= piece.start < end]
        last, response_bit = own[-1], ""
        if service.speaks == "dns":
            last = next(piece for piece in self.pieces if piece.start == _DNS_FLAGS_START)
            response_bit = f"hdr.{last.name}.bytes[{last.bits - 1}:{last.bits - 1}]"
        return IdReader(
            flow_class=flow_class(service.index, "udp"),
            is_dns=service.speaks == "dns",
            first_byte=start,
            last_byte=end - 1,
            id=" ++ ".join(f"hdr.{piece.name}.bytes" for piece in own),
            last_piece=last.name,
            response_bit=response_bit,
        )

    @property
    def states(self) -> list[EntryState]:
        """The bits of an entry's state that this program uses."""
        if not self.stock:
            return [EntryState.LIVE, EntryState.ACTIVE]
        return [each for each in EntryState if self.has_tcp or each not in _CONNECTION_STATES]

    def slot_in(self, stage: Stage) -> str:
        """The P4 expression for the key's slot in `stage`. Its low bits are the key's shard."""
        start = sum(self._plan.stage_sizes[: stage.number - 1])
        index = f"(bit<32>) meta.index_{stage.number}"
        if self.shard_bits:
            high_bits = f"{bits_for(stage.size) - 1}:{self.shard_bits}"
            shard = f"meta.shard[{self.shard_bits - 1}:0]"
            index = f"(bit<32>) (meta.index_{stage.number}[{high_bits}] ++ {shard})"
        return f"{start} + {index}" if start else index

    def count_index(self, server: str) -> str:
        """The P4 expression for the place of `server`'s count, in the packet's flow class.

        It has just as many bits as the register's size needs. A bounds check for each candidate
        would double the ways through the program, until Linux's verifier gave up.
        """
        return f"(bit<32>) (meta.flow_class[{self._class_bits - 1}:0] ++ {server}[SERVER_BITS])"

    def cache_index(self, key: str) -> str:
        """The P4 expression that hashes a 64-bit `key` to a cell of a cache."""
        return f"(bit<32>) (({key} * {self.shard_hash.multiplier:#x}) >> {64 - self.cache_bits})"

    @property
    def port_pools(self) -> int:
        """Sets of translated ports on a host: one for UDP, and one for TCP if it is spoken."""
        return 2 if self.has_tcp else 1

    @property
    def port_reserve(self) -> int:
        """Translated ports that are never all taken. A freed one rests for so many requests."""
        return len(self.translated_ports or ()) // _RESERVED_PART

    @property
    def port_queue_size(self) -> int:
        """Cells in the queue of free ports: a power of two, so that its cursors can wrap round."""
        return 1 << bits_for(len(self.translated_ports or ()))

    @property
    def translation_fields(self) -> tuple[Field, ...]:
        """What a host keeps for each translated port."""
        return (
            Field("id", 32, "the request's, which its replies repeat"),
            Field("owner", 24, "as in the request's key"),
            Field("client_address", 32),
            Field("client_port", 16),
            Field("client_mac", 48, "the client's own, or that of the router that it came by"),
            Field("server", 16, "from which the reply must come"),
        )

    @property
    def datagram_fields(self) -> tuple[Field, ...]:
        """What is kept of a fragmented datagram's first fragment."""
        fields = (
            Field("ends", 64, "the source and destination that it came with"),
            Field("number", 24, "its protocol and identification"),
            Field("route", 8),
            Field("server", 16),
            Field("anycast", 32),
        )
        if self.on_host:
            return (*fields, Field("client_address", 32), Field("client_mac", 48))
        return fields
