import argparse

from racksched.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_name_option(parser)
    options.add_p4runtime_options(parser)


def run(args: argparse.Namespace) -> int:
    from racksched.controller.shell import open_shell

    own = options.folder_from(args) / "p4runtime.sock"
    address = args.address or (f"unix:{own}" if own.exists() else "127.0.0.1:9559")
    open_shell(address, options.tls_from(args))
    return 0
