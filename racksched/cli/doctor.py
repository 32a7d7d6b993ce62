import argparse
import os
import shutil
from importlib.util import find_spec
from pathlib import Path

from racksched.base.cbuild import find_c_compiler
from racksched.cli.display import print_json
from racksched.cli.options import add_json_option
from racksched.codegen.compilers import P4C_HOME, STUDIO_HOME, find_compiler
from racksched.switches.xdp.machine import xdp_problem
from racksched.testbed.network import HELPERS, missing_packages, namespace_problem
from racksched.testbed.switches import BMV2, BMV2_HOME


def configure(parser: argparse.ArgumentParser) -> None:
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


def run(args: argparse.Namespace) -> int:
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
