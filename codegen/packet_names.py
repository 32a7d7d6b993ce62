"""How the controls after Classify name what they need to know of a packet.

They never name a protocol's header themselves. If RackSched's is the only protocol, these names
are simply that header's fields, so the program is no larger for it. In a program with flows,
Classify fills in metadata from whichever protocol it meets, and the names are those.
"""

from dataclasses import dataclass

from racksched.codegen.plan import Plan

# The fields of RackSched's header that Classify copies as they are, with their widths.
COPIED_FIELDS = {"type": 8, "flags": 8, "status": 8, "queue": 8, "hand_backs": 8, "load": 16}


@dataclass(frozen=True)
class PacketNames:
    """P4 expressions, which the templates know as `packet`."""

    type: str
    flags: str
    status: str
    queue: str
    hand_backs: str
    load: str
    client_id: str
    request_id: str


def packet_names(plan: Plan) -> PacketNames:
    """The names that suit the plan's program."""
    if plan.flows is None:
        names = (*COPIED_FIELDS, "client_id", "request_id")
        fields = {name: f"hdr.racksched.{name}" for name in names}
        if plan.datagrams:
            fields |= {"client_id": "meta.owner[CLIENT_BITS]", "request_id": "meta.request_id"}
        return PacketNames(**fields)
    return PacketNames(
        **{name: f"meta.{name}" for name in COPIED_FIELDS},
        client_id="meta.owner[CLIENT_BITS]",
        request_id="meta.request_id[31:0]",
    )
