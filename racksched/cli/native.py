"""`racksched native`: builds or installs the C library, or describes a rack for it."""

import argparse
from pathlib import Path

from racksched.cli import options
from racksched.cli.display import print_json


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's actions and their arguments."""
    actions = parser.add_subparsers(dest="action", required=True)
    flags = actions.add_parser("flags", help="print the compiler's flags for the C library")
    options.add_json_option(flags)
    install = actions.add_parser("install", help="write its header, libraries and pkg-config file")
    install.add_argument("prefix", type=Path, help="the folder for include/ and lib/")
    install.add_argument("--force", action="store_true", help="replace files that it did not write")
    options.add_json_option(install)
    options.add_rack_options(actions.add_parser("describe", help="print a rack as it reads one"))


def run(args: argparse.Namespace) -> int:
    """Do the action, print its result, and return the exit status."""
    from racksched.native.library import description, distribution

    result: str | list[str]
    if args.action == "describe":
        key, result = "description", description.describe(options.rack_from(args))
        text = result.rstrip("\n")
    elif args.action == "flags":
        key, result = "flags", distribution.flags()
        text = " ".join(result)
    else:
        key, result = "files", list(map(str, distribution.install(args.prefix, args.force)))
        text = "\n".join(result)
    if args.json:
        print_json({key: result})
    else:
        print(text)
    return 0
