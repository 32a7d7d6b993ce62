"""Runs many simulations, on this machine's cores or on a Dask cluster.

An experiment wraps each simulation with `task`, and hands them all to the `Runner` that `runner`
opens. It gets the same results either way.
"""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any, Protocol, TypeVar

from racksched.base.parallel import Progress, run_all
from racksched.base.version import __version__
from racksched.errors import InputError, RackSchedError, require_extra
from racksched.model.rack import Rack
from racksched.simulator.settings import Settings

Key = TypeVar("Key")
Value = TypeVar("Value")
Task = Callable[[Progress | None], Value]
_CONNECT_TIMEOUT = 10
_WORKER_TIMEOUT = 120


def task(experiment: Callable[..., Value], rack: Rack, settings: Settings) -> Task[Value]:
    """Wrap a run. It takes its program along, so that a worker needs no policy file."""
    from racksched.simulator.program import module_for

    return partial(experiment, rack, settings, module=module_for(rack))


class Runner(Protocol):
    """Something that runs tasks side by side."""

    def run(self, tasks: Mapping[Key, Task[Value]], tell: Progress) -> dict[Key, Value]:
        """Return each task's result under its key. `tell` hears the fraction that is done."""


@dataclass(frozen=True)
class Cores:
    """Runs `jobs` tasks at a time on this machine, or one for each core."""

    jobs: int | None = None

    def run(self, tasks: Mapping[Key, Task[Value]], tell: Progress) -> dict[Key, Value]:
        """Run the tasks in threads."""
        return run_all(tasks, self.jobs, tell)


class Cluster:
    """A Dask cluster. A task depends only on its seed, so it is run again if its worker dies."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address

    def run(self, tasks: Mapping[Key, Task[Value]], tell: Progress) -> dict[Key, Value]:
        """Run the tasks on the workers. Raises `RackSchedError` if the cluster fails."""
        distributed = import_module("distributed")

        futures = {self._client.submit(each, None, pure=False): key for key, each in tasks.items()}
        results = {}
        try:
            for future in distributed.as_completed(futures, loop=self._client.loop):
                results[futures[future]] = future.result()
                tell(len(results) / len(futures))
        except RackSchedError:
            raise
        except Exception as error:  # whatever a worker raised, or Dask's word that it died
            raise RackSchedError(f"the cluster at {self._address} failed: {error}") from None
        return {key: results[key] for key in tasks}


@contextmanager
def runner(jobs: int | None, cluster: str | None) -> Iterator[Runner]:
    """Open this machine's cores, or the Dask scheduler at the address `cluster`.

    Raises `RackSchedError` if the cluster does not answer, or its workers have other code.
    """
    if jobs is not None and jobs < 0:
        raise InputError(f"jobs is {jobs}; give 1 or more, or leave it out to use every core")
    if cluster is None:
        yield Cores(jobs)
        return
    if jobs:
        raise InputError("--jobs is for this machine; with --cluster, Dask's workers set the pace")
    require_extra("distributed", "cluster")
    distributed = import_module("distributed")

    logging.getLogger("distributed").setLevel(logging.ERROR)
    try:
        client = distributed.Client(cluster, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--cluster: {error}; write it like tcp://HOST:8786") from None
    except OSError:
        raise RackSchedError(f"no Dask scheduler answers at {cluster}; start one") from None
    with client:
        try:
            client.wait_for_workers(1, _WORKER_TIMEOUT)
        except TimeoutError:
            raise RackSchedError(f"{cluster} has no workers; run `dask worker {cluster}`") from None
        for worker, found in client.run(_release, on_error="return").items():
            if found != _release():
                raise RackSchedError(
                    f"the worker at {worker} has other code than this machine; "
                    f"install RackSched {__version__} there, with the extras simulator and cluster"
                )
        yield Cluster(client, cluster)


def _release() -> tuple[str, str]:
    from racksched.simulator.engine import DIGEST

    return __version__, DIGEST
