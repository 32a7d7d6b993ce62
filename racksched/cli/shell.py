"""`racksched shell`: opens p4runtime-shell on a running switch, to look at its tables."""

import argparse

from racksched.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments to `parser`."""
    options.add_name_option(parser)
    options.add_p4runtime_options(parser)


def run(args: argparse.Namespace) -> int:
    """Run the shell until the user leaves it."""
    from racksched.controller.shell import open_shell

    own = options.folder_from(args) / "p4runtime.sock"
    address = args.address or (f"unix:{own}" if own.exists() else "127.0.0.1:9559")
    open_shell(address, options.tls_from(args))
    return 0
