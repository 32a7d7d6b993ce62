import argparse
import os
import shutil
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from racksched.base.cbuild import find_c_compiler
from racksched.cli.display import print_json
from racksched.cli.options import add_json_option, add_name_option, ask_controller
from racksched.codegen.compilers import P4C_HOME, STUDIO_HOME, find_compiler
from racksched.errors import RackSchedError
from racksched.switches.xdp.machine import xdp_problem
from racksched.testbed.network import HELPERS, missing_packages, namespace_problem
from racksched.testbed.switches import BMV2, BMV2_HOME


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("rack", nargs="?", type=Path, help="check this live rack, not the machine")
    add_name_option(parser)
    add_json_option(parser)


def _checks() -> list[tuple[str, object, str, str]]:
    """Each piece, what was found, what it adds, and how to get it."""
    problem, missing = namespace_problem(), missing_packages()
    install = Path(os.environ.get("SDE_INSTALL") or "/nonexistent")
    xdp = xdp_problem()
    testbed = "run, demo, drill and up"
    return [
        ("namespaces", not problem, testbed, problem or ""),
        (
            "Mininet's helpers",
            not missing and ", ".join(HELPERS),
            testbed,
            f"sudo apt-get install {' '.join(missing)}",
        ),
        ("XDP", not xdp, "--switch xdp and `racksched switch`, at true speed", xdp or ""),
        ("C compiler", find_c_compiler(), "native ends", "sudo apt-get install gcc"),
        ("p4c", find_compiler("v1model"), "compile for v1model, and --switch bmv2", P4C_HOME),
        ("BMv2", shutil.which(BMV2), "the reference switch in the testbed", BMV2_HOME),
        ("Tofino compiler", find_compiler("tofino"), "compile for a Tofino", STUDIO_HOME),
        (
            "P4 Studio",
            install.is_dir() and install,
            "deploy, and a Tofino's controller",
            STUDIO_HOME,
        ),
        *(
            (module, bool(find_spec(module)), adds, f'pip install ".[{extra}]" in your clone')
            for module, extra, adds in (
                ("numba", "simulator", "simulate, sweep and figures"),
                ("matplotlib", "plot", "plots"),
                ("rocksdict", "rocksdb", "the RocksDB example"),
            )
        ),
    ]


def _check_rack(args: argparse.Namespace) -> int:
    from racksched.base.localrpc import NobodyListening
    from racksched.deploy.checkup import ControllerView, check_rack
    from racksched.rackfile import load_rack

    rack, controller, findings = load_rack(args.rack), None, []
    with suppress(NobodyListening):
        differences = ask_controller(args, "apply", path=str(args.rack.resolve()), dry_run=True)
        controller = ControllerView(differences, lambda: ask_controller(args, "status"))
    for finding in check_rack(rack, controller):
        findings.append(finding._asdict())
        if not args.json:
            print(
                f"{'FAILED' if finding.fault else 'ok':<8}{finding.hop}: {finding.text}", flush=True
            )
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


def run(args: argparse.Namespace) -> int:
    if args.rack:
        return _check_rack(args)
    checks = _checks()
    if args.json:
        pieces = {
            name: {"found": bool(found), "adds": adds, "remedy": None if found else remedy}
            for name, found, adds, remedy in checks
        }
        print_json({"pieces": pieces})
        return 0
    for name, found, adds, remedy in checks:
        detail = f"would add {adds}: {remedy}" if not found else "" if found is True else found
        print(f"{'found' if found else 'missing':<8}{name:<19}{detail}".rstrip())
    return 0
