from itertools import product

import pytest

from racksched.cli.drill import HOST_NAMES, NAMES
from tests.support.tools import (
    BMV2_IN_FULL,
    BUILTIN,
    XDP_IN_FULL,
    light_run,
    needs_program,
    needs_testbed,
    needs_xdp,
    racksched_json,
)

pytestmark = needs_testbed
# Short and light, so that a busy machine keeps up.
SHORT = ("--servers", 6, "--workers", 2, "--duration", 6, "--time-scale", 900)
USUAL = ("--servers", 8)
# The rest promise things by the clock, so they need a quiet machine.
UNTIMED = ("loss", "overflow")
SWITCHES = [BUILTIN, XDP_IN_FULL, BMV2_IN_FULL]
BROKEN_WITHOUT_REMEDY = {
    "loss": "every request was answered",
    "server-crash": "the dead server got nothing",
    "switch-restart": "the controller programmed",
    "controller-restart": "it adopted the switch",
    "reconfigure": "no request reached two servers",
    "overflow": "no request reached two servers",
    "surge": "two deadlines after the surge",
    "black-hole": "it was taken out",
    "hung-server": "it was taken out",
    "rolling-restart": "no request ran twice",
    "cold-start": "it was eased in",
}


def case(name, switch, flags):
    """`make test` runs the short untimed drills on the built-in switch, and CI the timed ones."""
    marks = list(switch.marks)
    if switch is BUILTIN and flags == SHORT:
        marks.append(pytest.mark.ci)
    if name not in UNTIMED:
        marks += [pytest.mark.full, pytest.mark.alone]
    if flags == USUAL:
        marks.append(pytest.mark.full)
    label = f"{name}-{switch.values[0]}-{'short' if flags == SHORT else 'usual'}"
    return pytest.param(name, switch.values[0], flags, marks=marks, id=label)


@pytest.mark.parametrize(
    ("name", "switch", "flags"), [case(*each) for each in product(NAMES, SWITCHES, (SHORT, USUAL))]
)
def test_each_drill_keeps_its_promises(name, switch, flags, tmp_path):
    plot = tmp_path / "plot.png"
    run = light_run if flags == SHORT else racksched_json
    result = run("drill", name, *flags, "--switch", switch, "--plot", plot)
    assert (result["affinity_violations"], result["stale_entries"], result["lost"]) == (0, 0, 0)
    if name in ("controller-restart", "reconfigure", "overflow"):
        assert (result["strays"], result["reexecuted"]) == (0, 0)
    # The retries that pile up while a switch is away are a surge too, once it is back.
    overloads = dict.fromkeys(("surge", "hung-server", "switch-restart"), "refused")
    excused = (overloads | {"black-hole": "failed"}).get(name)
    assert result["sent"] == result["completed"] + result["cut_off_timed_out"] + result.get(
        excused, 0
    )
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.full
@pytest.mark.parametrize("switch", SWITCHES)
@pytest.mark.parametrize("name", NAMES)
def test_each_drill_fails_without_its_remedy(name, switch):
    result = racksched_json("drill", name, *SHORT, "--switch", switch, "--without-remedy", status=1)
    broken = [promise for promise, held in result["promises"].items() if not held]
    assert any(promise.startswith(BROKEN_WITHOUT_REMEDY[name]) for promise in broken)


@pytest.mark.full
@pytest.mark.alone
@needs_xdp
@needs_program("nsd", "nsd")
@needs_program("nginx", "nginx-light")
@needs_program("dig", "bind9-dnsutils")
@needs_program("dnsperf", "dnsperf")
@needs_program("curl", "curl")
@pytest.mark.parametrize("name", HOST_NAMES)
class TestHostDrills:
    @pytest.mark.ci
    def test_each_keeps_its_promises(self, name):
        assert set(racksched_json("drill", name)["promises"].values()) == {True}

    def test_each_fails_without_its_remedy(self, name):
        promises = racksched_json("drill", name, "--without-remedy", status=1)["promises"]
        expected = ("no query", "no connection", "service was back")
        outcomes = [held for promise, held in promises.items() if promise.startswith(expected)]
        assert outcomes == [False, False]
