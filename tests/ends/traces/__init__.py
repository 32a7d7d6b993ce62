"""Seeded traces, and the engines in Python and in C behind one face, on a fake clock and network.

A trace is a list of events, each a method's name and its arguments. `replay` gives what an end did
at each event, so two ends behave alike if their replays are equal.
"""

from itertools import zip_longest

START = 1000.0  # the fake clock's first reading


def replay(end, events):
    """For each event: what the method returned, the packets that were sent, and the end's state."""
    now, steps = START, []
    for name, *arguments in events:
        if name == "wait":
            now += arguments[0]
            continue
        result = getattr(end, name)(*arguments, now)
        steps.append(((name, now), result, end.take_sent(), end.state(now)))
    steps.append(end.close())
    return steps


def first_difference(ours, theirs):
    return next((pair for pair in zip_longest(ours, theirs) if pair[0] != pair[1]), None)
