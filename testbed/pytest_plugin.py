"""The `start_rack` fixture, which pytest finds wherever RackSched is installed."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from racksched.testbed.running import RunningRack


@pytest.fixture
def start_rack() -> Iterator[Callable[..., "RunningRack"]]:
    """Start a Mininet rack from a rack file or top-level keys, and stop it after the test.

    `on` names the switch. With `agents=False`, the test starts the servers itself.
    """
    from racksched.rackfile import load_rack
    from racksched.testbed.running import RunningRack
    from racksched.testbed.settings import Setup
    from racksched.testbed.testbed import Testbed

    with ExitStack() as stack:

        def start(
            path: str | os.PathLike[str] | None = None,
            *,
            on: str = "auto",
            agents: bool = True,
            **keys: object,
        ) -> RunningRack:
            setup = Setup(load_rack(path, **keys), on, journals=False, agents=agents)
            return RunningRack(stack.enter_context(Testbed(setup)))

        yield start
