"""Turns a stock service's `command` into the command line for one of its servers.

A stock server, such as NSD or nginx, knows nothing of RackSched. The testbed starts one on each of
the service's hosts. They all share this machine's files, so the command can name what differs.
"""

import re
import shlex
from pathlib import Path

from racksched.errors import RackSchedError
from racksched.model.rack import Rack, ServerHost, Service
from racksched.testbed.network import find_program

# The Debian package of each program that the examples and the manual use.
PACKAGES = {
    "nsd": "nsd",
    "dig": "bind9-dnsutils",
    "dnsperf": "dnsperf",
    "nginx": "nginx-light",
    "curl": "curl",
    "wrk": "wrk",
    "memcached": "memcached",
    "chronyd": "chrony",
}
_CONFIG = re.compile(r"\{config:([^{}]+)\}")
_PLACEHOLDER = re.compile(r"\{(name|address|port|workers|folder|scratch)\}")


def check_commands(rack: Rack) -> None:
    """Raise an error if a command's well-known program, or a file that it names, is missing."""
    for service in rack.stock_services:
        program = (service.command or "").partition(" ")[0]
        if program in PACKAGES and not find_program(program):
            raise RackSchedError(
                f"service {service.name} needs {program}: sudo apt-get install {PACKAGES[program]}"
            )
        for name in _CONFIG.findall(service.command or ""):
            if not (rack.folder / name).is_file():
                raise rack.error(
                    "services",
                    f"the command of {service.name} names {name}, which is not a file in "
                    f"{rack.folder.resolve()}; put it there",
                )


def command_for(rack: Rack, service: Service, server: ServerHost, scratch: Path) -> list[str]:
    """Return the command that starts `service` on `server`, from the rack file's folder.

    `scratch` is made, for that server alone. Each `{config:FILE}` becomes a copy of the file in it,
    with the placeholders filled in as they are in the command. Other braces are left as they are.
    """
    scratch.mkdir(exist_ok=True)
    values = {
        "name": server.name,
        "address": server.address,
        "port": str(rack.port_of(service, server)),
        "workers": str(server.workers),
        "folder": str(rack.folder.resolve()),
        "scratch": str(scratch),
    }

    def copy_config(match: re.Match[str]) -> str:
        source = rack.folder / match[1]
        text = source.read_text(errors="surrogateescape")
        filled = _PLACEHOLDER.sub(lambda found: values[found[1]], text)
        (copy := scratch / source.name).write_text(filled, errors="surrogateescape")
        return shlex.quote(str(copy))

    line = _CONFIG.sub(copy_config, service.command or "")
    line = _PLACEHOLDER.sub(lambda found: shlex.quote(values[found[1]]), line)
    return ["env", "--chdir", values["folder"], "sh", "-c", line]
