"""The P4Runtime service of the software switches: programs, writes, reads and packets.

It checks each request against the specification, and leaves the moving of frames to a `Datapath`.
The device configuration is JSON: {"entry": the main file's name, "files": {name: P4 text}}.
"""

import json
import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

import grpc

from racksched.base.p4runtime import add_service, code_pb2, p4runtime_pb2, status_pb2
from racksched.compiler.lower import lower
from racksched.errors import RackSchedError
from racksched.switches.arbitration import Arbiter, Session, election_of
from racksched.switches.datapath import Datapath, Loaded
from racksched.switches.encoding import Refusal, invalid, unimplemented
from racksched.switches.entities import Entities

_CODES = {code.value[0]: code for code in grpc.StatusCode}
# Each stream holds a thread, and the rest must stay free for calls.
_MAX_STREAMS, _THREADS_FOR_CALLS = 32, 16
_MAX_UNREAD = 4096  # packets for a primary that does not read; more are dropped
_ENTITIES_PER_MESSAGE = 1000


@contextmanager
def serve(
    datapath: Datapath[Any],
    address: str,
    device_id: int = 0,
    tls: tuple[bytes, bytes] | None = None,
) -> Iterator["P4RuntimeService"]:
    """Serve P4Runtime for `datapath` at `address`, while the context is open.

    `tls` is a key and its certificate. Raises RackSchedError if the address is taken.
    """
    options = [("grpc.max_receive_message_length", -1), ("grpc.so_reuseport", 0)]
    server = grpc.server(ThreadPoolExecutor(_MAX_STREAMS + _THREADS_FOR_CALLS), options=options)
    service = P4RuntimeService(datapath, device_id)
    add_service(server, service)
    try:
        if tls:
            server.add_secure_port(address, grpc.ssl_server_credentials([tls]))
        else:
            server.add_insecure_port(address)
    except RuntimeError:
        raise RackSchedError(f"cannot listen at {address}; give a free --address") from None
    server.start()
    try:
        yield service
    finally:
        server.stop(None)


class _Configured(NamedTuple):
    """A program that a controller has sent, with its state as P4Runtime sees it."""

    config: Any
    loaded: Loaded
    entities: Entities


@contextmanager
def _answering(context: Any) -> Iterator[None]:
    """Turn a Refusal into the call's gRPC status."""
    try:
        yield
    except Refusal as refusal:
        context.abort(_CODES[refusal.code], str(refusal))


def _report(context: Any, refusals: Mapping[int, Refusal], count: int) -> None:
    """If any part of a batch failed, the client gets the outcome of each."""
    if refusals:
        status = status_pb2.Status(code=code_pb2.UNKNOWN, message="part of the batch failed")
        for number in range(count):
            outcome = refusals.get(number, Refusal(code_pb2.OK, ""))
            error = p4runtime_pb2.Error(canonical_code=outcome.code, message=str(outcome))
            status.details.add().Pack(error)
        context.set_trailing_metadata([("grpc-status-details-bin", status.SerializeToString())])
        context.abort(grpc.StatusCode.UNKNOWN, status.message)


class P4RuntimeService:
    """Answers P4Runtime's calls for one device. The methods in capitals are gRPC's handlers."""

    def __init__(self, datapath: Datapath[Any], device_id: int) -> None:
        self._datapath = datapath
        self._device_id = device_id
        self._arbiter = Arbiter(device_id)
        self._lock = threading.RLock()
        self._streams = threading.Semaphore(_MAX_STREAMS)
        self._current: _Configured | None = None
        self._previous: _Configured | None = None  # what `revert` goes back to
        self._uncommitted = False
        datapath.to_cpu = self._packet_in

    def revert(self) -> None:
        """Go back to the program before the latest, which the datapath could not start."""
        with self._lock:
            self._current, self._previous = self._previous, None

    def _check(self, request: Any, writes: bool) -> None:
        """Refuse a request for another device or role, and a write that is not the primary's."""
        if request.device_id != self._device_id:
            raise Refusal(code_pb2.NOT_FOUND, f"this is device {self._device_id}")
        if getattr(request, "role", "") or getattr(request, "role_id", 0):
            raise unimplemented("roles other than the default")
        primary = self._arbiter.primary
        if writes and not (primary and primary.election == election_of(request)):
            raise Refusal(code_pb2.PERMISSION_DENIED, "not the primary")

    def _entities(self) -> Entities:
        if self._current is None:
            raise Refusal(code_pb2.FAILED_PRECONDITION, "no forwarding pipeline config is set")
        return self._current.entities

    def Capabilities(self, request: Any, context: Any) -> Any:
        """Name the version of P4Runtime that is served."""
        return p4runtime_pb2.CapabilitiesResponse(p4runtime_api_version="1.4.1")

    def SetForwardingPipelineConfig(self, request: Any, context: Any) -> Any:
        """Check a program, save it, start it, or do several of those, as the action says."""
        action = request.action
        with _answering(context), self._lock:
            self._check(request, writes=True)
            if action == request.RECONCILE_AND_COMMIT:
                raise unimplemented("RECONCILE_AND_COMMIT")
            if action == request.COMMIT:
                if request.HasField("config"):
                    raise invalid("COMMIT takes no config")
                if not self._uncommitted:
                    raise Refusal(code_pb2.NOT_FOUND, "no config was saved")
            elif action in (request.VERIFY, request.VERIFY_AND_SAVE, request.VERIFY_AND_COMMIT):
                verified = self._verify(request.config)
                if not context.is_active():  # a late start would surprise a client that gave up
                    raise Refusal(code_pb2.CANCELLED, "the client has stopped waiting")
                if action != request.VERIFY:
                    if not self._uncommitted:
                        self._previous = self._current
                    self._current, self._uncommitted = verified, True
            else:
                raise invalid("the request needs an action")
            if self._current and action in (request.COMMIT, request.VERIFY_AND_COMMIT):
                try:
                    self._datapath.commit(self._current.loaded)
                except RackSchedError as error:
                    self.revert()
                    raise invalid(str(error)) from None
                finally:
                    self._uncommitted = False
        return p4runtime_pb2.SetForwardingPipelineConfigResponse()

    def _verify(self, config: Any) -> _Configured:
        try:
            source = json.loads(config.p4_device_config)
            files, entry = source["files"], source["entry"]
            if entry not in files or not all(isinstance(text, str) for text in files.values()):
                raise ValueError
        except (ValueError, KeyError, TypeError, AttributeError):
            raise invalid(
                'the device config is JSON: {"entry": NAME, "files": {NAME: P4}}'
            ) from None
        try:
            loaded = self._datapath.prepare(lower(files, entry))
        except RackSchedError as error:
            raise invalid(str(error)) from None
        return _Configured(config, loaded, Entities(loaded.state, config.p4info))

    def GetForwardingPipelineConfig(self, request: Any, context: Any) -> Any:
        """Return the parts of the latest configuration that the request asks for."""
        with _answering(context):
            self._check(request, writes=False)
        response = p4runtime_pb2.GetForwardingPipelineConfigResponse()
        if current := self._current:
            response.config.CopyFrom(current.config)
            if request.response_type in (request.COOKIE_ONLY, request.P4INFO_AND_COOKIE):
                response.config.ClearField("p4_device_config")
            if request.response_type in (request.COOKIE_ONLY, request.DEVICE_CONFIG_AND_COOKIE):
                response.config.ClearField("p4info")
        return response

    def Write(self, request: Any, context: Any) -> Any:
        """Carry out a batch of updates. One that fails does not stop the rest."""
        refusals = {}
        with _answering(context), self._lock:
            self._check(request, writes=True)
            entities = self._entities()
            if request.atomicity != request.CONTINUE_ON_ERROR:
                raise unimplemented("atomic batches")
            for number, update in enumerate(request.updates):
                try:
                    entities.write(update)
                except Refusal as refusal:
                    refusals[number] = refusal
        _report(context, refusals, len(request.updates))
        return p4runtime_pb2.WriteResponse()

    def Read(self, request: Any, context: Any) -> Iterator[Any]:
        """Stream the entities that match each query."""
        with _answering(context):
            self._check(request, writes=False)
            entities, refusals = self._entities(), {}
        for number, query in enumerate(request.entities):
            found = entities.read(query)
            try:
                while batch := list(islice(found, _ENTITIES_PER_MESSAGE)):
                    yield p4runtime_pb2.ReadResponse(entities=batch)
            except Refusal as refusal:
                refusals[number] = refusal
        _report(context, refusals, len(request.entities))

    def StreamChannel(self, requests: Iterator[Any], context: Any) -> Iterator[Any]:
        """Carry one controller's bids and packets. A thread reads them, while this one sends."""
        with _answering(context):
            if not self._streams.acquire(blocking=False):
                raise Refusal(code_pb2.RESOURCE_EXHAUSTED, f"{_MAX_STREAMS} streams are open")
            session = Session()
            threading.Thread(target=self._listen, args=(requests, session), daemon=True).start()
            while (message := session.outbox.get()) is not None:
                if isinstance(message, Refusal):
                    raise message
                yield message

    def _listen(self, requests: Iterator[Any], session: Session) -> None:
        last: Refusal | None = None
        try:
            for request in requests:
                if request.HasField("arbitration"):
                    with self._lock:
                        self._arbiter.update(session, request.arbitration)
                else:
                    self._take(request, session)
        except Refusal as refusal:
            last = refusal
        except grpc.RpcError:
            pass  # the client has gone, which ends its session like any other
        finally:
            with self._lock:
                self._arbiter.leave(session)
            self._streams.release()
            session.outbox.put(last)

    def _take(self, request: Any, session: Session) -> None:
        """What fails here is reported on the stream, which stays open."""
        kind = request.WhichOneof("update")
        try:
            if kind != "packet":
                raise unimplemented(f"a stream's {kind}") if kind else invalid("an empty message")
            if session is not self._arbiter.primary:
                raise Refusal(code_pb2.PERMISSION_DENIED, "not the primary")
            self._entities()
            if request.packet.metadata:
                raise invalid("the P4Info has no packet metadata")
            self._datapath.from_cpu(request.packet.payload)
        except (Refusal, RackSchedError) as refusal:
            message = p4runtime_pb2.StreamMessageResponse()
            error = message.error
            error.canonical_code = getattr(refusal, "code", code_pb2.INVALID_ARGUMENT)
            error.message = str(refusal)
            if kind == "packet":
                error.packet_out.packet_out.CopyFrom(request.packet)
            elif kind == "digest_ack":
                error.digest_list_ack.digest_list_ack.CopyFrom(request.digest_ack)
            else:
                error.other.SetInParent()
            session.outbox.put(message)

    def _packet_in(self, frame: bytes) -> None:
        """Queue a frame from the CPU port for the primary."""
        if (primary := self._arbiter.primary) and primary.outbox.qsize() < _MAX_UNREAD:
            message = p4runtime_pb2.StreamMessageResponse()
            message.packet.payload = frame
            primary.outbox.put(message)
