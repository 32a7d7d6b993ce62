"""What a server remembers of each request, so that no duplicate runs twice. It is bounded."""

from collections import OrderedDict
from dataclasses import dataclass
from itertools import takewhile

from racksched.protocol import wire
from racksched.protocol.tuning import MAX_BYTES, MAX_RECORDS

Key = tuple[int, ...]


def key_of(header: wire.Header) -> Key:
    """Processes on one host share a client ID, so the address and port are part of it."""
    return header.client_id, header.request_id, header.client_address, header.client_port


@dataclass(slots=True)
class Answer:
    status: int
    payload: bytes
    room: int = wire.PACKET_PAYLOAD  # for each packet, and the same in every repeat


@dataclass(slots=True)
class Record:
    """All the steps that share one ID. A step is in pieces, then None while it runs, then done."""

    touched: float
    steps: dict[int, wire.Reassembly | Answer | None]
    size: int = 0
    step_count: int = 1
    handed_back: int = 0  # `hand_backs` as this server last sent it; 0 while the request is here

    def answered(self) -> int:
        return sum(isinstance(step, Answer) for step in self.steps.values())


class RequestCache:
    def __init__(
        self, max_age: float, max_records: int = MAX_RECORDS, max_bytes: int = MAX_BYTES
    ) -> None:
        self._max_age = max_age
        self._max_records = max_records
        self._max_bytes = max_bytes
        self._records: OrderedDict[Key, Record] = OrderedDict()
        self._bytes = 0

    def __len__(self) -> int:
        return len(self._records)

    def open(self, key: Key, now: float) -> Record:
        if (record := self._records.get(key)) is None:
            record = self._records[key] = Record(now, {})
        else:
            record.touched = now
            self._records.move_to_end(key)
        return record

    def grow(self, record: Record, size: int) -> None:
        record.size += size
        self._bytes += size

    def expects_more(self, since: float) -> bool:
        """Whether a request heard from after `since` has packets or steps still to come."""
        recent = takewhile(lambda each: each.touched >= since, reversed(self._records.values()))
        return any(not each.handed_back and each.answered() < each.step_count for each in recent)

    def trim(self, now: float) -> None:
        """Forget what is old, then the least recent until the rest fits; never what still runs."""
        for _ in range(len(self._records)):
            key, oldest = next(iter(self._records.items()))
            fits = len(self._records) <= self._max_records and self._bytes <= self._max_bytes
            if fits and now - oldest.touched <= self._max_age:
                return
            if None in oldest.steps.values():
                self.open(key, now)
            else:
                self._bytes -= self._records.pop(key).size
