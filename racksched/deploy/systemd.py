"""Runs `racksched switch` under systemd: the unit file, and the notice that it is ready."""

import os
import socket
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from racksched.switches.xdp.machine import CAPABILITIES

_UNIT = """\
# Save this as /etc/systemd/system/{unit}.service, and run: systemctl enable --now {unit}
#
# The program stays in the kernel while the service is stopped, so that a restart loses nothing.
# To take it out as well, run: racksched switch --stop --name {name}

[Unit]
Description=RackSched switch ({name})
Wants=network-online.target
After=network-online.target

[Service]
Type=notify
ExecStart={command}
ExecReload=kill -HUP $MAINPID
# The first start compiles the program, which is slow on a small machine.
TimeoutStartSec=15min
# Any failure may pass by itself, such as an interface or an address that is not there yet at boot.
Restart=on-failure
RestartSec=2
# SIGTERM ends it with 143.
SuccessExitStatus=143
SyslogIdentifier=racksched

# The sockets that `racksched status` and the other commands use.
RuntimeDirectory=racksched/{name}
RuntimeDirectoryMode=0700
RuntimeDirectoryPreserve=yes
# Which servers are drained, and the compiled programs.
StateDirectory=racksched
CacheDirectory=racksched
Environment=XDG_CACHE_HOME=%C

# It runs as root, since only root may enter /sys/fs/bpf, but with only these of root's rights.
CapabilityBoundingSet={capabilities}
NoNewPrivileges=yes
ProtectSystem=strict
ProtectHome=read-only
PrivateTmp=yes
RestrictAddressFamilies=AF_UNIX AF_INET AF_INET6 AF_NETLINK AF_PACKET

[Install]
WantedBy=multi-user.target
"""
_FIRST_UNPRIVILEGED_PORT = 1024


def _quoted(word: str) -> str:
    """One word of ExecStart, by the rules of systemd.service(5)."""
    escaped = word.replace("%", "%%").replace("$", "$$")
    if not any(character in escaped for character in " \t\n\"'\\;"):
        return escaped
    return '"' + escaped.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'


def unit_file(rack: Path, name: str, metrics: str | None) -> str:
    """A unit that runs this installation on a rack file or a bundle, with --keep."""
    words: Sequence[str] = (
        *(sys.executable, "-P", "-m", "racksched"),
        *("switch", str(rack.absolute()), "--keep", "--name", name),
        *(("--metrics", metrics) if metrics else ()),
    )
    capabilities = list(CAPABILITIES)
    port = (metrics or "").rpartition(":")[2]
    if port.isdecimal() and 0 < int(port) < _FIRST_UNPRIVILEGED_PORT:
        capabilities.append("CAP_NET_BIND_SERVICE")
    return _UNIT.format(
        unit="racksched" if name == "rack" else f"racksched-{name}",
        name=name,
        command=" ".join(map(_quoted, words)),
        capabilities=" ".join(capabilities),
    )


def notify(*lines: str) -> None:
    """Send lines such as READY=1 to the service manager, if one started us. See sd_notify(3)."""
    if path := os.environ.get("NOTIFY_SOCKET"):
        address = "\0" + path[1:] if path.startswith("@") else path
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager, suppress(OSError):
            manager.sendto("\n".join(lines).encode(), socket.MSG_DONTWAIT, address)
