"""`racksched apply`: shows how an edited rack file differs, and has the controller follow it."""

import argparse
import sys
from pathlib import Path

from racksched.cli.display import note, print_json
from racksched.cli.options import add_json_option, add_name_option, ask_controller
from racksched.rackfile import load_rack


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments to `parser`."""
    parser.add_argument("rack", type=Path, help="the edited rack file")
    add_name_option(parser)
    add_json_option(parser)
    parser.add_argument("--yes", action="store_true", help="apply without asking")
    parser.add_argument("--dry-run", action="store_true", help="only show the difference")


def run(args: argparse.Namespace) -> int:
    """Show the difference and apply it. Returns 1 if there was one and it was not applied."""
    load_rack(args.rack)  # so that a mistake is reported under the name that the user gave
    path = str(args.rack.resolve())
    result = ask_controller(args, "apply", path=path, dry_run=True)
    show = note if args.json else print
    show("\n".join(result["changes"]) or "No table entry would change.")
    status = 0
    if result["needs_new_program"]:
        reasons = "; ".join(result["needs_new_program"])
        note(f"This needs a new program ({reasons}). Nothing was changed.")
        status = 1
    elif result["changes"] and not args.dry_run:
        if args.yes or _confirmed():
            result = ask_controller(args, "apply", path=path, dry_run=False)
            show("Applied.")
        else:
            note("Nothing was changed; --yes applies without asking.")
            status = 1
    if args.json:
        print_json(result)
    return status


def _confirmed() -> bool:
    if not sys.stdin.isatty():
        return False
    note("Apply? [y/N]")
    return sys.stdin.readline().strip().lower() in ("y", "yes")
