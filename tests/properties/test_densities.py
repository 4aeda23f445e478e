"""Density matrices from the fragments' matrices, and their orbitals in Molden files, against PySCF's FCI."""

from functools import cache

import numpy as np
import pytest
from pyscf import ao2mo, fci, gto, scf
from pyscf.tools import molden
from systems import deck_of, placed

import xrsolve

H2, H3 = "H 0 0 0; H 0.1 0.2 0.8", "H 0 0 0; H 0.9 0 0.1; H 1.3 1 0"
SYSTEMS = {
    "open pair": deck_of("sto-3g", placed(H3, 1, (0, 0, 2.4)), "Li 0.2 0 0; H 1.7 0.3 0", xr={"roots": 2}),
    "twins": deck_of("6-31g", "H 0 0 0; H 0 0 0.8", "H 2 0 0; H 2 0 0.8", xr={"roots": 3, "multiplicity": 1}),
    "four": deck_of("sto-3g", H2, "H 2 0 0", placed(H2, 2, (0, 2.2, 0)), "H 1.5 1.9 1", xr={"roots": 2}),
}
SYSTEMS["open pair"]["fragments"][1] |= {"frozen_core": 0, "active_orbitals": 3}
SYSTEMS["four"]["many_body"] = {"method": "direct"}


def mole_of(deck, spin):
    return gto.M(atom="; ".join(f["geometry"] for f in deck["fragments"]), basis=deck["basis"], spin=spin, verbose=0)


def integrals_over(mole, orbitals):
    one_body = orbitals.T @ scf.hf.get_hcore(mole) @ orbitals
    return one_body, ao2mo.restore(1, ao2mo.full(mole, orbitals), orbitals.shape[1])


def energy_of(mole, densities):
    one_body, two_body = integrals_over(mole, densities.orbitals)
    return mole.energy_nuc() + np.vdot(one_body, densities.one) + np.vdot(two_body, densities.two) / 2


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    """A function that gives the result and the file of a system at a tight filter, and solves each only once."""

    @cache
    def solve(name):
        path = tmp_path_factory.mktemp("densities") / "out.h5"
        return xrsolve.run(SYSTEMS[name] | {"solver": {"filter": 1e-13}}, path), path

    return solve


@pytest.mark.parametrize("name", ["open pair", "twins", pytest.param("four", marks=pytest.mark.slow)])
def test_densities_are_pyscf_s_and_give_the_energy(solved, name):
    result, path = solved(name)
    root = len(result.roots) - 1
    densities = xrsolve.densities(path, root)
    mole = mole_of(SYSTEMS[name], round(np.trace(densities.spin)))
    count = densities.orbitals.shape[1]
    one_body, two_body = integrals_over(mole, densities.orbitals)
    assert energy_of(mole, densities) == pytest.approx(result.energies[root], abs=1e-9, rel=0)
    solver = fci.direct_spin1.FCI().set(pspace_size=2000)
    energies, vectors = solver.kernel(one_body, two_body, count, mole.nelec, nroots=12, ecore=mole.energy_nuc())
    ground, excited = (vectors[np.argmin(np.abs(energies - result.energies[k]))] for k in (0, root))
    np.testing.assert_allclose(densities.two, solver.make_rdm12(excited, count, mole.nelec)[1], atol=1e-5)
    transition = solver.trans_rdm1(excited, ground, count, mole.nelec).T
    np.testing.assert_allclose(
        densities.transition(), transition * np.sign(np.vdot(transition, densities.transition())), atol=1e-5
    )


def test_a_loose_filter_still_gives_its_own_energy(tmp_path):
    deck = SYSTEMS["twins"] | {"solver": {"filter": 1e-4}, "xr": {"multiplicity": [1, 3]}}
    result = xrsolve.run(deck, tmp_path / "out.h5")
    mole = mole_of(deck, 0)
    for root, expected in enumerate(result.energies):
        densities = xrsolve.densities(tmp_path / "out.h5", root)
        assert energy_of(mole, densities) == pytest.approx(expected, abs=1e-9, rel=0)
    with pytest.raises(xrsolve.InputError, match="another spin"):
        xrsolve.export(tmp_path / "out.h5", molden=tmp_path / "out.molden", root=1)


def test_natural_and_transition_orbitals_reach_molden_files(solved, tmp_path):
    result, path = solved("twins")
    root = int(np.argmax([root.oscillator_strength or 0 for root in result.roots]))
    xrsolve.export(path, molden=tmp_path / "pairs", root=root)
    mole, _, orbitals, shares, *_ = molden.load(str(tmp_path / "pairs"))
    assert shares.sum() == pytest.approx(2, abs=1e-4)
    dipole = np.einsum(
        "k,mk,xmn,nk->x", np.sqrt(shares[::2]), orbitals[:, ::2], mole.intor("int1e_r"), orbitals[:, 1::2]
    )
    size = np.linalg.norm(xrsolve.densities(path, root).transition())
    assert np.abs(size * dipole) == pytest.approx(np.abs(result.roots[root].transition_dipole), abs=5e-3)
    xrsolve.export(path, molden=tmp_path / "natural", root=0)
    occupations = molden.load(str(tmp_path / "natural"))[3]
    field = scf.RHF(mole_of(SYSTEMS["twins"], 0)).run()
    solver = fci.FCI(field)
    assert occupations == pytest.approx(np.linalg.eigvalsh(solver.make_rdm1(solver.kernel()[1], 8, 4))[::-1], abs=1e-4)
