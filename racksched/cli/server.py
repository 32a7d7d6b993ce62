"""`racksched server`: asks the running controller to add, drain or remove a server."""

import argparse
import time

from racksched.cli.display import note, print_json
from racksched.cli.options import add_json_option, add_name_option, ask_controller
from racksched.errors import InputError, RackSchedError

_TIMEOUT, _POLL = 60, 0.2  # seconds
_OUTCOMES = {
    "add": "gets requests as soon as the switch hears from it",
    "drain": "gets no new requests, and finishes those that it has",
    "remove": "gets no new requests, and is forgotten once their deadline has passed",
}


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments to `parser`."""
    parser.add_argument("change", choices=_OUTCOMES)
    parser.add_argument("server", help="its name in the rack file")
    add_name_option(parser)
    add_json_option(parser)
    parser.add_argument("--wait", action="store_true", help="after drain, until it is empty")
    parser.add_argument("--timeout", type=float, help=f"seconds that --wait may take ({_TIMEOUT})")


def _wait_until_empty(args: argparse.Namespace) -> None:
    timeout = args.timeout or _TIMEOUT
    give_up_at = time.monotonic() + timeout
    while held := ask_controller(args, "unfinished", server=args.server):
        if time.monotonic() >= give_up_at:
            raise RackSchedError(
                f"{args.server} is drained, but after {timeout:g} s it still holds requests "
                f"(at least {held}); see `racksched status`, or give a longer --timeout"
            )
        time.sleep(_POLL)


def run(args: argparse.Namespace) -> int:
    """Make the change, and with --wait return only once the server is empty."""
    if args.wait and args.change != "drain":
        raise InputError(f"--wait goes with drain; leave it out, or drain {args.server} first")
    if args.timeout is not None and not (args.wait and args.timeout > 0):
        raise InputError("--timeout needs --wait, and a number of seconds above 0")
    warning = ask_controller(args, args.change, server=args.server)
    if warning:
        note(f"Warning: {warning}.")
    result, outcome = {"server": args.server, "change": args.change}, _OUTCOMES[args.change]
    if args.wait:
        _wait_until_empty(args)
        result["empty"], outcome = True, "is drained, and holds no requests"
    if args.json:
        print_json(result)
    else:
        print(f"{args.server} {outcome}.")
    return 0
