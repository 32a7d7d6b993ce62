"""The controller's P4Runtime client, on whichever protobuf is installed."""

import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import grpc
import pytest

from racksched.base.p4runtime import add_service, code_pb2, p4runtime_pb2, status_pb2
from racksched.cli.main import main
from racksched.controller.session import Session
from racksched.errors import RackSchedError


class Switch:
    def StreamChannel(self, requests, context):
        for request in requests:
            yield p4runtime_pb2.StreamMessageResponse(arbitration=request.arbitration)

    def Read(self, request, context):
        answer = p4runtime_pb2.ReadResponse()
        answer.entities.add().table_entry.metadata = bytes(5 << 20)
        yield answer

    def Write(self, request, context):
        status = status_pb2.Status(code=code_pb2.UNKNOWN)
        for code in (code_pb2.OK, code_pb2.RESOURCE_EXHAUSTED):
            status.details.add().Pack(p4runtime_pb2.Error(canonical_code=code, message="no room"))
        context.set_trailing_metadata([("grpc-status-details-bin", status.SerializeToString())])
        context.abort(grpc.StatusCode.UNKNOWN, "")


@pytest.fixture
def session(tmp_path_factory):
    server = grpc.server(ThreadPoolExecutor(2))
    add_service(server, Switch())
    server.add_insecure_port(address := f"unix:{tmp_path_factory.mktemp('s')}/sock")
    server.start()
    with closing(Session(address, None)) as made:
        yield made
    server.stop(0).wait()


def test_a_table_may_come_in_one_message_of_over_4_mib(session):
    with session.calling() as stub:
        (answer,) = stub.Read(p4runtime_pb2.ReadRequest())
    assert answer.ByteSize() > 5 << 20


def test_a_refused_write_names_the_update_and_the_reason(session):
    reason = "update 2: RESOURCE_EXHAUSTED no room"
    with pytest.raises(RackSchedError, match=reason), session.calling() as stub:
        stub.Write(p4runtime_pb2.WriteRequest())


def test_the_shell_says_what_to_install(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "IPython", None)
    assert main(["shell"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "pip install 'racksched[shell]'" in line
