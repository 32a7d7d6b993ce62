"""Chooses a software switch and the ends that suit it, and gives the command that starts it."""

import shutil
from collections.abc import Sequence
from dataclasses import replace

from racksched.base.cbuild import find_c_compiler
from racksched.client.native import native_load_problem
from racksched.codegen.compilers import find_compiler
from racksched.errors import InputError, RackSchedError, unknown_name
from racksched.model.rack import Rack
from racksched.native import required
from racksched.switches.xdp.machine import xdp_problem
from racksched.testbed.network import python_module

SWITCHES = ("auto", "bmv2", "builtin", "xdp")
BMV2 = "simple_switch_grpc"
BMV2_HOME = "https://github.com/p4lang/behavioral-model"


def has_bmv2() -> bool:
    """Whether BMv2 and its compiler are both on PATH."""
    return bool(shutil.which(BMV2) and find_compiler("v1model"))


def choose_switch(wanted: str) -> str:
    """Return the switch to use for a `--switch`. Raises RackSchedError if it cannot run here."""
    if wanted not in SWITCHES:
        raise InputError(unknown_name("switch", wanted, SWITCHES))
    if wanted == "xdp" and (problem := xdp_problem()):
        raise RackSchedError(problem)
    if wanted == "auto":
        return "bmv2" if has_bmv2() else "builtin"
    if wanted == "bmv2" and not has_bmv2():
        raise RackSchedError(
            f"--switch bmv2 needs {BMV2} and p4c-bm2-ss on PATH; "
            f"see {BMV2_HOME}, or use --switch builtin"
        )
    return wanted


def choose_endpoints(wanted: str | None, switch: str, rack: Rack, transport: str = "socket") -> str:
    """Return `native` or `python`. With none `wanted`, XDP gets native ends if the rack allows.

    Raises an error if native ends are wanted, or the rack has C handlers, and they cannot run.
    """
    wanted = wanted or ("native" if required(rack) else None)
    if wanted == "python" or (wanted is None and switch != "xdp"):
        return "python"
    problem = native_load_problem(rack)
    if transport != "socket":
        problem = "native ends use plain sockets; use --endpoints python with Scapy"
    if problem and wanted:
        # With a compiler at hand, the trouble is in the rack or the flags, not in the machine.
        error = InputError if find_c_compiler() else RackSchedError
        raise error(f"--endpoints native: {problem}")
    return "python" if problem else "native"


def as_software(rack: Rack) -> Rack:
    """Return the rack with a software switch, whatever hardware its file describes."""
    return replace(rack, switch=replace(rack.switch, target="v1model", cpu_port=None))


def switch_command(
    switch: str, ports: Sequence[tuple[int, str]], cpu_port: int, address: str, seed: int
) -> list[str]:
    """Return the command that runs `switch` on (port, interface) pairs, with P4Runtime at
    `address`.
    """
    interfaces = [word for port, name in ports for word in ("-i", f"{port}@{name}")]
    control = ["--cpu-port", str(cpu_port), "--grpc-server-addr", address]
    if switch == "bmv2":
        return [BMV2, "--no-p4", *interfaces, "--", *control]
    return [
        *python_module("racksched.switches"),
        switch,
        *interfaces,
        *control,
        "--seed",
        str(seed),
    ]
