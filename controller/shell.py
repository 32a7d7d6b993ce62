"""Opens p4runtime-shell, which is optional because it pins old versions of protobuf and IPython."""

from racksched.controller.device import SwitchLost
from racksched.controller.session import DEVICE_ID, Tls
from racksched.errors import RackSchedError


def open_shell(address: str, tls: Tls | None) -> None:
    """It joins below any controller: it can read, and writes only while none runs."""
    try:
        import IPython
        from p4runtime_sh import p4runtime, shell
    except (ImportError, TypeError):  # the second is a newer protobuf refusing its stubs
        raise RackSchedError(
            "this needs p4runtime-shell, with protobuf 3.20; run pip install 'racksched[shell]'"
        ) from None
    options = None
    if tls:
        tls.credentials()  # names a file that cannot be read
        paths = tls.ca, tls.certificate, tls.key
        options = p4runtime.SSLOptions(False, *(path and str(path) for path in paths))
    try:
        shell.setup(DEVICE_ID, address, (0, 1), ssl_options=options)
    except (SystemExit, p4runtime.P4RuntimeException):
        raise SwitchLost(f"no programmed switch answers at {address}; run `racksched up`") from None
    try:
        IPython.start_ipython(user_ns=dict(vars(shell)), argv=[])
    finally:
        shell.teardown()
