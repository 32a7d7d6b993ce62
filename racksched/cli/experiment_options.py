"""The flags that `simulate`, `sweep`, `compare` and `figures` share, and their way to the API."""

import argparse
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from racksched.base.parallel import Progress
from racksched.base.units import parse_duration_us
from racksched.cli import options
from racksched.cli.display import note, progress
from racksched.errors import InputError, quoted
from racksched.experiments.api import InputWarning
from racksched.experiments.plot import Limits
from racksched.model.rack import BASELINES, DISCIPLINES
from racksched.rackfile.kinds import integer
from racksched.rackfile.nodes import Node
from racksched.simulator.settings import Settings

# Each flag, with the key that it sets and its help.
_MODEL_FLAGS = {
    "loss": ("loss", "the chance that each link drops a packet (0)"),
    "clients": ("baseline_clients", f"clients of the client baseline ({Settings.clients})"),
    "jbsq_bound": ("jbsq_bound", f"requests that jbsq lets a worker hold ({Settings.jbsq_bound})"),
    "link_delay_us": ("link_delay", "one way, between the switch and a server (5)"),
    "discipline": ("discipline", ", ".join(DISCIPLINES)),
    "quantum_us": (
        "quantum",
        "how long a request runs before it yields (250; 25 for processor-sharing)",
    ),
}
# In these, commas are part of one value.
_NEVER_LISTS = ("workers", "seed", "traffic.column")
METRICS = {
    "p50": "p50_us",
    "p90": "p90_us",
    "p99": "p99_us",
    "p99.9": "p999_us",
    "mean": "mean_us",
    "throughput": "throughput_rps",
}


def add_model_options(parser: argparse.ArgumentParser, usual_requests: int) -> None:
    """Add the simulator's settings, --slo and --seeds."""
    parser.epilog = f"The simulator also has these policies, as baselines: {', '.join(BASELINES)}."
    parser.add_argument(
        "--requests", help=f"for each point; the first tenth is warm-up ({usual_requests})"
    )
    for name, (_, meaning) in _MODEL_FLAGS.items():
        parser.add_argument(options.flag_of(name), help=meaning)
    parser.add_argument(
        "--slo",
        action="append",
        help="a limit on latency, such as 2ms (for p99), p99.9=5ms or CLASS=1ms; may be repeated",
    )
    parser.add_argument(
        "--seeds",
        type=options.checked(integer(1, 1000)),
        default=1,
        metavar="N",
        help="repeat each run with N seeds, and give intervals across them (1)",
    )


def add_variation_options(parser: argparse.ArgumentParser, policies_help: str) -> None:
    """Add --policies and --vary."""
    parser.add_argument("--policies", help=policies_help)
    parser.add_argument(
        "--vary",
        action="append",
        type=options.assignment,
        metavar="KEY=A,B",
        help="try each value of any key, such as servers.s1.speed=0.25,0.5; may be repeated. "
        "A flag takes a list too, as in --k 2,3,4",
    )


def add_jobs_option(parser: argparse.ArgumentParser) -> None:
    """Add --jobs."""
    parser.add_argument(
        "--jobs",
        type=options.checked(integer(1, 1024)),
        help="simulations at a time (one for each core)",
    )


def add_runner_options(parser: argparse.ArgumentParser) -> None:
    """Add --jobs and --cluster."""
    add_jobs_option(parser)
    parser.add_argument(
        "--cluster", metavar="ADDRESS", help="simulate on the Dask cluster of this scheduler"
    )


def add_picture_options(parser: argparse.ArgumentParser) -> None:
    """Add the axes' limits, and --force."""
    for axis, example in (("x", "0.5,1"), ("y", "0,2ms")):
        parser.add_argument(
            f"--{axis}lim",
            type=_limits if axis == "y" else _plain_limits,
            metavar="[LOW,]HIGH",
            help=f"the ends of the plot's {axis} axis, such as {example}",
        )
    options.add_force_option(parser)


def add_metric_option(parser: argparse.ArgumentParser) -> None:
    """Add --metric, whose choices are the keys of `METRICS`."""
    parser.add_argument("--metric", choices=METRICS, default="p99", help="what to draw (p99)")


def _limits(text: str) -> Limits:
    """An end is a number in the axis's own unit, or a duration on an axis of microseconds."""
    ends = text.replace(":", ",").split(",")
    try:
        low, high = (parse_duration_us(end) if end.strip() else None for end in ["", *ends][-2:])
    except InputError:
        low = high = None
    if len(ends) > 2 or (low, high) == (None, None) or (high is not None and (low or 0) >= high):
        raise argparse.ArgumentTypeError(
            f"{quoted(text)} is no range; write LOW,HIGH with LOW below HIGH, or just HIGH"
        )
    return low, high


def _plain_limits(text: str) -> Limits:
    if any(map(str.isalpha, text.replace("e", ""))):
        raise argparse.ArgumentTypeError("give bare numbers, in the unit that the axis shows")
    return _limits(text)


def keywords_from(args: argparse.Namespace, lists: bool = False) -> dict[str, Any]:
    """The keywords for `simulate`, `sweep` or `compare`. With `lists`, commas part values."""
    keys = options.keys_from(args)
    flags = {name: key for name, (key, _) in _MODEL_FLAGS.items()}
    for name, key in (flags | {"requests": "requests", "seed": "seed"}).items():
        if (value := getattr(args, name)) is not None:
            keys[key] = Node(str(value), options.flag_of(name))
    keywords: dict[str, Any] = dict(keys)
    if lists:
        for key, node in keys.items():
            # A file's name may hold a comma.
            if key not in _NEVER_LISTS and not _is_file(node):
                keywords[key] = options.each_of(node)
        varied = args.vary or ()
        if len(dict(varied)) < len(varied):
            raise InputError("--vary names a key twice; give all its values in one list")
        keywords["vary"] = {key: options.each_of(Node(text, "--vary")) for key, text in varied}
        keywords["policies"] = listed(args, "policies")
    return keywords | {"slo": args.slo, "seeds": args.seeds, "jobs": args.jobs}


def _is_file(node: Node) -> bool:
    return os.path.isfile(str(node.value))


def listed(args: argparse.Namespace, name: str) -> list[Node] | None:
    """The values of a flag that always takes a list, or None if it was not given."""
    text = getattr(args, name)
    return None if text is None else options.each_of(Node(text, options.flag_of(name)))


@contextmanager
def working(description: str) -> Iterator[Progress]:
    """Show a bar while the API works. Its warnings are held back, for `print_warnings`."""
    with warnings.catch_warnings(), progress(description, 1) as update:
        warnings.simplefilter("ignore", InputWarning)
        yield update


def print_warnings(texts: Iterable[str]) -> None:
    """Print a result's warnings to standard error."""
    for text in texts:
        note(f"warning: {text}")
