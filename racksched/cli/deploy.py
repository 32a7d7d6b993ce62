"""`racksched deploy`: installs a Tofino's program in P4 Studio, or writes a bundle."""

import argparse
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from racksched.cli import options
from racksched.cli.display import note, print_json
from racksched.errors import InputError

if TYPE_CHECKING:
    from racksched.deploy.studio import Deployment


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments to `parser`."""
    options.add_rack_options(parser)
    options.add_target_option(parser, also=("xdp",))
    parser.add_argument("--dry-run", action="store_true", help="only print each step")
    parser.add_argument(
        "--bundle",
        type=Path,
        metavar="DIR",
        help="write a folder that `deploy DIR` installs, or that `switch DIR` runs",
    )


def _deployment(args: argparse.Namespace) -> "Deployment":
    from racksched.codegen.generate import generate
    from racksched.deploy.bundle import open_bundle
    from racksched.deploy.studio import Deployment

    flags = options.rack_flags(args)
    if not args.rack:
        raise InputError("deploy needs a rack file or a bundle; `racksched init` writes the first")
    if args.rack.is_dir():
        if flags or args.target or args.bundle:
            raise InputError("a bundle is installed as it is; leave out the other flags")
        return open_bundle(args.rack)
    rack = options.rack_from(args)
    if args.target != "xdp" and not rack.on_host:
        return Deployment.of(rack, args.rack, flags)
    if not args.bundle:
        raise InputError("the XDP switch needs no installing; run `racksched switch`, or --bundle")
    return Deployment(rack, args.rack, flags, generate(rack, rack.switch.target))


def run(args: argparse.Namespace) -> int:
    """Say each step, take it unless this is a dry run, and say what to do next."""
    from racksched.deploy.bundle import write_bundle

    deployment = _deployment(args)
    if args.bundle:
        command = "switch" if deployment.program.target == "v1model" else "deploy"
        steps = [f"write the program and the rack file to {args.bundle}"]
        following = [
            f"copy {args.bundle} to the switch",
            shlex.join(["racksched", command, args.bundle.resolve().name]),
        ]
    else:
        steps, following = deployment.steps(args.dry_run), deployment.next_commands()
    for step in steps:
        (note if args.json else print)(f"{'Would' if args.dry_run else 'Will'} {step}")
    if args.bundle and not args.dry_run:
        write_bundle(deployment, args.bundle)
    elif not args.dry_run:
        deployment.install()
    if args.json:
        print_json({"done": not args.dry_run, "steps": steps, "next": following})
    else:
        print("Next:", *following, sep="\n  ")
    return 0
