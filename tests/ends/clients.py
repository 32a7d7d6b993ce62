"""The Python client and the C library's, behind one blocking face."""

import asyncio
import ctypes
import tempfile
from contextlib import contextmanager
from ctypes import byref, c_size_t, c_void_p
from pathlib import Path

from racksched import CallError, Client
from racksched.native.binding import loader
from racksched.native.library.description import describe

_CALLBACK = ctypes.CFUNCTYPE(None, c_void_p, ctypes.c_int, c_void_p, c_size_t)


class _PythonClient:
    def __init__(self, client, runner):
        self._client, self._runner, self._started = client, runner, []

    def call(self, payload):
        return self._runner.run(self._client.call(payload))

    def start(self, payload):
        self._started.append(self._runner.get_loop().create_task(self._client.call(payload)))

    def wait(self, seconds):
        self._runner.run(asyncio.sleep(seconds))

    def outcomes(self):
        return [task.exception() is None for task in self._started if task.done()]


class _CClient:
    """It calls the functions by the names that programs built with the first header use."""

    def __init__(self, library, handle):
        self._library, self._handle = library, handle
        self._codes = []
        self._callback = _CALLBACK(lambda _, code, *reply: self._codes.append(code))

    def outcomes(self):
        return [code == 0 for code in self._codes]

    def check(self, code):
        if code:
            self._library.racksched_error.restype = ctypes.c_char_p
            raise CallError(self._library.racksched_error().decode())

    def call(self, payload):
        reply, size = c_void_p(), c_size_t()
        request = self._handle, None, payload, c_size_t(len(payload))
        self.check(self._library.racksched_call(*request, byref(reply), byref(size)))
        return ctypes.string_at(reply, size.value)

    def start(self, payload):
        """Keep `payload` until the client is closed."""
        request = self._handle, None, payload, c_size_t(len(payload))
        self.check(self._library.racksched_start(*request, self._callback, None))

    def wait(self, seconds):
        self.check(self._library.racksched_wait(self._handle, ctypes.c_double(seconds), None))


@contextmanager
def client_of(kind, rack):
    if kind == "python":
        with asyncio.Runner() as runner:
            client = runner.run(Client(rack).__aenter__())
            try:
                yield _PythonClient(client, runner)
            finally:
                runner.run(client.__aexit__())
        return
    library, handle = loader.load(), c_void_p()
    client = _CClient(library, handle)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "rack.txt")).write_text(describe(rack))
        client.check(library.racksched_client_open(bytes(path), None, byref(handle)))
    try:
        yield client
    finally:
        library.racksched_client_close(handle)
