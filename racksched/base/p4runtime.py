"""P4Runtime's messages and service, on any version of protobuf."""

from functools import partial

from racksched.base.protos import Protos

_protos = Protos()
code_pb2 = _protos.load("google.rpc.code_pb2")
p4data_pb2 = _protos.load("p4.v1.p4data_pb2")
p4info_pb2 = _protos.load("p4.config.v1.p4info_pb2")
p4runtime_pb2 = _protos.load("p4.v1.p4runtime_pb2")
status_pb2 = _protos.load("google.rpc.status_pb2")

_service = p4runtime_pb2.DESCRIPTOR.services_by_name["P4Runtime"]
open_stub = partial(_protos.open_stub, _service)
add_service = partial(_protos.add_service, _service)
