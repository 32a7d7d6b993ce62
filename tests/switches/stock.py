"""A stock server and its client, as small as can be, for the tests of `deployment: host`.

stock.py serve NAME      answers DNS queries and lines over TCP, each with its own name
stock.py ask ADDRESS N   prints the server of each of N queries
stock.py load ADDRESS    queries and talks until its input ends, and then prints what failed
"""

import json
import select
import socket
import socketserver
import struct
import sys
import threading
from contextlib import suppress
from itertools import count

DNS_PORT, LINES_PORT = 53, 80
QUESTION = b"\x07example\x04test\x00\x00\x01\x00\x01"
TIMEOUT = 10
QUERIES_AT_ONCE, CONNECTIONS = 16, 6


def serve(name):
    class Lines(socketserver.StreamRequestHandler):
        def handle(self):
            with suppress(OSError):
                for line in self.rfile:
                    self.wfile.write(name + b" " + line)

    socketserver.ThreadingTCPServer.allow_reuse_address = True
    lines = socketserver.ThreadingTCPServer(("", LINES_PORT), Lines)
    threading.Thread(target=lines.serve_forever, daemon=True).start()
    with socket.socket(type=socket.SOCK_DGRAM) as dns:
        dns.bind(("", DNS_PORT))
        while True:
            query, client = dns.recvfrom(512)
            with suppress(OSError):
                dns.sendto(query[:2] + b"\x84\x00" + query[4:] + b"@" + name, client)


def query(dns, number):
    dns.send(struct.pack("!6H", number % 65536, 0, 1, 0, 0, 0) + QUESTION)


def dns_socket(address, timeout):
    dns = socket.socket(type=socket.SOCK_DGRAM)
    dns.settimeout(timeout)
    dns.connect((address, DNS_PORT))
    return dns


def ask(address, queries):
    dns = dns_socket(address, TIMEOUT / 20)
    for number in range(queries):
        query(dns, number)
        print(dns.recv(512).rpartition(b"@")[2].decode())


def load(address):
    """Some queries are always under way, and each connection must stay with its server."""
    dns, numbers = dns_socket(address, TIMEOUT), count()
    connections = [
        socket.create_connection((address, LINES_PORT), TIMEOUT).makefile("rwb", buffering=0)
        for _ in range(CONNECTIONS)
    ]
    servers, answered, failure = {}, 0, None
    try:
        for _ in range(QUERIES_AT_ONCE):
            query(dns, next(numbers))
        while not select.select([sys.stdin], [], [], 0)[0]:
            for _ in range(200):
                dns.recv(512)
                answered += 1
                query(dns, next(numbers))
            for connection in connections:
                connection.write(b"hello\n")
                said = connection.readline()
                assert said and servers.setdefault(connection, said) == said
            if answered == 200:
                print("loaded", flush=True)
        for _ in range(QUERIES_AT_ONCE):
            dns.recv(512)
            answered += 1
    except (OSError, AssertionError) as error:
        failure = repr(error)
    print(json.dumps({"answered": answered, "lost": next(numbers) - answered, "failure": failure}))


if __name__ == "__main__":
    match sys.argv[1:]:
        case "serve", name:
            serve(name.encode())
        case "ask", address, queries:
            ask(address, int(queries))
        case "load", address:
            load(address)
