import argparse
import shlex
from pathlib import Path

from racksched.cli import options
from racksched.cli.display import note, print_json
from racksched.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_rack_options(parser)
    options.add_target_option(parser)
    parser.add_argument("--dry-run", action="store_true", help="only print each step")
    parser.add_argument(
        "--bundle", type=Path, metavar="DIR", help="write a folder that `deploy DIR` installs"
    )


def run(args: argparse.Namespace) -> int:
    from racksched.deploy import bundle
    from racksched.deploy.studio import Deployment

    flags = options.rack_flags(args)
    if args.rack and args.rack.is_dir():
        if flags or args.target or args.bundle:
            raise InputError("a bundle is installed as it is; leave out the other flags")
        deployment = bundle.open_bundle(args.rack)
    elif args.rack:
        deployment = Deployment.of(options.rack_from(args), args.rack, flags)
    else:
        raise InputError("deploy needs a rack file or a bundle; `racksched init` writes the first")
    if args.bundle:
        steps = [f"write the program and the rack file to {args.bundle}"]
        following = [
            f"copy {args.bundle} to the switch",
            shlex.join(["racksched", "deploy", args.bundle.resolve().name]),
        ]
    else:
        steps, following = deployment.steps(args.dry_run), deployment.next_commands()
    for step in steps:
        (note if args.json else print)(f"{'Would' if args.dry_run else 'Will'} {step}")
    if args.bundle and not args.dry_run:
        bundle.write_bundle(deployment, args.bundle)
    elif not args.dry_run:
        deployment.install()
    if args.json:
        print_json({"done": not args.dry_run, "steps": steps, "next": following})
    else:
        print("Next:", *following, sep="\n  ")
    return 0
