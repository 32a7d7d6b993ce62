"""`racksched agent`: serves as one of the rack's servers, with the handlers that its file names."""

import argparse

from racksched.cli import options
from racksched.cli.display import note

_ENGINES = {
    "native": "in C",
    "bridged": "with Python handlers over the engine in C",
    "python": "in Python",
}


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    options.add_rack_options(parser)
    parser.add_argument("--host", required=True, help="which of the rack's servers this is")
    options.add_time_scale_option(parser, 1)
    options.add_transport_option(parser)
    options.add_endpoints_option(parser)


def run(args: argparse.Namespace) -> int:
    """Serve until SIGTERM has let the server leave, and return the exit status."""
    from racksched.base.logs import start_daemon_output
    from racksched.server_agent.standalone import choose_engine, serve_rack_file

    rack = options.rack_from(args)
    server = rack.server(args.host)
    engine = choose_engine(rack, args.transport, args.endpoints)
    start_daemon_output()
    where = f"{server.name} at {server.address}"
    note(f"Starting {where}, with {server.workers} workers, {_ENGINES[engine]}.")
    serve_rack_file(rack, server.name, args.time_scale, args.transport, engine)
    return 0
