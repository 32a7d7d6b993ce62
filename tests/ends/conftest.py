import subprocess
from functools import cache

import pytest

from tests.support.tools import ROOT

FIRST_RELEASE, SECOND_RELEASE = "30beb48", "217ba83"


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """Gives a folder with the code of the release at a commit."""

    @cache
    def unpack(commit):
        folder = tmp_path_factory.mktemp("released")
        archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True)
        if archive.returncode:
            pytest.skip("the releases' history is missing: git fetch --unshallow")
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        return folder

    return unpack


@pytest.fixture(scope="session")
def released(release):
    return release(FIRST_RELEASE)
