"""What a server remembers of each request, so that a duplicate is answered and not run again.

Unfinished requests and finished ones are kept apart, each within its own limits, and a request that
waits or runs counts against neither. So no amount of new work pushes out an answer; only newer
answers and age do. native/engine/cache.c does the same in C.
"""

import math
from collections import OrderedDict
from dataclasses import dataclass, field

from racksched.protocol import tuning, wire
from racksched.protocol.wire import Header
from racksched.server_agent.workers import Job

# A record's stages. They are plain numbers, since looking up an enum's member is slow.
IN_PIECES = 0  # some of its packets have yet to come
GIVEN_BACK = 1  # it was handed back to the switch
ADMITTED = 2  # it waits for a worker, or runs
DONE = 3  # it has an answer

Key = tuple[int, int, int, int, int]


def key_of(header: Header, step: int) -> Key:
    """Name one step of a request. Processes share a client ID, so the address is part of it."""
    return header.client_id, header.request_id, header.client_address, header.client_port, step


@dataclass(eq=False, slots=True)
class Record:
    """One step of one caller's request."""

    key: Key
    header: Header  # of the request, with the caller's address and port
    stage: int = IN_PIECES
    pieces: wire.Reassembly | None = None
    payload: bytes = b""  # the whole request, and later its answer
    job: Job | None = None  # only while it is admitted
    handed_back: int = 0  # `hand_backs` as this server last sent it
    status: int = 0  # of the answer
    packets: int = 1  # that the answer is cut into
    execution: int = 0  # tells the answer's packets from those of another run of the request
    touched: float = 0.0
    kept_in: "_RecordList | None" = None
    charged: int = 0  # bytes that it counts for there


@dataclass(slots=True)
class _RecordList:
    records: OrderedDict[Key, Record] = field(default_factory=OrderedDict)  # the oldest first
    size: int = 0

    def oldest(self) -> Record:
        return next(iter(self.records.values()))


class RequestCache:
    """The records of one server. The limits hold for unfinished and for finished requests, each."""

    def __init__(
        self,
        max_age: float,
        max_records: int = tuning.MAX_RECORDS,
        max_bytes: int = tuning.MAX_BYTES,
    ) -> None:
        self._max_age = max_age
        self._max_records = max_records
        self._max_bytes = max_bytes
        self._records: dict[Key, Record] = {}
        self._unfinished, self._finished = _RecordList(), _RecordList()
        self._none_before = -math.inf  # no record in a list was last touched before this

    def __len__(self) -> int:
        return len(self._records)

    def open(self, header: Header, now: float) -> Record:
        """Find or make the record of a packet's request. It is not forgotten until `keep`."""
        self.forget_stale(now)
        key = key_of(header, header.step_index)
        if record := self._records.get(key):
            self._take_out(record)
        else:
            record = self._records[key] = Record(key, header)
        return record

    def keep(self, record: Record, now: float) -> None:
        """File a record as the most recent of its stage, and forget the oldest if need be."""
        self._take_out(record)
        if record.stage == ADMITTED:
            return
        kept_in, size = self._finished, len(record.payload)
        if record.stage == IN_PIECES:
            kept_in = self._unfinished
            if record.pieces:
                size = record.pieces.size + record.pieces.held.bit_count() * tuning.PIECE_OVERHEAD
        record.touched, record.kept_in, record.charged = now, kept_in, size
        records = kept_in.records
        records[record.key] = record
        kept_in.size += size
        while len(records) > self._max_records or kept_in.size > self._max_bytes:
            if len(records) == 1:
                break
            self._forget(kept_in.oldest())

    def forget_stale(self, now: float) -> None:
        """Forget the records that have not been used for `max_age`."""
        if now - self._none_before <= self._max_age:
            return
        self._none_before = now
        for each in (self._unfinished, self._finished):
            while each.records and now - each.oldest().touched > self._max_age:
                self._forget(each.oldest())
            if each.records:
                self._none_before = min(self._none_before, each.oldest().touched)

    def all_answered(self, request: Header) -> bool:
        """Tell whether every step that shares this request's ID has an answer."""
        for step in reversed(range(request.step_count)):  # the last is likeliest to be missing
            record = self._records.get(key_of(request, step))
            if record is None or record.stage != DONE:
                return False
        return True

    def expects_more(self, since: float) -> bool:
        """Tell whether a request heard of at `since` or later has packets or steps to come."""
        for each in (self._unfinished, self._finished):
            for record in reversed(each.records.values()):
                if record.touched < since:
                    break
                if record.stage != GIVEN_BACK and not self.all_answered(record.header):
                    return True
        return False

    def _take_out(self, record: Record) -> None:
        if kept_in := record.kept_in:
            del kept_in.records[record.key]
            kept_in.size -= record.charged
            record.kept_in = None

    def _forget(self, record: Record) -> None:
        self._take_out(record)
        del self._records[record.key]
