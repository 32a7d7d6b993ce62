"""`racksched client`: sends the rack's traffic from this host, and prints the report."""

import argparse
import os
import socket

from racksched.cli import options
from racksched.cli.display import note, progress
from racksched.cli.report import conclude


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    options.add_rack_options(parser)
    parser.add_argument("--host", help="which of the rack's clients this is (the first)")
    options.add_traffic_options(parser)
    options.add_duration_option(parser, 10)
    options.add_time_scale_option(parser, None)
    options.add_transport_option(parser)
    options.add_endpoints_option(parser)


def run(args: argparse.Namespace) -> int:
    """Send this client's share of the traffic. Return 1 if a request was lost or failed."""
    from racksched.client.load import LoadGenerator, LoadOptions
    from racksched.client.native import NativeLoad
    from racksched.client.summary import Summary
    from racksched.protocol.endpoint import run_precisely
    from racksched.testbed.pacing import choose_time_scale
    from racksched.testbed.switches import choose_endpoints

    rack = options.rack_from(args)
    host = rack.client(args.host) if args.host else rack.clients[0]
    if (scale := args.time_scale) is None:
        scale = choose_time_scale(rack, args.transport)
        note(f"Time is stretched {scale:g} times; the load is right only if the agents' is too.")
    load = LoadOptions(args.duration, args.seed, scale, args.transport)
    # `exec` says when its rack has native ends, whose scale Python's could not keep up with.
    like = "xdp" if os.environ.get("RACKSCHED_ENDPOINTS") == "native" else "auto"
    endpoints = choose_endpoints(args.endpoints, like, rack, args.transport)
    sockets, summary = {host.name: socket.socket}, Summary(rack)
    with progress(f"Sending from {host.name}", args.duration) as update:
        if endpoints == "native":
            NativeLoad(rack, load, sockets).run(update, summary)
        else:
            run_precisely(LoadGenerator(rack, load, sockets).run(update, summary))
    figures = summary.figures()
    if figures["lost"]:
        figures["problems"].append(f"{figures['lost']} requests got no answer")
    return conclude(rack, {"endpoints": endpoints, **figures}, args.json)
