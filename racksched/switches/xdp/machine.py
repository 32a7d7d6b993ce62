"""Whether this machine can run the XDP switch."""

import os
import platform
import re
import shutil
import sys
from pathlib import Path

from racksched.switches.xdp import libbpf

PACKAGES = "clang libbpf-dev"
# Before this, an arriving frame could interrupt one from the CPU port that held the lock.
_OLDEST_KERNEL = 6, 3
_CAP_NET_ADMIN, _CAP_SYS_ADMIN, _CAP_PERFMON, _CAP_BPF = 12, 21, 38, 39


def find_clang() -> Path | None:
    names = ["clang", *(f"clang-{version}" for version in range(30, 11, -1))]
    return next((Path(found) for name in names if (found := shutil.which(name))), None)


def _is_privileged() -> bool:
    """Rights in a user namespace do not count."""
    held = re.search(r"CapEff:\s*(\w+)", Path("/proc/self/status").read_text())
    has = {bit for bit in range(64) if held and int(held[1], 16) >> bit & 1}
    mapping = Path("/proc/self/uid_map")
    outermost = not mapping.exists() or mapping.read_text().split() == ["0", "0", "4294967295"]
    loads = _CAP_SYS_ADMIN in has or {_CAP_PERFMON, _CAP_BPF} <= has
    return outermost and loads and _CAP_NET_ADMIN in has


def xdp_problem() -> str | None:
    """What is missing, and the remedy, in one line."""
    if sys.platform != "linux":
        return "XDP needs Linux"
    if tuple(map(int, re.findall(r"\d+", platform.release())[:2])) < _OLDEST_KERNEL:
        return f"the XDP switch needs Linux 6.3 or later, not {platform.release()}; upgrade it"
    if not _is_privileged():
        way = "in a container, use --privileged" if os.geteuid() == 0 else "run it with sudo"
        return f"the XDP switch needs real root, to load its program; {way}"
    if not Path("/proc/sys/kernel/unprivileged_bpf_disabled").exists():
        return "this kernel has no BPF; use one that is built with CONFIG_BPF_SYSCALL"
    try:
        libbpf.library()
    except (OSError, AttributeError):
        return f"the XDP switch needs libbpf 1.0 or later: sudo apt-get install {PACKAGES}"
    headers = (Path(root, "include/bpf/bpf_helpers.h") for root in ("/usr", "/usr/local"))
    if not (find_clang() and any(map(Path.exists, headers))):
        return f"the XDP switch needs clang and libbpf's headers: sudo apt-get install {PACKAGES}"
    return None
