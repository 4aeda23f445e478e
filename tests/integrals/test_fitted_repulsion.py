"""The fitted repulsion against PySCF's own factors, in double and in single precision, on an unsymmetric molecule."""

import numpy as np
import pytest
from pyscf import df, gto, lib, scf

from xrsolve.integrals import fitted_repulsion, natural_auxiliary, three_index
from xrsolve.integrals.basis import FITTING_BASIS, fitting_shells, load_basis
from xrsolve.integrals.excitations import OrbitalsByRole
from xrsolve.integrals.fitted_repulsion import FittedRepulsion
from xrsolve.integrals.kept_integrals import KeptIntegrals
from xrsolve.integrals.molecule import Molecule
from xrsolve.numerics.parallel import threaded

ATOMS = "O 0 0 0.1; H 0.1 0.8 -0.5; H 0 -0.7 -0.45; F 2.9 0.4 0.3; H 2.1 0.1 0.6"
BASIS = "6-31+g"
INACTIVE, ACTIVE = 8, 4
OCCUPIED = INACTIVE + ACTIVE


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """The molecule, its SCF orbitals by role with their energies, and PySCF's factors [P, p, q] over them."""
    mole = gto.M(atom=ATOMS, basis=BASIS, verbose=0)
    field = scf.RHF(mole).run()
    folder = tmp_path_factory.mktemp("basis")
    molecule = Molecule(
        tuple(mole.elements),
        tuple(mole.atom_charges().tolist()),
        mole.atom_coords(),
        {element: load_basis(BASIS, element, folder)[0] for element in "OHF"},
        cartesian=False,
        fitting={element: fitting_shells(element, None) for element in "OHF"},
    )
    factors = field.mo_coeff.T @ lib.unpack_tril(df.incore.cholesky_eri(mole, FITTING_BASIS)) @ field.mo_coeff
    return molecule, OrbitalsByRole(*np.hsplit(field.mo_coeff, [INACTIVE, OCCUPIED])), field, factors


@pytest.fixture(params=["double", "single", "single, with some integrals kept", "single, on disk"])
def repulsion(request, case, monkeypatch):
    """The repulsion in each way in which it can be held, and the error that its precision allows."""
    molecule, orbitals, _, factors = case
    monkeypatch.setattr(three_index, "BLOCK_ELEMENTS", 2e4)  # so that there are many runs
    single = request.param != "double"
    if single:
        monkeypatch.setattr(fitted_repulsion, "SINGLE_FROM", 0)
    memory = {"single, with some integrals kept": 1.1e6, "single, on disk": 1e3}.get(request.param, np.inf)
    repulsion = FittedRepulsion(molecule, orbitals, memory, lambda *_: None)
    with threaded(2):
        kept = sum(run.functions for run in repulsion._factors.kept)
        assert (kept == len(factors)) == (request.param == "single")
        assert (0 < kept < len(factors)) == ("some" in request.param)
        yield repulsion, 3e-6 if single else 1e-9


def test_the_plain_hamiltonian_is_in_double_precision(case, repulsion):
    _, orbitals, field, factors = case
    plain = repulsion[0].plain_integrals()
    core, active = slice(INACTIVE), slice(INACTIVE, OCCUPIED)
    one_body = orbitals.every.T @ field.get_hcore() @ orbitals.every
    fock = one_body + 2 * np.einsum("Pii,Ppq->pq", factors[:, core, core], factors)
    fock -= np.einsum("Pip,Piq->pq", factors[:, core], factors[:, core])
    assert plain.constant == pytest.approx(field.energy_nuc() + np.trace((one_body + fock)[core, core]), abs=1e-9)
    assert plain.one_body == pytest.approx(fock[active, active], abs=1e-9)
    assert plain.two_body == pytest.approx(np.tensordot(*[factors[:, active, active]] * 2, (0, 0)), abs=1e-9)


def test_the_field_of_any_active_density(case, repulsion):
    factors = case[3]
    repulsion, error = repulsion
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(ACTIVE, ACTIVE)))[0]
    active_density = (turn * [2, 1.3, 0.7, 0]) @ turn.T
    density = np.diag(2.0 * (np.arange(factors.shape[1]) < INACTIVE))
    density[INACTIVE:OCCUPIED, INACTIVE:OCCUPIED] = active_density
    expected = np.tensordot(np.tensordot(factors, density), factors, 1) - (factors @ density @ factors).sum(axis=0) / 2
    assert repulsion.field(active_density) == pytest.approx(expected, abs=error)


def test_integrals_in_single_precision_are_fitted_without_further_loss(case):
    """The terms of each sum cancel, so summing in single precision would leave errors far above the last rounding."""
    mole = case[2].mol
    integrals = three_index.ThreeIndex(mole, FITTING_BASIS)
    rounded = np.vstack([run for _, run in integrals.map(lambda _, packed: packed)]).astype(np.float32)
    metric = df.addons.make_auxmol(mole, FITTING_BASIS).intor("int2c2e")
    expected = np.linalg.solve(np.linalg.cholesky(metric), rounded.astype(float))
    integrals.fit_in_place(rounded)
    np.testing.assert_allclose(rounded, expected, rtol=1e-7, atol=1e-9)


def excitations_of(repulsion, case):
    """The integrals [i, a, j, b] over randomly mixed holes and particles: the repulsion's, and PySCF's."""
    _, _, field, factors = case
    random = np.random.default_rng(2)
    holes = np.linalg.qr(random.normal(size=(OCCUPIED, OCCUPIED - 2)))[0]
    particles = np.linalg.qr(random.normal(size=(factors.shape[1] - INACTIVE,) * 2))[0]
    gaps = np.subtract.outer(field.mo_energy[2:OCCUPIED], field.mo_energy[INACTIVE:])
    turned = holes.T @ factors[:, :OCCUPIED, INACTIVE:] @ particles
    with repulsion.excitations(holes, particles, gaps) as integrals:
        every = slice(0, holes.shape[1])
        whole = integrals.block(every, every)
        assert integrals.block(slice(3, 5), slice(1, 2), slice(4, 9)) == pytest.approx(whole[3:5, 4:9, 1:2], abs=1e-6)
    return whole, np.tensordot(turned, turned, (0, 0))


def test_all_natural_functions_give_the_fitted_integrals(case, repulsion, monkeypatch):
    monkeypatch.setattr(natural_auxiliary, "FADING", (1e-13, 2e-13))
    repulsion, error = repulsion
    computed, expected = excitations_of(repulsion, case)
    assert np.abs(computed - expected).max() < 10 * error


def test_the_natural_functions_are_fewer_and_err_little(case):
    molecule, orbitals, _, factors = case
    repulsion = FittedRepulsion(molecule, orbitals, np.inf, lambda *_: None)
    computed, expected = excitations_of(repulsion, case)
    assert np.linalg.matrix_rank(computed.reshape(-1, computed[0, 0].size), tol=1e-9) < len(factors) / 2
    assert 1e-7 < np.abs(computed - expected).max() < 1e-4


def test_a_natural_function_fades_out_without_a_step():
    """One excitation's factor is scaled until its only function has dropped out."""
    gaps = np.array([[-1.0]])
    squares = np.geomspace(2 * natural_auxiliary.FADING[1], natural_auxiliary.FADING[0] / 2, 200)
    shares = []
    for square in squares:
        factors = np.sqrt(square) * np.array([[0.6], [0.8]])
        rows = natural_auxiliary.compress(factors, gaps, 0, lambda _: None)
        shares.append(np.sum(factors[:rows] ** 2) / square)
    assert (shares[0], shares[-1]) == pytest.approx((1, 0))
    assert np.abs(np.diff(shares)).max() < 0.02


def test_kept_integrals_of_all_sizes_are_right_to_their_unit():
    random = np.random.default_rng(3)
    packed = random.normal(size=(5, 4000)) * np.geomspace(1e-12, 10, 4000)
    kept = KeptIntegrals.of(packed)
    assert set(kept.sizes) == {0, 1, 2, 3}
    assert kept.nbytes < packed.nbytes / 3
    for weights, row in zip(np.eye(5), packed):
        assert np.abs(kept.coulomb(weights) - row).max() <= kept.unit / 2 < 1e-8
