"""Renders a rack's P4 program."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from racksched.base.textfile import read_text
from racksched.codegen import contract
from racksched.codegen.limits import check_fits
from racksched.codegen.plan import SERVER_BITS, Plan, bits_for, plan_for
from racksched.errors import InputError
from racksched.model.rack import Rack
from racksched.protocol import wire

ENTRY_FILE = "racksched.p4"

# The first hashes to a fallback bucket, the rest to a slot in each stage. Tofino gets distinct
# CRC polynomials, since CRCs that differ only in seed collide together. P4Runtime cannot set a
# polynomial on BMv2, so v1model gets multiply-shift hashing with distinct odd multipliers.
POLYNOMIALS = (
    0x814141AB, 0x04C11DB7, 0x1EDC6F41, 0xA833982B, 0x741B8CD7,
    0xF4ACFB13, 0x32583499, 0x8001801B, 0x20044009,
)  # fmt: skip
MULTIPLIERS = tuple(
    int.from_bytes(hashlib.sha256(f"racksched {n}".encode()).digest()[:8]) | 1
    for n in range(len(POLYNOMIALS))
)


@dataclass(frozen=True)
class Program:
    target: str
    plan: Plan
    files: Mapping[str, str]
    fingerprint: str  # of the plan; unlike the digest, it outlasts a change of wording

    @property
    def digest(self) -> str:
        return hashlib.sha256(repr((self.target, sorted(self.files.items()))).encode()).hexdigest()


def generate(rack: Rack, target: str = "v1model") -> Program:
    plan = plan_for(rack)
    check_fits(rack, plan, target)
    return render(rack, plan, target)


def render(rack: Rack, plan: Plan, target: str) -> Program:
    layer = "v1model" if target == "v1model" else "tna"
    context = _context(plan, target)
    environment = _environment()
    context["arch"] = environment.get_template(f"{layer}/externs.j2").make_module(context)
    parts = ["headers", "parser", "classify"]
    parts += ["load_table"] if plan.candidates else []
    parts += ["hint"] if plan.hinted else []
    parts += ["select", "req_table", "forward"]
    templates = {
        f"{part}.p4": environment.get_template(f"{part}.p4.j2") for part in [*parts, "racksched"]
    }
    templates["pipeline.p4"] = environment.get_template(f"{layer}/pipeline.p4.j2")
    context["parts"] = parts
    context["custom_select"] = _custom_select(rack.custom_select, context)
    fingerprint = hashlib.sha256(repr((plan, context["custom_select"])).encode()).hexdigest()[:16]
    context["fingerprint"] = fingerprint
    fields = environment.get_template("metadata.j2").render(context)
    context["metadata"] = re.findall(r"^(\S+) (\w+);", fields, re.MULTILINE)
    files = {name: _indent(template.render(context)) for name, template in templates.items()}
    return Program(target, plan, files, fingerprint)


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("racksched.templates", ""),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _custom_select(path: Path | None, context: dict[str, Any]) -> str:
    if path is None:
        return ""
    from jinja2.sandbox import SandboxedEnvironment

    text = read_text(path, 1 << 16)
    sandbox = SandboxedEnvironment(undefined=jinja2.StrictUndefined, trim_blocks=True)
    try:
        template = sandbox.from_string(text)
        return template.render(k=context["plan"].candidates, min=context["arch"].min)
    except Exception as error:  # a template can raise anything
        line = f":{error.lineno}" if isinstance(error, jinja2.TemplateSyntaxError) else ""
        raise InputError(f"{path}{line}: {error}; fix the template") from None


def _context(plan: Plan, target: str) -> dict[str, Any]:
    return {
        "plan": plan,
        "target": target,
        "wire": wire,
        "contract": contract,
        "server_bits": SERVER_BITS,
        "group_bits": bits_for(plan.groups),
        "pool_bits": bits_for(plan.pools),
        "queue_bits": bits_for(plan.queues) if plan.queues > 1 else 0,
        "index_bits": bits_for(plan.stage_sizes[0]),
        "candidates": range(1, plan.candidates + 1),
        "copies": range(1, plan.load_copies + 1),
        "comparisons": list(_comparisons(plan.candidates)),
        "stages": [
            {
                "number": number,
                "size": size,
                "bits": bits_for(size),
                "bitmap_words": max(size // contract.BITMAP_WORD_BITS, contract.SCAN_WORDS),
            }
            for number, size in enumerate(plan.stage_sizes, 1)
        ],
        "polynomials": POLYNOMIALS,
        "multipliers": MULTIPLIERS,
    }


def _comparisons(candidates: int) -> Iterator[tuple[int, int]]:
    """A knock-out tree, round by round. Each winner takes its left-hand candidate's place."""
    gap = 1
    while gap < candidates:
        yield from ((left, left + gap) for left in range(1, candidates - gap + 1, 2 * gap))
        gap *= 2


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
