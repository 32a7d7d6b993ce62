"""Runs a software switch. Its options are the ones that it shares with simple_switch_grpc."""

import argparse
import sys
from pathlib import Path
from typing import Any

from racksched.errors import RackSchedError
from racksched.switches.builtin import BuiltinDatapath
from racksched.switches.datapath import Datapath
from racksched.switches.service import serve
from racksched.switches.xdp.datapath import XdpDatapath


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("kind", choices=("builtin", "xdp"))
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
    interfaces = {int(port): name for port, name in pairs}
    tls = None
    if options.grpc_server_ssl:
        tls = options.grpc_server_key.read_bytes(), options.grpc_server_cert.read_bytes()
    datapath: Datapath[Any]
    if options.kind == "xdp":
        datapath = XdpDatapath(interfaces, options.cpu_port)
    else:
        datapath = BuiltinDatapath(interfaces, options.cpu_port, options.seed)
        # Packets should not wait the default 5 ms behind a control-plane thread.
        sys.setswitchinterval(0.0005)
    with serve(datapath, options.grpc_server_addr, options.device_id, tls):
        datapath.run()


if __name__ == "__main__":
    try:
        main()
    except RackSchedError as error:
        sys.exit(str(error))
