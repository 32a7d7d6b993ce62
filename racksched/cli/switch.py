"""`racksched switch`: runs the XDP switch on this machine's interfaces, or removes a kept one."""

import argparse
from typing import Any

from racksched.base.logs import start_daemon_output
from racksched.cli import options
from racksched.cli.display import note, print_json
from racksched.errors import InputError
from racksched.model.rack import Rack


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments to `parser`."""
    options.add_rack_options(parser)
    options.add_name_option(parser)
    options.add_metrics_option(parser)
    parser.add_argument(
        "--address",
        help="serve P4Runtime at HOST:PORT or unix:PATH (a socket that only you can open)",
    )
    manner = parser.add_mutually_exclusive_group()
    manner.add_argument(
        "--no-controller",
        action="store_true",
        help="leave it to `racksched controller --switch xdp`",
    )
    manner.add_argument(
        "--keep",
        action="store_true",
        help="leave the program and its state in the kernel at the end, for the next start",
    )
    manner.add_argument(
        "--stop", action="store_true", help="end the switch, and remove all that --keep left"
    )


def run(args: argparse.Namespace) -> int:
    """Serve the rack file or bundle until a signal or --stop ends it. SIGHUP rereads it."""
    from racksched.deploy import bundle
    from racksched.deploy.daemon import Settings, SwitchDaemon
    from racksched.testbed.switches import as_software

    if args.stop:
        return _stop(args)
    bundled = bundle.folder_of(args.rack) if args.rack else None
    if bundled and options.rack_flags(args):
        raise InputError("a bundle runs as it is; leave out the flags that change the rack")
    has_announced = False

    def read_rack() -> Rack:
        return as_software(bundle.rack_of(bundled) if bundled else options.rack_from(args))

    def announce(address: str, how: dict[str, Any]) -> None:
        nonlocal has_announced
        if args.json and not has_announced:
            in_driver = how["mode"] == "driver"
            print_json({"switch": "xdp", "address": address, "in_driver": in_driver, **how})
        has_announced = True
        note(how["summary"])

    settings = Settings(
        name=args.name,
        address=args.address,
        metrics=args.metrics,
        keep=args.keep,
        with_controller=not args.no_controller,
        prebuilt=bundled / bundle.OBJECTS if bundled else None,
    )
    start_daemon_output()
    SwitchDaemon(read_rack, settings, announce).run()
    return 0


def _stop(args: argparse.Namespace) -> int:
    from racksched.deploy.daemon import stop_switch

    interfaces = stop_switch(args.name)
    if args.json:
        print_json({"switch": "xdp", "removed_from": interfaces})
    elif interfaces:
        print(f"Removed the switch from {', '.join(interfaces)}.")
    else:
        print(f"No switch called {args.name} is running or kept here.")
    return 0
