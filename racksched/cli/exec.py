"""`racksched exec`: runs a command on a host of the rack that `racksched up` keeps up."""

import argparse
import signal

from racksched.base.localrpc import NobodyListening
from racksched.cli.options import add_name_option, folder_from
from racksched.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add_name_option(parser)
    parser.add_argument("host", help="a server's or client's name")
    parser.add_argument("words", nargs=argparse.REMAINDER, metavar="COMMAND ...")


def run(args: argparse.Namespace) -> int:
    """Run the command with our own input and output. Return its exit status, as a shell would."""
    from racksched.testbed.network import Process

    if not args.words:
        raise InputError("no command was given; try `racksched exec c1 ip address`")
    try:
        process = Process(folder_from(args), args.host, args.words, (0, 1, 2))
    except NobodyListening:
        raise NobodyListening(f"no rack called {args.name!r} is up; run `racksched up`") from None
    try:
        status = process.wait()
    except KeyboardInterrupt:
        status = process.stop(signal.SIGINT)
    return status if status >= 0 else 128 - status
