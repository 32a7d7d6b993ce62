"""Renders a rack's P4 program.

`plan` makes the choices, `layout`, `metadata` and `steps` turn them into named facts, and the
templates lay those out as text. This module ties the three together.
"""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from racksched.base.cbuild import stamp
from racksched.codegen import contract
from racksched.codegen.capabilities import capabilities_of
from racksched.codegen.custom import check_custom_select, render_custom_select
from racksched.codegen.embed import prefixed
from racksched.codegen.flow_layout import FlowLayout, slices
from racksched.codegen.layout import Layout
from racksched.codegen.limits import check_fits, chip_of
from racksched.codegen.metadata import metadata_for
from racksched.codegen.packet_names import COPIED_FIELDS, packet_names
from racksched.codegen.plan import Plan, plan_for, template_of
from racksched.codegen.policy_names import is_reply, names_for, with_needs
from racksched.codegen.policy_needs import Choice
from racksched.codegen.steps import steps_of, templates_of
from racksched.codegen.template_loader import CachingLoader
from racksched.model.rack import Rack
from racksched.protocol import wire

ENTRY_FILE = "racksched.p4"
# Ends every generated file. It is how we know that a file is ours to replace, so it cannot change.
SIGNATURE = "// Written by `racksched generate`; change the rack file rather than this."


@dataclass(frozen=True)
class Program:
    """A generated program: its `files`, by name, and the plan that they were made from."""

    target: str
    plan: Plan
    files: Mapping[str, str]
    # A hash of the plan. A controller can drive any program that has its own fingerprint.
    fingerprint: str
    chip: str  # the target, or tofino2m

    @property
    def digest(self) -> str:
        """A hash of the whole text, which changes even when only a comment does."""
        return hashlib.sha256(repr((self.target, sorted(self.files.items()))).encode()).hexdigest()


def generate(rack: Rack, target: str = "v1model") -> Program:
    """Make the rack's program. Raises InputError if the target cannot run it."""
    plan = plan_for(rack, target)
    check_fits(rack, plan, target)
    return render(rack, plan, target)


def render(rack: Rack, plan: Plan, target: str) -> Program:
    """Fill in the templates for `plan`, without asking whether the result fits the target."""
    plan = with_needs(rack, plan)
    texts, custom = render_templates(rack, plan, target, environment())
    files = {name: _indent(text) for name, text in texts.items()}
    if path := template_of(rack):
        files["pick.p4"] = custom
        if plan.embedded:
            # Half a program cannot be compiled, so the policy is checked in a whole one.
            render(rack, replace(plan, embedded=False, switch_mac=rack.switch.mac), target)
        else:
            check_custom_select(path, files, ENTRY_FILE)
    if plan.embedded:
        files = prefixed(files)
    files = {name: signed(text) for name, text in files.items()}
    return Program(target, plan, files, _fingerprint(plan, custom), chip_of(rack, target))


def render_templates(
    rack: Rack, plan: Plan, target: str, templates: jinja2.Environment
) -> tuple[dict[str, str], str]:
    """Return the text of each of our files, not yet indented, and that of the user's policy."""
    capabilities = capabilities_of(target)
    layout = Layout(plan, capabilities)
    steps = list(steps_of(plan))
    context: dict[str, Any] = {
        "plan": plan,
        "layout": layout,
        "flows": FlowLayout(plan, plan.flows) if plan.flows else None,
        "packet": packet_names(plan),
        "steps": steps,
        "metadata": metadata_for(plan, layout, target),
        "capabilities": capabilities,
        "target": target,
        "wire": wire,
        "contract": contract,
        "Choice": Choice,
        "is_reply": is_reply(plan),
    }
    template = templates.get_template
    context["arch"] = template(f"{capabilities.folder}/externs.j2").make_module(context)
    custom = render_custom_select(rack, names_for(rack, plan, context["arch"], capabilities))
    fingerprint = _fingerprint(plan, custom)
    context |= {"picks": bool(custom) and not plan.user_policy, "fingerprint": fingerprint}

    sources = templates_of(plan, capabilities)
    return {name: template(source).render(context) for name, source in sources.items()}, custom


def _fingerprint(plan: Plan, custom: str) -> str:
    identity = repr((contract.REVISION, plan, custom, *plan.options_on))
    return hashlib.sha256(identity.encode()).hexdigest()[:16]


def signed(text: str) -> str:
    """Return P4 or C with the signature at its end, where it moves no line's number."""
    return f"{text}\n{SIGNATURE}\n"


def _as_hex(value: int, digits: int = 1) -> str:
    return f"0x{value:0{digits}x}"


def _with_comment(code: str, comment: str, column: int) -> str:
    """Put `comment`, if there is one, after a line of code and at `column`."""
    return f"{code:<{column - 2}}  // {comment}" if comment else code


@cache
def environment() -> jinja2.Environment:
    """The templates, with the filters and functions that they use."""
    templates = jinja2.Environment(
        loader=CachingLoader(stamp(Path(__file__))),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.globals.update(slices=slices, copied_fields=COPIED_FIELDS)
    templates.filters["hex"] = _as_hex
    templates.filters["because"] = _with_comment
    return templates


def _indent(text: str) -> str:
    """Indent by nesting, so that a macro's lines fit wherever it is called."""
    lines, depth = [], 0
    for line in map(str.strip, text.splitlines()):
        code = line.partition("//")[0]
        own_depth = depth - 1 if code.startswith(("}", ")")) else depth
        lines.append("    " * own_depth + line if line else "")
        depth += sum(map(code.count, "{(")) - sum(map(code.count, "})"))
    # Options that are off leave blank lines behind: several in a row, or just inside braces.
    text = re.sub(r"\n{3,}", "\n\n", "\n".join(lines).strip())
    return re.sub(r"\n\n(?= *})|(?<={)\n\n", "\n", text) + "\n"


def wireshark_dissector(ports: list[int]) -> str:
    """Make a Lua dissector that decodes RackSched's header on these UDP and TCP `ports`."""
    return environment().get_template("dissector.lua.j2").render(wire=wire, ports=ports)
