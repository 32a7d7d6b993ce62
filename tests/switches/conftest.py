import shutil
from contextlib import closing

import pytest

from racksched.base.localrpc import runtime_folder
from racksched.switches.xdp import kept
from tests.switches.lab import Lab


@pytest.fixture
def lab(tmp_path):
    with closing(Lab(tmp_path)) as made:
        yield made
    kept.unpin(made.name)
    shutil.rmtree(runtime_folder(made.name), ignore_errors=True)
