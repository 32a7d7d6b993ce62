"""The two software switches, behind one command line."""

import shutil
from collections.abc import Sequence

from racksched.codegen.compilers import find_compiler
from racksched.errors import RackSchedError
from racksched.testbed.network import python_module

BMV2 = "simple_switch_grpc"
BMV2_HOME = "https://github.com/p4lang/behavioral-model"


def has_bmv2() -> bool:
    return bool(shutil.which(BMV2) and find_compiler("v1model"))


def choose_switch(wanted: str) -> str:
    if wanted == "auto":
        return "bmv2" if has_bmv2() else "builtin"
    if wanted == "bmv2" and not has_bmv2():
        raise RackSchedError(
            f"--switch bmv2 needs {BMV2} and p4c-bm2-ss on PATH; "
            f"see {BMV2_HOME}, or use --switch builtin"
        )
    return wanted


def switch_command(
    switch: str, ports: Sequence[tuple[int, str]], cpu_port: int, address: str, seed: int
) -> list[str]:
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
