import pytest

from racksched.cli.main import main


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
