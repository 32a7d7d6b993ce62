"""Whether this machine can run the XDP switch: its kernel, this process's rights, and the tools.

Each function gives one line with the cause and the remedy, or None if all is well.
"""

import os
import platform
import re
import shutil
import sys
from pathlib import Path

from racksched.switches.xdp import libbpf

_OLDEST_KERNEL = 6, 1
_CLANG_VERSIONS = range(30, 11, -1)
_CAPABILITY_BITS = {
    "CAP_NET_ADMIN": 12,  # to attach a program
    "CAP_NET_RAW": 13,  # for the packet sockets of the CPU port
    "CAP_SYS_ADMIN": 21,  # stands in for the next two
    "CAP_PERFMON": 38,  # for the pointer arithmetic that the program does
    "CAP_BPF": 39,
}
CAPABILITIES = ("CAP_BPF", "CAP_PERFMON", "CAP_NET_ADMIN", "CAP_NET_RAW")
_EVERY_USER = ["0", "0", "4294967295"]  # the uid_map of the outermost user namespace


def find_clang() -> Path | None:
    """The `clang` on PATH, or else the newest `clang-N`."""
    names = ["clang", *(f"clang-{version}" for version in _CLANG_VERSIONS)]
    return next((Path(found) for name in names if (found := shutil.which(name))), None)


def _missing_capabilities() -> list[str]:
    effective = re.search(r"CapEff:\s*(\w+)", Path("/proc/self/status").read_text())
    bits = int(effective[1], 16) if effective else 0
    held = {name for name, bit in _CAPABILITY_BITS.items() if bits >> bit & 1}
    if "CAP_SYS_ADMIN" in held:
        held |= {"CAP_BPF", "CAP_PERFMON"}
    return [name for name in CAPABILITIES if name not in held]


def _rights_problem() -> str | None:
    mapping, missing = Path("/proc/self/uid_map"), _missing_capabilities()
    # Rights in a user namespace do not count for BPF.
    in_user_namespace = mapping.exists() and mapping.read_text().split() != _EVERY_USER
    if in_user_namespace or len(missing) == len(CAPABILITIES):
        way = "in a container, use --privileged" if os.geteuid() == 0 else "run it with sudo"
        return f"the XDP switch needs real root, to load its program; {way}"
    if missing:
        return (
            f"the XDP switch lacks {' and '.join(missing)}; give it {', '.join(CAPABILITIES)}, "
            "or real root (in a container, use --privileged)"
        )
    return None


def runtime_problem() -> str | None:
    """What keeps a program that is already built from running here."""
    if sys.platform != "linux":
        return "XDP needs Linux"
    if libbpf.kernel_version() < _OLDEST_KERNEL:
        return f"the XDP switch needs Linux 6.1 or later, not {platform.release()}; upgrade it"
    if problem := _rights_problem():
        return problem
    if not Path("/proc/sys/kernel/unprivileged_bpf_disabled").exists():
        return "this kernel has no BPF; use one that is built with CONFIG_BPF_SYSCALL"
    try:
        libbpf.library()
    except (OSError, AttributeError):
        return "the XDP switch needs libbpf 1.0 or later: sudo apt-get install libbpf1"
    return None


def compiler_problem() -> str | None:
    """What keeps a program from being built here."""
    headers = (Path(root, "include/bpf/bpf_helpers.h") for root in ("/usr", "/usr/local"))
    if find_clang() and any(map(Path.exists, headers)):
        return None
    return "the XDP switch needs clang and libbpf's headers: sudo apt-get install clang libbpf-dev"


def xdp_problem() -> str | None:
    """What keeps a program from being built and run here."""
    return runtime_problem() or compiler_problem()
