"""What a simulation needs beyond the rack file. Imports nothing heavy, so `--help` can use it."""

from dataclasses import dataclass

from racksched.errors import InputError

# The least and the most that each whole-number setting may be.
RANGES = {
    "requests": (100, 10**10),
    "seed": (0, 2**32 - 1),
    "clients": (1, 1000),
    "jbsq_bound": (1, 64),
}
MAX_LOSS = 0.5


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of one simulation. Raises InputError if one is out of range."""

    requests: int = 1_000_000  # the first tenth is warm-up
    replay_limit: int | None = None  # in its place when a file is replayed; None is the whole file
    seed: int = 1
    loss: float = 0.0  # the chance that a link drops a packet; a round trip crosses four links
    clients: int = 100  # of the `client` baseline, each with its own view of the loads
    jbsq_bound: int = 3  # requests that `jbsq` lets one worker hold
    time_scale: float = 1.0  # as a testbed's; it shortens the rack's wall-clock time-outs
    percentiles: tuple[float, ...] = ()  # to work out besides the usual ones, such as 99.99

    def __post_init__(self) -> None:
        limits = {**RANGES, "loss": (0, MAX_LOSS)}
        if self.replay_limit is not None:
            limits["replay_limit"] = RANGES["requests"]
        for name, (low, high) in limits.items():
            if not low <= (value := getattr(self, name)) <= high:
                raise InputError(f"{name} is {value}, which is out of range; use {low} to {high}")
        if not self.time_scale > 0:
            raise InputError(f"time_scale is {self.time_scale}; use a number above 0")
        for percent in self.percentiles:
            if not 0 < percent <= 100:
                raise InputError(f"a percentile of {percent} is out of range; use above 0, to 100")
