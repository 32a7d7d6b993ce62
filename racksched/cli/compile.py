"""`racksched compile`: runs p4c or the Tofino compiler, and shows what the program takes."""

import argparse
from typing import Any

from racksched.cli.display import note, print_json, print_table
from racksched.cli.options import add_rack_options, add_target_option, rack_from
from racksched.codegen.compilers import compile_program
from racksched.codegen.generate import generate
from racksched.codegen.resources import read_resources


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments to `parser`."""
    add_rack_options(parser)
    add_target_option(parser)


def run(args: argparse.Namespace) -> int:
    """Compile the rack's program, and print its warnings and its share of the chip."""
    rack = rack_from(args)
    program = generate(rack, rack.switch.target)
    note(f"Compiling for {program.target} ...")
    compiled = compile_program(program)
    usage = {} if program.target == "v1model" else read_resources(compiled.folder, program.chip)
    result: dict[str, Any] = {
        "target": program.target,
        "compiler": compiled.version,
        "output": str(compiled.folder),
        "warnings": compiled.warnings,
        "resources": {name: {"used": used, "of": of} for name, (used, of) in usage.items()},
    }
    if args.json:
        print_json(result)
        return 0
    for warning in compiled.warnings:
        note(warning)
    if usage:
        rows = [(name, used, of, f"{used / of:.2%}") for name, (used, of) in usage.items()]
        print_table(f"Compiled for {program.target}", ("resource", "used", "of", "share"), rows)
    print(f"{result['compiler']} wrote {compiled.folder}")
    return 0
