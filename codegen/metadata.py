"""The fields of `metadata_t`, in which a program's controls pass along what they have found.

They are listed here rather than in a template, since a Tofino's parser and its container
annotations need the same list.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from racksched.codegen.capabilities import capabilities_of
from racksched.codegen.layout import Layout
from racksched.codegen.packet_names import COPIED_FIELDS
from racksched.codegen.plan import Plan


@dataclass(frozen=True)
class Variable:
    """One field. `meaning` becomes its comment."""

    type: str
    name: str
    meaning: str
    survives_resubmit: bool = False
    is_whole_word: bool = False  # on a Tofino it must not be split over containers

    @property
    def zero(self) -> str:
        """The literal that clears it."""
        return "false" if self.type == "bool" else "0"


def metadata_for(plan: Plan, layout: Layout, target: str) -> list[Variable]:
    """The fields that the plan's program needs on `target`."""
    if plan.embedded:
        own = _embedded(layout, target)
    elif target == "v1model":
        own = _v1model(plan)
    else:
        own = _tna(plan, layout)
    affinity = _flows(plan, layout) if plan.keeps_flows else _affinity(plan, layout)
    return [*_scheduling(plan, layout), *_policy_inputs(plan, layout), *affinity, *own]


def _scheduling(plan: Plan, layout: Layout) -> Iterator[Variable]:
    yield Variable("table_op_t", "table_op", "")
    yield Variable("load_op_t", "load_op", "")
    yield Variable("route_t", "route", "")
    yield Variable("event_t", "event", "")
    yield Variable("result_t", "result", "")
    yield Variable("group_t", "group", "the servers of one service and locality")
    if plan.hinted:
        yield Variable("pool_t", "pool", "")
    if plan.round_robin:
        yield Variable("server_t", "last_turn", "after which the group starts again")
        yield Variable("server_t", "turn", "the row of the sampling table")
    elif plan.candidates:
        yield Variable("row_t", "row", "of the sampling table, drawn at random")
    yield Variable("address_t", "anycast", "that a reply will seem to come from")
    yield Variable("server_t", "sender", "if the packet comes from a server")
    if plan.hinted:
        yield Variable("server_t", "hint", "beats the candidates, if it is active")
        yield Variable("bit<1>", "hint_is_active", "")
    if plan.stack_bits:
        yield Variable("bit<16>", "stack_top", "")
    if plan.levels:
        yield Variable("server_t", "leaf", "a server, less one")
        yield Variable("server_t", "picked", "the server of the leaf that was charged")
        yield Variable("tie_bits_t", "tie_bits", "random; one breaks a tie at each level")
        yield Variable("bit<1>", "in_tree", "the sender may get this group's requests")
        yield Variable("count_t", "credit", "its weight, less its load")
        yield Variable("count_t", "change", "in the leaf's free workers")
        yield Variable("count_t", "stamp", "requests issued to the leaf")
    for number in layout.candidates:
        yield Variable("candidate_t", f"candidate_{number}", "")
    yield Variable("row_t", "bucket", "the hash of the request's key")
    yield Variable("candidate_t", "fallback", "that bucket's server")
    yield Variable("candidate_t", "choice", "the server that a new entry would name")
    if plan.hand_backs:
        yield Variable("server_t", "claim", "the entry that a hand-back expects to find")


def _policy_inputs(plan: Plan, layout: Layout) -> Iterator[Variable]:
    needs = plan.needs
    if needs.reads_clock:
        yield Variable("bit<32>", "now", "in microseconds", is_whole_word=True)
    if "time_in_rack" in needs.inputs:
        yield Variable(layout.arrival_hash.type, "arrival_index", "")
        yield Variable("bit<32>", "arrived", "0 if it is not known", is_whole_word=True)
        yield Variable("bit<32>", "time_in_rack", "of a reply's request", is_whole_word=True)
    if "stated_size" in needs.inputs:
        yield Variable("bit<32>", "stated_size", "in microseconds")
    if "random" in needs.inputs:
        yield Variable("bit<16>", "random_number", "")
    for name in needs.workers_tables(plan.candidates):
        yield Variable("bit<16>", name, "")


def _flows(plan: Plan, layout: Layout) -> Iterator[Variable]:
    yield Variable("address_t", "source", "as the packet came; see the parser for ICMP errors")
    yield Variable("address_t", "destination", "")
    yield Variable("bit<8>", "protocol", "")
    yield Variable("bit<16>", "source_port", "")
    yield Variable("bit<16>", "destination_port", "")
    yield Variable("address_t", "client_address", "")
    yield Variable("bit<16>", "client_port", "")
    if plan.own_protocol or plan.user_policy:
        for name, bits in COPIED_FIELDS.items():
            yield Variable(f"bit<{bits}>", name, "as in RackSched's header")
    if plan.has_stock:
        yield Variable("bit<1>", "is_stock", "")
        yield Variable("flow_class_t", "flow_class", "")
        yield Variable("signal_t", "signal", "")
        yield Variable("bit<16>", "window_mask", "one less than the requests that are counted")
        yield Variable("bit<16>", "service_port", "that a reply will seem to come from")
    if plan.has_stock and plan.carries("tcp"):
        yield Variable("bit<32>", "sent", "the sequence number after a segment's data")
        yield Variable("bit<32>", "acknowledged", "a segment's acknowledgement number")
    if plan.on_host:
        yield Variable("mac_t", "client_mac", "the next hop towards the client")
        yield Variable("bit<16>", "translated_port", "that stands for the client")
    else:
        yield Variable("bit<1>", "is_expected", "a live entry names the packet's sender")
    yield Variable("bit<64>", "request_id", "with the owner, the key; see entry_t")
    yield Variable("bit<24>", "owner", "")
    yield Variable("bit<8>", "shard", "the part of the ReqTable that has the key's slots")
    for stage in layout.stages:
        yield Variable("slot_index_t", f"index_{stage.number}", "")
    yield Variable("server_t", "server", "where the request goes")


def _affinity(plan: Plan, layout: Layout) -> Iterator[Variable]:
    if plan.datagrams:
        yield Variable("bit<2>", "direction", "")
        yield Variable("bit<32>", "request_id", "the client's port, and the request's ID")
    yield Variable("bit<32>", "owner", "the client ID, as a slot holds it", is_whole_word=True)
    yield Variable("bit<1>", "settled", "an earlier ReqTable stage holds this request")
    for stage in layout.stages:
        yield Variable("slot_index_t", f"index_{stage.number}", "")
        yield Variable("bit<32>", f"found_{stage.number}", "", is_whole_word=True)
        yield Variable("server_t", f"server_{stage.number}", "")
    yield Variable("server_t", "server", "where the request goes")


def _v1model(plan: Plan) -> Iterator[Variable]:
    if not plan.keeps_flows:
        yield Variable("address_t", "old_src", "as the packet came, for the L4 checksum")
        yield Variable("address_t", "old_dst", "")
    if plan.bridges:
        yield Variable("bit<1>", "floods", "so egress drops the sender's copy")
    if plan.levels:
        yield Variable("bit<16>", "old_stamp", "")
        yield Variable("port_t", "first_port", "a resubmit clears std's", survives_resubmit=True)
    if plan.resubmits:
        yield Variable("bit<16>", "carried", "from the first pass", survives_resubmit=True)


def _tna(plan: Plan, layout: Layout) -> Iterator[Variable]:
    yield Variable("bit<16>", "residual", "the L4 checksum less the addresses")
    if plan.resubmits:
        yield Variable(layout.carried_type, "carried", "to the second pass; it fills a container")
    yield Variable("bool", "update_ipv4", "which checksums the deparser mends")
    for transport in layout.transports:
        yield Variable("bool", f"update_{transport.name}", "")


def _embedded(layout: Layout, target: str) -> Iterator[Variable]:
    yield Variable("port_t", "server_port", "the chosen server's, by the rack file")
    yield Variable("mac_t", "server_mac", "")
    yield Variable("address_t", "inverted_source", "as the packet came, for the L4 checksum")
    yield Variable("address_t", "inverted_destination", "")
    if capabilities_of(target).checksums_in_parser:
        yield Variable("bit<16>", "inverted_checksum", "")
        for transport in layout.transports:
            yield Variable("bool", f"update_{transport.name}", "the deparser mends its checksum")
