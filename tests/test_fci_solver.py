"""`FCISolver` under PySCF's spin settings and wrappers, against PySCF's own solver."""

import numpy as np
import pytest
from pyscf import fci, gto, lo, mcscf, mrpt, scf

import xrsolve

ATOMS = "H 0 0 0; H 0 0 0.9; H 0 2.2 0.1; H 0.3 2.4 1.1"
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
    solver = solver.set(**attributes)
    return solver if fixed is None else fci.addons.fix_spin_(solver, SHIFT, **fixed)


def pyscf_solver():
    return fci.direct_spin1.FCI().set(conv_tol=1e-13, max_cycle=1000, max_space=40, verbose=0)


def casci(field, solver, nelec=4):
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
    ours = casci(field, configured(xr_solver((2, np.sum(nelec) - 2)), **settings), nelec)
    reference = casci(field, configured(pyscf_solver(), **settings), nelec)
    assert ours.e_tot == pytest.approx(reference.e_tot, abs=1e-7, rel=0)

    def properties(cas):
        root, sizes = cas.ci[-1] if "nroots" in settings else cas.ci, (4, cas.nelecas)
        solver = cas.fcisolver
        return solver.make_rdm1s(root, *sizes), solver.make_rdm2(root, *sizes), solver.spin_square(root, *sizes)

    for value, expected in zip(properties(ours), properties(reference)):
        np.testing.assert_allclose(value, expected, atol=1e-4)


def test_a_solver_follows_later_changes_and_its_copy_does_not(field):
    solver = xr_solver(nroots=2)
    any_spin, copy = casci(field, solver).e_tot, solver.copy()
    singlets = casci(field, fci.addons.fix_spin_(solver, ss=0)).e_tot
    assert singlets == pytest.approx(casci(field, xr_solver(nroots=2, multiplicity=1)).e_tot, abs=1e-8, rel=0)
    assert singlets[1] > any_spin[1] + 0.1
    for unfixed in (copy, solver.undo_fix_spin()):
        assert casci(field, unfixed).e_tot == pytest.approx(any_spin, abs=1e-8, rel=0)


def mixed(cas, make):
    solvers = [configured(make(), {"ss": 0}, spin=0, nroots=2), configured(make(), spin=2, nroots=2)]
    return mcscf.state_average_mix_(cas, solvers, [0.25] * 4)


def test_a_mix_of_several_singlets_and_triplets(field):
    ours, reference = (mixed(mcscf.CASCI(field, 4, 4), make).run(field.start) for make in (xr_solver, pyscf_solver))
    assert ours.e_states == pytest.approx(reference.e_states, abs=1e-7, rel=0)
    np.testing.assert_allclose(ours.make_rdm1s(), reference.make_rdm1s(), atol=1e-4)
    assert ours.fcisolver.states_spin_square(ours.ci, 4, 4)[0] == pytest.approx([0, 0, 2, 2], abs=1e-6)


@pytest.mark.slow
def test_the_casscf_of_a_mix_and_its_gradient(field):
    def optimized(*solvers):
        return mcscf.CASSCF(field, 4, 4).state_average_mix_(solvers, [0.5, 0.5]).run(field.start, conv_tol=1e-10)

    ours = optimized(xr_solver(multiplicity=1), xr_solver(spin=2))
    reference = optimized(pyscf_solver(), pyscf_solver().set(spin=2))
    assert ours.converged
    assert ours.e_tot == pytest.approx(reference.e_tot, abs=1e-8, rel=0)
    np.testing.assert_allclose(ours.Gradients().kernel(), reference.Gradients().kernel(), atol=1e-5)
    with pytest.raises(xrsolve.InputError, match="single states of an average"):
        ours.Gradients(state=1).kernel()


def test_the_casci_gradient_of_a_triplet(field):
    ours, reference = (casci(field, make().set(spin=2)) for make in (xr_solver, pyscf_solver))
    np.testing.assert_allclose(ours.Gradients().kernel(), reference.Gradients().kernel(), atol=1e-5)


def test_natural_orbitals_turn_the_root_along(field):
    ours, reference = (
        mcscf.CASCI(field, 4, 4).set(fcisolver=make(), natorb=True).run(field.start)
        for make in (xr_solver, pyscf_solver)
    )
    np.testing.assert_allclose(ours.fcisolver.make_rdm1(ours.ci, 4, 4), np.diag(reference.mo_occ[:4]), atol=1e-5)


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


@pytest.mark.parametrize(
    "use",
    [
        lambda cas: mrpt.NEVPT(cas).kernel(),
        lambda cas: cas.fcisolver.make_rdm12s(cas.ci, 4, 4),
        lambda cas: mcscf.CASSCF(cas._scf, 4, 4).set(fcisolver=cas.fcisolver).newton().run(cas.mo_coeff),
    ],
)
def test_what_needs_a_ci_vector_is_refused(field, use):
    with pytest.raises(xrsolve.InputError, match="never forms a CI vector"):
        use(casci(field, xr_solver()))


def test_unrestricted_orbitals_are_refused(field):
    with pytest.raises(xrsolve.InputError, match="RHF or ROHF"):
        mcscf.UCASCI(field.to_uhf(), 4, 4).set(fcisolver=xr_solver()).run()
