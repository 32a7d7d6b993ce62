"""Makes a generated scheduler safe to include in somebody else's switch program.

That program has its own `headers_t`, `port_t` and `parser.p4`. So every name that ours declares at
the top level, and every file, gets a prefix. The templates stay as they are for a whole program.
"""

import re
from collections.abc import Mapping

from racksched.model.rack import Rack

_PREFIX = "racksched"
# The generator indents everything that is nested, so a declaration in column 0 is at the top level.
_DECLARATION = re.compile(
    r"^(?:(?:control|header|struct|action|#define) +(\w+)|(?:typedef|const) +\S+ +(\w+))",
    re.MULTILINE,
)
# A comment, a string, or a name that is not a member of something else.
_TOKEN = re.compile(r'//.*|"[^"]*"|(?<![.\w])[A-Za-z_]\w*')


def check_embeddable(rack: Rack) -> None:
    """Raise InputError if the rack needs more of a switch than the embedded interface gives."""
    if rack.stock_services:
        raise rack.error(
            "services",
            "stock services need the switch's whole parser, for fragments and ICMP errors; "
            "leave out --embed, or those services",
        )
    if rack.on_host or rack.one_armed:
        raise rack.error(
            "deployment", "an embedded scheduler is in the top-of-rack switch; remove deployment"
        )
    if rack.policy == "least-outstanding" or rack.tracking == "proactive":
        raise rack.error(
            "policy" if rack.policy == "least-outstanding" else "tracking",
            "least-outstanding and proactive tracking resubmit packets, which would pass through "
            "the other program twice; choose idle-first or power-of-k",
        )


def prefixed(files: Mapping[str, str]) -> dict[str, str]:
    """Return the program with a prefix on its files and on its top-level names."""
    declared = {
        first or second for text in files.values() for first, second in _DECLARATION.findall(text)
    }
    renamed = {name: _with_prefix(name) for name in declared}
    renamed |= {f'"{name}"': f'"{_with_prefix(name)}"' for name in files}
    return {
        _with_prefix(name): _TOKEN.sub(lambda token: renamed.get(token[0], token[0]), text)
        for name, text in files.items()
    }


def _with_prefix(name: str) -> str:
    """Add the prefix in the name's style: RACKSCHED_NO_SERVER, RackSchedHint, racksched_port_t."""
    if name.lower().startswith(_PREFIX):
        return name
    if name.isupper():
        return f"{_PREFIX.upper()}_{name}"
    return f"RackSched{name}" if name[0].isupper() else f"{_PREFIX}_{name}"
