"""The flags that several subcommands share."""

import argparse
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from racksched.base.localrpc import NobodyListening, call, runtime_folder
from racksched.errors import InputError
from racksched.model.rack import POLICIES, TARGETS, TRACKING_MODES, Rack
from racksched.model.workload import parse_workload
from racksched.rackfile import load_with
from racksched.rackfile.kinds import NAME, Scalar, integer, number, seconds
from racksched.rackfile.nodes import Node
from racksched.rackfile.schema import HINTS, LOAD, PACKETS
from racksched.readers.layout import FORMS, Hints

if TYPE_CHECKING:
    from racksched.controller.p4runtime import Tls

_RACK_FLAGS = {
    "servers": "how many servers",
    "workers": "workers on every server (7), or on each (4,4,7,7)",
    "policy": f"{', '.join(POLICIES)}, or your own FILE.p4.j2; the first is the default",
    "k": "servers sampled for each request (2)",
    "tracking": f"{', '.join(TRACKING_MODES)}; the first is the default",
    "hand_backs": "times that busy servers may give a request back, under idle-first",
}
_HINT_FLAGS = {
    "column": "the file's column of times, by heading or number from 1; or TIMES,WEIGHTS",
    "unit": "of the file's bare numbers: ns, us, ms or s",
    "form": f"of the file: {', '.join(FORMS)}",
}


def checked(kind: Scalar) -> Callable[[str], Any]:
    """An argparse type that reads a value as a rack file would."""

    def convert(text: str) -> Any:
        try:
            return kind.convert(text.strip())
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def add_json_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def add_rack_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("rack", nargs="?", type=Path, help="a rack file; flags win over it")
    for key, meaning in _RACK_FLAGS.items():
        parser.add_argument(f"--{key.replace('_', '-')}", help=meaning)
    add_json_option(parser)


def add_traffic_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--workload", help="exp(50), fixed(50), bimodal(90%%-50,10%%-500), or a file of times"
    )
    for key, meaning in _HINT_FLAGS.items():
        parser.add_argument(
            f"--workload-{key}", type=checked(HINTS[key][0]), metavar=key.upper(), help=meaning
        )
    parser.add_argument("--load", type=checked(LOAD), help="fraction of the rack's capacity (0.8)")
    parser.add_argument("--packets", type=checked(PACKETS), help="packets in each request (1)")
    parser.add_argument(
        "--seed", type=checked(integer(0, 2**32 - 1)), default=1, help="of the arrivals (1)"
    )


def add_duration_option(parser: argparse.ArgumentParser, default: float) -> None:
    parser.add_argument(
        "--duration",
        type=checked(seconds("s")),
        default=default,
        help=f"wall-clock seconds of traffic ({default:g})",
    )


def add_trace_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--trace", type=Path, metavar="FILE.csv", help="write a row for each request"
    )


def add_transport_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--transport", choices=("socket", "scapy"), default="socket", help="scapy suits light loads"
    )


def add_switch_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--switch",
        choices=("auto", "bmv2", "builtin", "xdp"),
        default="auto",
        help="auto takes BMv2 where it is installed; xdp runs in the kernel, and needs root",
    )


def add_endpoints_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--endpoints",
        choices=("python", "native"),
        help="the clients and servers (native with --switch xdp where the rack allows it)",
    )


def add_time_scale_option(parser: argparse.ArgumentParser, default: float | None) -> None:
    kind = number(1, 1e6)
    # `racksched exec` sets it to the running rack's scale.
    if inherited := os.environ.get("RACKSCHED_TIME_SCALE"):
        try:
            default = kind.convert(inherited)
        except InputError as error:
            raise InputError(f"$RACKSCHED_TIME_SCALE: {error}") from None
    usual = "chosen to suit the packet rate" if default is None else f"{default:g}"
    parser.add_argument(
        "--time-scale",
        type=checked(kind),
        default=default,
        help=f"how much to stretch service times and arrivals ({usual})",
    )


def add_target_option(parser: argparse.ArgumentParser, also: Sequence[str] = ()) -> None:
    parser.add_argument(
        "--target", choices=(*TARGETS, *also), help="the rack file's, or else v1model"
    )


def add_p4runtime_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--address", help="of the switch's gRPC server, as HOST:PORT or unix:PATH")
    parser.add_argument("--tls-ca", type=Path, help="use TLS, and trust this certificate")
    parser.add_argument("--tls-cert", type=Path, help="our certificate, if the switch wants one")
    parser.add_argument("--tls-key", type=Path, help="that certificate's key")


def tls_from(args: argparse.Namespace) -> "Tls | None":
    from racksched.controller.p4runtime import Tls

    if bool(args.tls_cert) != bool(args.tls_key) or (args.tls_cert and not args.tls_ca):
        raise InputError("--tls-cert needs --tls-key and --tls-ca; give all three")
    return Tls(args.tls_ca, args.tls_cert, args.tls_key) if args.tls_ca else None


def add_metrics_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--metrics", metavar="[ADDRESS:]PORT", help="serve Prometheus metrics, on loopback if bare"
    )


def ask_controller(args: argparse.Namespace, op: str, **arguments: object) -> Any:
    try:
        return call(folder_from(args) / "controller.sock", op, **arguments)
    except NobodyListening:
        raise NobodyListening(
            f"no controller is in charge of {args.name!r}; "
            "start `racksched up` or `racksched controller`, or give its --name"
        ) from None


def add_name_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--name", type=checked(NAME), default="rack", help="tells running racks apart"
    )


def folder_from(args: argparse.Namespace) -> Path:
    return runtime_folder(args.name)


def rack_flags(args: argparse.Namespace) -> dict[str, str]:
    return {key: value for key in _RACK_FLAGS if (value := getattr(args, key, None)) is not None}


def rack_from(args: argparse.Namespace, without: Sequence[str] = (), **overrides: object) -> Rack:
    """`without` names keys of the rack file to pass over."""
    given = {**rack_flags(args), **overrides}
    nodes = {
        key: Node(str(value), f"--{key.replace('_', '-')}")
        for key, value in given.items()
        if value is not None
    }
    workload = getattr(args, "workload", None)
    hints = {key: hint for key in HINTS if (hint := getattr(args, f"workload_{key}", None))}
    rack = load_with(args.rack, nodes, hints if workload is None else None, without)
    if hints and workload is None and not any(each.workload.reading for each in rack.traffic):
        raise InputError(f"--workload-{min(hints)} describes a file; name one with --workload")
    if target := getattr(args, "target", None):
        # XDP runs the v1model program.
        architecture = "v1model" if target == "xdp" else target
        rack = replace(rack, switch=replace(rack.switch, target=architecture))
    changes: dict[str, Any] = {}
    if workload is not None:
        try:
            changes["workload"] = parse_workload(workload, hints=Hints(**hints))
        except InputError as error:
            raise InputError(f"--workload: {error}") from None
    if packets := getattr(args, "packets", None):
        changes["packets"] = packets
    total = sum(traffic.load for traffic in rack.traffic)
    wanted = getattr(args, "load", None) or total
    classes = (replace(each, load=each.load / total * wanted, **changes) for each in rack.traffic)
    return replace(rack, traffic=tuple(classes))
