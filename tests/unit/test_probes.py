"""Probes of real servers on loopback: what passes, and the reason given for what does not."""

import asyncio
import socket
import threading
from contextlib import contextmanager, suppress

import pytest
from scapy.layers.dns import DNS

from racksched import load_rack
from racksched.controller.probes.prober import probe_once
from racksched.controller.probes.questions import Target
from racksched.controller.probes.sockets import connect_by_socket


def probe(port, speaks, timeout="30s", **keys):
    service = {"speaks": speaks, "l4_port": 8000, "probe": keys | {"timeout": timeout}}
    target = Target(load_rack(servers=1, services=[service]).services[0], "127.0.0.1", "", port)
    return asyncio.run(probe_once(connect_by_socket, target))


@contextmanager
def server(kind, answer):
    """Serves one request with the pieces that `answer` gives, and yields its port."""

    def serve():
        if kind == socket.SOCK_DGRAM:
            request, client = listener.recvfrom(2048)
            for piece in answer(request):
                listener.sendto(piece, client)
        else:
            with suppress(ConnectionError), listener.accept()[0] as connection:
                for piece in answer(connection.recv(2048)):
                    connection.sendall(piece)

    with socket.socket(socket.AF_INET, kind) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(30)
        if kind == socket.SOCK_STREAM:
            listener.listen()
        thread = threading.Thread(target=serve)
        thread.start()
        yield listener.getsockname()[1]
        thread.join()


@pytest.mark.parametrize(
    ("keys", "answer", "failure"),
    [
        ({}, {"rcode": 0}, None),
        ({}, {"rcode": 5}, None),  # as an authoritative server answers for the root
        ({}, {"rcode": 2}, "SERVFAIL"),
        ({}, {"qr": 0}, "not a DNS answer"),
        ({"query": "example.com"}, {"rcode": 3}, None),
        ({"query": "example.com.", "type": "AAAA"}, {"rcode": 5}, "REFUSED"),
    ],
)
def test_a_dns_probe_asks_the_given_question_and_reads_the_response_code(keys, answer, failure):
    asked = []

    def respond(request):
        asked.append(query := DNS(request))
        return [bytes(DNS(id=query.id, qd=query.qd, **{"qr": 1} | answer))]

    with server(socket.SOCK_DGRAM, respond) as port:
        assert probe(port, "dns", **keys) == failure
    question = asked[0].qd[0]
    expected = ("example.com.", keys.get("type", "A")) if keys else (".", "NS")
    assert (question.qname.decode(), question.sprintf("%qtype%")) == expected


@pytest.mark.parametrize(
    ("pieces", "failure"),
    [
        ([b"HTTP/1.1 2", b"00 OK\r\n\r\n"], None),
        ([b"HTTP/1.0 302 Found\r\n"], None),
        ([b"HTTP/1.1 503 Busy\r\n"], "HTTP 503"),
        ([b"SSH-2.0\r\n"], "not an HTTP answer"),
        ([], "closed with no answer"),
    ],
)
def test_an_http_probe_gets_its_path_and_reads_the_status(pieces, failure):
    def respond(request):
        return pieces if request.startswith(b"GET /health HTTP/1.0\r\n") else [b"wrong\n"]

    with server(socket.SOCK_STREAM, respond) as port:
        assert probe(port, "tcp", http="/health") == failure


@pytest.mark.parametrize(("expect", "failure"), [("PING", None), ("PONG", "unexpected answer")])
def test_given_bytes_must_be_in_the_answer(expect, failure):
    with server(socket.SOCK_STREAM, lambda request: [b"+", request.upper()]) as port:
        assert probe(port, "tcp", send="ping", expect=expect) == failure


def test_any_datagram_answers_bytes_that_expect_nothing():
    with server(socket.SOCK_DGRAM, lambda request: [b"?"]) as port:
        assert probe(port, "udp", send="hex:00") is None


def test_a_connect_probe_needs_only_a_listener():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        port = listener.getsockname()[1]
        assert probe(port, "tcp") == "connection refused"
        listener.listen()
        assert probe(port, "tcp") is None


def test_a_server_that_says_nothing_fails_at_the_timeout():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as mute:
        mute.bind(("127.0.0.1", 0))
        assert probe(mute.getsockname()[1], "dns", timeout="20ms") == "no answer"
