import pytest

from racksched.cli.main import main
from tests.support.tools import ROOT


@pytest.mark.parametrize(
    ("flags", "advised"),
    [
        ("--workers 16,16,4,4,4,4", True),
        ("--workers 16,16,4,4,4,4 --policy least-outstanding", False),
        ("--workers 7,8", False),
    ],
)
def test_generate_points_to_compare_when_the_policy_ignores_very_unequal_servers(
    flags, advised, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    assert main(["generate", *flags.split(), "--out", str(tmp_path)]) == 0
    assert ("`racksched compare`" in capsys.readouterr().err) == advised


@pytest.mark.parametrize(
    ("flags", "advised"),
    [
        ("--target tofino", False),
        ("--target tofino --policy shortest --servers 10", True),
        ("--target v1model --policy shortest --servers 10", False),
        (f"--target tofino2 --policy {ROOT}/examples/last-idle.p4.j2", True),
    ],
)
def test_generate_points_to_compile_when_it_cannot_be_sure_of_a_fit(
    flags, advised, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    assert main(["generate", "--servers", "8", *flags.split(), "--out", str(tmp_path)]) == 0
    assert ("`racksched compile`" in capsys.readouterr().err) == advised
