"""Psi4 against PySCF, and the rule that fixes the orbitals."""

import runpy
import sys
from unittest.mock import MagicMock

import numpy as np
import pytest
from pyscf import gto
from systems import MICRO, beryllium, deck_of, system_of

import xrsolve
from xrsolve.integrals.molecule import Orbitals
from xrsolve.integrals.psi4_backend import Psi4Backend
from xrsolve.integrals.stability import lowest_minimum
from xrsolve.orbitals.unique import fixed_orbitals

FIXED = {"solver": {"method": "none", "initial_states": {1: 2, 0: 4, -1: 2}}}


@pytest.fixture(scope="module")
def worker():
    """One Psi4 for many runs, since it takes longer to start than to answer."""
    backend = Psi4Backend(2**30)
    backend.start()
    yield backend
    backend.close()


@pytest.fixture
def both(worker, monkeypatch):
    """The function that runs a deck with Psi4 and with PySCF. Each run's back end talks to the module's worker."""
    process, folder = worker._process, worker._folder()
    monkeypatch.setattr(Psi4Backend, "_launch", lambda _: process)
    monkeypatch.setattr(Psi4Backend, "_folder", lambda _: folder)
    monkeypatch.setattr(Psi4Backend, "close", lambda _: None)

    def run(deck):
        results = [xrsolve.run(deck | {"integrals": name}) for name in ("psi4", "pyscf")]
        assert [result.integrals for result in results] == ["psi4", "pyscf"]
        return results

    return run


@pytest.mark.psi4
@pytest.mark.parametrize(
    "deck",
    [
        deck_of("6-31g*", "Be 0.1 0.2 -0.3", "H 1.9 2.1 1.7\nH 2.2 2.6 2.1", cartesian=True),
        deck_of({"Be": "cc-pvdz", "He": "cc-pvtz"}, "Be 0.1 0.2 -0.3", "He 1.9 2.1 1.7"),
        deck_of("6-31g", "Li 0 0 0", {"geometry": "O 2 2 2\nH 2.5 2.6 2.5", "charge": -1, "active_orbitals": 7}),
        deck_of("cc-pvdz", "H 0 0 0", {"geometry": "Li 1 2 2", "charge": 1, "active_orbitals": 5}),
    ],
)
def test_fixed_states_agree(both, deck):
    psi4, pyscf = both(deck | FIXED)
    assert psi4.by_order == pytest.approx(pyscf.by_order, abs=1e-8, rel=0)


@pytest.mark.psi4
@pytest.mark.parametrize(
    ("method", "fragments"),
    [
        # On Be2, rounding alone moves the gradient solvers by 0.1 µEh with either back end.
        ("covariant", ["H 0 0 0; H 0.1 0.2 0.75; H 1.5 0.3 0.2; H 1.7 0.9 0.8", "H 0.4 3.2 1; H 0.9 3.6 1.4"]),
        ("gradient-free", ["Be 0 0 0", "Be 1.5 2.5 3.4"]),
    ],
)
@pytest.mark.slow
def test_screened_optimizations_agree(both, method, fragments):
    psi4, pyscf = both(deck_of("6-31g", *fragments, solver={"method": method}))
    assert psi4.by_order == pytest.approx(pyscf.by_order, abs=0.1 * MICRO, rel=0)
    assert psi4.fragments[0].determinants == pyscf.fragments[0].determinants


@pytest.mark.psi4
def test_a_scan_starts_one_worker_and_leaves_nothing_behind(monkeypatch, tmp_path):
    starts, start = [], Psi4Backend._launch
    monkeypatch.setattr(Psi4Backend, "_launch", lambda self: starts.append(start(self)) or starts[-1])
    monkeypatch.chdir(tmp_path)
    title = '"""; import os; os.mkdir("evil") #'
    deck = deck_of("6-31g", {"geometry": "He 0 0 0", "name": title}, "He 0 0 R", title=title, integrals="auto")
    assert all(point.converged for point in xrsolve.scan(deck, "R", [3, 3.5, 4]))
    assert len(starts) == 1
    assert starts[0].poll() is not None
    assert not list(tmp_path.iterdir())


def test_without_psi4_auto_is_pyscf_and_psi4_is_refused(monkeypatch):
    monkeypatch.setenv("PATH", "")
    deck = deck_of("sto-3g", "He 0 0 0", "He 0 0 3")
    assert xrsolve.run(deck | {"integrals": "auto"}).integrals == "pyscf"
    with pytest.raises(xrsolve.InputError, match="no `psi4` on PATH"):
        xrsolve.run(deck | {"integrals": "psi4"})


def test_a_psi4_that_dies_gives_a_message(monkeypatch, tmp_path):
    (tmp_path / "psi4").write_text("#!/bin/sh\necho 'no licence to compute' >&2\nexit 1\n")
    (tmp_path / "psi4").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(xrsolve.XRError, match="no licence to compute"):
        xrsolve.run(beryllium(0, 5, integrals="psi4"))


def test_the_orbital_rule_undoes_signs_and_rotations():
    orbitals = system_of(beryllium(0, 5))[1].fragments[0].orbitals
    random, scrambled = np.random.default_rng(0), -orbitals.coefficients
    for shell in (slice(2, 5), slice(6, 9)):
        assert np.ptp(orbitals.energies[shell]) < 1e-9
        scrambled[:, shell] = scrambled[:, shell] @ np.linalg.qr(random.normal(size=(3, 3)))[0]
    restored = fixed_orbitals(Orbitals(scrambled, orbitals.energies), 2, 2)
    np.testing.assert_allclose(restored.coefficients, orbitals.coefficients, atol=1e-10)


@pytest.mark.psi4
def test_both_find_the_stable_scf_of_lio(both):
    deck = deck_of("sto-3g", {"geometry": "Li 0 0 0; O 0 0 1.69", "active_orbitals": 5}, "He 0 0 -2.5")
    psi4, pyscf = both(deck)
    assert psi4.energy == pytest.approx(pyscf.energy, abs=1e-7, rel=0)


@pytest.mark.parametrize(
    ("geometry", "basis", "multiplicity"),
    [("Li 0 0 0; O 0 0 1.69", "sto-3g", 2), ("Cr 0 0 0", "6-31g", 7), ("Fe 0 0 0", "6-31g", 5)],
)
def test_hard_scfs_end_where_pyscf_finds_no_way_down(geometry, basis, multiplicity):
    field = lowest_minimum(gto.M(atom=geometry, basis=basis, spin=multiplicity - 1, verbose=0).ROHF())
    assert field.e_tot <= field.mol.ROHF().newton().kernel() + 1e-7
    assert field.stability(return_status=True)[2]


def test_the_worker_tries_again_after_any_exception(monkeypatch):
    psi4 = MagicMock()
    wavefunction = MagicMock(S=lambda: np.eye(1), Ca=lambda: np.eye(1), epsilon_a=lambda: [-0.9])
    psi4.energy.side_effect = [Exception("ADIIS minimization failed"), (-2.8, wavefunction)]
    monkeypatch.setitem(sys.modules, "psi4", psi4)
    namespace = runpy.run_module("xrsolve.integrals.psi4_worker")
    request = {"charge": 0, "multiplicity": 1, "atoms": [["He", 0, 0, 0]], "basis": "any", "cartesian": False}
    assert namespace["run_scf"](request)["energies"] == [-0.9]


@pytest.mark.psi4
def test_fitted_cartesian_integrals_agree(both):
    """Cartesian auxiliary functions are nearly dependent, and Psi4 by default drops some."""
    neon, helium = {"geometry": "Ne 0.3 0.2 2.9", "active_orbitals": 5}, {"geometry": "He 0 0 0", "active_orbitals": 2}
    psi4, pyscf = both(deck_of("aug-cc-pvdz", neon, helium, cartesian=True, density_fitting=True))
    assert psi4.energy == pytest.approx(pyscf.energy, abs=2e-8, rel=0)
