"""Renders a rack's P4 program."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import jinja2

from racksched.codegen import contract
from racksched.codegen.custom import check_custom_select, render_custom_select
from racksched.codegen.layout import Layout
from racksched.codegen.limits import check_fits, chip_of
from racksched.codegen.metadata import metadata_for
from racksched.codegen.plan import Plan, plan_for, template_of
from racksched.codegen.policy_names import names_for
from racksched.model.rack import Rack
from racksched.protocol import wire

ENTRY_FILE = "racksched.p4"


@dataclass(frozen=True)
class Program:
    target: str
    plan: Plan
    files: Mapping[str, str]
    fingerprint: str  # of the plan; unlike the digest, it outlasts a change of wording

    chip: str  # the target, or tofino2m

    @property
    def digest(self) -> str:
        return hashlib.sha256(repr((self.target, sorted(self.files.items()))).encode()).hexdigest()


def generate(rack: Rack, target: str = "v1model") -> Program:
    plan = plan_for(rack)
    check_fits(rack, plan, target)
    return render(rack, plan, target)


def render(rack: Rack, plan: Plan, target: str) -> Program:
    layer = "v1model" if target == "v1model" else "tna"
    layout = Layout(plan, inspects=target == "v1model")
    context: dict[str, Any] = {
        "plan": plan,
        "layout": layout,
        "metadata": metadata_for(plan, layout, target),
        "target": target,
        "wire": wire,
        "contract": contract,
    }
    template = _environment().get_template
    context["arch"] = template(f"{layer}/externs.j2").make_module(context)
    custom = render_custom_select(rack, names_for(plan, context["arch"]))
    fingerprint = hashlib.sha256(repr((contract.REVISION, plan, custom)).encode()).hexdigest()[:16]
    context |= {"picks": bool(custom) and not plan.user_policy, "fingerprint": fingerprint}
    parts = ["headers", "parser", *(step.file for step in layout.steps), "racksched"]
    sources = {f"{part}.p4": f"{part}.p4.j2" for part in parts}
    sources["pipeline.p4"] = f"{layer}/pipeline.p4.j2"
    files = {name: _indent(template(source).render(context)) for name, source in sources.items()}
    if path := template_of(rack):
        files["pick.p4"] = custom
        check_custom_select(path, files, ENTRY_FILE)
    return Program(target, plan, files, fingerprint, chip_of(rack, target))


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("racksched.templates", ""),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["hex"] = lambda value, digits=1: f"0x{value:0{digits}x}"
    environment.filters["because"] = lambda code, why, column: (
        f"{code:<{column - 2}}  // {why}" if why else code
    )
    return environment


def _indent(text: str) -> str:
    """Indent by nesting, so that a macro's lines fit wherever it is called."""
    lines, depth = [], 0
    for line in map(str.strip, text.splitlines()):
        code = line.partition("//")[0]
        lines.append("    " * (depth - code.startswith(("}", ")"))) + line if line else "")
        depth += sum(map(code.count, "{(")) - sum(map(code.count, "})"))
    text = re.sub(r"\n{3,}", "\n\n", "\n".join(lines).strip())
    return re.sub(r"\n\n(?= *})|(?<={)\n\n", "\n", text) + "\n"


def wireshark_dissector(ports: list[int]) -> str:
    return _environment().get_template("dissector.lua.j2").render(wire=wire, ports=ports)
