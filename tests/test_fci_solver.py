"""`FCISolver` inside PySCF's CASCI and CASSCF, with its spin settings and wrappers, against PySCF's solver."""

import runpy

import numpy as np
import pytest
import scipy.linalg
from pyscf import fci, gto, lo, mcscf, mrpt, scf
from systems import INPUTS, MICRO, REFERENCE

import xrsolve
from xrsolve import fci_solver

ATOMS = "H 0 0 0; H 0 0 0.9; H 0 2.2 0.1; H 0.3 2.4 1.1"
CHAIN = "H 0 0 0; H 0 0.1 0.8; H 0.2 0 2.1; H 0 0.3 2.9; H 0.4 0 4.3; H 0 0 5"
SHIFT = 2.0  # hartree; enough for PySCF's penalty to lift every other spin above the roots


@pytest.fixture(scope="module")
def field():
    """The RHF of two unlike H2, with its four lowest orbitals localized and ordered by molecule."""
    field = scf.RHF(gto.M(atom=ATOMS, basis="6-31g", verbose=0)).run(conv_tol=1e-12)
    field.start = field.mo_coeff.copy()
    local = lo.Boys(field.mol, field.start[:, :4]).kernel()
    field.start[:, :4] = local[:, np.argsort(np.einsum("mi,mn,ni->i", local, field.mol.intor("int1e_r")[1], local))]
    return field


def xr_solver(electrons=(2, 2), **keys):
    return xrsolve.FCISolver([[0, 1], [2, 3]], electrons, **keys)


def configured(solver, fixed=None, **attributes):
    """The solver with these attributes, and after `fix_spin_` with the arguments `fixed` if there are any."""
    solver = solver.set(**attributes)
    return solver if fixed is None else fci.addons.fix_spin_(solver, SHIFT, **fixed)


def pyscf_solver():
    return fci.direct_spin1.FCI().set(conv_tol=1e-13, max_cycle=1000, max_space=40, verbose=0)


def casci(field, solver, nelec=4):
    """The finished CASCI of the two H2, or of their cation if `nelec` is three electrons."""
    charge = 4 - int(np.sum(nelec))
    cas = mcscf.CASCI(field, 4, nelec, ncore=0).set(mol=field.mol.copy().set(charge=charge, spin=charge))
    return cas.set(fcisolver=solver, canonicalization=False).run(field.start)


@pytest.mark.parametrize(
    ("nelec", "settings"),
    [
        (4, {"spin": 2}),
        (4, {"spin": -2, "nroots": 2}),
        (4, {"spin": 4}),
        ((3, 1), {"spin": 0, "nroots": 2}),
        ((1, 3), {}),
        (4, {"nroots": 2, "fixed": {"ss": 0}}),
        (4, {"nroots": 3, "fixed": {}}),
        ((3, 1), {"nroots": 4, "fixed": {}}),
        (4, {"spin": 2, "nroots": 4, "fixed": {}}),
        (4, {"nroots": 2, "fixed": {"ss": 2}}),
        (4, {"spin": 2, "fixed": {"ss": 6}}),
        ((2, 1), {"nroots": 2, "fixed": {"ss": 3.75}}),
        ((1, 2), {"nroots": 2, "fixed": {"ss": 0.75}}),
    ],
)
def test_spin_and_fix_spin_give_pyscf_s_roots_and_spin_densities(field, nelec, settings):
    xr = casci(field, configured(xr_solver((2, np.sum(nelec) - 2)), **settings), nelec)
    reference = casci(field, configured(pyscf_solver(), **settings), nelec)
    assert xr.e_tot == pytest.approx(reference.e_tot, abs=1e-7, rel=0)

    def properties(cas):
        root, sizes = cas.ci[-1] if "nroots" in settings else cas.ci, (4, cas.nelecas)
        solver = cas.fcisolver
        return solver.make_rdm1s(root, *sizes), solver.make_rdm2(root, *sizes), solver.spin_square(root, *sizes)

    for value, expected in zip(properties(xr), properties(reference)):
        np.testing.assert_allclose(value, expected, atol=1e-4)


def test_a_solver_follows_later_changes_and_its_copy_does_not(field):
    solver = xr_solver(nroots=2)
    any_spin, copy = casci(field, solver).e_tot, solver.copy()
    singlets = casci(field, fci.addons.fix_spin_(solver, ss=0)).e_tot
    assert singlets == pytest.approx(casci(field, xr_solver(nroots=2, multiplicity=1)).e_tot, abs=1e-8, rel=0)
    assert singlets[1] > any_spin[1] + 0.1
    for unfixed in (copy, solver.undo_fix_spin()):
        assert casci(field, unfixed).e_tot == pytest.approx(any_spin, abs=1e-8, rel=0)


def near(orbitals):
    """Converged orbitals turned by about 0.01 radians at random: a start that leaves a CASSCF only a few steps."""
    angles = np.random.default_rng(0).normal(scale=0.007, size=(orbitals.shape[1],) * 2)
    return orbitals @ scipy.linalg.expm(angles - angles.T)


def mixed(cas, make):
    """The CASCI as an average over two singlets and two triplets, by solvers that `make` returns."""
    solvers = [configured(make(), {"ss": 0}, spin=0, nroots=2), configured(make(), spin=2, nroots=2)]
    return mcscf.state_average_mix_(cas, solvers, [0.25] * 4)


def test_a_mix_of_several_singlets_and_triplets(field):
    xr, reference = (mixed(mcscf.CASCI(field, 4, 4), make).run(field.start) for make in (xr_solver, pyscf_solver))
    assert xr.e_states == pytest.approx(reference.e_states, abs=1e-7, rel=0)
    np.testing.assert_allclose(xr.make_rdm1s(), reference.make_rdm1s(), atol=1e-4)
    assert xr.fcisolver.states_spin_square(xr.ci, 4, 4)[0] == pytest.approx([0, 0, 2, 2], abs=1e-6)


@pytest.mark.slow
def test_the_casscf_of_a_mix_and_its_gradient(field):
    def optimized(start, *solvers):
        return mcscf.CASSCF(field, 4, 4).state_average_mix_(solvers, [0.5, 0.5]).run(start, conv_tol=1e-10)

    reference = optimized(field.start, pyscf_solver(), pyscf_solver().set(spin=2))
    xr = optimized(near(reference.mo_coeff), xr_solver(multiplicity=1), xr_solver(spin=2))
    assert xr.converged
    assert xr.e_tot == pytest.approx(reference.e_tot, abs=1e-8, rel=0)
    np.testing.assert_allclose(xr.Gradients().kernel(), reference.Gradients().kernel(), atol=1e-5)
    with pytest.raises(xrsolve.InputError, match="single states of an average"):
        xr.Gradients(state=1).kernel()


def test_the_casci_gradient_of_a_triplet(field):
    xr, reference = (casci(field, make().set(spin=2)) for make in (xr_solver, pyscf_solver))
    np.testing.assert_allclose(xr.Gradients().kernel(), reference.Gradients().kernel(), atol=1e-5)


def test_natural_orbitals_turn_the_root_along(field):
    xr, reference = (
        mcscf.CASCI(field, 4, 4).set(fcisolver=make(), natorb=True).run(field.start)
        for make in (xr_solver, pyscf_solver)
    )
    np.testing.assert_allclose(xr.fcisolver.make_rdm1(xr.ci, 4, 4), np.diag(reference.mo_occ[:4]), atol=1e-5)


@pytest.mark.parametrize(
    ("settings", "phrase"),
    [
        ({"spin": 1}, "cannot have 1 unpaired"),
        ({"spin": 6}, "cannot have 6 unpaired"),
        ({"spin": 0.5}, "alpha less beta"),
        ({"spin": 2, "multiplicity": 1}, "no state of multiplicity 1"),
        ({"spin": 2, "fixed": {"ss": 0}}, "no state of multiplicity 1"),
        ({"multiplicity": 3, "fixed": {"ss": 0}}, "fix_spin_ asks for multiplicity 1"),
        ({"fixed": {"ss": 1}}, r"S \(S \+ 1\)"),
        ({"fixed": {"ss": 0.75}}, "no state of multiplicity 2"),
        ({"multiplicity": 5, "nroots": 2}, "has 1 states"),
        ({"wfnsym": "B1", "orbsym": [0, 2, 0, 2]}, "wfnsym B1"),
    ],
)
def test_impossible_settings_are_refused(field, settings, phrase):
    with pytest.raises(xrsolve.InputError, match=phrase):
        casci(field, configured(xr_solver(), **settings))


@pytest.fixture(scope="module")
def ground_state(field):
    return casci(field, xr_solver())


@pytest.mark.parametrize(
    "use",
    [
        lambda cas: mrpt.NEVPT(cas).kernel(),
        lambda cas: cas.fcisolver.make_rdm12s(cas.ci, 4, 4),
        lambda cas: mcscf.CASSCF(cas._scf, 4, 4).set(fcisolver=cas.fcisolver).newton().run(cas.mo_coeff),
    ],
)
def test_what_needs_a_ci_vector_is_refused(ground_state, use):
    with pytest.raises(xrsolve.InputError, match="never forms a CI vector"):
        use(ground_state)


def test_unrestricted_orbitals_are_refused(field):
    with pytest.raises(xrsolve.InputError, match="RHF or ROHF"):
        mcscf.UCASCI(field.to_uhf(), 4, 4).set(fcisolver=xr_solver()).run()


def localized_start(field, active):
    """The SCF's orbitals, with the `active` ones localized and ordered along z."""
    orbitals = field.mo_coeff.copy()
    local = lo.Boys(field.mol, orbitals[:, active]).kernel()
    orbitals[:, active] = local[:, np.argsort(np.einsum("mk,mn,nk->k", local, field.mol.intor("int1e_r")[2], local))]
    return orbitals


@pytest.fixture(scope="module")
def chain():
    """The RHF of a crooked chain of three H2, and its orbitals with the six lowest localized."""
    field = scf.RHF(gto.M(atom=CHAIN, basis="6-31g", verbose=0)).run()
    return field, localized_start(field, slice(6))


def with_xr(solver, **keys):
    solver.fcisolver = xrsolve.FCISolver([range(4), [4, 5]], [4, 2], **keys)
    return solver


@pytest.mark.slow
def test_casscf_and_its_gradient(chain, monkeypatch):
    field, start = chain
    starts = []
    solve = fci_solver.solve

    def recording_solve(problem, start):
        starts.append(start)
        return solve(problem, start=start)

    monkeypatch.setattr(fci_solver, "solve", recording_solve)
    reference = mcscf.CASSCF(field, 6, 6).run(start, conv_tol=1e-10)
    xr = with_xr(mcscf.CASSCF(field, 6, 6)).run(near(reference.mo_coeff), conv_tol=1e-10)
    assert xr.converged
    assert xr.e_tot == pytest.approx(reference.e_tot, abs=1e-8, rel=0)
    np.testing.assert_allclose(xr.nuc_grad_method().kernel(), reference.nuc_grad_method().kernel(), atol=1e-5)
    assert [start is None for start in starts] == [True] + [False] * (len(starts) - 1)


@pytest.mark.slow
def test_a_state_average(field):
    reference = mcscf.CASSCF(field, 4, 4).fix_spin_(ss=0).state_average_([0.7, 0.3]).run(field.start, conv_tol=1e-10)
    xr = mcscf.CASSCF(field, 4, 4).set(fcisolver=xr_solver(multiplicity=1)).state_average_([0.7, 0.3])
    xr.run(near(reference.mo_coeff), conv_tol=1e-10)
    assert xr.e_tot == pytest.approx(reference.e_tot, abs=1e-7, rel=0)
    assert xr.e_states == pytest.approx(reference.e_states, abs=2 * MICRO, rel=0)


def test_one_excited_state_of_a_symmetry_that_cannot_be_kept(field):
    start = field.start
    xr = mcscf.CASCI(field, 4, 4).set(fcisolver=xr_solver(multiplicity=1)).state_specific_(1)
    expected = mcscf.CASCI(field, 4, 4).fix_spin_(ss=0).state_specific_(1).kernel(start)[0]
    assert xr.kernel(start)[0] == pytest.approx(expected, abs=1e-7, rel=0)
    xr.fcisolver.wfnsym = "A"
    with pytest.warns(UserWarning, match="ignores wfnsym"):
        xr.kernel(start)


def test_casci_of_several_triplets_with_interleaved_orbitals(chain):
    field, start = chain
    start = start[:, [0, 4, 1, 2, 5, 3, *range(6, 12)]]
    xr, reference = (mcscf.CASCI(field, 6, (4, 2)) for _ in range(2))
    xr.fcisolver = xrsolve.FCISolver(fragments=[[0, 2, 3, 5], [1, 4]], electrons=[4, 2])
    xr.fcisolver.nroots = reference.fcisolver.nroots = 2
    assert xr.kernel(start)[0] == pytest.approx(reference.kernel(start)[0], abs=1e-7, rel=0)
    densities = (solver.fcisolver.make_rdm1s(solver.ci[1], 6, (4, 2)) for solver in (xr, reference))
    np.testing.assert_allclose(*densities, atol=1e-4)
    transition, expected = (solver.fcisolver.trans_rdm1(*solver.ci, 6, (4, 2)) for solver in (xr, reference))
    np.testing.assert_allclose(transition * np.sign(np.vdot(transition, expected)), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("fragments", "electrons", "phrase"),
    [([[0, 1], [3, 4, 5]], [2, 4], "orbitals 0 to 5"), ([[0, 1], [2, 3, 4, 5]], [2, 2], "add up to 6")],
)
def test_fragments_that_are_not_the_active_space_s_are_refused(chain, fragments, electrons, phrase):
    solver = mcscf.CASCI(chain[0], 6, 6).set(fcisolver=xrsolve.FCISolver(fragments, electrons))
    with pytest.raises(xrsolve.InputError, match=phrase):
        solver.kernel()


@pytest.mark.slow
def test_the_casscf_gradient_of_a_molecule():
    stored = REFERENCE["linked"]["styrene"]
    fragments = [range(6), [6, 7]]
    count = sum(map(len, fragments))
    mole = gto.M(atom=stored["deck"]["whole"]["geometry"], basis="6-31g", verbose=0)
    field = scf.RHF(mole).run()
    pz = mole.search_ao_label("C .pz")
    pi = np.flatnonzero(np.abs(field.mo_coeff[pz]).max(axis=0) > 1e-4)[:count]
    solver = mcscf.CASSCF(field, count, count).set(conv_tol=1e-10)
    orbitals = solver.sort_mo(pi, base=0)
    active = slice(solver.ncore, solver.ncore + count)
    left, _, right = np.linalg.svd(orbitals[:, active].T @ mole.intor("int1e_ovlp")[:, pz[::2]])
    orbitals[:, active] = orbitals[:, active] @ left @ right
    solver.fcisolver = xrsolve.FCISolver(fragments=fragments, electrons=map(len, fragments))
    assert solver.kernel(orbitals)[0] == pytest.approx(stored["casscf_energy"], abs=2 * MICRO, rel=0)
    np.testing.assert_allclose(solver.nuc_grad_method().kernel(), stored["casscf_gradient"], atol=1e-5)


@pytest.mark.slow
def test_the_example_finds_pyscf_s_own_geometry():
    example = runpy.run_path(str(INPUTS.parent / "examples/optimize_geometry.py"))
    field = scf.RHF(example["start"].set_geom_(example["optimum"].x.reshape(-1, 3), unit="bohr", inplace=False)).run()
    solver = mcscf.CASSCF(field, 4, 4).run(example["localized_pi"](field), conv_tol=1e-10)
    assert solver.e_tot == pytest.approx(example["optimum"].fun, abs=MICRO, rel=0)
    assert np.abs(solver.nuc_grad_method().kernel()).max() < 4e-4
