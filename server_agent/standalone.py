"""An agent that takes everything from the rack file, on a real host or in the testbed."""

from pathlib import Path

from racksched.model.rack import Rack
from racksched.protocol.endpoint import run_precisely
from racksched.server_agent.agent import Agent
from racksched.server_agent.faults import HEALTHY, PlantedFault, plant_fault
from racksched.server_agent.handlers import Pool, Synthetic, from_rack_file
from racksched.server_agent.journal import Journal
from racksched.server_agent.leaving import on_sigterm


def run_agent(
    rack: Rack,
    name: str,
    time_scale: float,
    transport: str,
    journal: Path | None = None,
    *,
    fault: PlantedFault = HEALTHY,
) -> None:
    host, synthetic = rack.server(name), Synthetic(time_scale)
    pool = Pool(host.workers, processes=False)
    agent = Agent(
        rack,
        host,
        plant_fault(pool.adapt(rack, from_rack_file(rack, synthetic.handle)), fault),
        cost=None if any(service.handler for service in rack.services) else synthetic.cost,
        time_scale=time_scale,
        journal=Journal(journal) if journal else lambda happened, header: None,
    )
    try:
        with on_sigterm(agent.leave):
            run_precisely(agent.serve(transport), outlive_tasks=True)
    finally:
        pool.close()
