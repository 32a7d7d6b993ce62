"""`racksched generate`: writes a rack's P4 program to a folder."""

import argparse
from dataclasses import replace
from pathlib import Path

from racksched.cli.advice import advise_on_fit, advise_on_policy
from racksched.cli.display import print_json
from racksched.cli.options import add_force_option, add_rack_options, add_target_option, rack_from
from racksched.codegen.folder import write_program
from racksched.codegen.generate import ENTRY_FILE, generate
from racksched.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add_rack_options(parser)
    add_target_option(parser, also=("xdp",))
    parser.add_argument("--out", type=Path, default=Path("p4"), help="the folder to write (p4)")
    parser.add_argument(
        "--tutorials",
        action="store_true",
        help="lay it out as a p4lang/tutorials exercise, with topology and table entries",
    )
    parser.add_argument(
        "--embed",
        action="store_true",
        help="write the scheduler alone, for a switch program of your own to include",
    )
    add_force_option(parser)


def run(args: argparse.Namespace) -> int:
    """Generate the program and write it. Returns the exit status."""
    rack = rack_from(args)
    if args.embed:
        if args.tutorials or args.target == "xdp":
            raise InputError("--embed makes P4 to include; leave out --tutorials and --target xdp")
        rack = replace(rack, switch=replace(rack.switch, embedded=True))
    program = generate(rack, rack.switch.target)
    files, target = program.files, args.target or program.target
    if args.tutorials:
        from racksched.deploy.tutorials import tutorial_files

        if target != "v1model":
            raise InputError("--tutorials: the tutorials run BMv2; use --target v1model")
        files = tutorial_files(rack, program)
    elif target == "xdp":
        from racksched.compiler.lower import lower
        from racksched.switches.xdp.program import c_files

        files = {**files, **c_files(lower(files, ENTRY_FILE))}
    write_program(args.out, files, args.force)
    advise_on_policy(rack)
    advise_on_fit(rack, program)
    entry = str(args.out / ENTRY_FILE)
    if args.json:
        print_json({"target": target, "entry": entry, "files": sorted(files)})
    else:
        print(f"Wrote {entry} and {len(files) - 1} more files, for {target}.")
    return 0
