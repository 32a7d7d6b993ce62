"""Lays a rack out as the arrays that the compiled model works on."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from racksched.codegen.plan import Plan, unchecked_plan
from racksched.compiler.back.llvm import Module
from racksched.model.rack import Rack
from racksched.model.workload import Family
from racksched.protocol.wire import PacketType
from racksched.simulator import state
from racksched.simulator.histogram import BINS
from racksched.simulator.machine_code import addresses
from racksched.simulator.settings import Settings
from racksched.simulator.state import NEVER, Record, Rules, Switch, Table, World

BATCHES = 12
_FIRST_JOBS = 4096
_TRACED_AT_ONCE = 1 << 16
_BASELINES = {
    "global": state.GLOBAL,
    "jbsq": state.JBSQ,
    # A worker that pulls its next request when it is idle holds just one.
    "draconis": state.JBSQ,
    "horus": state.HORUS,
}


@dataclass(frozen=True)
class _Station:
    workers: int
    groups: frozenset[int]


def build_world(
    rack: Rack, settings: Settings, module: Module | None, tracing: bool = False
) -> World:
    # For its numbering of groups and pools, which needs none of the user's files.
    plan = unchecked_plan(replace(rack, policy="random", policy_file=None, custom_select=None))
    rules = _rules(rack, module, settings, tracing)
    layout = _layout(rack)
    stations, workers = _stations(layout)
    lines, lines_of = _lines(rack, plan, layout)
    stations["lines"][1:] = [len(each) for each in lines_of]
    alarms, winners = _alarms(len(workers), len(stations), rules)
    counts = np.zeros((len(stations), plan.groups), state.COUNT)
    counts["reported"] = counts["stamped"] = -NEVER
    levels = [queue.priority for queue in rack.queues]
    queues = [
        (queue.target_us, queue.weight or 1.0, queue.priority, levels.index(queue.priority))
        for queue in rack.queues
    ]
    world = World(
        rules=rules,
        run=_run(settings.seed),
        switch=_switch(rack, module, layout, rules.clients),
        jobs=np.zeros(1, state.JOB),
        links=_blank(state.LIST),
        retries=_blank(state.LIST),
        held=np.zeros(plan.groups, state.LIST),
        flows=_flows(rack, plan),
        times=np.concatenate([each.workload.times_us for each in rack.traffic], dtype=float),
        shares=np.concatenate([each.workload.cumulative for each in rack.traffic], dtype=float),
        queues=np.array(queues, state.QUEUE),
        stations=stations,
        workers=workers,
        lines=lines,
        lines_of=_padded([[], *lines_of]),
        served=np.zeros((len(stations), plan.queues)),
        serving=np.zeros((len(stations), plan.queues)),
        counts=counts,
        alarms=alarms,
        winners=winners,
        tallies=np.zeros((len(rack.traffic), BATCHES), state.TALLY),
        latencies=np.zeros((len(rack.traffic), BATCHES, BINS), np.uint32),
        first_tries=np.zeros((BATCHES, BINS), np.uint32),
        trace=np.zeros(_TRACED_AT_ONCE if tracing else 1, state.TRACED),
    )
    return with_more_jobs(world)


def with_more_jobs(world: World) -> World:
    """Memory follows the requests that are under way, not the length of the run."""
    old = len(world.jobs)
    added = np.zeros(max(old, _FIRST_JOBS), state.JOB)
    added["next"] = np.arange(old + 1, old + len(added) + 1)
    added["next"][-1] = world.run["spare"]
    world.run["spare"] = old
    world.run["spare_count"] += len(added)
    return world._replace(jobs=np.concatenate([world.jobs, added], dtype=state.JOB))


def _rules(rack: Rack, module: Module | None, settings: Settings, tracing: bool) -> Rules:
    second = 1e6 / settings.time_scale
    policy = _BASELINES.get(rack.policy, state.PROGRAM)
    yields = rack.scheduler.discipline != "fcfs" and policy != state.JBSQ
    central = policy in (state.GLOBAL, state.JBSQ)
    reports = module and PacketType.REPORT.name in module.stores and rack.policy != "client"
    # One arrival brings a whole set of dependent requests.
    steps = sum(rack.rate_rps(each) for each in rack.traffic) / sum(_arrival_rates(rack))
    arrivals = max(round(settings.requests / steps), 2)
    return Rules(
        policy=policy,
        work_left=rack.tracking == "work-left",
        per_worker=rack.policy == "idle-first",
        counted=rack.policy == "least-outstanding",
        most_sent=max(len(rack.queues), len(rack.groups)),
        hand_backs=rack.hand_backs,
        hand_back_wait=float(rack.hand_back_wait_us),
        least_size_for_tokens=0.0 if policy == state.HORUS else float(rack.token_service_us),
        clients=settings.clients if rack.policy == "client" else 1,
        jbsq_bound=1 if rack.policy == "draconis" else settings.jbsq_bound,
        quantum=float(rack.scheduler.quantum_us) if yields else NEVER,
        preempts=policy != state.JBSQ and len({queue.priority for queue in rack.queues}) > 1,
        weighted=any(queue.weight for queue in rack.queues),
        max_queue=rack.scheduler.max_queue * (len(rack.servers) if central else 1),
        delay=float(rack.link_delay_us),
        loss=float(settings.loss),
        retry=rack.timing.retry * second,
        deadline=rack.timing.deadline * second,
        heartbeat=rack.timing.heartbeat * second if reports else NEVER,
        mean_gap=1e6 / sum(_arrival_rates(rack)),
        requests=arrivals,
        warm_up=arrivals // 10,
        tracing=tracing,
    )


def _arrival_rates(rack: Rack) -> list[float]:
    return [rack.rate_rps(each) / each.steps for each in rack.traffic]


def station_names(rack: Rack) -> list[str]:
    """The server of each station from 0, or "" where there is no one server."""
    if _BASELINES.get(rack.policy) == state.JBSQ:
        return ["", *(each.name for each in rack.servers for _ in range(each.workers))]
    return ["", *("" if rack.policy == "global" else each.name for each in rack.servers)]


def _layout(rack: Rack) -> list[_Station]:
    used = {rack.group(each.service, each.locality) for each in rack.traffic}
    servers = [
        _Station(server.workers, frozenset(g.id for g in used if server.name in g.servers))
        for server in rack.servers
    ]
    if _BASELINES.get(rack.policy) == state.JBSQ:
        return [_Station(1, each.groups) for each in servers for _ in range(each.workers)]
    if rack.policy == "global":
        # Servers that may take the same requests are as good as one.
        merged: Counter[frozenset[int]] = Counter()
        for each in servers:
            merged[each.groups] += each.workers
        return [_Station(workers, groups) for groups, workers in merged.items()]
    return servers


def _stations(layout: list[_Station]) -> tuple[Table, Table]:
    counts = np.array([each.workers for each in layout])
    ends = np.cumsum(counts)
    stations = np.zeros(len(layout) + 1, state.STATION)
    stations["workers"][1:] = counts
    stations["first_worker"][1:] = stations["free"][1:] = ends - counts + 1
    workers = np.zeros(ends[-1] + 1, state.WORKER)
    workers["station"][1:] = np.repeat(np.arange(1, len(stations)), counts)
    workers["next_free"] = np.arange(1, len(workers) + 1)
    workers["next_free"][ends] = 0
    return stations, workers


def _lines(rack: Rack, plan: Plan, layout: list[_Station]) -> tuple[Table, list[list[int]]]:
    """Each station has its own lines, but under `global` a line belongs to a group."""
    shared = rack.policy == "global"
    lines = np.zeros(plan.pools if shared else (len(layout) + 1) * plan.queues, state.LINE)
    lines["queue"] = np.arange(len(lines)) % plan.queues
    owners = [sorted(each.groups) if shared else [n] for n, each in enumerate(layout, 1)]
    queues = range(plan.queues)
    return lines, [[owner * plan.queues + q for owner in each for q in queues] for each in owners]


def _alarms(workers: int, stations: int, rules: Rules) -> tuple[Table, Table]:
    alarms = np.full(workers + stations, NEVER)
    # A switch that counts has heard from each server before the first request comes.
    alarms[workers + 1 :] = -rules.delay - 1 if rules.counted else rules.heartbeat
    winners = np.tile(np.arange(len(alarms)), 2)
    for node in range(len(alarms) - 1, 0, -1):
        winners[node] = min(winners[2 * node], winners[2 * node + 1], key=alarms.__getitem__)
    return alarms, winners


def _switch(rack: Rack, module: Module | None, layout: list[_Station], clients: int) -> Switch:
    members = [
        [number for number, each in enumerate(layout, 1) if group.id in each.groups]
        for group in rack.groups
    ]
    active = np.zeros((len(members), len(layout) + 1), np.bool_)
    for group, numbers in enumerate(members):
        active[group, numbers] = True
    # At the start every worker is idle; the servers take turns in the stack.
    turns = [sorted((n, s) for s in each for n in range(layout[s - 1].workers)) for each in members]
    idle = [[station for _, station in each] for each in turns]
    groups = [
        (len(members[n]), len(idle[n]), len(idle[n]), group.service, group.locality)
        for n, group in enumerate(rack.groups)
    ]
    names = tuple(kind.name for kind in PacketType)
    return Switch(
        functions=np.array([0, *(addresses(module.text, names) if module else ())], np.int64),
        registers=np.tile(
            np.frombuffer(module.registers if module else b"", np.uint8), (clients, 1)
        ).copy(),
        members=_padded(members),
        active=active,
        groups=np.array(groups, state.GROUP),
        known=np.zeros((len(layout) + 1, len(rack.queues)), state.KNOWN),
        idle=_padded(idle),
    )


def _flows(rack: Rack, plan: Plan) -> Table:
    flows = np.zeros(len(rack.traffic), state.FLOW)
    rates = _arrival_rates(rack)
    sizes = np.array([len(each.workload.times_us) for each in rack.traffic])
    flows["share"] = np.cumsum(rates) / sum(rates)
    flows["first"] = np.cumsum(sizes) - sizes
    flows["last"] = np.cumsum(sizes) - 1
    for flow, each in zip(flows, rack.traffic, strict=True):
        flow["group"] = group = rack.group(each.service, each.locality).id
        flow["queue"], flow["service"], flow["locality"] = each.queue, each.service, each.locality
        flow["client_id"] = (rack.client(each.client) if each.client else rack.clients[0]).id
        flow["pool"] = plan.pool(group, each.queue)
        flow["packets"] = each.packets
        flow["steps"] = each.steps
        flow["exponential"] = each.workload.family == Family.EXP
    return flows


def _run(seed: int) -> Record:
    run = _blank(state.RUN)
    run["window_start"] = run["window_end"] = NEVER
    seeds = np.random.SeedSequence(seed).generate_state(3, np.uint64)
    run["traffic_seed"], run["switch_seed"], run["loss_seed"] = seeds
    return run


def _blank(kind: np.dtype[Any]) -> Record:
    return np.zeros(1, kind)[0]


def _padded(lists: list[list[int]]) -> Table:
    width = max(1, *map(len, lists))
    return np.array([each + [0] * (width - len(each)) for each in lists], np.int32)
