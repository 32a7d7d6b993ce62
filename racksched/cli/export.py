import argparse
import json

from racksched.cli.display import print_json
from racksched.cli.options import add_json_option, checked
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
    add_json_option(parser)


def run(args: argparse.Namespace) -> int:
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
    import shtab

    return str(shtab.complete(args.whole_parser(), shell=args.what))
