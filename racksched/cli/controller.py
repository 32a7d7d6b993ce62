"""`racksched controller`: programs a switch that runs elsewhere, and looks after it."""

import argparse

from racksched.base.logs import start_daemon_output
from racksched.cli import options
from racksched.cli.display import note
from racksched.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments to `parser`."""
    options.add_rack_options(parser)
    options.add_target_option(parser)
    parser.add_argument(
        "--switch",
        choices=("bmv2", "builtin", "xdp"),
        default="bmv2",
        help="which runs v1model (bmv2)",
    )
    options.add_p4runtime_options(parser)
    options.add_name_option(parser)
    options.add_metrics_option(parser)
    parser.add_argument("--wait", action="store_true", help="for a switch that is not up yet")
    parser.add_argument("--replace", action="store_true", help="load the program afresh")


def run(args: argparse.Namespace) -> int:
    """Run the controller until a signal ends it."""
    from racksched.codegen.generate import generate
    from racksched.controller.connect import connect
    from racksched.controller.daemon import Daemon
    from racksched.controller.links import check_ports
    from racksched.controller.saved_state import state_file

    rack, tls = options.rack_from(args), options.tls_from(args)
    generate(rack, rack.switch.target)  # refuses what cannot fit before the switch is touched
    own = options.folder_from(args) / "p4runtime.sock"
    usual = f"unix:{own}" if args.switch == "xdp" else "127.0.0.1:9559"
    switch, address = args.switch, args.address or usual
    if rack.switch.target != "v1model":
        check_ports(rack)
        if args.replace:
            raise InputError("--replace: a Tofino takes its program from `racksched deploy`")
        switch, address = rack.switch.target, args.address or "127.0.0.1:50052"
    start_daemon_output()
    admin_socket = options.folder_from(args) / "controller.sock"
    daemon = Daemon(
        rack,
        lambda: connect(switch, address, tls),
        admin_socket,
        args.replace,
        state_file=state_file(args.name),
    )
    if args.metrics:
        from racksched.controller.metrics import serve_metrics

        note(f"Metrics are on port {serve_metrics(args.metrics, daemon.status)}.")
    daemon.run(args.wait)
    return 0
