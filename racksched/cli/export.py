"""`racksched export`: prints files for other tools, such as editors, Wireshark and systemd."""

import argparse
import json
from pathlib import Path

from racksched.cli.display import print_json
from racksched.cli.options import add_json_option, add_metrics_option, add_name_option, checked
from racksched.errors import InputError
from racksched.model.rack import DEFAULT_L4_PORT
from racksched.rackfile.kinds import integer
from racksched.rackfile.schema import json_schema

_USUAL_RACK = Path("/etc/racksched/rack.yaml")


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments to `parser`."""
    parser.add_argument("what", choices=("schema", "wireshark", "systemd", "bash", "zsh", "tcsh"))
    parser.add_argument(
        "rack", nargs="?", type=Path, help=f"the rack file or bundle for systemd ({_USUAL_RACK})"
    )
    add_name_option(parser)
    add_metrics_option(parser)
    parser.add_argument(
        "--l4-port",
        type=checked(integer(1, 65535)),
        action="append",
        help=f"a port for Wireshark to dissect; may be repeated ({DEFAULT_L4_PORT})",
    )
    add_json_option(parser)


def run(args: argparse.Namespace) -> int:
    """Print the file."""
    if args.what != "systemd" and (args.rack or args.metrics):
        raise InputError(f"export {args.what} takes no rack file or --metrics; leave them out")
    text = _text(args)
    if args.json:
        parsed = {"schema": json_schema()} if args.what == "schema" else {}
        print_json({"what": args.what, "text": text, **parsed})
    else:
        print(text)
    return 0


def _text(args: argparse.Namespace) -> str:
    if args.what == "schema":
        return json.dumps(json_schema(), indent=2)
    if args.what == "wireshark":
        from racksched.codegen.generate import wireshark_dissector

        return wireshark_dissector(args.l4_port or [DEFAULT_L4_PORT])
    if args.what == "systemd":
        from racksched.deploy.systemd import unit_file

        return unit_file(args.rack or _USUAL_RACK, args.name, args.metrics).rstrip("\n")
    import shtab

    return str(shtab.complete(args.whole_parser(), shell=args.what))
