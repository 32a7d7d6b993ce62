"""What each P4 architecture can do, by name.

The templates never ask which architecture they are on. They ask for the capability that decides
the matter, so a new target needs only a row here and a folder of externs.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Capabilities:
    """One architecture's abilities and needs. `folder` holds its externs, under templates/."""

    folder: str
    # The controller's API cannot read registers, so the program answers control packets that do.
    reads_registers_by_packet: bool
    # Ports belong to pipes, and each pipe has registers of its own.
    has_pipes: bool
    # Packets run on several threads, so steps that must not be interleaved are marked @atomic.
    runs_packets_in_parallel: bool
    # A packet may use a register more than once, and a cell may be wider than 64 bits.
    revisits_registers: bool
    # An action may hold an `if`.
    branches_in_actions: bool
    # What a resubmitted packet carries comes back as a header, rather than as metadata.
    resubmits_in_header: bool
    # The parser takes the fields that will change out of the L4 checksum.
    checksums_in_parser: bool
    # The switch stores a cookie by which a controller recognises the loaded program.
    keeps_cookie: bool
    # Metadata starts at 0 for each packet, without the parser's help.
    clears_metadata: bool
    # A packet goes on unharmed if the parser finds its payload too short.
    reads_payloads: bool


V1MODEL = Capabilities(
    folder="v1model",
    reads_registers_by_packet=True,
    has_pipes=False,
    runs_packets_in_parallel=True,
    revisits_registers=True,
    branches_in_actions=True,
    resubmits_in_header=False,
    checksums_in_parser=False,
    keeps_cookie=True,
    clears_metadata=True,
    reads_payloads=True,
)
TNA = Capabilities(
    folder="tna",
    reads_registers_by_packet=False,
    has_pipes=True,
    runs_packets_in_parallel=False,
    revisits_registers=False,
    branches_in_actions=False,
    resubmits_in_header=True,
    checksums_in_parser=True,
    keeps_cookie=False,
    clears_metadata=False,
    reads_payloads=False,
)


def capabilities_of(target: str) -> Capabilities:
    """The capabilities of `v1model`, `tofino` or `tofino2`."""
    return V1MODEL if target == "v1model" else TNA
