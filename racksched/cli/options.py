"""The flags that several subcommands share.

An `add_*` function gives a parser some flags, and a `*_from` function reads them back. Flags that
describe the rack are passed on as text, so that they meet the same checks as a rack file's keys.
"""

import argparse
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from racksched.base.localrpc import NobodyListening, call, runtime_folder
from racksched.errors import InputError, quoted
from racksched.experiments.scenario import RATE, description_of, rack_with
from racksched.model.rack import POLICIES, TARGETS, TRACKING_MODES, Rack
from racksched.rackfile.description import Description, full_name
from racksched.rackfile.kinds import NAME, Scalar, integer, number, seconds
from racksched.rackfile.nodes import Node
from racksched.rackfile.schema import HINTS, LOAD, PACKETS
from racksched.readers.layout import FORMS

if TYPE_CHECKING:
    from racksched.controller.session import Tls

_RACK_FLAGS = {
    "servers": "how many servers",
    "workers": "workers on every server (7), or on each (4,4,7,7)",
    "policy": f"{', '.join(POLICIES)}, or your own FILE.p4.j2; the first is the default",
    "k": "servers sampled for each request (2)",
    "tracking": f"{', '.join(TRACKING_MODES)}; the first is the default",
    "hand_backs": "times that busy servers may give a request back, under idle-first",
}
_TRAFFIC_FLAGS = {
    "workload": "exp(50), fixed(50), bimodal(90%%-50,10%%-500), lognormal(50,1), pareto(50,1.5), "
    "or a file of times",
    "arrivals": "poisson, constant, bursts, or a file of arrival times to replay",
    "load": "fraction of the rack's capacity (0.8)",
    "rate": "the load in requests a second, such as 250k",
    "packets": "packets in each request (1)",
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


def flag_of(key: str) -> str:
    """The flag that sets `key`."""
    return f"--{key.replace('_', '-')}"


def assignment(text: str) -> tuple[str, str]:
    """An argparse type that reads NAME=VALUE."""
    name, _, value = map(str.strip, text.partition("="))
    if not (name and value):
        raise argparse.ArgumentTypeError(f"{quoted(text)} is not NAME=VALUE; write it like k=3")
    return name, value


def each_of(node: Node) -> list[Node]:
    """The values in a flag such as `--k 2,3,4`. A comma within brackets parts nothing."""
    parts = re.split(r",(?![^(]*\))", str(node.value))
    if not all(part.strip() for part in parts):
        raise node.error(f"{quoted(str(node.value))} has an empty value; remove the extra comma")
    return [Node(part.strip(), node.where) for part in parts]


def add_json_option(parser: argparse.ArgumentParser) -> None:
    """Add --json."""
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def add_rack_options(parser: argparse.ArgumentParser) -> None:
    """Add the rack file, the flags that win over it, and --json."""
    parser.add_argument("rack", nargs="?", type=Path, help="a rack file; flags win over it")
    for key, meaning in _RACK_FLAGS.items():
        parser.add_argument(flag_of(key), help=meaning)
    parser.add_argument(
        "--parameter",
        action="append",
        type=assignment,
        metavar="NAME=VALUE",
        help="a value that the policy file reads; may be repeated",
    )
    add_json_option(parser)


def add_traffic_options(parser: argparse.ArgumentParser, takes_lists: bool = False) -> None:
    """Add the flags that change every class of traffic, and --seed.

    With `takes_lists`, a number stays as text, since the command will part it at its commas.
    """
    numbers = {} if takes_lists else {"load": LOAD, "rate": RATE, "packets": PACKETS}
    for key, meaning in _TRAFFIC_FLAGS.items():
        kind = checked(numbers[key]) if key in numbers else str
        parser.add_argument(flag_of(key), type=kind, help=meaning)
    for key, meaning in _HINT_FLAGS.items():
        parser.add_argument(
            f"--workload-{key}", type=checked(HINTS[key][0]), metavar=key.upper(), help=meaning
        )
    parser.add_argument(
        "--seed", type=checked(integer(0, 2**32 - 1)), default=1, help="of the arrivals (1)"
    )


def add_duration_option(parser: argparse.ArgumentParser, default: float) -> None:
    """Add --duration, in wall-clock seconds."""
    parser.add_argument(
        "--duration",
        type=checked(seconds("s")),
        default=default,
        help=f"wall-clock seconds of traffic ({default:g})",
    )


def add_trace_option(parser: argparse.ArgumentParser) -> None:
    """Add --trace."""
    parser.add_argument(
        "--trace", type=Path, metavar="FILE.csv", help="write a row for each request"
    )


def add_force_option(parser: argparse.ArgumentParser) -> None:
    """Add --force."""
    parser.add_argument(
        "--force", action="store_true", help="replace files that RackSched did not write"
    )


def add_transport_option(parser: argparse.ArgumentParser) -> None:
    """Add --transport."""
    parser.add_argument(
        "--transport", choices=("socket", "scapy"), default="socket", help="scapy suits light loads"
    )


def add_switch_option(parser: argparse.ArgumentParser) -> None:
    """Add --switch, which chooses the testbed's."""
    parser.add_argument(
        "--switch",
        choices=("auto", "bmv2", "builtin", "xdp"),
        default="auto",
        help="auto takes BMv2 where it is installed; xdp runs in the kernel, and needs root",
    )


def add_endpoints_option(parser: argparse.ArgumentParser) -> None:
    """Add --endpoints."""
    parser.add_argument(
        "--endpoints",
        choices=("python", "native"),
        help="the clients and servers (native with --switch xdp where the rack allows it)",
    )


def add_time_scale_option(parser: argparse.ArgumentParser, default: float | None) -> None:
    """Add --time-scale. With a `default` of None, the testbed chooses one."""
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
    """Add --target, which takes the choices in `also` besides the architectures."""
    parser.add_argument(
        "--target", choices=(*TARGETS, *also), help="the rack file's, or else v1model"
    )


def add_p4runtime_options(parser: argparse.ArgumentParser) -> None:
    """Add the switch's --address and the flags for TLS."""
    parser.add_argument("--address", help="of the switch's gRPC server, as HOST:PORT or unix:PATH")
    parser.add_argument("--tls-ca", type=Path, help="use TLS, and trust this certificate")
    parser.add_argument("--tls-cert", type=Path, help="our certificate, if the switch wants one")
    parser.add_argument("--tls-key", type=Path, help="that certificate's key")


def tls_from(args: argparse.Namespace) -> "Tls | None":
    """The TLS settings, or None for a plain connection. Raises `InputError` if one is missing."""
    from racksched.controller.session import Tls

    if bool(args.tls_cert) != bool(args.tls_key) or (args.tls_cert and not args.tls_ca):
        raise InputError("--tls-cert needs --tls-key and --tls-ca; give all three")
    return Tls(args.tls_ca, args.tls_cert, args.tls_key) if args.tls_ca else None


def add_metrics_option(parser: argparse.ArgumentParser) -> None:
    """Add --metrics."""
    parser.add_argument(
        "--metrics", metavar="[ADDRESS:]PORT", help="serve Prometheus metrics, on loopback if bare"
    )


def ask_controller(args: argparse.Namespace, op: str, **arguments: object) -> Any:
    """Call `op` on the named rack's controller. Raises `NobodyListening` if there is none."""
    try:
        return call(folder_from(args) / "controller.sock", op, **arguments)
    except NobodyListening:
        raise NobodyListening(
            f"no controller is in charge of {args.name!r}; "
            "start `racksched up`, `switch` or `controller`, give its --name, "
            "or use sudo if it runs as root"
        ) from None


def add_name_option(parser: argparse.ArgumentParser) -> None:
    """Add --name."""
    parser.add_argument(
        "--name", type=checked(NAME), default="rack", help="tells running racks apart"
    )


def folder_from(args: argparse.Namespace) -> Path:
    """The folder that holds the named rack's sockets."""
    return runtime_folder(args.name)


def rack_flags(args: argparse.Namespace) -> dict[str, str]:
    """The keys that `add_rack_options`' flags set, with their text."""
    flags = {key: value for key in _RACK_FLAGS if (value := getattr(args, key, None)) is not None}
    parameters = getattr(args, "parameter", None) or ()
    return flags | {f"parameters.{name}": value for name, value in parameters}


def keys_from(args: argparse.Namespace, **overrides: object) -> dict[str, Node]:
    """The keys that the flags for the rack and its traffic set, each labelled with its flag."""
    given = rack_flags(args) | {key: getattr(args, key, None) for key in _TRAFFIC_FLAGS} | overrides
    keys = {
        key: Node(str(value), "--parameter" if "." in key else flag_of(key))
        for key, value in given.items()
        if value is not None
    }
    if "workload" in keys:
        for key, hint in _hints_from(args).items():
            keys[f"traffic.{key}"] = Node(hint, f"--workload-{key}")
    return keys


def _hints_from(args: argparse.Namespace) -> dict[str, str]:
    return {key: hint for key in HINTS if (hint := getattr(args, f"workload_{key}", None))}


def description_from(args: argparse.Namespace) -> Description:
    """The rack file. With no --workload, hints such as --workload-unit are for its own files."""
    description, hints = description_of(args.rack), _hints_from(args)
    if not hints or args.workload is not None:
        return description
    return replace(description, hints=hints)


def rack_from(args: argparse.Namespace, **overrides: object) -> Rack:
    """Build the rack of the file and the flags. `overrides` count as flags. Raises `InputError`."""
    keys = {full_name(key): node for key, node in keys_from(args, **overrides).items()}
    if target := getattr(args, "target", None):
        # XDP runs the v1model program.
        keys["switch.target"] = Node("v1model" if target == "xdp" else target, "--target")
    return rack_with(description_from(args), keys)
