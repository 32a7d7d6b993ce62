"""Applies, inside the compiled model, the changes that `scenario` has marked on servers."""

from racksched.simulator import baselines
from racksched.simulator.events import set_timer
from racksched.simulator.jit import compiled
from racksched.simulator.server import begin_slice, start_next, stop
from racksched.simulator.state import GLOBAL, JBSQ, NEVER, World


@compiled
def apply_changes(world: World) -> None:
    """Give each changed server its new speed or stall, and any work that waits for it centrally."""
    for number in range(1, len(world.servers)):
        server = world.servers[number]
        if server.changed:
            server.changed = False
            _replan_slices(world, number)
            heartbeat = len(world.workers) + number
            due = max(world.timers[heartbeat], server.stalled_until)
            set_timer(world.timers, world.winners, heartbeat, due)
            if world.rules.policy == JBSQ:
                for _ in range(server.outstanding, world.rules.jbsq_bound):
                    baselines.jbsq_pull(world, number)
            elif world.rules.policy == GLOBAL and server.stalled_until <= world.run.now:
                _wake_workers(world, number)


@compiled
def _replan_slices(world: World, number: int) -> None:
    """Charge running requests for their time at the old speed, and begin new slices."""
    server, now = world.servers[number], world.run.now
    slots = range(server.first_worker, server.first_worker + server.workers)
    for slot in slots:
        if world.workers[slot].job:
            # During a stall, a slice is set to begin in the future.
            stop(world, slot, max(now - world.workers[slot].started, 0.0))
    server.speed, server.slowness = server.next_speed, 1 / server.next_speed
    server.stalled_until = server.next_stalled_until
    for slot in slots:
        if world.workers[slot].job:
            job = world.jobs[world.workers[slot].job]
            quantum = NEVER if server.retired else world.traffic[job.traffic].quantum
            ends = begin_slice(world, slot, max(now, server.stalled_until), quantum)
            set_timer(world.timers, world.winners, slot, ends)


@compiled
def _wake_workers(world: World, number: int) -> None:
    server = world.servers[number]
    while server.free and server.queues:  # a server that runs no service has no queue
        slot = server.free
        server.free = world.workers[slot].next_free
        if not start_next(world, slot):
            return
