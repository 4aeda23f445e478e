"""Diffuse functions, short range, long tails, and basis sets as people have them."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg
from commands import xrsolve_command
from pyscf import fci, gto, mcscf, scf
from systems import MICRO, REFERENCE, deck_of, independent_fci

import xrsolve
from xrsolve.calculation.plan import Plan
from xrsolve.deck.reader import read_deck
from xrsolve.orbitals.mixing import mixing_weights, weighted_mixing


def plan_of(*arguments, **keys):
    return Plan.of(read_deck(deck_of(*arguments, **keys)))


@pytest.mark.parametrize("name", ["he2_avdz", "h2_dimer_avdz", "li2_triplet"])
def test_reference_systems(name):
    reference = REFERENCE["real_bases"][name]
    result = xrsolve.run(
        reference["deck"] | {"integrals": "pyscf", "counterpoise": "counterpoise_interaction" in reference}
    )
    assert (result.converged, result.warnings) == (True, [])
    assert result.energies == pytest.approx(reference["energies"], abs=MICRO, rel=0)
    if result.counterpoise:
        assert result.interaction_energy == pytest.approx(reference["counterpoise_interaction"], abs=0.05 * MICRO)
        among_ghosts = [fragment.counterpoise_energy for fragment in result.fragments]
        assert among_ghosts == pytest.approx(reference["fragments_in_pair_basis"], abs=1e-9, rel=0)


@pytest.mark.parametrize(
    "deck",
    [
        deck_of("6-31++g", {"geometry": "H 0 0 0", "charge": -1}, {"geometry": "H 0.3 1 1.4", "multiplicity": 2}),
        deck_of("6-31++g", "H 0 0 0; H 0.7 0.2 0", "He 0.2 1 1.1", xr={"roots": 3}),
        deck_of("6-31++g", {"geometry": "H 0 0 0", "multiplicity": 2}, "He 1.3 0.2 0.4", "H 0 1.9 0; H 0.3 2.3 0.5"),
    ],
    ids=["anion", "roots", "trimer"],
)
@pytest.mark.slow
def test_diffuse_functions_at_short_range(deck):
    result = xrsolve.run(deck)
    roots = len(result.energies)
    exact = independent_fci(deck, roots, dense=roots > 1)
    assert result.converged
    assert result.energies == pytest.approx(exact, abs=MICRO, rel=0)


def test_the_mixing_is_orthonormal_and_spares_the_occupied_orbitals():
    functions = np.eye(6) + 0.2 * np.random.default_rng(1).normal(size=(6, 6))
    functions /= np.linalg.norm(functions, axis=0)
    overlap = functions.T @ functions
    weights = [mixing_weights(np.diag([2.0, 0, 0]))] * 2
    mixing, _ = weighted_mixing(overlap, weights, np.array([True, False, False] * 2))
    np.testing.assert_allclose(mixing.T @ overlap @ mixing, np.eye(6), atol=1e-12)
    assert (np.diag(overlap @ mixing)[::3] > np.diag(scipy.linalg.sqrtm(overlap))[::3]).all()


def test_dependent_functions_are_dropped_with_a_warning(tmp_path):
    (tmp_path / "wide.nw").write_text("".join(f"H S\n{exponent} 1.0\n" for exponent in (5, 1, 0.2, 1e-7)))
    deck = deck_of(str(tmp_path / "wide.nw"), "H 0 0 0", "H 0 0 1.5")
    result = xrsolve.run(deck)
    mole = gto.M(atom="H 0 0 0; H 0 0 1.5", basis=gto.parse((tmp_path / "wide.nw").read_text()), spin=2, verbose=0)
    assert result.converged
    assert "1 combinations of the fragments' orbitals are linearly dependent" in result.warnings[0]
    assert result.energy == pytest.approx(fci.FCI(scf.ROHF(mole).run()).kernel()[0], abs=MICRO, rel=0)
    with pytest.raises(xrsolve.LimitError, match="linearly dependent.*default solver"):
        xrsolve.run(deck | {"xr": {"order": 1}})


@pytest.mark.parametrize("method", ["direct", "increments"])
@pytest.mark.slow
def test_input_warnings_come_before_the_solve_and_once(folder, method):
    arguments = "--set", "fragments.1.geometry=He 0.05 0.1 -0.2", "--set", f"many_body.method={method}"
    stderr = xrsolve_command(folder, "run", "deck.yaml", *arguments).stderr
    assert stderr.count("nearly singular") == 1
    assert stderr.index("nearly singular") < stderr.index("iteration 1" if method == "direct" else "1 of 1")
    assert "nearly singular" in xrsolve.load(folder / "deck.h5").warnings[0]


@pytest.mark.parametrize(
    ("basis", "first", "distances"),
    [("cc-pvdz", "He 0 0 0", [5, 7]), ({"H": "6-31g", "He": "cc-pvdz"}, "H 0 0 0; H 0.5 0.2 -0.5", [6.5, 10])],
)
def test_tails_are_right_to_one_percent(basis, first, distances):
    curve = xrsolve.scan(deck_of(basis, first, "He 0 0 R"), "R", distances)
    for point, distance in zip(curve, distances):
        deck = deck_of(basis, first, f"He 0 0 {distance}")
        exact = independent_fci(deck, dense=False)[0] - sum(fragment.energy for fragment in point.fragments)
        for result in (point, xrsolve.run(deck)):
            assert result.interaction_energy == pytest.approx(exact, rel=0.01, abs=1e-10)


def test_the_filter_tightens_itself_unless_the_deck_sets_it(monkeypatch):
    monkeypatch.setattr("xrsolve.optimize.residual.precision.ERROR_PER_FILTER", 1e-3)  # a first guess far too loose
    deck = deck_of("6-31g", "Be 0 0 0", "Be 0 0 3.0")
    exact = REFERENCE["be2_fci"]["3.0"]
    loose = xrsolve.run(deck | {"solver": {"filter": 1e-5}})
    assert loose.converged
    assert loose.energy - exact > 10 * MICRO
    assert xrsolve.run(deck | {"solver": {"filter": 1e-5, "adaptive": True}}).energy - exact < MICRO


def test_the_stored_orbitals_are_those_of_the_states(tmp_path):
    geometries = "He 0.3 1 2", "H 0 0 0; H 0.7 0 0.1"
    xrsolve.run(deck_of("6-31g", *geometries), tmp_path / "out.h5")
    by_fragment = [xrsolve.load_arrays(tmp_path / "out.h5", 0, f"fragments/{m}/state_orbitals") for m in (0, 1)]
    orbitals = np.hstack(by_fragment)
    overlap = gto.M(atom=";".join(geometries), basis="6-31g").intor("int1e_ovlp")
    np.testing.assert_allclose(orbitals.T @ overlap @ orbitals, np.eye(6), atol=1e-10)
    assert np.abs(by_fragment[0][:2, 0]).sum() > 10 * np.abs(by_fragment[0][2:, 0]).sum()


@pytest.mark.parametrize(
    ("name", "atom", "orbitals"), [("d-aug-cc-pVDZ", "He", 13), ("jun-cc-pV(D+d)Z", "Ne", 17), ("def2-SV(P)", "H", 2)]
)
def test_names_that_pyscf_lacks(name, atom, orbitals):
    assert plan_of(name, f"{atom} 0 0 0", f"{atom} 0 0 3").sites[0].orbitals == orbitals


@pytest.mark.parametrize(("atom", "core", "electrons"), [("Sr", 4, 2), ("Xe", 4, 18), ("Au", 4, 11), ("Ba", 4, 2)])
def test_default_cores_leave_out_what_a_potential_holds(atom, core, electrons):
    fragment = plan_of("def2-svp", f"{atom} 0 0 0", "He 0 0 4").sites[0].fragment
    assert (fragment.frozen_core, sum(fragment.sector)) == (core, electrons)


@cache
def fci_in_lanl2dz(atoms, spin):
    mole = gto.M(atom=atoms, basis="lanl2dz", ecp={"Na": "lanl2dz", "Mg": "lanl2dz"}, spin=spin, verbose=0)
    return mcscf.CASCI(scf.RHF(mole).run(), mole.nao, mole.nelec).kernel()[0]


@pytest.mark.parametrize("program", ["pyscf", pytest.param("psi4", marks=pytest.mark.psi4)])
def test_core_potentials_match_plain_pyscf(program):
    result = xrsolve.run(deck_of("lanl2dz", "Na 0 0 0", "Mg 0.4 1 3.6", integrals=program, counterpoise=True))
    assert result.energy == pytest.approx(fci_in_lanl2dz("Na 0 0 0; Mg 0.4 1 3.6", 1), abs=MICRO, rel=0)
    among_ghosts = fci_in_lanl2dz("ghost-Na 0 0 0; Mg 0.4 1 3.6", 0)
    assert result.fragments[1].counterpoise_energy == pytest.approx(among_ghosts, abs=1e-8, rel=0)


@pytest.mark.parametrize(
    ("name", "atom"), [("qavg-vSZPs", "Be"), ("def2-mTZVP", "Sr"), ("cc-pwCVDZ-PP", "Zn"), ("gth-szv", "Ne")]
)
def test_a_valence_basis_never_runs_as_all_electron(name, atom):
    try:
        assert plan_of(name, f"{atom} 0 0 0", f"{atom} 0 0 4").potentials[atom].electrons
    except xrsolve.InputError as error:
        assert "core potential" in str(error) or "unknown basis" in str(error)


def test_a_valence_basis_is_told_by_its_content(tmp_path):
    (tmp_path / "mine.nw").write_text("Mg S\n0.7 1.0\nMg S\n0.08 1.0\n")
    fragments = str(tmp_path / "mine.nw"), "Mg 0 0 0", "Mg 0 0 4"
    with pytest.raises(xrsolve.InputError, match="no functions for the core of Mg"):
        plan_of(*fragments)
    assert plan_of(*fragments, ecp="lanl2dz").sites[0].fragment.electrons == (1, 1)
