"""The P4Runtime service: arbitration, the pipeline's configuration, writes, reads and packets.

The device configuration is JSON: {"entry": the main file's name, "files": {name: P4 text}}.
"""

import json
import queue
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import grpc
from google.rpc import code_pb2, status_pb2
from p4.v1 import p4runtime_pb2, p4runtime_pb2_grpc

from racksched.switches.datapath import Datapath
from racksched.switches.entities import Entities, Refusal
from racksched.switches.pipeline import Pipeline

_CODES = {code.value[0]: code for code in grpc.StatusCode}


@dataclass(eq=False)
class _Session:
    election: tuple[int, int] | None = None
    outbox: "queue.SimpleQueue[Any]" = field(default_factory=queue.SimpleQueue)


class P4RuntimeService(p4runtime_pb2_grpc.P4RuntimeServicer):  # type: ignore[misc]
    """As in BMv2, the connected client with the highest election ID is the primary."""

    def __init__(self, datapath: Datapath, device_id: int) -> None:
        self._datapath = datapath
        self._device_id = device_id
        self._sessions: list[_Session] = []
        self._lock = threading.RLock()
        self._entities: Entities | None = None
        self._config: Any = None
        datapath.to_cpu = self._packet_in

    def _primary(self) -> _Session | None:
        return max(self._sessions, key=lambda session: session.election or (0, 0), default=None)

    def _check(self, request: Any, context: Any, writes: bool) -> None:
        if request.device_id != self._device_id:
            context.abort(grpc.StatusCode.NOT_FOUND, f"this is device {self._device_id}")
        if writes:
            primary = self._primary()
            if not primary or primary.election != _election(request):
                context.abort(grpc.StatusCode.PERMISSION_DENIED, "not the primary")

    def _loaded(self, context: Any) -> Entities:
        if self._entities is None:
            context.abort(grpc.StatusCode.FAILED_PRECONDITION, "no pipeline is loaded")
        assert self._entities
        return self._entities

    def Capabilities(self, request: Any, context: Any) -> Any:
        return p4runtime_pb2.CapabilitiesResponse(p4runtime_api_version="1.4.1")

    def SetForwardingPipelineConfig(self, request: Any, context: Any) -> Any:
        self._check(request, context, writes=True)
        if request.action != request.VERIFY_AND_COMMIT:
            context.abort(grpc.StatusCode.UNIMPLEMENTED, "only VERIFY_AND_COMMIT is supported")
        try:
            source = json.loads(request.config.p4_device_config)
            pipeline = Pipeline(source["files"], source["entry"], self._datapath.random_bits)
        except (ValueError, KeyError, TypeError) as error:
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, f"bad device configuration: {error}")
        entities = Entities(pipeline.state)
        if entities.p4info != request.config.p4info:
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, "the P4Info is not this program's")
        self._entities, self._config = entities, request.config
        self._datapath.process = pipeline.process
        return p4runtime_pb2.SetForwardingPipelineConfigResponse()

    def GetForwardingPipelineConfig(self, request: Any, context: Any) -> Any:
        self._check(request, context, writes=False)
        self._loaded(context)
        response = p4runtime_pb2.GetForwardingPipelineConfigResponse(config=self._config)
        if request.response_type in (request.COOKIE_ONLY, request.P4INFO_AND_COOKIE):
            response.config.ClearField("p4_device_config")
        if request.response_type in (request.COOKIE_ONLY, request.DEVICE_CONFIG_AND_COOKIE):
            response.config.ClearField("p4info")
        return response

    def Write(self, request: Any, context: Any) -> Any:
        self._check(request, context, writes=True)
        entities, refusals = self._loaded(context), {}
        with self._lock:
            for number, update in enumerate(request.updates):
                try:
                    entities.write(update)
                except Refusal as refusal:
                    refusals[number] = refusal
        if refusals:
            status = status_pb2.Status(code=code_pb2.UNKNOWN)
            for number in range(len(request.updates)):
                outcome = refusals.get(number, Refusal(code_pb2.OK, ""))
                error = p4runtime_pb2.Error(canonical_code=outcome.code, message=str(outcome))
                status.details.add().Pack(error)
            context.set_trailing_metadata([("grpc-status-details-bin", status.SerializeToString())])
            context.abort(grpc.StatusCode.UNKNOWN, "some updates failed")
        return p4runtime_pb2.WriteResponse()

    def Read(self, request: Any, context: Any) -> Iterator[Any]:
        self._check(request, context, writes=False)
        entities = self._loaded(context)
        found = (entity for query in request.entities for entity in entities.read(query))
        try:
            while batch := list(islice(found, 1000)):
                yield p4runtime_pb2.ReadResponse(entities=batch)
        except Refusal as refusal:
            context.abort(_CODES[refusal.code], str(refusal))

    def StreamChannel(self, requests: Iterator[Any], context: Any) -> Iterator[Any]:
        session = _Session()
        threading.Thread(target=self._listen, args=(requests, session), daemon=True).start()
        while (message := session.outbox.get()) is not None:
            if isinstance(message, Refusal):
                context.abort(_CODES[message.code], str(message))
            yield message

    def _listen(self, requests: Iterator[Any], session: _Session) -> None:
        last: Refusal | None = None
        try:
            for request in requests:
                if request.HasField("arbitration"):
                    self._arbitrate(session, request.arbitration)
                elif request.HasField("packet") and session is self._primary():
                    self._datapath.from_cpu(request.packet.payload)
        except Refusal as refusal:
            last = refusal
        except grpc.RpcError:
            pass  # the client has gone, which ends its session like any other
        with self._lock:
            was_primary = session is self._primary()
            self._sessions = [each for each in self._sessions if each is not session]
            if was_primary:
                self._announce(self._sessions)
        session.outbox.put(last)

    def _arbitrate(self, session: _Session, update: Any) -> None:
        if update.device_id != self._device_id:
            raise Refusal(code_pb2.NOT_FOUND, f"this is device {self._device_id}")
        with self._lock:
            others = [each for each in self._sessions if each is not session]
            if any(other.election == _election(update) for other in others):
                raise Refusal(code_pb2.INVALID_ARGUMENT, "the election ID is in use")
            before = self._primary()
            session.election = _election(update)
            self._sessions = [*others, session]
            self._announce(self._sessions if self._primary() is not before else [session])

    def _announce(self, sessions: list[_Session]) -> None:
        primary = self._primary()
        for session in sessions:
            assert primary and primary.election
            message = p4runtime_pb2.StreamMessageResponse()
            update = message.arbitration
            update.device_id = self._device_id
            update.election_id.high, update.election_id.low = primary.election
            update.status.code = code_pb2.OK if session is primary else code_pb2.ALREADY_EXISTS
            session.outbox.put(message)

    def _packet_in(self, frame: bytes) -> None:
        if primary := self._primary():
            message = p4runtime_pb2.StreamMessageResponse()
            message.packet.payload = frame
            primary.outbox.put(message)


def _election(message: Any) -> tuple[int, int]:
    return message.election_id.high, message.election_id.low
