"""Finds the subcommand, and turns errors into one line and an exit status."""

import argparse
import difflib
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from itertools import takewhile
from typing import Any, NoReturn

from racksched.base.version import __version__
from racksched.cli.display import note, print_json
from racksched.errors import InputError, RackSchedError, quoted, unknown_name

# Each has a module of its name, with `configure(parser)` and `run(args)`.
COMMANDS = {
    "init": "write a starting rack file",
    "doctor": "say what this machine lacks, or where a live rack fails",
    "generate": "write the rack's P4 program",
    "compile": "compile the program, and show what it takes of a Tofino",
    "run": "drive the rack in Mininet, and report",
    "demo": "compare three policies on the same arrivals",
    "drill": "run with one fault, and check the promises",
    "simulate": "model the rack at microsecond scale",
    "sweep": "plot p99 against load",
    "compare": "find each policy's max load on the rack, and name the best",
    "explain": "show each step that the program takes for a packet",
    "figures": "redraw the paper's evaluation",
    "up": "keep a Mininet rack up until stopped",
    "exec": "run a command on a host of that rack",
    "deploy": "install the program in P4 Studio, or bundle it for another machine",
    "controller": "program a switch, and look after it",
    "switch": "run the XDP switch on this machine's interfaces",
    "agent": "serve requests on this host",
    "client": "send the rack's traffic from this host",
    "status": "show what the controller sees",
    "server": "add, drain or remove a server",
    "apply": "make the running rack follow an edited file",
    "shell": "open p4runtime-shell on the switch",
    "native": "build the C library, or describe a rack to it",
    "export": "print the JSON Schema, a systemd unit, the Wireshark dissector or shell completion",
}


class _Parser(argparse.ArgumentParser):
    """Raises InputError in place of printing its usage, and points out a misspelt flag."""

    _words: Sequence[str] = ()

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        self._words = args or ()
        parsed, unknown = super().parse_known_args(args, namespace)
        if unknown:
            self.error(f"unrecognized arguments: {' '.join(unknown)}")
        return parsed, unknown

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{self._misspelling() or message}; see `{self.prog} --help`")

    def _misspelling(self) -> str | None:
        """A misspelt flag upsets the words around it, so it is the likely cause of any error."""
        flags = {flag.lstrip("-"): flag for flag in self._option_string_actions if flag[2:]}
        for word in takewhile(lambda word: word != "--", self._words):
            written = word.partition("=")[0]
            name = written.lstrip("-–—").lower()[:60]  # noqa: RUF001 - as word processors type it
            if written[:1].isalnum() or not name[:1].isalpha() or written == "-h":
                continue
            longer = [flag for flag in flags if flag.startswith(name)]
            close = difflib.get_close_matches(name, longer or flags, 1, 0 if longer else 0.6)
            if close and written != flags[close[0]]:
                return f"unrecognized flag {quoted(written)} (did you mean {flags[close[0]]}?)"
        return None


def build_parser(configured: Sequence[str]) -> argparse.ArgumentParser:
    """Return the parser of the whole command. Only the `configured` subcommands are imported."""
    parser = _Parser(
        prog="racksched", description="Schedule requests over a rack from its P4 switch."
    )
    parser.add_argument("--version", action="version", version=f"racksched {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        # Without abbreviations, a new flag cannot break a script that used a short form.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name in configured:
            module = import_module(f"racksched.cli.{name}")
            module.configure(command)
            command.set_defaults(run=module.run, whole_parser=lambda: build_parser(list(COMMANDS)))
    return parser


def _dispatch(words: list[str]) -> int:
    if words and not words[0].startswith("-") and words[0] not in COMMANDS:
        raise InputError(unknown_name("command", words[0], COMMANDS))
    parser = build_parser(words[:1])
    args = parser.parse_args(words)
    if args.command is None:
        parser.print_help()
        return 2
    status: int = args.run(args)
    sys.stdout.flush()
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line. Return 0 when done, 1 if it ran and failed, and 2 for bad input."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    # Turn SIGTERM into an exception, so that it tidies up as Ctrl-C does.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        return _dispatch(words)
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python's last flush must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (RackSchedError, OSError) as error:
        message = " ".join(str(error).splitlines())
        note(message)
        if "--json" in words:
            print_json({"error": message})
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
