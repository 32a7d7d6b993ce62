"""`racksched explain`: shows what the rack's program does with each of some packets, and why."""

import argparse
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from racksched.cli import options
from racksched.cli.display import note, print_json
from racksched.errors import InputError, quoted
from racksched.rackfile.kinds import integer

if TYPE_CHECKING:
    from racksched.experiments.explain.switch import ExplainingSwitch, Explanation

_USUAL_PACKETS = ("first", "reply")
_USUALLY_SHOWN = 20
_TEXT_WIDTH = 88
_NUMBER = integer(1, 10**9)


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    options.add_rack_options(parser)
    parser.add_argument(
        "--packet",
        action="append",
        metavar="TYPE,KEY=VALUE",
        help="first, later, retry, reply, reply-keep, report or hand-back, with any of id, client, "
        "server, service, locality, queue, load, idle, status, packets, size and at; may be "
        "repeated (first, then its reply)",
    )
    parser.add_argument("--pcap", type=Path, help="take the packets from this capture")
    parser.add_argument(
        "--loads", help="what each server has reported before the first packet, such as 3,0,5,1"
    )
    parser.add_argument(
        "--show",
        type=_range,
        metavar="FIRST[-LAST]",
        help=f"packets to explain, by number; earlier ones still run (first {_USUALLY_SHOWN})",
    )
    parser.add_argument(
        "--seed",
        type=options.checked(integer(0, 2**32 - 1)),
        default=1,
        help="of the program's random numbers (1)",
    )


def _range(text: str) -> range:
    first, _, last = text.partition("-")
    low, high = (options.checked(_NUMBER)(each) for each in (first, last or first))
    if high < low:
        raise argparse.ArgumentTypeError(f"{quoted(text)} ends before it starts; write it like 5-9")
    return range(low, high + 1)


def run(args: argparse.Namespace) -> int:
    """Explain the packets. Returns the exit status."""
    from racksched.experiments.explain.switch import ExplainingSwitch

    if args.pcap and args.packet:
        raise InputError("--pcap and --packet both give the packets; give only one")
    switch = ExplainingSwitch(options.rack_from(args), args.seed)
    if args.loads:
        _report_loads(switch, args.loads)
    shown = _chosen(args, _explanations(args, switch))
    if args.json:
        packets = [_as_json(number, each) for number, each in shown.items()]
        print_json({"servers": {name: n for n, name in switch.servers.items()}, "packets": packets})
        return 0
    numbers = ", ".join(f"{name} is {number}" for number, name in switch.servers.items())
    print(f"In the program, {numbers}.")
    for number, explanation in shown.items():
        _print(number, explanation)
    return 0


def _report_loads(switch: "ExplainingSwitch", text: str) -> None:
    """Have each server report its load, for the first queue of the first service that takes one."""
    from racksched.experiments.explain.described import explain_described, parse_description

    rack, loads = switch.rack, text.split(",")
    if not rack.own_services:
        raise InputError("--loads: stock servers report nothing; send them requests instead")
    if len(loads) != len(rack.servers):
        raise InputError(
            f"--loads has {len(loads)} values; give one for each of {len(rack.servers)} servers"
        )
    service = rack.own_services[0].name
    reports = [
        parse_description(
            f"report,server={server.name},load={load.strip()},service={service},at=0", "--loads"
        )
        for server, load in zip(rack.servers, loads, strict=True)
    ]
    list(explain_described(switch, reports))


def _explanations(
    args: argparse.Namespace, switch: "ExplainingSwitch"
) -> "Iterator[tuple[int, Explanation]]":
    from racksched.experiments.explain.captured import captured_packets
    from racksched.experiments.explain.described import explain_described, parse_description

    if args.pcap:
        return ((n, switch.explain(packet)) for n, packet in captured_packets(args.pcap, switch))
    texts = args.packet or _USUAL_PACKETS
    described = [parse_description(text, f"--packet {quoted(text)}") for text in texts]
    return enumerate(explain_described(switch, described), 1)


def _chosen(
    args: argparse.Namespace, explanations: "Iterator[tuple[int, Explanation]]"
) -> "dict[int, Explanation]":
    """Run packets as far as the last that is to be shown."""
    shown: dict[int, Explanation] = {}
    for number, explanation in explanations:
        if args.show and number >= args.show.stop:
            break
        if args.pcap and not args.show and len(shown) == _USUALLY_SHOWN:
            note(f"the capture goes on; see more with --show {number}-{number + 99}")
            break
        if not args.show or number in args.show:
            shown[number] = explanation
    if not shown:
        among = " with those numbers" if args.show else ""
        raise InputError(f"{args.pcap or '--show'}: no packet{among} comes into the switch")
    return shown


def _as_json(number: int, explanation: "Explanation") -> dict[str, Any]:
    packet = explanation.packet
    return {
        "number": number,
        "description": packet.description,
        "port": packet.port,
        "time_us": packet.time_us,
        "steps": [asdict(step) for step in explanation.steps],
        "reasons": explanation.reasons,
        "event": explanation.event,
        "outcome": explanation.outcome,
        "sent": [asdict(copy) | {"frame": copy.frame.hex()} for copy in explanation.copies],
    }


def _print(number: int, explanation: "Explanation") -> None:
    packet = explanation.packet
    print(f"\nPacket {number}: {packet.description}, in by port {packet.port}")
    for step in explanation.steps:
        text = f"{'  ' * (step.depth + 1)}{step.kind} {step.text}"
        print(f"{text:<{_TEXT_WIDTH}}  {step.where}".rstrip())
    for reason in explanation.reasons:
        print(reason)
    counted = f", and counted as `{explanation.event}`" if explanation.event else ""
    print(f"It was {explanation.outcome}{counted}.")
