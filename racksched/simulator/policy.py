"""The switch's decisions, register for register as the generated P4 makes them."""

from racksched.protocol.wire import MAX_LOAD
from racksched.simulator.jit import compiled
from racksched.simulator.state import HASH, ROUND_ROBIN, Record, Rules, Switch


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
def hear_report(rules: Rules, switch: Switch, packet: Record, pool_index: int) -> None:
    switch.loads[packet.client, packet.queue, packet.station] = packet.load
    pool = switch.pools[pool_index]
    if packet.idle and pool.top < rules.stack_depth:
        switch.tokens[pool_index, pool.top] = packet.station
        pool.top += 1
    if rules.minimum and (packet.load <= pool.least_load or packet.station == pool.least_station):
        pool.least_load = packet.load
        pool.least_station = packet.station


@compiled
def hear_reply(rules: Rules, switch: Switch, packet: Record, flow: Record) -> None:
    if not rules.proactive:
        hear_report(rules, switch, packet, flow.pool)
    elif packet.step + 1 == flow.steps:
        counted = switch.loads[packet.client, packet.queue, packet.station]
        switch.loads[packet.client, packet.queue, packet.station] = max(counted - 1, 0)
