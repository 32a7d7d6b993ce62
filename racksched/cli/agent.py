import argparse

from racksched.cli import options
from racksched.cli.display import note


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_rack_options(parser)
    parser.add_argument("--host", required=True, help="which of the rack's servers this is")
    options.add_time_scale_option(parser, 1)
    options.add_transport_option(parser)


def run(args: argparse.Namespace) -> int:
    from racksched.server_agent.standalone import run_agent

    rack = options.rack_from(args)
    server = rack.server(args.host)
    note(f"Starting {server.name} at {server.address}, with {server.workers} workers.")
    run_agent(rack, server.name, args.time_scale, args.transport)
    return 0
