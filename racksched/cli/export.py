import argparse
import json

from racksched.cli.options import checked
from racksched.model.rack import DEFAULT_L4_PORT
from racksched.rackfile.kinds import integer
from racksched.rackfile.schema import json_schema


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("what", choices=("schema", "wireshark", "bash", "zsh", "tcsh"))
    parser.add_argument(
        "--l4-port",
        type=checked(integer(1, 65535)),
        action="append",
        help=f"a port for Wireshark to dissect; may be repeated ({DEFAULT_L4_PORT})",
    )


def run(args: argparse.Namespace) -> int:
    if args.what == "schema":
        print(json.dumps(json_schema(), indent=2))
    elif args.what == "wireshark":
        from racksched.codegen.generate import wireshark_dissector

        print(wireshark_dissector(args.l4_port or [DEFAULT_L4_PORT]))
    else:
        import shtab

        print(shtab.complete(args.whole_parser(), shell=args.what))
    return 0
