"""Makes the traces: what reaches a server, or a client, over a network full of faults."""

import random
from dataclasses import dataclass, replace
from functools import cache

from racksched import load_rack
from racksched.model.rack import Rack
from racksched.protocol import tuning, wire
from racksched.protocol.synthetic import encode_work
from racksched.protocol.wire import Header, PacketType, Status

RACKS = 97
# Times are whole numbers of this, which is exact in binary, so that timers often tie.
TICK = 2.0**-10
NOISE = random.Random(0).randbytes(2 * wire.MAX_PAYLOAD)
CALLERS = [(0x0A000401, 4000), (0x0A000401, 4001), (0x0A000402, 4000)]
MTUS = [1500, 1450, 576, 100]
QUEUES = [
    [{"name": "a"}],
    [{"name": "a"}],
    [{"name": "a", "target": "50us"}, {"name": "b", "target": "500us"}],
    [{"name": "a", "weight": 3}, {"name": "b", "weight": 1}],
    [{"name": "a"}, {"name": "b", "priority": 1}, {"name": "c", "priority": 2}],
    [
        {"name": "a", "weight": 2},
        {"name": "b", "weight": 1},
        {"name": "c", "weight": 1, "priority": 1},
    ],
]


@dataclass
class Trace:
    rack: Rack
    events: list
    seed: int
    max_records: int = 1000
    max_bytes: int = 1 << 20
    named_cost: bool = False  # a server predicts each request's cost from its payload
    overload_control: bool = True


@cache
def rack_for(number):
    rng = random.Random(number)
    rack = load_rack(
        servers=2,
        workers=rng.choice([1, 1, 2, 3]),
        queues=rng.choice(QUEUES),
        services=[{"name": "one"}, {"name": "two", "servers": ["s2"]}],
        localities=[{"name": "near", "servers": ["s1"]}],
        link_delay=rng.choice([0, 100, 1000]),
        k=1,
    )
    policy = rng.choice(["power-of-k", "idle-first", "idle-first", "least-outstanding"])
    return replace(
        rack,
        policy=policy,
        hand_backs=rng.choice([1, 3]) if policy == "idle-first" else 0,
        tracking=rng.choice(["queue-length", "work-left"]) if policy == "power-of-k" else "",
        one_armed=rng.random() < 0.2,
        scheduler=replace(
            rack.scheduler,
            discipline=rng.choice(["preempt", "fcfs"]),
            quantum_us=rng.choice([500, 4000]),
            max_queue=rng.choice([2, 6, 64]),
        ),
        timing=replace(
            rack.timing, retry=8 * TICK, heartbeat=16 * TICK, deadline=96 * TICK, max_age=256 * TICK
        ),
    )


def _payload(rng, long_share):
    size = rng.choice([0, 8, 24, 25, 118, 119, 129, 1400])
    if rng.random() < long_share:
        size = rng.choice([1401, 2800, 2800, 4200, 7000, 9000])
    if rng.random() < 0.01:
        size = rng.choice([50_000, wire.MAX_PAYLOAD])
    start = rng.randrange(wire.MAX_PAYLOAD)
    return NOISE[start : start + size]


def _wait(rng):
    """Mostly a moment; sometimes a step of the clock past a heartbeat, a deadline or `max_age`."""
    [ticks] = rng.choices([1, 2, 4, 8, 20, 100, 300], [40, 25, 15, 10, 4, 1, 0.5])
    return "wait", ticks * TICK


def _change_of_mtu(rng):
    """Each end trusts what it has learnt for a moment, so this waits that out."""
    return [("set_mtu", rng.choice(MTUS)), ("wait", 2 * tuning.MTU_MEMORY)]


def _through_network(rng, packets):
    """Loses, repeats and reorders some of the packets."""
    copies = rng.choices([0, 1, 2], [1, 10, 1], k=len(packets))
    arrived = [each for each, count in zip(packets, copies, strict=True) for _ in range(count)]
    if rng.random() < 0.2:
        rng.shuffle(arrived)
    return arrived


def _mangled(rng, data):
    mangled = bytearray(data)
    mangled[rng.randrange(wire.HEADER_SIZE)] = rng.choice([0, 1, 2, 3, 4, 7, 16, 128, 255])
    return bytes(mangled[: rng.choice([len(data), len(data), 5])])


def _packets(header, payload, at_least=1):
    """Each as a header and its piece."""
    pieces = wire.split(payload, at_least)
    packets = []
    for index, piece in enumerate(pieces):
        packets.append((each := wire.copy(header), piece))
        each.packet_index, each.packet_count = index, len(pieces)
    return packets


def _addressed(rng, rack, number, earlier):
    """The header of a new request, which may be the next step of the last of the `earlier` ones."""
    if earlier and earlier[-1].step_index + 1 < earlier[-1].step_count and rng.random() < 0.8:
        return replace(earlier[-1], step_index=earlier[-1].step_index + 1)
    return Header(
        service=rng.choice([0, 0, 0, 1]),
        locality=rng.choice([0, 0, 1]),
        queue=rng.randrange(len(rack.queues)),
        request_id=number,
        step_count=rng.choice([1] * 8 + [2, 3]),
    )


# What reaches a server


def _deadline(rng):
    ticks = rng.choice([None, 4, 8, 16, 32, 96, 96])
    return wire.encode_deadline(ticks * TICK) if ticks else 0


def _first_copies(rng, header, payload):
    header = replace(header, load=_deadline(rng), client_port=rng.choice([0, 1, 500, 65535]))
    packets = _packets(header, payload, rng.choice([1] * 12 + [3]))
    for each, _ in packets:
        if each.packet_index or each.step_index:
            each.type = PacketType.LATER
    return packets


def _repeat(rng, header, payload, caller):
    """A retry, a cancellation, a hand-back or a late duplicate of an earlier request."""
    kind = rng.choice(["retry", "selective", "cancel", "hand-back", "hand-back", "duplicate"])
    if kind == "duplicate":
        return _first_copies(rng, header, payload)
    header = replace(header, type=PacketType.RETRY, load=_deadline(rng))
    header.hand_backs = wire.ATTEMPT_MARK | rng.randrange(3)
    if kind == "retry":
        return _packets(header, payload, rng.choice([1, 1, 1, 3, 9]))
    if kind == "selective":
        header.flags = wire.FLAG_SELECTIVE
        header.client_port = rng.choice([0, 0, 1, 32])
        header.client_address = rng.choice([0, 1, 5, rng.getrandbits(32)])
    elif kind == "cancel":
        header.load = wire.encode_deadline(0)
    else:
        header.type, header.hand_backs = PacketType.HAND_BACK, rng.randrange(4)
        header.flags = rng.choice([0, wire.FLAG_DEADLINE, wire.FLAG_DEADLINE | wire.FLAG_LEAVING])
        header.client_address, header.client_port = caller
    return _packets(header, payload)[:1]


def server_trace(seed):
    rng = random.Random(seed)
    rack, events, requests = rack_for(seed % RACKS), [("tick",)], []
    # Some traces keep the server idle, and others swamp it.
    weights = {
        "new": rng.choice([10, 20, 40]),
        "repeat": rng.choice([4, 14]),
        "finish": 14,
        "checkpoint": 6,
        "preempt_outranked": 3,
        "wait": 20,
        "tick": rng.choice([2, 8]),
        "set_mtu": 0.5,
        "leave": 0.3,
    }
    for number, kind in enumerate(rng.choices(list(weights), list(weights.values()), k=80)):
        if kind == "new" or (kind == "repeat" and requests):
            if kind == "new":
                header = _addressed(rng, rack, number, [each[0] for each in requests[-1:]])
                payload = encode_work(rng.choice([300, 2000, 9000])) + _payload(rng, 0.1)[8:]
                requests.append((header, payload, caller := CALLERS[header.request_id % 3]))
                packets = _first_copies(rng, header, payload)
            else:
                header, payload, caller = rng.choice(requests[-rng.choice([2, 6, 80]) :])
                packets = _repeat(rng, header, payload, caller)
            for data in _through_network(rng, [wire.encode(*each) for each in packets]):
                sender = rng.choice(CALLERS) if rng.random() < 0.02 else caller
                arrived = _mangled(rng, data) if rng.random() < 0.02 else data
                events.append(("receive", arrived, sender, rng.random() < 0.1))
        elif kind == "finish":
            status = rng.choice([Status.OK] * 5 + [Status.ERROR])
            events.append((kind, rng.randrange(3), status, _payload(rng, 0.25)))
        elif kind == "checkpoint":
            events.append((kind, rng.randrange(3)))
        elif kind == "wait":
            events.append(_wait(rng))
        elif kind == "set_mtu":
            events += _change_of_mtu(rng)
        elif kind != "repeat":
            events.append((kind,))
    return Trace(
        rack,
        events,
        seed,
        max_records=rng.choice([3, 8, 1000]),
        max_bytes=rng.choice([3000, 10_000, 1 << 20]),
        named_cost=rng.random() < 0.5,
    )


# What reaches a client


def _execution(rng, request):
    """The packets of one execution's reply, from a server of this release or an earlier one."""
    status = rng.choice([Status.OK] * 6 + [Status.ERROR, Status.OVERLOADED, Status.EXPIRED])
    header = replace(request, type=PacketType.REPLY_KEEP, status=status)
    header.hand_backs = rng.choice([0, 0, 1, wire.ATTEMPT_MARK])
    if rng.random() < 0.5:
        header.flags, header.client_port = wire.FLAG_NUMBERED, rng.randrange(3)
    header.flags |= rng.choice([0, wire.FLAG_SELECTIVE])
    # Often the same size, and sometimes the same bytes, as another execution's.
    start = rng.randrange(3)
    payload = NOISE[start : start + 4000] if rng.random() < 0.5 else _payload(rng, 0.4)
    packets = _packets(header, payload if status in (Status.OK, Status.ERROR) else b"")
    packets[-1][0].type = PacketType.REPLY
    return packets


def _some_of_a_reply(rng, request, executions):
    if not executions or rng.random() < 0.4:
        executions.append(_execution(rng, request))
    packets = rng.choice(executions)
    if rng.random() < 0.3:  # as a server that echoes each retry's number sends them again
        attempt = wire.ATTEMPT_MARK | rng.randrange(3)
        packets = [(replace(header, hand_backs=attempt), piece) for header, piece in packets]
    share = rng.choice([0.4, 0.7, 1])
    return [each for each in packets if rng.random() < share]


def _receipt(rng, request):
    header = replace(request, type=PacketType.REPLY_KEEP, status=Status.RECEIPT)
    return [(header, rng.randbytes(rng.choice([wire.RECEIPT_SIZE] * 9 + [3])))]


def client_trace(seed):
    rng = random.Random(seed)
    rack, events, calls, executions = rack_for(seed % RACKS), [], [], {}
    weights = {"start": 8, "reply": 14, "receipt": 8, "cancel": 1, "wait": 30, "set_mtu": 1}
    kinds = rng.choices(list(weights), list(weights.values()), k=50)
    if rng.random() < 0.01:  # so many calls into silence that the retry budget runs out
        kinds = ["start"] * 250 + ["wait"] * 20 + kinds * 3
    for number, kind in enumerate(kinds):
        if kind == "start":
            calls.append(header := _addressed(rng, rack, number, calls))
            shape = rng.choice([(1, 0.0)] * 5 + [(6, 0.0), (3, TICK)])
            timeout = rng.choice([8, 20, 96, 96, 200]) * TICK
            events.append((kind, header, _payload(rng, 0.3), timeout, *shape))
        elif kind == "wait":
            events += [_wait(rng), ("tick",)]
        elif kind == "set_mtu":
            events += _change_of_mtu(rng)
        elif calls:
            request = rng.choice(calls[-rng.choice([1, 3, 250]) :])
            key = request.request_id, request.step_index
            if kind == "cancel":
                events.append((kind, key))
                continue
            if kind == "receipt":
                packets = _receipt(rng, request)
            else:
                packets = _some_of_a_reply(rng, request, executions.setdefault(key, []))
            for data in _through_network(rng, [wire.encode(*each) for each in packets]):
                source = rng.randrange(2) if rng.random() < 0.05 else request.service
                arrived = _mangled(rng, data) if rng.random() < 0.02 else data
                events.append(("receive", arrived, rack.services[source].address))
    return Trace(rack, events, seed, overload_control=rng.random() < 0.9)
