"""The example routers, with a rack's scheduler inside them."""

from dataclasses import replace

from racksched.codegen.generate import ENTRY_FILE, generate
from tests.support.tools import ROOT

RACK_FILE = ROOT / "examples/embedded.yaml"


def embedded(rack):
    return replace(rack, switch=replace(rack.switch, embedded=True))


def router_with_scheduler(rack, target):
    """A Program whose entry file is the router's."""
    program = generate(embedded(rack), target)
    files = {f"scheduler/{name}": text for name, text in program.files.items()}
    example = "router-v1model.p4" if target == "v1model" else "router-tofino.p4"
    router = (ROOT / "examples" / example).read_text()
    if target == "tofino2":
        router = router.replace("<tna.p4>", "<t2na.p4>")
    return replace(program, files=files | {ENTRY_FILE: router})
