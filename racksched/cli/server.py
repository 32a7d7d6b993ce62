import argparse

from racksched.cli.display import print_json
from racksched.cli.options import add_json_option, add_name_option, ask_controller

_OUTCOMES = {
    "add": "gets requests as soon as the switch hears from it",
    "drain": "gets no new requests, and finishes those that it has",
    "remove": "gets no new requests, and is forgotten once their deadline has passed",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("change", choices=_OUTCOMES)
    parser.add_argument("server", help="its name in the rack file")
    add_name_option(parser)
    add_json_option(parser)


def run(args: argparse.Namespace) -> int:
    ask_controller(args, args.change, server=args.server)
    if args.json:
        print_json({"server": args.server, "change": args.change})
    else:
        print(f"{args.server} {_OUTCOMES[args.change]}.")
    return 0
