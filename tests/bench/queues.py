"""What several queues and weights do for latency and the workers' time."""

from dataclasses import replace

from tests.bench.targets import check, finish
from tests.e2e.test_examples import example, run, share, with_traffic

# A busy machine stalls a process for up to 0.2 s.
LONG_AND_SLOW = {"duration": 30, "slowdown": 10}

rack = example("multi-queue", servers=2, workers=4)
apart, together = (
    run(each, "builtin", **LONG_AND_SLOW)["classes"]["short"]["p99_us"]
    for each in (rack, with_traffic(rack, queue=0))
)
check("short requests' p99 with their own queue, over without", apart / together, below=0.8)
rack = example("fair-share", servers=4)
gold = share(run(rack, "builtin", **LONG_AND_SLOW), "gold")
check("gap between the workers' time and weights of 3:1", abs(gold / (1 - gold) / 3 - 1), below=0.1)
alone = with_traffic(replace(rack, traffic=rack.traffic[1:]), load=2)
check("a lone client's share", run(alone, "builtin", slowdown=4)["worker_share"], above=0.85)
finish()
