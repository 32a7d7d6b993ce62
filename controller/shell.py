"""Opens p4runtime-shell, which is optional because it pins old versions of protobuf and IPython."""

from contextlib import closing

from racksched.controller.device import SwitchLost
from racksched.controller.session import DEVICE_ID, Session, Tls
from racksched.errors import RackSchedError


def open_shell(address: str, tls: Tls | None) -> None:
    """Run the shell on the switch at `address`, until the user leaves it.

    It can always read, and can write if no controller was in charge when it started. Raises
    RackSchedError if the shell is not installed, or no programmed switch answers.
    """
    try:
        import IPython
        from p4runtime_sh import p4runtime, shell
    except (ImportError, TypeError):  # the second is a newer protobuf refusing its stubs
        raise RackSchedError(
            "this needs p4runtime-shell, with protobuf 3.20; run pip install 'racksched[shell]'"
        ) from None
    options = None
    if tls:
        paths = tls.ca, tls.certificate, tls.key
        options = p4runtime.SSLOptions(False, *(path and str(path) for path in paths))
    try:
        # Only the highest bid ever made can fill a vacancy, and a session of ours finds that out.
        with closing(Session(address, tls)) as scout:
            election = (scout.election_id[0] + 1, 0) if scout.is_primary() else (0, 1)
        shell.setup(DEVICE_ID, address, election, ssl_options=options)
    except (SwitchLost, SystemExit, p4runtime.P4RuntimeException):
        raise SwitchLost(f"no programmed switch answers at {address}; run `racksched up`") from None
    try:
        IPython.start_ipython(user_ns=dict(vars(shell)), argv=[])
    finally:
        shell.teardown()
