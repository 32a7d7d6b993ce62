import subprocess

import pytest

from tests.support.tools import ROOT

RELEASED = "30beb48"


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """A folder with the first release's code."""
    folder = tmp_path_factory.mktemp("released")
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASED], capture_output=True)
    if archive.returncode:
        pytest.skip("this checkout lacks the released commit")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder
