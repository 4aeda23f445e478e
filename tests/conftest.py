"""Settings, markers and fixtures for all tests, and the order in which their files run."""

import gc
import os
import shutil
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from unittest.mock import patch

import pytest
from commands import CLUSTER_DECK, SMALL_DECK

import xrsolve.integrals  # noqa: F401 (before any test imports PySCF, which then rounds as in the command line)
from xrsolve.numerics.parallel import threaded

from pyscf.gto.basis import parse_nwchem  # isort: skip
from strategies import iterating  # isort: skip

# Each worker takes a whole file at a time, so that a module's fixtures are computed once. In a fresh clone, the first
# file compiles most kernels while the other worker tests decks, which need few. The long files follow, and all that
# is not named here comes last, so that neither worker is left alone with a long one.
RUN_FIRST = ("xr/test_selected", "deck/", "integrals/", "optimize/", "calculation/", "excitons/", "orbitals/", "jobs/")
OF_THE_ITERATION = ("optimize/test_", "xr/")


def pytest_configure(config):
    os.environ["OMP_NUM_THREADS"] = "1"  # the tests run side by side, and would fight over the cores
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or every cold start would parse all the source again
    gc.set_threshold(100_000)  # as in the command line
    config.option.loadscopereorder = False  # xdist would sort the files by their numbers of tests
    config.addinivalue_line("markers", "psi4: needs the psi4 executable")
    config.addinivalue_line("markers", "slow: takes over about four seconds, and is left to `make test-slow`")


def _name(path):
    return Path(os.path.relpath(path, Path(__file__).parent)).as_posix()


def pytest_collection_modifyitems(items):
    def rank(item):
        file = _name(item.path)
        return next((place for place, start in enumerate(RUN_FIRST) if file.startswith(start)), len(RUN_FIRST))

    items.sort(key=rank)


def pytest_runtest_setup(item):
    if item.get_closest_marker("psi4") and not shutil.which("psi4"):
        if os.environ.get("XRSOLVE_REQUIRE_PSI4"):
            pytest.fail("XRSOLVE_REQUIRE_PSI4 is set, but there is no psi4 on PATH")
        pytest.skip("there is no psi4 on PATH (Debian: apt-get install psi4)")


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """Keep BLAS to one thread, since the tests' small matrices are slower on several."""
    with threaded(1):
        yield


@pytest.fixture(autouse=True, scope="session")
def basis_files_searched_once():
    """PySCF searches its large file of atomic orbitals anew for the guess of every SCF."""
    search = cache(parse_nwchem.search_seg)
    with patch.object(parse_nwchem, "search_seg", lambda *arguments: list(search(*arguments))):
        yield


@pytest.fixture(autouse=True, scope="module")
def iteration_under_test(request):
    """Keep the tests of the iteration on it, although their systems are small enough to be solved from their FCI."""
    with iterating() if _name(request.path).startswith(OF_THE_ITERATION) else nullcontext():
        yield


@pytest.fixture
def folder(tmp_path):
    """A working directory with a pair in deck.yaml and four fragments in cluster.yaml."""
    (tmp_path / "deck.yaml").write_text(SMALL_DECK)
    (tmp_path / "cluster.yaml").write_text(CLUSTER_DECK)
    return tmp_path
