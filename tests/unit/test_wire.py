from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import IP, UDP

from racksched.layers import RackSched
from racksched.protocol import wire

FIELDS = {
    "type": 5, "flags": 1, "status": 2, "service": 3, "locality": 4, "queue": 5, "hand_backs": 6,
    "client_id": 0x0708, "load": 0x090A, "request_id": 0x0B0C0D0E, "packet_index": 15,
    "packet_count": 16, "step_index": 17, "step_count": 18, "client_port": 0x1314,
    "client_address": 0x0A000401,
}  # fmt: skip
# Version 1 as released. These bytes must never change.
ON_THE_WIRE = bytes.fromhex("01050102 03040506 0708090a 0b0c0d0e 000f0010 11121314 0a000401")


def test_the_codec_and_the_scapy_layer_both_speak_version_1():
    assert wire.encode(wire.Header(**FIELDS)) == bytes(RackSched(**FIELDS)) == ON_THE_WIRE
    assert wire.decode(ON_THE_WIRE + b"hi") == (wire.Header(**FIELDS), b"hi")


def test_scapy_finds_the_layer_by_its_port():
    packet = IP(src="127.0.0.1", dst="127.0.0.1") / UDP(sport=9) / RackSched(request_id=7)
    assert IP(bytes(packet))[RackSched].request_id == 7


@given(st.binary(max_size=40) | st.binary(min_size=26, max_size=40).map(lambda b: b"\1\1" + b))
def test_garbage_is_refused_or_survives_a_round_trip(data):
    try:
        header, payload = wire.decode(data)
    except wire.MalformedPacket:
        return
    assert wire.encode(header, payload) == data


@given(st.integers(0, 6000), st.integers(1, 5), st.randoms(use_true_random=False))
def test_pieces_reassemble_in_any_order_and_with_repeats(size, at_least, rng):
    payload = (bytes(range(251)) * 24)[:size]
    pieces = wire.split(payload, at_least)
    assert len(pieces) >= at_least and max(map(len, pieces)) <= wire.PACKET_PAYLOAD
    order = rng.sample(range(len(pieces)), len(pieces))
    reassembly = wire.Reassembly(len(pieces))
    *early, whole = (
        reassembly.add(wire.Header(packet_index=index, packet_count=len(pieces)), pieces[index])
        for index in order[:-1] * 2 + order[-1:]
    )
    assert (early, whole) == ([None] * len(early), payload)


@given(st.floats(1e-6, 1e6))
def test_a_deadline_is_never_shortened_and_hardly_lengthened(seconds):
    stated = wire.time_left(wire.Header(load=wire.encode_deadline(seconds)))
    assert seconds * (1 - 1e-12) <= stated <= seconds * 1.002 + 1e-6


def test_zero_states_no_deadline():
    assert wire.time_left(wire.Header()) == float("inf")
    assert wire.time_left(wire.Header(load=wire.encode_deadline(-1))) == 0
