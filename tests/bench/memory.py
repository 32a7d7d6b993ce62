"""Whether the controller and an agent grow over ten times the usual run."""

from racksched import load_rack
from racksched.client.load import LoadOptions
from racksched.testbed.offering import offer
from racksched.testbed.pacing import choose_time_scale
from racksched.testbed.run import RunOptions
from racksched.testbed.settings import Setup
from racksched.testbed.testbed import Testbed
from tests.bench.targets import check, find_process, finish, megabytes

rack = load_rack(servers=8)
scale = choose_time_scale(rack)
with Testbed(Setup(rack, time_scale=scale, journals=False)) as testbed:
    folder = str(testbed.folder)
    parts = {
        "controller": find_process("\0controller\0", folder),
        "agent": find_process("\0agent\0", folder),
    }
    sizes = []
    for runs in (1, 9):
        offer(testbed, LoadOptions(runs * RunOptions.duration, runs, scale), lambda _: None)
        sizes.append({part: megabytes(process) for part, process in parts.items()})
for part in parts:
    check(
        f"{part}'s memory after ten runs over one ({sizes[0][part]:.0f} MB)",
        sizes[1][part] / sizes[0][part],
        below=1.05,
    )
finish()
