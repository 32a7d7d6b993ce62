import argparse
import socket

from racksched.cli import options
from racksched.cli.display import progress
from racksched.cli.report import conclude


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_rack_options(parser)
    parser.add_argument("--host", help="which of the rack's clients this is (the first)")
    options.add_traffic_options(parser)
    options.add_duration_option(parser, 10)
    options.add_time_scale_option(parser, None)
    options.add_transport_option(parser)


def run(args: argparse.Namespace) -> int:
    from racksched.client.load import LoadGenerator, LoadOptions
    from racksched.client.summary import summarize
    from racksched.protocol.endpoint import run_precisely
    from racksched.testbed.pacing import choose_time_scale

    rack = options.rack_from(args)
    host = rack.client(args.host) if args.host else rack.clients[0]
    scale = args.time_scale or choose_time_scale(rack, args.transport)
    load = LoadOptions(args.duration, args.seed, scale, args.transport)
    generator = LoadGenerator(rack, load, {host.name: socket.socket})
    with progress(f"Sending from {host.name}", args.duration) as update:
        offered = run_precisely(generator.run(update))
    # A synthetic request is answered with its server's name.
    figures = summarize(rack, offered, lambda outcome: outcome.reply.decode(errors="replace"))
    if figures["lost"]:
        figures["problems"].append(f"{figures['lost']} requests got no answer")
    return conclude(figures, args.json)
