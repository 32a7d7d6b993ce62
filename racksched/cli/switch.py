import argparse
import logging
import threading

from racksched.cli import options
from racksched.cli.display import note, print_json
from racksched.errors import RackSchedError
from racksched.model.rack import Rack


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_rack_options(parser)
    options.add_name_option(parser)
    options.add_metrics_option(parser)
    parser.add_argument(
        "--address",
        help="serve P4Runtime at HOST:PORT or unix:PATH (a socket that only you can open)",
    )
    parser.add_argument(
        "--no-controller",
        action="store_true",
        help="leave it to `racksched controller --switch xdp`",
    )


def _interfaces(rack: Rack) -> dict[int, str]:
    from racksched.controller.device import software_ports

    numbers, interfaces = software_ports(rack).numbers, {}
    for host in rack.hosts:
        if host.interface is None:
            key = (
                "servers"
                if host in rack.servers
                else "clients"
                if host in rack.clients
                else "uplink"
            )
            raise rack.error(
                key,
                f"{host.name} has no interface; name its cable's, such as `interface: eth1`",
            )
        interfaces[numbers[host.port]] = host.interface
    return interfaces


def run(args: argparse.Namespace) -> int:
    from racksched.base.localrpc import Channel, NobodyListening
    from racksched.codegen.generate import ENTRY_FILE, generate
    from racksched.compiler.lower import lower
    from racksched.controller.connect import connect
    from racksched.controller.daemon import Daemon
    from racksched.controller.device import software_ports
    from racksched.controller.metrics import serve_metrics
    from racksched.switches.service import serve
    from racksched.switches.xdp.datapath import XdpDatapath
    from racksched.switches.xdp.program import load
    from racksched.testbed.switches import as_software

    rack, folder = as_software(options.rack_from(args)), options.folder_from(args)
    interfaces, program = _interfaces(rack), lower(generate(rack).files, ENTRY_FILE)
    datapath = XdpDatapath(interfaces, software_ports(rack).cpu)
    try:
        Channel.open(folder / "p4runtime.sock").socket.close()
        raise RackSchedError(f"a rack called {args.name} is up already; give another --name")
    except NobodyListening:
        folder.mkdir(mode=0o700, exist_ok=True)
    load(program)  # so that a refusal is this command's error
    address = args.address or f"unix:{folder}/p4runtime.sock"

    def announce(in_driver: bool) -> None:
        if args.json:
            print_json({"switch": "xdp", "address": address, "in_driver": in_driver})
        mode = "in their drivers" if in_driver else "in generic mode, which is slower"
        note(f"The switch runs on {', '.join(interfaces.values())}, {mode}. Ctrl-C stops it.")

    datapath.on_attach = announce
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s", force=True)
    with serve(datapath, address):
        if args.no_controller:
            note(f"Waiting for: racksched controller RACK --switch xdp --address {address}")
            datapath.run()
        threading.Thread(target=datapath.run, daemon=True).start()
        daemon = Daemon(rack, lambda: connect("xdp", address), folder / "controller.sock")
        if args.metrics:
            note(f"Metrics are on port {serve_metrics(args.metrics, daemon.status)}.")
        daemon.run(wait=True)
    return 0
