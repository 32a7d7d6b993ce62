import pytest

from racksched.cli.drill import NAMES
from tests.support.tools import BMV2_IN_FULL, BUILTIN, light_run, needs_testbed, racksched_json

pytestmark = needs_testbed
# Short and light, so that a busy machine keeps up.
SHORT = ("--servers", 6, "--workers", 2, "--duration", 6, "--time-scale", 900)
BROKEN_WITHOUT_REMEDY = {
    "loss": "every request was answered",
    "server-crash": "the dead server got nothing",
    "switch-restart": "the controller programmed",
    "controller-restart": "it adopted the switch",
    "reconfigure": "no request reached two servers",
    "overflow": "no request reached two servers",
}


@pytest.mark.parametrize(
    "flags", [SHORT, pytest.param(("--servers", 8), marks=pytest.mark.full)], ids=["short", "usual"]
)
@pytest.mark.parametrize("switch", [BUILTIN, BMV2_IN_FULL])
@pytest.mark.parametrize("name", NAMES)
def test_each_drill_keeps_its_promises(name, switch, flags, tmp_path):
    plot = tmp_path / "plot.png"
    run = light_run if flags == SHORT else racksched_json
    result = run("drill", name, *flags, "--switch", switch, "--plot", plot)
    assert (result["affinity_violations"], result["stale_entries"], result["lost"]) == (0, 0, 0)
    if name in ("controller-restart", "reconfigure", "overflow"):
        assert (result["strays"], result["reexecuted"]) == (0, 0)
    assert result["sent"] == result["completed"] + result["cut_off_timed_out"]
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", NAMES)
def test_each_drill_fails_without_its_remedy(name):
    result = racksched_json(
        "drill", name, *SHORT, "--switch", "builtin", "--without-remedy", status=1
    )
    broken = [promise for promise, held in result["promises"].items() if not held]
    assert any(promise.startswith(BROKEN_WITHOUT_REMEDY[name]) for promise in broken)
