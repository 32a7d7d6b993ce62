"""Runs a software switch for the testbed, with the options of BMv2's simple_switch_grpc."""

import argparse
import sys
from pathlib import Path

from racksched.base.localrpc import RpcServer
from racksched.base.logs import start_daemon_output
from racksched.errors import RackSchedError
from racksched.switches import XDP_CONTROL_SOCKET
from racksched.switches.service import serve

# Seconds. Packets should not wait Python's usual 5 ms behind a control-plane thread.
_THREAD_TURN = 0.0005


def _parse_arguments() -> argparse.Namespace:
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
    args = parser.parse_args()
    pairs = (text.split("@") for text in args.interfaces)
    args.interfaces = {int(port): name for port, name in pairs}
    args.tls = None
    if args.grpc_server_ssl:
        args.tls = args.grpc_server_key.read_bytes(), args.grpc_server_cert.read_bytes()
    return args


def _run_builtin(args: argparse.Namespace) -> None:
    from racksched.switches.builtin import BuiltinDatapath

    datapath = BuiltinDatapath(args.interfaces, args.cpu_port, args.seed)
    sys.setswitchinterval(_THREAD_TURN)
    with serve(datapath, args.grpc_server_addr, args.device_id, args.tls):
        datapath.run()


def _run_xdp(args: argparse.Namespace) -> None:
    from racksched.switches.xdp.control import Control
    from racksched.switches.xdp.datapath import Options, XdpDatapath

    datapath = XdpDatapath(args.interfaces, Options(cpu_port=args.cpu_port))
    datapath.on_start = lambda: print(datapath.describe()["summary"], file=sys.stderr)
    address: str = args.grpc_server_addr
    with serve(datapath, address, args.device_id, args.tls) as service:
        if not address.startswith("unix:"):
            datapath.run()
        side_channel = Path(address.removeprefix("unix:")).with_name(XDP_CONTROL_SOCKET)
        with RpcServer(side_channel, Control(datapath, service, rewires=False).answer):
            datapath.run()


def main() -> None:
    """Run until killed. A failure ends the process with one line."""
    args = _parse_arguments()
    start_daemon_output()
    try:
        (_run_xdp if args.kind == "xdp" else _run_builtin)(args)
    except RackSchedError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
