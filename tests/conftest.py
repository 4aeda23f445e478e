import os
import shutil

import pytest
from commands import CLUSTER_DECK, SMALL_DECK

import xrsolve.integrals  # noqa: F401 (before any test imports PySCF, which then rounds as in the command line)
from xrsolve.numerics.parallel import threaded


def pytest_configure(config):
    os.environ["OMP_NUM_THREADS"] = "1"  # the tests run side by side, and would fight over the cores
    config.addinivalue_line("markers", "psi4: needs the psi4 executable")
    config.addinivalue_line("markers", "slow: takes six seconds or more, and is left to `make test-slow`")


def pytest_runtest_setup(item):
    if item.get_closest_marker("psi4") and not shutil.which("psi4"):
        if os.environ.get("XRSOLVE_REQUIRE_PSI4"):
            pytest.fail("XRSOLVE_REQUIRE_PSI4 is set, but there is no psi4 on PATH")
        pytest.skip("there is no psi4 on PATH (Debian: apt-get install psi4)")


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """Small matrices are slower on several."""
    with threaded(1):
        yield


@pytest.fixture
def folder(tmp_path):
    """A working directory with a pair in deck.yaml and four fragments in cluster.yaml."""
    (tmp_path / "deck.yaml").write_text(SMALL_DECK)
    (tmp_path / "cluster.yaml").write_text(CLUSTER_DECK)
    return tmp_path
