"""Runs the built-in switch. Its options are the ones that it shares with simple_switch_grpc."""

import argparse
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
from p4.v1 import p4runtime_pb2_grpc

from racksched.switches.datapath import Datapath
from racksched.switches.service import P4RuntimeService


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("-i", dest="interfaces", action="append", default=[], metavar="PORT@NAME")
    parser.add_argument("--device-id", type=int, default=0)
    parser.add_argument("--cpu-port", type=int, required=True)
    parser.add_argument("--seed", type=int)
    parser.add_argument("--grpc-server-addr", required=True)
    parser.add_argument("--grpc-server-ssl", action="store_true")
    for name in ("cert", "key"):
        parser.add_argument(f"--grpc-server-{name}", type=Path)
    options = parser.parse_args()

    pairs = (text.split("@") for text in options.interfaces)
    datapath = Datapath({int(port): name for port, name in pairs}, options.cpu_port, options.seed)
    server = grpc.server(
        ThreadPoolExecutor(max_workers=16), options=[("grpc.max_receive_message_length", -1)]
    )
    service = P4RuntimeService(datapath, options.device_id)
    p4runtime_pb2_grpc.add_P4RuntimeServicer_to_server(service, server)
    if options.grpc_server_ssl:
        pair = options.grpc_server_key.read_bytes(), options.grpc_server_cert.read_bytes()
        server.add_secure_port(options.grpc_server_addr, grpc.ssl_server_credentials([pair]))
    else:
        server.add_insecure_port(options.grpc_server_addr)
    # Packets should not wait the default 5 ms behind a control-plane thread.
    sys.setswitchinterval(0.0005)
    server.start()
    datapath.run()


if __name__ == "__main__":
    main()
