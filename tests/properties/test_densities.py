"""Density matrices from the fragments' matrices, and XR inside PySCF's CASCI and CASSCF, against PySCF's own FCI."""

import runpy

import numpy as np
import pytest
from pyscf import ao2mo, fci, gto, lo, mcscf, scf
from pyscf.tools import molden
from systems import INPUTS, MICRO, REFERENCE, deck_of, placed

import xrsolve
from xrsolve import fci_solver

H2, H3 = "H 0 0 0; H 0.1 0.2 0.8", "H 0 0 0; H 0.9 0 0.1; H 1.3 1 0"
SYSTEMS = {
    "open pair": deck_of("sto-3g", placed(H3, 1, (0, 0, 2.4)), "Li 0.2 0 0; H 1.7 0.3 0", xr={"roots": 2}),
    "twins": deck_of("6-31g", "H 0 0 0; H 0 0 0.8", "H 2 0 0; H 2 0 0.8", xr={"roots": 3, "multiplicity": 1}),
    "four": deck_of("sto-3g", H2, "H 2 0 0", placed(H2, 2, (0, 2.2, 0)), "H 1.5 1.9 1", xr={"roots": 2}),
}
SYSTEMS["open pair"]["fragments"][1] |= {"frozen_core": 0, "active_orbitals": 3}
SYSTEMS["four"]["many_body"] = {"method": "direct"}
CHAIN = "H 0 0 0; H 0 0.1 0.8; H 0.2 0 2.1; H 0 0.3 2.9; H 0.4 0 4.3; H 0 0 5"


def mole_of(deck, spin):
    return gto.M(atom="; ".join(f["geometry"] for f in deck["fragments"]), basis=deck["basis"], spin=spin, verbose=0)


@pytest.mark.parametrize("name", ["open pair", "twins", pytest.param("four", marks=pytest.mark.slow)])
def test_densities_are_pyscf_s_and_give_the_energy(name, tmp_path):
    deck = SYSTEMS[name] | {"solver": {"filter": 1e-13}}
    result = xrsolve.run(deck, tmp_path / "out.h5")
    found = xrsolve.densities(tmp_path / "out.h5", root := len(result.roots) - 1)
    mole, count = mole_of(deck, round(np.trace(found.spin))), found.orbitals.shape[1]
    one_body = found.orbitals.T @ scf.hf.get_hcore(mole) @ found.orbitals
    two_body = ao2mo.restore(1, ao2mo.full(mole, found.orbitals), count)
    energy = mole.energy_nuc() + np.vdot(one_body, found.one) + np.vdot(two_body, found.two) / 2
    assert energy == pytest.approx(result.energies[root], abs=1e-9, rel=0)
    solver = fci.direct_spin1.FCI().set(pspace_size=2000)
    energies, vectors = solver.kernel(one_body, two_body, count, mole.nelec, nroots=12, ecore=mole.energy_nuc())
    ground, excited = (vectors[np.argmin(np.abs(energies - result.energies[k]))] for k in (0, root))
    np.testing.assert_allclose(found.two, solver.make_rdm12(excited, count, mole.nelec)[1], atol=1e-5)
    transition = solver.trans_rdm1(excited, ground, count, mole.nelec).T
    np.testing.assert_allclose(
        found.transition(), transition * np.sign(np.vdot(transition, found.transition())), atol=1e-5
    )


def test_a_loose_filter_still_gives_its_own_energy(tmp_path):
    deck = SYSTEMS["twins"] | {"solver": {"filter": 1e-4}, "xr": {"multiplicity": [1, 3]}}
    result, mole = xrsolve.run(deck, tmp_path / "out.h5"), mole_of(deck, 0)
    for root, expected in enumerate(result.energies):
        found = xrsolve.densities(tmp_path / "out.h5", root)
        one_body, two_body = (
            found.orbitals.T @ scf.hf.get_hcore(mole) @ found.orbitals,
            ao2mo.full(mole, found.orbitals),
        )
        energy = np.vdot(one_body, found.one) + np.vdot(ao2mo.restore(1, two_body, 8), found.two) / 2
        assert mole.energy_nuc() + energy == pytest.approx(expected, abs=1e-9, rel=0)
    with pytest.raises(xrsolve.InputError, match="another spin"):
        xrsolve.export(tmp_path / "out.h5", molden=tmp_path / "out.molden", root=1)


def test_natural_and_transition_orbitals_reach_molden_files(tmp_path):
    result = xrsolve.run(SYSTEMS["twins"], path := tmp_path / "out.h5")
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


def localized_start(field, active):
    """With the `active` orbitals localized, and ordered along z."""
    orbitals = field.mo_coeff.copy()
    local = lo.Boys(field.mol, orbitals[:, active]).kernel()
    orbitals[:, active] = local[:, np.argsort(np.einsum("mk,mn,nk->k", local, field.mol.intor("int1e_r")[2], local))]
    return orbitals


@pytest.fixture(scope="module")
def chain():
    field = scf.RHF(gto.M(atom=CHAIN, basis="6-31g", verbose=0)).run()
    return field, localized_start(field, slice(6))


def with_xr(solver, **keys):
    solver.fcisolver = xrsolve.FCISolver([range(4), [4, 5]], [4, 2], **keys)
    return solver


@pytest.mark.slow
def test_casscf_and_its_gradient(chain, monkeypatch):
    field, start = chain
    starts, solve = [], fci_solver.solve
    monkeypatch.setattr(fci_solver, "solve", lambda problem, start: starts.append(start) or solve(problem, start=start))
    ours, theirs = (
        solver.run(start, conv_tol=1e-10) for solver in (with_xr(mcscf.CASSCF(field, 6, 6)), mcscf.CASSCF(field, 6, 6))
    )
    assert ours.converged
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-8, rel=0)
    np.testing.assert_allclose(ours.nuc_grad_method().kernel(), theirs.nuc_grad_method().kernel(), atol=1e-5)
    assert [start is None for start in starts] == [True] + [False] * (len(starts) - 1)


@pytest.mark.slow
def test_a_state_average(chain):
    field, start = chain
    ours = with_xr(mcscf.CASSCF(field, 6, 6), multiplicity=1).state_average_([0.7, 0.3]).run(start, conv_tol=1e-10)
    theirs = mcscf.CASSCF(field, 6, 6).fix_spin_(ss=0).state_average_([0.7, 0.3]).run(start, conv_tol=1e-10)
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7, rel=0)
    assert ours.e_states == pytest.approx(theirs.e_states, abs=2 * MICRO, rel=0)


def test_one_excited_state_of_a_symmetry_that_cannot_be_kept(chain):
    field, start = chain
    ours = with_xr(mcscf.CASCI(field, 6, 6), multiplicity=1).state_specific_(1)
    expected = mcscf.CASCI(field, 6, 6).fix_spin_(ss=0).state_specific_(1).kernel(start)[0]
    assert ours.kernel(start)[0] == pytest.approx(expected, abs=1e-7, rel=0)
    ours.fcisolver.wfnsym = "A"
    with pytest.warns(UserWarning, match="ignores wfnsym"):
        ours.kernel(start)


def test_casci_of_several_triplets_with_interleaved_orbitals(chain):
    field, start = chain
    start = start[:, [0, 4, 1, 2, 5, 3, *range(6, 12)]]
    ours, theirs = (mcscf.CASCI(field, 6, (4, 2)) for _ in range(2))
    ours.fcisolver = xrsolve.FCISolver(fragments=[[0, 2, 3, 5], [1, 4]], electrons=[4, 2])
    ours.fcisolver.nroots = theirs.fcisolver.nroots = 2
    assert ours.kernel(start)[0] == pytest.approx(theirs.kernel(start)[0], abs=1e-7, rel=0)
    densities = (solver.fcisolver.make_rdm1s(solver.ci[1], 6, (4, 2)) for solver in (ours, theirs))
    np.testing.assert_allclose(*densities, atol=1e-4)
    found, expected = (solver.fcisolver.trans_rdm1(*solver.ci, 6, (4, 2)) for solver in (ours, theirs))
    np.testing.assert_allclose(found * np.sign(np.vdot(found, expected)), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("fragments", "electrons", "phrase"),
    [([[0, 1], [3, 4, 5]], [2, 4], "orbitals 0 to 5"), ([[0, 1], [2, 3, 4, 5]], [2, 2], "add up to 6")],
)
def test_fragments_that_are_not_the_active_space_s_are_refused(chain, fragments, electrons, phrase):
    solver = mcscf.CASCI(chain[0], 6, 6).set(fcisolver=xrsolve.FCISolver(fragments, electrons))
    with pytest.raises(xrsolve.InputError, match=phrase):
        solver.kernel()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "fragments"), [("styrene", [range(6), [6, 7]]), ("hexatriene", [[0, 1], [2, 3], [4, 5]])]
)
def test_the_casscf_gradient_of_a_molecule(name, fragments):
    known, count = REFERENCE["linked"][name], sum(map(len, fragments))
    mole = gto.M(atom=known["deck"]["whole"]["geometry"], basis="6-31g", verbose=0)
    field, pz = scf.RHF(mole).run(), mole.search_ao_label("C .pz")
    pi = np.flatnonzero(np.abs(field.mo_coeff[pz]).max(axis=0) > 1e-4)[:count]
    solver = mcscf.CASSCF(field, count, count).set(conv_tol=1e-10)
    orbitals = solver.sort_mo(pi, base=0)
    active = slice(solver.ncore, solver.ncore + count)
    left, _, right = np.linalg.svd(orbitals[:, active].T @ mole.intor("int1e_ovlp")[:, pz[::2]])
    orbitals[:, active] = orbitals[:, active] @ left @ right
    solver.fcisolver = xrsolve.FCISolver(fragments=fragments, electrons=map(len, fragments))
    assert solver.kernel(orbitals)[0] == pytest.approx(known["casscf_energy"], abs=2 * MICRO, rel=0)
    np.testing.assert_allclose(solver.nuc_grad_method().kernel(), known["casscf_gradient"], atol=1e-5)


@pytest.mark.slow
def test_the_example_finds_pyscf_s_own_geometry():
    found = runpy.run_path(str(INPUTS.parent / "examples/optimize_geometry.py"))
    field = scf.RHF(found["start"].set_geom_(found["optimum"].x.reshape(-1, 3), unit="bohr", inplace=False)).run()
    solver = mcscf.CASSCF(field, 4, 4).run(found["localized_pi"](field), conv_tol=1e-10)
    assert solver.e_tot == pytest.approx(found["optimum"].fun, abs=MICRO, rel=0)
    assert np.abs(solver.nuc_grad_method().kernel()).max() < 4e-4
