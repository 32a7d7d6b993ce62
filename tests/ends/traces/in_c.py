"""The engines in C, behind the face that `replay` drives. replay.c is the other half."""

import ctypes
import struct
from ctypes import byref, c_double, c_int32, c_uint8
from functools import cache
from pathlib import Path

from racksched.base.cbuild import build_c, find_c_compiler
from racksched.native.binding import loader, structs
from racksched.protocol import wire
from racksched.protocol.counts import COUNTS

_FLAGS = [*loader.FLAGS, "-O1", "-fPIC", "-Werror", "-Wno-unused-parameter"]
_WRAPPED = "-Wl,--wrap=sendto,--wrap=sendmmsg,--wrap=connect,--wrap=getsockopt"
_ENTRY = struct.Struct("3I")  # two numbers, and the size of the bytes that follow
_ANY_SOCKET = 1000


@cache
def engines(changed_file=None, changed_text=None):
    """The engines and replay.c as a library, with one file's text changed if that is given."""
    compiler = find_c_compiler()
    files = {name: text for name, text in loader.sources().items() if "library/" not in name}
    files["replay.c"] = Path(__file__).with_name("replay.c").read_text()
    units = [name for name in files if name.startswith(("engine/", "replay")) and name[-1] == "c"]
    objects = build_c(compiler, files, [*_FLAGS, "-c", *units])
    inputs = [str(objects / Path(name).with_suffix(".o").name) for name in units]
    changed = {}
    if changed_file:
        inputs[units.index(changed_file)] = "changed.c"
        changed = {"changed.c": changed_text}
    words = [*_FLAGS, "-Wno-error", f"-I{objects}", "-shared", *inputs, _WRAPPED, "-lm"]
    library = ctypes.CDLL(str(build_c(compiler, changed, words) / "a.out"))
    library.server_tick.restype = library.client_tick.restype = c_double
    library.take_log.restype = ctypes.c_void_p
    return library


class _Network:
    def __init__(self, trace, library):
        self._c = library
        self._settings = structs.settings_for(trace.rack, 1.0)
        self.set_mtu(1500, 0)

    def set_mtu(self, mtu, now):
        c_int32.in_dll(self._c, "mtu").value = mtu

    def _take_log(self, which):
        size = ctypes.c_size_t()
        data = ctypes.string_at(self._c.take_log(which, byref(size)), size.value)
        entries, at = [], 0
        while at < len(data):
            first, second, length = _ENTRY.unpack_from(data, at)
            at += _ENTRY.size + length
            entries.append(((first, second), data[at - length : at]))
        return entries

    def take_sent(self):
        return self._take_log(0)

    def _take_notes(self):
        return self._take_log(1)


class CServer(_Network):
    def __init__(self, trace, library):
        super().__init__(trace, library)
        rack, host = trace.rack, trace.rack.servers[0]
        self._server = structs.Server(
            sockets=structs.array_of(c_int32, [_ANY_SOCKET] * len(rack.services)),
            groups=structs.array_of(c_uint8, [host.name in each.servers for each in rack.groups]),
            probe=_ANY_SOCKET,
            journal=-1,
            workers=host.workers,
            max_records=trace.max_records,
            max_bytes=trace.max_bytes,
            room=wire.PACKET_PAYLOAD,
            last_execution=trace.seed % 65536,
        )
        assert not library.server_open(byref(self._settings), byref(self._server), trace.named_cost)

    def receive(self, data, sender, crowded, now):
        self._c.server_receive(data, len(data), *sender, crowded, c_double(now))

    def finish(self, place, status, reply, now):
        self._c.server_finish(place, int(status), reply, len(reply), c_double(now))
        return next((request for _, request in self._take_notes()), None)

    def checkpoint(self, place, now):
        self._c.server_checkpoint(place, c_double(now))

    def preempt_outranked(self, now):
        self._c.server_preempt_outranked(c_double(now))

    def tick(self, now):
        return self._c.server_tick(c_double(now))

    def leave(self, now):
        self._c.server_leave(c_double(now))

    def state(self, now):
        has_left = bool(self._c.server_state(c_double(now)))
        return [request_id for (request_id, _), _ in self._take_notes()], has_left

    def close(self):
        self._c.server_close()
        return {name: getattr(self._server.counts, name) for name in COUNTS}


class CClient(_Network):
    def __init__(self, trace, library):
        super().__init__(trace, library)
        self._client = structs.Client(
            socket=_ANY_SOCKET, probe=_ANY_SOCKET, id=1, room=wire.PACKET_PAYLOAD, seed=trace.seed
        )
        arguments = byref(self._settings), byref(self._client), trace.overload_control
        assert not library.client_open(*arguments)

    def start(self, header, payload, timeout, at_least, gap, now):
        """The trace keeps `payload` alive, as the caller needs."""
        times = c_double(timeout), c_double(gap), c_double(now)
        request = wire.encode(header), payload, len(payload), at_least
        return bool(self._c.client_start(*request, *times))

    def cancel(self, key, now):
        self._c.client_cancel(*key, c_double(now))

    def receive(self, data, source, now):
        self._c.client_receive(data, len(data), structs.host_number(source), c_double(now))

    def tick(self, now):
        return self._c.client_tick(c_double(now))

    def state(self, now):
        return self._take_notes()

    def close(self):
        return self._c.client_close()
