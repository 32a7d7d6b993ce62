import argparse
import socket

from racksched.cli import options
from racksched.cli.display import note
from racksched.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_rack_options(parser)
    parser.add_argument("--host", required=True, help="which of the rack's servers this is")
    options.add_time_scale_option(parser, 1)
    options.add_transport_option(parser)
    options.add_endpoints_option(parser)


def run(args: argparse.Namespace) -> int:
    from racksched.native.binding.references import is_native
    from racksched.server_agent.native import NativeServers
    from racksched.server_agent.standalone import run_agent

    rack = options.rack_from(args)
    server = rack.server(args.host)
    has_native_handler = any(is_native(each.handler) for each in rack.services)
    native = None
    if args.endpoints == "native" or (args.endpoints is None and has_native_handler):
        if args.transport != "socket":
            raise InputError("native ends use plain sockets; use --endpoints python with Scapy")
        native = NativeServers(rack, {server.name: socket.socket}, time_scale=args.time_scale)
    note(f"Starting {server.name} at {server.address}, with {server.workers} workers.")
    if native:
        native.run()
    else:
        run_agent(rack, server.name, args.time_scale, args.transport)
    return 0
