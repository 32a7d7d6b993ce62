"""What a server tells the switch about its load, and when it last did.

native/engine/loads.c does the same in C, and docs/wire-format.md explains stamps.
"""

import math
from dataclasses import dataclass

from racksched.model.rack import Rack, ServerHost
from racksched.protocol import wire
from racksched.protocol.services import first_service
from racksched.protocol.wire import Header
from racksched.server_agent.workers import Workers


@dataclass(slots=True)
class Report:
    """One of the loads that a server keeps the switch told of.

    There is one for each queue or, where the switch counts requests, one for each group.
    """

    service: int
    locality: int = 0
    queue: int = 0
    active: bool = True  # False for a group that this server is not in
    stamp: int = 0  # from the last first packet to arrive; 0 is none
    held: int = 0  # the count of requests that the switch was last told
    reported_at: float = -math.inf
    stamped_at: float = -math.inf


class Loads:
    """One server's reports. `counted` says that the switch counts requests, and stamps them."""

    def __init__(self, rack: Rack, host: ServerHost, workers: Workers, time_scale: float) -> None:
        self.counted = rack.policy == "least-outstanding"
        self._rack = rack
        self._workers = workers
        self._time_scale = time_scale
        service = first_service(rack)
        if not self.counted:
            self.reports = [Report(service, queue=queue) for queue in range(len(rack.queues))]
            return
        self.reports = []
        for group in rack.groups:
            is_ours = host.name in group.servers and not rack.services[group.service].is_stock
            self.reports.append(Report(group.service, group.locality, active=is_ours))
        # A server in no group still needs a heartbeat, or the controller would never let it join.
        if not any(report.active for report in self.reports):
            self.reports[rack.group(service, 0).id].active = True

    def report_for(self, header: Header) -> Report:
        """Return the report that covers a packet's queue or group."""
        if not self.counted:
            return self.reports[header.queue]
        report = self.reports[self._rack.group(header.service, header.locality).id]
        report.active = True  # a server can be added to a group while it runs
        return report

    def overstated(self) -> list[Report]:
        """When a worker is idle, return the groups that last heard a higher count."""
        if not self.counted or self._workers.all_busy:
            return []
        held = sum(self._workers.loads)
        return [report for report in self.reports if report.held > held]

    def state(self, header: Header, now: float) -> None:
        """Fill in `load` and `flags` of a packet that is about to be sent."""
        workers, report = self._workers, self.report_for(header)
        report.reported_at, header.flags = now, 0
        load: float = workers.loads[header.queue]
        if self.counted:
            load = report.held = sum(workers.loads)
            if report.stamp:
                load, header.flags = (report.held - report.stamp) & wire.MAX_LOAD, wire.FLAG_COUNTED
        elif self._rack.tracking == "work-left":
            load = workers.work_left(header.queue, now) * 1e6 / self._time_scale / workers.count
        elif self._rack.policy == "idle-first":
            load = load * wire.PER_WORKER_SCALE / workers.count
        header.load = int(load) if load < wire.MAX_LOAD else wire.MAX_LOAD
