"""Installs a Tofino's program where P4 Studio's run_switchd.sh looks for it."""

import json
import os
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from racksched.base.output import check_writable, write_files
from racksched.codegen.compilers import STUDIO_HOME, compile_arguments, compile_program
from racksched.codegen.generate import Program, generate
from racksched.controller.links import check_ports
from racksched.errors import InputError, RackSchedError
from racksched.model.rack import Rack

# Every release has installed the program's schema in a folder that is named for its digest.
_OUR_CONF = re.compile(rb'"share/\w+pd/racksched/[0-9a-f]{12}/bf-rt\.json"')


def studio_install() -> Path:
    """The folder that $SDE_INSTALL names. Raises RackSchedError if P4 Studio is not there."""
    for name in ("SDE", "SDE_INSTALL"):
        if not os.environ.get(name):
            raise RackSchedError(
                f"${name} is not set; set it as P4 Studio says ({STUDIO_HOME}), "
                "or use --bundle to prepare for another machine"
            )
    install = Path(os.environ["SDE_INSTALL"])
    if not (install / "share").is_dir():
        raise RackSchedError(f"{install} is no P4 Studio installation; correct $SDE_INSTALL")
    return install


def _as_flag(key: str, value: str) -> tuple[str, str]:
    if key.startswith("parameters."):
        return "--parameter", f"{key.removeprefix('parameters.')}={value}"
    return f"--{key.replace('_', '-')}", value


@dataclass(frozen=True)
class Deployment:
    """A rack and its program, on their way into P4 Studio or a bundle."""

    rack: Rack
    rack_file: Path
    flags: Mapping[str, str]  # top-level keys that override the file's
    program: Program

    @classmethod
    def of(cls, rack: Rack, rack_file: Path, flags: Mapping[str, str]) -> "Deployment":
        """Generate a Tofino's program. Raises InputError if the rack is not for one."""
        target = rack.switch.target
        if target == "v1model":
            raise rack.error(
                "switch",
                "deploy is for a Tofino; set switch.target, or --target "
                "(for the XDP switch, --target xdp --bundle DIR)",
            )
        check_ports(rack)
        return cls(rack, rack_file, flags, generate(rack, target))

    def _artifacts(self) -> dict[str, str]:
        """From the compiler's output folder, to their places under $SDE_INSTALL."""
        target = self.program.target
        # A running switch reads its schema from disk at every request, so that must not change.
        home = f"share/{target}pd/racksched/{self.program.digest[:12]}"
        return {
            "bfrt.json": f"{home}/bf-rt.json",
            "pipe/context.json": f"{home}/pipe/context.json",
            f"pipe/{target}.bin": f"{home}/pipe/{target}.bin",
        }

    def _conf_path(self) -> str:
        return f"share/p4/targets/{self.program.target}/racksched.conf"

    def steps(self, dry_run: bool) -> list[str]:
        """What `install` will do, in words. A dry run needs no P4 Studio."""
        install = Path("$SDE_INSTALL") if dry_run else studio_install()
        return [
            f"generate the program for {self.program.target}",
            f"compile it: bf-p4c {shlex.join(compile_arguments(self.program.chip))}",
            *(f"write {install / p}" for p in (*self._artifacts().values(), self._conf_path())),
        ]

    def install(self) -> None:
        """Compile the program, and write it and its configuration under $SDE_INSTALL."""
        install = studio_install()
        conf = install / self._conf_path()
        check_writable(conf)
        if conf.is_file() and conf.stat().st_size and not _OUR_CONF.search(conf.read_bytes()):
            raise InputError(f"{conf} describes a program that RackSched did not install; move it")
        output = compile_program(self.program).folder / "out"
        files = {place: (output / name).read_bytes() for name, place in self._artifacts().items()}
        write_files(install, {**files, self._conf_path(): self._conf()})

    def _conf(self) -> str:
        """What bf_switchd loads. Not every release of the compiler writes one."""
        schema, context, binary = self._artifacts().values()
        chip = {
            "chip_family": self.program.target,
            "instance": 0,
            "pcie_sysfs_prefix": "/sys/devices/pci0000:00/0000:00:03.0/0000:05:00.0",
            "sds_fw_path": "share/tofino_sds_fw/avago/firmware",
        }
        pipeline = {
            "p4_pipeline_name": "pipe",
            "context": context,
            "config": binary,
            "pipe_scope": [0, 1, 2, 3],
            "path": str(Path(schema).parent),
        }
        program = {"program-name": "racksched", "bfrt-config": schema, "p4_pipelines": [pipeline]}
        device = {"device-id": 0, "p4_programs": [program], "agent0": "lib/libpltfm_mgr.so"}
        conf = {"chip_list": [chip], "p4_devices": [device], "switch_options": [{"device-id": 0}]}
        return json.dumps(conf, indent=4) + "\n"

    def next_commands(self) -> list[str]:
        """What the operator runs after `install`, to bring the rack up."""
        flags = [word for key, value in self.flags.items() for word in _as_flag(key, value)]
        rack, target = shlex.join([str(self.rack_file), *flags]), self.program.target
        return [
            "$SDE_INSTALL/bin/bf_kpkt_mod_load $SDE_INSTALL  # unless it is loaded",
            f"$SDE/run_switchd.sh -p racksched --arch {'tf1' if target == 'tofino' else 'tf2'}",
            f"ip link set {self.rack.switch.cpu_interface} up",
            f"racksched controller {rack} --target {target}",
            f"racksched agent {rack} --host {self.rack.servers[0].name}  # and so on each server",
        ]
