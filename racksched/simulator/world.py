"""Lays a rack out as the arrays that the compiled model works on, which `state` describes."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from racksched.codegen.plan import Plan, unchecked_plan
from racksched.compiler.back.llvm import Module
from racksched.model.arrivals import SECOND_US, ClosedLoop
from racksched.model.rack import BASELINES, Rack
from racksched.simulator import feed, state
from racksched.simulator.histogram import BINS, COARSE_BINS
from racksched.simulator.layout import ModelServer, model_servers, scheduler_of
from racksched.simulator.program import function_table, uses_reports
from racksched.simulator.settings import RANGES, Settings
from racksched.simulator.state import NEVER, Record, Rules, Switch, Table, World
from racksched.simulator.traffic import arrival_limit, check_stock_traffic, expected_arrivals

BATCHES = 12
_WARM_UP_SHARE = 10  # one part in this many
_FIRST_JOBS = 4096
_TRACED_AT_ONCE = 1 << 16
_NO_LIMIT = 100 * RANGES["requests"][1]


def build_world(
    rack: Rack,
    settings: Settings,
    module: Module | None,
    *,
    tracing: bool = False,
    timeline: bool = False,
) -> World:
    """An idle rack, just before its first request. `module` is its program, if it has one.

    Raises InputError if the rack's traffic does not suit its services.
    """
    check_stock_traffic(rack)
    # The plan numbers groups and pools. Its policy needs none of the user's files.
    plan = unchecked_plan(replace(rack, policy="random", policy_file=None, custom_select=None))
    layout = model_servers(rack)
    servers, workers = _servers(layout)
    links = _links(rack, layout, servers)
    queues, queues_of = _queues(rack, plan, layout)
    servers["queues"][1:] = [len(each) for each in queues_of]
    rules = _rules(rack, module, settings)._replace(
        first_caller=len(workers) + len(servers), tracing=tracing, timeline=timeline
    )
    callers, first_calls = _callers(rack, settings.seed)
    # The switch has heard from every server before the first request comes.
    first_heartbeats = -servers["delay"] - 1 if rules.reports else np.full(len(servers), NEVER)
    timers = np.concatenate([np.full(len(workers) + 1, NEVER), first_heartbeats[1:], first_calls])
    world = World(
        rules=rules,
        run=_run(settings.seed, rules),
        switch=_switch(rack, module, layout, rules.clients),
        jobs=np.zeros(1, state.JOB),
        links=links,
        retries=_blank(state.LIST),
        feed=np.zeros(feed.BLOCK if rules.fed else 1, state.ARRIVAL),
        traffic=_traffic(rack, plan),
        callers=callers,
        times=np.concatenate([each.workload.times_us for each in rack.traffic], dtype=float),
        shares=np.concatenate([each.workload.cumulative for each in rack.traffic], dtype=float),
        queue_rules=_queue_rules(rack),
        servers=servers,
        workers=workers,
        queues=queues,
        queues_of=_padded([[], *queues_of]),
        served=np.zeros((len(servers), plan.queues)),
        serving=np.zeros((len(servers), plan.queues)),
        reported=_reported(rack, layout, rules),
        timers=timers,
        winners=_tournament(timers),
        totals=np.zeros((len(rack.traffic), BATCHES), state.TOTALS),
        latencies=np.zeros((len(rack.traffic), BATCHES, BINS), np.uint32),
        first_tries=np.zeros((BATCHES, BINS), np.uint32),
        recent=np.zeros(COARSE_BINS, np.int64),
        trace=np.zeros(_TRACED_AT_ONCE if tracing else 1, state.TRACED),
    )
    return with_more_jobs(world)


def with_more_jobs(world: World) -> World:
    """Double the jobs. Memory thus follows the requests under way, not the length of the run."""
    old = len(world.jobs)
    added = np.zeros(max(old, _FIRST_JOBS), state.JOB)
    added["next"] = np.arange(old + 1, old + len(added) + 1)
    added["next"][-1] = world.run["spare"]
    world.run["spare"] = old
    world.run["spare_count"] += len(added)
    return world._replace(jobs=np.concatenate([world.jobs, added], dtype=state.JOB))


def _rules(rack: Rack, module: Module | None, settings: Settings) -> Rules:
    second = SECOND_US / settings.time_scale
    policy = scheduler_of(rack)
    central = policy in (state.GLOBAL, state.JBSQ)
    own = [number for number, each in enumerate(rack.services) if not each.is_stock]
    arrivals = expected_arrivals(rack, settings)
    return Rules(
        policy=policy,
        work_left=rack.tracking == "work-left" and rack.policy not in BASELINES,
        per_worker=rack.policy == "idle-first",
        counted=rack.policy == "least-outstanding",
        # Under the `client` baseline, a report would reach the switch but none of the clients.
        reports=module is not None and uses_reports(module) and rack.policy != "client",
        report_service=min(own, default=0),
        most_sent=max(len(rack.queues), len(rack.groups)),
        hand_backs=rack.hand_backs,
        hand_back_wait=float(rack.hand_back_wait_us),
        least_size_for_tokens=0.0 if policy == state.HORUS else float(rack.token_service_us),
        clients=settings.clients if rack.policy == "client" else 1,
        jbsq_bound=1 if rack.policy == "draconis" else settings.jbsq_bound,
        preempts=policy != state.JBSQ and len({queue.priority for queue in rack.queues}) > 1,
        weighted=any(queue.weight for queue in rack.queues),
        max_queue=rack.scheduler.max_queue * (len(rack.servers) if central else 1),
        loss=float(settings.loss),
        retry=rack.timing.retry * second,
        deadline=rack.timing.deadline * second,
        heartbeat=rack.timing.heartbeat * second,
        fed=feed.needs_feed(rack),
        mean_gap=SECOND_US / sum(map(rack.arrival_rate, rack.traffic)),
        most_arrivals=arrival_limit(rack, settings) or _NO_LIMIT,
        arrivals=arrivals,
        warm_up=arrivals // _WARM_UP_SHARE,
        first_caller=0,
        tracing=False,
        timeline=False,
    )


def _servers(layout: list[ModelServer]) -> tuple[Table, Table]:
    """The servers, and their workers, which are all free."""
    counts = np.array([each.workers for each in layout])
    ends = np.cumsum(counts)
    servers = np.zeros(len(layout) + 1, state.SERVER)
    servers["workers"][1:] = counts
    servers["first_worker"][1:] = servers["free"][1:] = ends - counts + 1
    servers["speed"] = [1.0, *(each.speed for each in layout)]
    servers["slowness"] = 1 / servers["speed"]
    servers["last_finish"] = servers["stalled_until"] = -NEVER
    workers = np.zeros(ends[-1] + 1, state.WORKER)
    workers["server"][1:] = np.repeat(np.arange(1, len(servers)), counts)
    workers["next_free"] = np.arange(1, len(workers) + 1)
    workers["next_free"][ends] = 0
    return servers, workers


def _links(rack: Rack, layout: list[ModelServer], servers: Table) -> Table:
    """A list for each distinct delay and each server that stalls. Tells `servers` theirs."""
    # Under `global` a request has no server until it has crossed a link, so it uses server 0's.
    servers["delay"] = [layout[0].delay_us, *(each.delay_us for each in layout)]
    delays, servers["link"] = np.unique(servers["delay"], return_inverse=True)
    stalling = sorted({event.server for event in rack.events if event.action == "stall"})
    for number, each in enumerate(layout, 1):
        if each.name in stalling:
            servers["unread"][number] = len(delays) + stalling.index(each.name)
    return np.zeros(len(delays) + len(stalling), state.LIST)


def _queues(rack: Rack, plan: Plan, layout: list[ModelServer]) -> tuple[Table, list[list[int]]]:
    """All the queues, and those that each server takes from.

    Each server has its own, but under `global` they belong to the groups.
    """
    shared = scheduler_of(rack) == state.GLOBAL
    queues = np.zeros(plan.pools if shared else (len(layout) + 1) * plan.queues, state.QUEUE)
    queues["number"] = np.arange(len(queues)) % plan.queues
    queues_of = []
    for number, server in enumerate(layout, 1):
        owners = sorted(server.groups) if shared else [number]
        queues_of.append([each * plan.queues + n for each in owners for n in range(plan.queues)])
    return queues, queues_of


def _queue_rules(rack: Rack) -> Table:
    priorities = [queue.priority for queue in rack.queues]
    rules = [
        (queue.target_us, queue.weight or 1.0, queue.priority, priorities.index(queue.priority))
        for queue in rack.queues
    ]
    return np.array(rules, state.QUEUE_RULE)


def _reported(rack: Rack, layout: list[ModelServer], rules: Rules) -> Table:
    subjects = len(rack.groups) if rules.counted else len(rack.queues)
    reported = np.zeros((len(layout) + 1, subjects), state.REPORTED)
    reported["at"] = reported["stamped"] = -NEVER
    for number, server in enumerate(layout, 1):
        own = [n for n in server.groups if not rack.services[rack.groups[n].service].is_stock]
        if own:
            reported["needs_heartbeats"][number, own if rules.counted else slice(None)] = True
    return reported


def _callers(rack: Rack, seed: int) -> tuple[Table, Table]:
    """The class of each closed-loop caller, and when it first calls, which is after a think."""
    classes: list[int] = []
    thinks: list[float] = []
    for number, each in enumerate(rack.traffic):
        if isinstance(each.arrivals, ClosedLoop):
            classes += [number] * each.arrivals.callers
            thinks += [each.arrivals.think_us] * each.arrivals.callers
    return np.array(classes, np.int32), np.random.default_rng(seed).exponential(thinks)


def _tournament(timers: Table) -> Table:
    """Node n's children are 2n and 2n + 1, and each node holds the earlier of their timers."""
    winners = np.tile(np.arange(len(timers), dtype=state.INDEX), 2)
    for node in range(len(timers) - 1, 0, -1):
        left, right = winners[2 * node], winners[2 * node + 1]
        winners[node] = right if timers[right] < timers[left] else left
    return winners


def _switch(rack: Rack, module: Module | None, layout: list[ModelServer], clients: int) -> Switch:
    members = [
        [number for number, each in enumerate(layout, 1) if group.id in each.groups]
        for group in rack.groups
    ]
    active = np.zeros((len(members), len(layout) + 1), np.bool_)
    for group, numbers in enumerate(members):
        active[group, numbers] = True
    idle = [_idle_stack({n: layout[n - 1].workers for n in each}) for each in members]
    groups = [
        (len(members[n]), len(idle[n]), len(idle[n]), group.service, group.locality)
        for n, group in enumerate(rack.groups)
    ]
    registers = np.frombuffer(module.registers if module else b"", np.uint8)
    return Switch(
        functions=function_table(rack, module) if module else np.zeros((1, 1), np.int64),
        registers=np.tile(registers, (clients, 1)).copy(),
        members=_padded(members),
        active=active,
        groups=np.array(groups, state.GROUP),
        known=np.zeros((len(layout) + 1, len(rack.queues)), state.KNOWN),
        idle=_padded(idle),
        held=np.zeros(len(groups), state.LIST),
    )


def _idle_stack(workers: Mapping[int, int]) -> list[int]:
    """A token for every worker, since all start idle. The servers take turns in the stack."""
    turns = range(max(workers.values(), default=0))
    return [number for turn in turns for number, count in workers.items() if turn < count]


def _traffic(rack: Rack, plan: Plan) -> Table:
    rows = np.zeros(len(rack.traffic), state.TRAFFIC)
    rates = [rack.arrival_rate(each) for each in rack.traffic]
    sizes = np.array([len(each.workload.times_us) for each in rack.traffic])
    rows["share"] = np.cumsum(rates) / math.fsum(rates)
    rows["first"] = np.cumsum(sizes) - sizes
    rows["last"] = np.cumsum(sizes) - 1
    slices = rack.scheduler.discipline != "fcfs" and scheduler_of(rack) != state.JBSQ
    for row, each in zip(rows, rack.traffic, strict=True):
        row["stock"] = stock = rack.services[each.service].is_stock
        row["group"] = group = rack.group(each.service, each.locality).id
        row["queue"] = queue = 0 if stock else each.queue
        row["service"], row["locality"] = each.service, each.locality
        row["client_id"] = (rack.client(each.client) if each.client else rack.clients[0]).id
        row["pool"] = plan.pool(group, queue)
        row["packets"], row["steps"] = each.packets, each.steps
        workload = each.workload
        row["family"], row["scale"], row["shape"] = (
            workload.family,
            workload.scale_us,
            workload.shape,
        )
        row["quantum"] = rack.scheduler.quantum_us if slices and not stock else NEVER
        row["think"] = each.arrivals.think_us if isinstance(each.arrivals, ClosedLoop) else 0.0
    return rows


def _run(seed: int, rules: Rules) -> Record:
    run = _blank(state.RUN)
    run["window_start"] = run["window_end"] = run["pause_at"] = NEVER
    run["next_arrival"] = NEVER if rules.fed else 0.0
    run["batch"], run["next_batch_at"] = state.WARM_UP, rules.warm_up
    seeds = np.random.SeedSequence(seed).generate_state(3, np.uint64)
    run["traffic_seed"], run["switch_seed"], run["loss_seed"] = seeds
    return run


def _blank(kind: np.dtype[Any]) -> Record:
    return np.zeros(1, kind)[0]


def _padded(lists: list[list[int]]) -> Table:
    width = max(1, *map(len, lists))
    return np.array([each + [0] * (width - len(each)) for each in lists], state.INDEX)
