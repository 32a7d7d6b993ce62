"""One P4Runtime connection: its channel, its stream, and its place among the controllers."""

import queue
import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import grpc

from racksched.base.p4runtime import code_pb2, open_stub, p4runtime_pb2, status_pb2
from racksched.controller.device import SwitchLost
from racksched.errors import InputError, RackSchedError

DEVICE_ID = 0
_ANSWER_TIMEOUT = 5.0
# A switch answers a read of a whole table in one message, which can pass gRPC's 4 MiB.
_OPTIONS = [("grpc.max_receive_message_length", -1)]


@dataclass(frozen=True)
class Tls:
    ca: Path
    certificate: Path | None = None
    key: Path | None = None

    def credentials(self) -> grpc.ChannelCredentials:
        try:
            pems = [path and path.read_bytes() for path in (self.ca, self.key, self.certificate)]
        except OSError as error:
            raise InputError(
                f"{error.filename}: {error.strerror}; give a readable PEM file"
            ) from None
        return grpc.ssl_channel_credentials(*pems)


class Session:
    def __init__(self, address: str, tls: Tls | None) -> None:
        self._address = address
        # Newcomers join below any primary, and rise only into a vacancy.
        self._election = 0, random.SystemRandom().getrandbits(63) + 1
        self._primary = False
        self._channel = (
            grpc.secure_channel(address, tls.credentials(), _OPTIONS)
            if tls
            else grpc.insecure_channel(address, _OPTIONS)
        )
        self._stub = open_stub(self._channel)
        self._outbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._inboxes: dict[str, queue.SimpleQueue[Any]] = {
            kind: queue.SimpleQueue() for kind in ("arbitration", "packet")
        }
        self._stream = self._stub.StreamChannel(iter(self._outbox.get, None))
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()
        try:
            self._arbitrate()
        except BaseException:
            self.close()
            raise

    def _listen(self) -> None:
        with suppress(grpc.RpcError):
            for message in self._stream:
                if inbox := self._inboxes.get(message.WhichOneof("update")):
                    inbox.put(message)
        for inbox in self._inboxes.values():
            inbox.put(None)

    def _receive(self, kind: str) -> Any:
        with suppress(queue.Empty):
            if (message := self._inboxes[kind].get(timeout=_ANSWER_TIMEOUT)) is not None:
                return getattr(message, kind)
            self._inboxes[kind].put(None)  # the stream has ended for whoever asks next, too
        raise SwitchLost(f"no P4Runtime answer from {self._address}; is the switch running?")

    def _arbitrate(self) -> None:
        request = p4runtime_pb2.StreamMessageRequest()
        self.sign(request.arbitration)
        self._outbox.put(request)
        self._hear(self._receive("arbitration"))

    def _hear(self, update: Any) -> None:
        won = update.status.code == code_pb2.OK
        # BMv2 promotes the best standby; by the specification, a vacancy is only announced.
        if (won and not self._election[0]) or update.status.code == code_pb2.NOT_FOUND:
            self._election = update.election_id.high + 1, self._election[1]
            self._arbitrate()
        else:
            self._primary = won

    @property
    def election_id(self) -> tuple[int, int]:
        return self._election

    def is_primary(self) -> bool:
        while not self._inboxes["arbitration"].empty():
            self._hear(self._receive("arbitration"))
        return self._primary

    def sign(self, request: Any) -> Any:
        request.device_id = DEVICE_ID
        request.election_id.high, request.election_id.low = self._election
        return request

    def send_packet(self, frame: bytes) -> None:
        request = p4runtime_pb2.StreamMessageRequest()
        request.packet.payload = frame
        self._outbox.put(request)

    def receive_packet(self) -> bytes:
        return bytes(self._receive("packet").payload)

    @contextmanager
    def calling(self) -> Iterator[Any]:
        """Gives the stub, and turns gRPC's errors into ours."""
        try:
            yield self._stub
        except grpc.RpcError as error:
            if error.code() == grpc.StatusCode.UNKNOWN and (reason := _first_refusal(error)):
                raise RackSchedError(f"the switch refused a write: {reason}") from None
            if error.code() == grpc.StatusCode.INVALID_ARGUMENT:
                raise RackSchedError(f"the switch refused: {error.details()}") from None
            raise SwitchLost(f"P4Runtime at {self._address}: {error.details()}") from None

    def close(self) -> None:
        self._outbox.put(None)
        self._stream.cancel()
        self._listener.join()
        self._channel.close()


def _first_refusal(error: Any) -> str | None:
    """A failed write carries one result for each of its updates."""
    packed = dict(error.trailing_metadata() or ()).get("grpc-status-details-bin", b"")
    for number, detail in enumerate(status_pb2.Status.FromString(packed).details, 1):
        result = p4runtime_pb2.Error.FromString(detail.value)
        if result.canonical_code != code_pb2.OK:
            return f"update {number}: {code_pb2.Code.Name(result.canonical_code)} {result.message}"
    return None
