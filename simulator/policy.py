"""The switch's decisions, register for register as the generated P4 makes them."""

from racksched.simulator.jit import compiled
from racksched.simulator.state import HASH, ROUND_ROBIN, Record, Rules, Switch
from racksched.wire import MAX_LOAD


@compiled
def choose(rules: Rules, switch: Switch, flow: Record, client: int, row: int) -> int:
    """The server for a first packet or a hand-back. `row` is the random draw, or the key's hash."""
    if rules.policy == HASH:
        return int(switch.buckets[flow.group, row])
    if rules.policy == ROUND_ROBIN:
        group = switch.groups[flow.group]
        group.turn = 0 if group.turn >= group.size - 1 else group.turn + 1
        return int(switch.members[flow.group, group.turn])
    server = _hint(rules, switch, flow)
    if not switch.active[flow.group, server]:
        server = _least_loaded(rules, switch, flow, client, row)
    if rules.proactive:
        load = switch.loads[client, flow.queue, server]
        switch.loads[client, flow.queue, server] = min(load + 1, MAX_LOAD)
    return server


@compiled
def _hint(rules: Rules, switch: Switch, flow: Record) -> int:
    pool = switch.pools[flow.pool]
    if rules.minimum:
        return int(pool.least_station)
    if not pool.top:
        return 0
    pool.top -= 1
    return int(switch.tokens[flow.pool, pool.top])


@compiled
def _least_loaded(rules: Rules, switch: Switch, flow: Record, client: int, row: int) -> int:
    """A tie goes to the earlier candidate."""
    best = switch.rows[flow.group, row, 0]
    least = switch.loads[client, flow.queue, best]
    for position in range(1, rules.load_copies):
        server = switch.rows[flow.group, row, position]
        load = switch.loads[client, flow.queue, server]
        best = server if load < least else best
        least = min(load, least)
    return int(best)


@compiled
def hear_report(
    rules: Rules, switch: Switch, flow: Record, client: int, server: int, load: int, idle: bool
) -> None:
    switch.loads[client, flow.queue, server] = load
    pool = switch.pools[flow.pool]
    if idle and pool.top < rules.stack_depth:
        switch.tokens[flow.pool, pool.top] = server
        pool.top += 1
    if rules.minimum and (load <= pool.least_load or server == pool.least_station):
        pool.least_load = load
        pool.least_station = server


@compiled
def hear_reply(
    rules: Rules,
    switch: Switch,
    flow: Record,
    client: int,
    server: int,
    load: int,
    idle: bool,
    last_step: bool,
) -> None:
    if not rules.proactive:
        hear_report(rules, switch, flow, client, server, load, idle)
    elif last_step:
        counted = switch.loads[client, flow.queue, server]
        switch.loads[client, flow.queue, server] = max(counted - 1, 0)
