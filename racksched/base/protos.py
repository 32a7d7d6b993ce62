"""Loads generated protobuf modules, whichever protoc wrote them.

From version 4 on, protobuf refuses to run what a protoc before 3.19 wrote, and P4Runtime's and
P4 Studio's stubs are that old. The descriptor inside such a module is as good as ever.
"""

import ast
import re
from collections.abc import Iterator
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType, SimpleNamespace
from typing import Any

import grpc
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.internal.enum_type_wrapper import EnumTypeWrapper

_DESCRIPTOR = re.compile(
    r"(?:serialized_pb=(?:_b\()?|AddSerializedFile\(\s*)b?"
    r"""('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
)


class Protos:
    """Loads messages into a pool of its own, so an application can load other copies of them."""

    def __init__(self) -> None:
        self._pool = descriptor_pool.DescriptorPool()
        self._modules: dict[str, ModuleType] = {}
        # Newer versions keep each class with its descriptor, and have dropped the factory's method.
        self._class_of = getattr(message_factory, "GetMessageClass", None) or (
            message_factory.MessageFactory(self._pool).GetPrototype
        )

    def load(self, name: str) -> Any:
        """The messages and enums of the installed module `name`."""
        if name not in self._modules:
            serialized = _serialized_descriptor(name)
            described = descriptor_pb2.FileDescriptorProto.FromString(serialized)
            for path in described.dependency:
                self.load(path.removesuffix(".proto").replace("/", ".") + "_pb2")
            self._pool.AddSerializedFile(serialized)
            file = self._pool.FindFileByName(described.name)
            module = self._modules[name] = ModuleType(name)
            vars(module).update(self._classes(file.message_types_by_name), DESCRIPTOR=file)
            for enum in file.enum_types_by_name.values():
                vars(module).update({value.name: value.number for value in enum.values})
                setattr(module, enum.name, EnumTypeWrapper(enum))
        return self._modules[name]

    def _classes(self, messages: Any) -> Iterator[tuple[str, Any]]:
        for name, message in messages.items():
            made = self._class_of(message)
            for inner_name, inner in self._classes(message.nested_types_by_name):
                setattr(made, inner_name, inner)
            yield name, made

    def _methods(self, service: Any) -> Iterator[tuple[str, str, Any, Any]]:
        """Each method's name, gRPC's word for how it streams, and its two messages."""
        file = descriptor_pb2.FileDescriptorProto.FromString(service.file.serialized_pb)
        for method, described in zip(
            service.methods, file.service[service.index].method, strict=True
        ):
            streams = described.client_streaming, described.server_streaming
            kind = "_".join("stream" if each else "unary" for each in streams)
            request, answer = map(self._class_of, (method.input_type, method.output_type))
            yield method.name, kind, request, answer

    def open_stub(self, service: Any, channel: grpc.Channel) -> Any:
        """Return an object with a method for each of the service's calls, made over `channel`."""
        stub = SimpleNamespace()
        for name, kind, request, answer in self._methods(service):
            path = f"/{service.full_name}/{name}"
            call = getattr(channel, kind)(path, request.SerializeToString, answer.FromString)
            setattr(stub, name, call)
        return stub

    def add_service(self, service: Any, server: grpc.Server, servicer: object) -> None:
        """Serve the service with `servicer`'s methods. gRPC answers UNIMPLEMENTED for the rest."""
        handlers = {
            name: getattr(grpc, f"{kind}_rpc_method_handler")(
                getattr(servicer, name), request.FromString, answer.SerializeToString
            )
            for name, kind, request, answer in self._methods(service)
            if hasattr(servicer, name)
        }
        handler = grpc.method_handlers_generic_handler(service.full_name, handlers)
        server.add_generic_rpc_handlers([handler])


def _serialized_descriptor(name: str) -> bytes:
    """Take the descriptor from a module's source if possible, since importing it may fail."""
    spec = None if name.startswith("google.protobuf.") else find_spec(name)
    get_source = getattr(spec and spec.loader, "get_source", None)
    if get_source and (found := _DESCRIPTOR.search(get_source(name) or "")):
        return bytes(ast.literal_eval(f"b{found[1]}"))
    return bytes(import_module(name).DESCRIPTOR.serialized_pb)
