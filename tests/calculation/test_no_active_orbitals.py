"""A molecule whose orbitals are all inactive is a fragment with one state, which only its choice of orbitals knows."""

from dataclasses import replace

import numpy as np
import pytest
from pyscf import gto, mp, scf
from systems import MICRO

import xrsolve
from xrsolve.calculation.preparation import active_spaces
from xrsolve.integrals.molecule import Orbitals

FIRST, SECOND, THIRD = "H 0 0 0; H 0 0.1 0.75", "H 2.6 0 0.2; H 3.2 0.4 0.1", "H 0.3 2.7 0; H 0.1 2.9 0.7"


@pytest.fixture(autouse=True)
def molecules_named_inert_have_no_active_orbitals(monkeypatch):
    chosen = active_spaces.active_orbitals

    def choose(molecule, fragment, *rest):
        active = chosen(molecule, fragment, *rest)
        if fragment.name != "inert":
            return active
        occupied = Orbitals(active.orbitals.coefficients[:, :1], active.orbitals.energies[:1])
        return replace(active, orbitals=occupied, occupations=np.zeros(0))

    monkeypatch.setattr(active_spaces, "active_orbitals", choose)


def molecule(geometry, select=(1, 2), name=None):
    return {"geometry": geometry, "name": name, "active_space": {"select": list(select), "optimize": False}}


def run(*fragments, **keys):
    return xrsolve.run({"basis": "6-31g", "integrals": "pyscf", "fragments": list(fragments), **keys})


@pytest.mark.parametrize("method", ["direct", "increments"])
def test_it_acts_as_a_frozen_core_on_the_others(method):
    keys = {"many_body": {"method": method}, "references": ["fci"]}
    result = run(molecule(FIRST), molecule(SECOND, name="inert"), molecule(THIRD), **keys)
    assert result.energy == pytest.approx(result.references["fci"], abs=MICRO, rel=0)
    hartree_fock = scf.RHF(gto.M(atom=SECOND, basis="6-31g", verbose=0)).kernel()
    assert result.fragments[1].energy == pytest.approx(hartree_fock, abs=1e-8, rel=0)
    assert result.fragments[1].states == {"0": 1}


def test_its_dressing_is_its_mp2():
    result = run(molecule(FIRST), molecule(SECOND, name="inert"), dynamic_correlation={"flow": 1000}, xr={"roots": 3})
    expected = mp.MP2(scf.RHF(gto.M(atom=SECOND, basis="6-31g", verbose=0)).run(conv_tol=1e-12)).run().e_tot
    assert result.fragments[1].energy == pytest.approx(expected, abs=1e-7, rel=0)
    assert all(name.endswith("B(S0)") for root in result.roots for name in root.leading)
