"""A reference model of the ReqTable, written without regard to what a switch can do."""

from dataclasses import dataclass

from racksched.codegen.layout import KeyHash
from racksched.layers import PacketType


def hash_key(target, number, key, size):
    """Hash 0 picks a bucket, and the rest a slot in their stage."""
    value, constants = key[0] << 32 | key[1], KeyHash("", "", "", 0, index=number)
    if target == "v1model":
        return (value * constants.multiplier % 2**64) * size >> 64
    value <<= 32
    while value >> 32:
        value ^= (1 << 32 | constants.polynomial) << value.bit_length() - 33
    return value % size


@dataclass
class Entry:
    key: tuple
    server: str
    taken: bool = True


class Model:
    def __init__(self, switch):
        self._target = switch.device.target
        self._sizes = switch.controller.program.plan.stage_sizes
        self._buckets = switch.device.read_table("choose.buckets")
        self._names = [server.name for server in switch.rack.servers]
        self.table = {}

    def places(self, key):
        return [(n, hash_key(self._target, n, key, size)) for n, size in enumerate(self._sizes, 1)]

    def fallback(self, key):
        bucket = hash_key(self._target, 0, key, len(self._buckets))
        return self._names[self._buckets[0, bucket][1][0] - 1]

    def request(self, kind, key, least_loaded):
        if kind != PacketType.RETRY:
            for place in self.places(key):
                entry = self.table.get(place)
                if entry is None or not entry.taken:
                    first = kind == PacketType.FIRST
                    self.table[place] = Entry(key, least_loaded if first else self.fallback(key))
                if self.table[place].key == key:
                    break
        own = [entry for entry in self._own(key) if entry.taken or kind == PacketType.RETRY]
        return own[-1].server if own else self.fallback(key)

    def release(self, key):
        for entry in self._own(key):
            entry.taken = False

    def _own(self, key):
        entries = (self.table.get(place) for place in self.places(key))
        return [entry for entry in entries if entry and entry.key == key]

    def taken(self):
        return {(*place, *entry.key) for place, entry in self.table.items() if entry.taken}

    def colliding(self, count):
        """Request IDs of client 1 that share their slot in every stage."""
        alike = (n for n in range(1, 1 << 20) if self.places((1, n)) == self.places((1, 1)))
        return [next(alike) for _ in range(count)]
