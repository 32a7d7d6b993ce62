import argparse
from importlib.resources import files
from pathlib import Path

from racksched.base.output import write_file
from racksched.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", nargs="?", type=Path, default=Path("rack.yaml"))


def run(args: argparse.Namespace) -> int:
    if args.path.exists():
        raise InputError(f"{args.path} exists already; name another file")
    write_file(args.path, (files("racksched.examples") / "rack.yaml").read_bytes())
    print(f"Wrote {args.path}. Try: racksched run {args.path}")
    return 0
