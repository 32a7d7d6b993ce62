"""An agent that takes everything from the rack file: `racksched agent`, and the testbed's."""

import socket
from contextlib import closing
from pathlib import Path

from racksched.model.rack import Rack
from racksched.native.binding import loader
from racksched.native.binding.references import is_native
from racksched.protocol.endpoint import run_precisely
from racksched.server_agent.agent import Agent
from racksched.server_agent.bridged import BridgedAgent
from racksched.server_agent.faults import HEALTHY, PlantedFault, plant_fault
from racksched.server_agent.handlers import Pool, Synthetic, from_rack_file
from racksched.server_agent.journal import Journal
from racksched.server_agent.leaving import on_sigterm
from racksched.server_agent.native import NativeServers
from racksched.server_agent.server import uses_c


def choose_engine(rack: Rack, transport: str, endpoints: str | None) -> str:
    """Say how to serve a rack file: "native", "bridged" or "python". Raises InputError.

    As for `Server`, the protocol runs in C wherever it can, unless `endpoints` is "python".
    "native" is C throughout, and "bridged" has the rack's Python handlers over the engine in C.
    """
    handlers = [service.handler for service in rack.own_services if service.handler]
    if endpoints is None and any(map(is_native, handlers)):
        endpoints = "native"
    if not uses_c(rack, transport, None, endpoints, "use --endpoints python"):
        return "python"
    if handlers:
        return "native" if any(map(is_native, handlers)) else "bridged"
    return "native" if endpoints or not loader.problem(rack) else "python"


def serve_rack_file(rack: Rack, name: str, time_scale: float, transport: str, engine: str) -> None:
    """Serve as `name`, on the engine that `choose_engine` gave, until SIGTERM has let it leave."""
    if engine == "native":
        NativeServers(rack, {name: socket.socket}, time_scale=time_scale).run()
    else:
        run_agent(rack, name, time_scale, transport, bridged=engine == "bridged")


def run_agent(
    rack: Rack,
    name: str,
    time_scale: float,
    transport: str,
    journal: Path | None = None,
    *,
    fault: PlantedFault = HEALTHY,
    synthetic: Synthetic | None = None,
    bridged: bool = False,
) -> None:
    """Serve the rack file's Python handlers as `name`, until SIGTERM has let the server leave.

    Services with no handler get `synthetic`; pass one to change its speed as it runs. The engine is
    Python's unless `bridged`, and only Python's keeps a `journal`.
    """
    host = rack.server(name)
    synthetic = synthetic or Synthetic(time_scale, host.relative_speed)
    with closing(Pool(host.workers, processes=False)) as pool:
        handlers = plant_fault(pool.adapt(rack, from_rack_file(rack, synthetic.handle)), fault)
        agent: Agent | BridgedAgent
        if bridged:
            agent = BridgedAgent(rack, host, handlers, time_scale)
        else:
            is_all_synthetic = not any(service.handler for service in rack.services)
            agent = Agent(
                rack,
                host,
                handlers,
                cost=synthetic.cost if is_all_synthetic else None,
                time_scale=time_scale,
                journal=Journal(journal) if journal else None,
            )
        with on_sigterm(agent.leave):
            run_precisely(agent.serve(transport, socket.socket), outlive_tasks=True)
