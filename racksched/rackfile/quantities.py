"""Kinds of value that the keys for servers, traffic and events share."""

import re

from racksched.errors import InputError, quoted
from racksched.rackfile.kinds import Scalar, choice, number, seconds
from racksched.readers.words import unit_named

PORT_RATE = choice(("1G", "10G", "25G", "40G", "50G", "100G", "200G", "400G"))
RELATIVE_SPEED = number(0.001, 20)


def run_time(low: str) -> Scalar:
    """A time within a run, which needs its unit and is given back in microseconds."""
    in_seconds = seconds(low=low)
    return Scalar(lambda text: round(in_seconds.convert(text) * 1e6, 6), in_seconds.described)


def _server_speed(text: str) -> str | float:
    """The unit tells a port's rate, such as 100G, from a server's speed, such as 0.5 or 0.5x."""
    try:
        if re.fullmatch(r"[0-9.,+-]+\s*[x%]?", text.lower()):
            return float(RELATIVE_SPEED.convert(text.lower().removesuffix("x")))
        return str(PORT_RATE.convert(text))
    except InputError as error:
        raise InputError(
            f"{error}. A number such as 0.5 is how fast the server works, and 100G its port's rate"
        ) from None


SERVER_SPEED = Scalar(_server_speed, {"anyOf": [PORT_RATE.described, RELATIVE_SPEED.described]})


def _time_unit(text: str) -> str:
    if not (unit := unit_named(text)):
        raise InputError(f"{quoted(text)} is no unit of time; use ns, us, ms or s")
    return unit


TIME_UNIT = Scalar(_time_unit, {"type": "string"})
