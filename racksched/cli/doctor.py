"""`racksched doctor`: says what this machine lacks, or where a rack fails or would fail."""

import argparse
import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from racksched.base.cbuild import find_c_compiler
from racksched.cli.display import print_json
from racksched.cli.options import add_json_option, add_name_option, ask_controller
from racksched.codegen.compilers import P4C_HOME, STUDIO_HOME, find_compiler
from racksched.errors import RackSchedError
from racksched.protocol.buffers import buffer_problem
from racksched.switches.xdp.machine import xdp_problem
from racksched.testbed.network import HELPERS, find_program, missing_packages, namespace_problem
from racksched.testbed.stock import PACKAGES
from racksched.testbed.switches import BMV2, BMV2_HOME

if TYPE_CHECKING:
    from racksched.deploy.checkup import Finding

# A Python module, the extra that installs it, and what it adds.
_EXTRAS = (
    ("numba", "simulator", "simulate, sweep and figures"),
    ("matplotlib", "plot", "plots"),
    ("rocksdict", "rocksdb", "the RocksDB example"),
)
_STOCK_PROGRAMS = {"DNS": ("nsd", "dig", "dnsperf"), "HTTP": ("nginx", "curl", "wrk")}


class _Piece(NamedTuple):
    """Something that a machine may have."""

    name: str
    found: object  # false if it is missing; otherwise True, or what to show, such as a path
    adds: str
    remedy: str | None


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments to `parser`."""
    parser.add_argument(
        "rack", nargs="?", type=Path, help="check this rack file or bundle, and not the machine"
    )
    add_name_option(parser)
    add_json_option(parser)


def run(args: argparse.Namespace) -> int:
    """Print a line for each check. Only a rack's fault gives the exit status 1."""
    return _check_rack(args) if args.rack else _check_machine(args)


def _pieces() -> Iterator[_Piece]:
    no_namespaces, missing, no_xdp = namespace_problem(), missing_packages(), xdp_problem()
    testbed, install = "run, demo, drill and up", "sudo apt-get install"
    yield _Piece("namespaces", not no_namespaces, testbed, no_namespaces)
    helpers = not missing and ", ".join(HELPERS)
    yield _Piece("Mininet's helpers", helpers, testbed, f"{install} {' '.join(missing)}")
    yield _Piece("XDP", not no_xdp, "--switch xdp and `racksched switch`, at true speed", no_xdp)
    too_small = buffer_problem()
    yield _Piece("socket buffers", not too_small, "room for bursts and long messages", too_small)
    yield _Piece("C compiler", find_c_compiler(), "native ends", f"{install} gcc")
    yield _Piece(
        "p4c", find_compiler("v1model"), "compile for v1model, and --switch bmv2", P4C_HOME
    )
    yield _Piece("BMv2", shutil.which(BMV2), "the reference switch in the testbed", BMV2_HOME)
    yield _Piece("Tofino compiler", find_compiler("tofino"), "compile for a Tofino", STUDIO_HOME)
    studio = os.environ.get("SDE_INSTALL", "")
    found = os.path.isdir(studio) and studio
    yield _Piece("P4 Studio", found, "deploy, and a Tofino's controller", STUDIO_HOME)
    for module, extra, adds in _EXTRAS:
        yield _Piece(
            module, bool(find_spec(module)), adds, f'pip install ".[{extra}]" in your clone'
        )
    for example, programs in _STOCK_PROGRAMS.items():
        for program in programs:
            remedy = f"{install} {PACKAGES[program]}"
            yield _Piece(program, find_program(program), f"the {example} example", remedy)


def _check_machine(args: argparse.Namespace) -> int:
    if args.json:
        pieces = {
            name: {"found": bool(found), "adds": adds, "remedy": None if found else remedy}
            for name, found, adds, remedy in _pieces()
        }
        print_json({"pieces": pieces})
        return 0
    for name, found, adds, remedy in _pieces():
        if found:
            print(f"found   {name:<19}{'' if found is True else found}".rstrip())
        else:
            print(f"missing {name:<19}would add {adds}: {remedy}")
    return 0


def _findings(args: argparse.Namespace) -> Iterator["Finding"]:
    from racksched.base.localrpc import NobodyListening
    from racksched.deploy import bundle, preflight
    from racksched.deploy.checkup import ControllerView, check_rack
    from racksched.rackfile import load_rack

    bundled = bundle.folder_of(args.rack)
    rack = bundle.rack_of(bundled) if bundled else load_rack(args.rack)
    if preflight.is_for_this_machine(rack):
        yield from preflight.check_switch(rack, args.name, bundled)
    controller, path = None, (bundled / bundle.RACK_FILE if bundled else args.rack).resolve()
    with suppress(NobodyListening):
        differences = ask_controller(args, "apply", path=str(path), dry_run=True)
        controller = ControllerView(differences, lambda: ask_controller(args, "status"))
    yield from check_rack(rack, controller)


def _check_rack(args: argparse.Namespace) -> int:
    """Stop at the first fault, since the later checks depend on what it broke."""
    findings = []
    for finding in _findings(args):
        findings.append(finding._asdict())
        if not args.json:
            verdict = "FAILED" if finding.fault else "ok"
            print(f"{verdict:<8}{finding.hop}: {finding.text}", flush=True)
        if finding.fault:
            break
    if not findings:
        raise RackSchedError(
            f"this is no host of this rack, and no controller called {args.name!r} runs here; "
            "run it on a client, or beside the controller with its --name"
        )
    fault = findings[-1] if findings[-1]["fault"] else None
    if args.json:
        print_json({"checks": findings, "fault": fault})
    return 1 if fault else 0
