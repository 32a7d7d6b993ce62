"""`racksched init`: writes the example rack file, to start from."""

import argparse
from importlib.resources import files
from pathlib import Path

from racksched.base.output import write_file
from racksched.cli.display import print_json
from racksched.cli.options import add_json_option
from racksched.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("path", nargs="?", type=Path, default=Path("rack.yaml"))
    add_json_option(parser)


def run(args: argparse.Namespace) -> int:
    """Write the file. Raises InputError if it exists."""
    if args.path.exists():
        raise InputError(f"{args.path} exists already; name another file")
    write_file(args.path, (files("racksched.examples") / "rack.yaml").read_bytes())
    if args.json:
        print_json({"path": str(args.path)})
    else:
        print(f"Wrote {args.path}. Try: racksched run {args.path}")
    return 0
