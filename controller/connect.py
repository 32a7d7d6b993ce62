"""Opens the right kind of `Device` for a switch, and compiles programs for the software ones."""

import json
from typing import Any

from google.protobuf import text_format

from racksched.base.p4runtime import p4info_pb2
from racksched.codegen.compilers import compile_program
from racksched.codegen.generate import ENTRY_FILE, Program
from racksched.controller.bfrt import BfrtDevice
from racksched.controller.device import Device
from racksched.controller.p4runtime import P4RuntimeDevice
from racksched.controller.session import Tls
from racksched.controller.xdp import XdpDevice, side_channel_of
from racksched.errors import InputError
from racksched.switches.p4info import derive_p4info
from racksched.switches.pipeline import Pipeline


def build_for_builtin(program: Program) -> tuple[Any, bytes]:
    """Return the P4Info and device configuration for our switches, which take P4 text."""
    p4info = derive_p4info(Pipeline(program.files, ENTRY_FILE).state)
    return p4info, json.dumps({"entry": ENTRY_FILE, "files": program.files}).encode()


def build_for_bmv2(program: Program) -> tuple[Any, bytes]:
    """Run p4c, and return the P4Info and BMv2's JSON."""
    folder = compile_program(program).folder
    text = (folder / "racksched.p4info.txtpb").read_text()
    p4info = text_format.Parse(text, p4info_pb2.P4Info(), allow_unknown_field=True)
    return p4info, (folder / "racksched.json").read_bytes()


BUILDERS = {"bmv2": build_for_bmv2, "builtin": build_for_builtin, "xdp": build_for_builtin}


def connect(switch: str, address: str, tls: Tls | None = None) -> Device:
    """Connect to a bmv2, builtin, xdp, tofino or tofino2 switch, or raise SwitchLost."""
    if switch.startswith("tofino"):
        if tls:
            raise InputError("bfrt_grpc has no TLS; run the controller on the switch itself")
        return BfrtDevice(address, switch)
    if switch == "xdp":
        return XdpDevice(address, build_for_builtin, side_channel_of(address), tls)
    return P4RuntimeDevice(address, BUILDERS[switch], tls)
