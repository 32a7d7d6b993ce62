"""One P4Runtime connection: its channel, its stream, and its place among the controllers.

Of the controllers that are connected to a switch, only the one with the highest election ID may
write: the primary. `p4runtime` makes its calls and sends its packets through a `Session`.
"""

import queue
import random
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import grpc

from racksched.base.p4runtime import code_pb2, open_stub, p4runtime_pb2, status_pb2
from racksched.codegen.contract import CONTROL_ETHERTYPE
from racksched.controller.device import SwitchLost
from racksched.errors import InputError, RackSchedError

DEVICE_ID = 0
_ANSWER_TIMEOUT = 5.0
_ETHERTYPE_BYTES = slice(12, 14)
_CONTROL_ETHERTYPE = CONTROL_ETHERTYPE.to_bytes(2)
# A switch answers a read of a whole table in one message, which can pass gRPC's 4 MiB.
_OPTIONS = [("grpc.max_receive_message_length", -1)]


@dataclass(frozen=True)
class Tls:
    """The PEM files for a TLS connection: whom to trust, and optionally who we are."""

    ca: Path
    certificate: Path | None = None
    key: Path | None = None

    def credentials(self) -> grpc.ChannelCredentials:
        """Read the files for gRPC. Raises InputError if one is unreadable."""
        try:
            pems = [path and path.read_bytes() for path in (self.ca, self.key, self.certificate)]
        except OSError as error:
            raise InputError(
                f"{error.filename}: {error.strerror}; give a readable PEM file"
            ) from None
        return grpc.ssl_channel_credentials(*pems)


class Session:
    """Connects to the switch at `address`, and becomes its primary if it has none.

    Raises SwitchLost if the switch does not answer.
    """

    def __init__(self, address: str, tls: Tls | None) -> None:
        # Gets the frames from the CPU port that are no control packets, on the listener's thread.
        self.on_other_frame: Callable[[bytes], None] = lambda frame: None
        self._address = address
        # Newcomers join below any primary, and rise only into a vacancy.
        self._election = 0, random.SystemRandom().getrandbits(63) + 1
        self._primary = False
        self._displaced = False
        self._highest_bid = 0  # the upper half of the highest election ID that the switch has seen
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
                kind, frame = message.WhichOneof("update"), message.packet.payload
                if kind == "packet" and frame[_ETHERTYPE_BYTES] != _CONTROL_ETHERTYPE:
                    self.on_other_frame(frame)
                elif kind in self._inboxes:
                    self._inboxes[kind].put(message)
        for inbox in self._inboxes.values():
            inbox.put(None)

    def _receive(self, kind: str, timeout: float) -> Any:
        """Return the next message of this kind, or None if none comes in time."""
        try:
            message = self._inboxes[kind].get(timeout=timeout)
        except queue.Empty:
            return None
        if message is None:
            self._inboxes[kind].put(None)  # the stream has ended for whoever asks next, too
            raise self._no_answer()
        return getattr(message, kind)

    def _no_answer(self) -> SwitchLost:
        return SwitchLost(f"no P4Runtime answer from {self._address}; is the switch running?")

    def _arbitrate(self) -> None:
        request = p4runtime_pb2.StreamMessageRequest()
        self.sign(request.arbitration)
        self._outbox.put(request)
        answer = self._receive("arbitration", _ANSWER_TIMEOUT)
        if answer is None:
            raise self._no_answer()
        self._hear(answer)

    def _hear(self, update: Any) -> None:
        won = update.status.code == code_pb2.OK
        self._highest_bid = max(self._highest_bid, update.election_id.high)
        # What a displaced primary knows of the tables is out of date, so it never bids again.
        self._displaced |= self._primary and not won
        # BMv2 promotes the best standby, whereas the specification only announces a vacancy.
        is_vacant = update.status.code == code_pb2.NOT_FOUND or (won and not self._election[0])
        if self._displaced:
            self._primary = False
        elif not is_vacant:
            self._primary = won
        elif self._inboxes["arbitration"].empty():  # or else there is later news
            self.outbid()

    def outbid(self) -> None:
        """Bid above every election ID so far, which displaces any primary."""
        self._election = self._highest_bid + 1, self._election[1]
        self._arbitrate()

    @property
    def election_id(self) -> tuple[int, int]:
        """The upper and lower halves of this session's bid."""
        return self._election

    def is_primary(self) -> bool:
        """Read the switch's announcements, fill any vacancy, and tell whether we may write."""
        while (update := self._receive("arbitration", timeout=0)) is not None:
            self._hear(update)
        return self._primary

    def sign(self, request: Any) -> Any:
        """Put our device and election IDs into `request`, and return it."""
        request.device_id = DEVICE_ID
        request.election_id.high, request.election_id.low = self._election
        return request

    def send_packet(self, frame: bytes) -> None:
        """Queue a frame for the CPU port. The switch drops it unless we are the primary."""
        request = p4runtime_pb2.StreamMessageRequest()
        request.packet.payload = frame
        self._outbox.put(request)

    def receive_packet(self, timeout: float) -> bytes | None:
        """Return the next control packet from the switch, or None after `timeout` seconds."""
        packet = self._receive("packet", timeout)
        return None if packet is None else bytes(packet.payload)

    @contextmanager
    def calling(self) -> Iterator[Any]:
        """Give the gRPC stub, and turn its errors into RackSchedError or SwitchLost."""
        try:
            yield self._stub
        except grpc.RpcError as error:
            if error.code() == grpc.StatusCode.UNKNOWN and (reason := _first_refusal(error)):
                raise RackSchedError(f"the switch refused a write: {reason}") from None
            if error.code() == grpc.StatusCode.INVALID_ARGUMENT:
                raise RackSchedError(f"the switch refused: {error.details()}") from None
            raise SwitchLost(f"P4Runtime at {self._address}: {error.details()}") from None

    def close(self) -> None:
        """End the session, which lets a standby take over."""
        self._outbox.put(None)
        self._stream.cancel()
        self._listener.join()
        self._channel.close()


def _first_refusal(error: Any) -> str | None:
    """Describe a failed write's first refused update; the error has a result for each."""
    packed = dict(error.trailing_metadata() or ()).get("grpc-status-details-bin", b"")
    for number, detail in enumerate(status_pb2.Status.FromString(packed).details, 1):
        result = p4runtime_pb2.Error.FromString(detail.value)
        if result.canonical_code != code_pb2.OK:
            return f"update {number}: {code_pb2.Code.Name(result.canonical_code)} {result.message}"
    return None
