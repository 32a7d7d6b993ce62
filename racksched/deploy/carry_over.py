"""Chooses the registers that a new program takes over from the running one.

Only the record of requests and connections is carried: the ReqTable, the translated ports, and the
counts that follow from them. Loads, idle workers and the counting tree belong to one policy and
one membership, and the servers and the controller fill them again.
"""

import logging
import re

from racksched.switches.xdp.handover import Labelled, alike

log = logging.getLogger(__name__)
# The registers of the control `req_table`, and those that templates/flows declares outside it.
_REQUEST_STATE = re.compile(r"\b(req_table|slots|translations|outstanding|datagrams)\b")


def request_state(old: Labelled, new: Labelled) -> set[str]:
    """Return all of the old program's request state, or none if the new one cannot hold it all.

    The parts refer to each other. With only some of them, ports and counts would never be freed.
    """
    wanted = set(filter(_REQUEST_STATE.search, old.registers))
    if wanted <= alike(old, new):
        log.info("the new program takes over the requests and connections that are under way")
        return wanted
    log.warning(
        "the new program's ReqTable has another shape, so it starts empty: "
        "requests and connections that are under way may be lost"
    )
    return set()
