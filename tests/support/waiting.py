import time


def wait_for(condition, timeout=60):
    """The first true value that `condition` gives."""
    give_up_at = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < give_up_at, "the condition never came true"
        time.sleep(0.02)
    return value
