"""Point groups and equivalent fragments change the time that a result takes, and nothing else."""

import gc

import numpy as np
import pytest
import yaml
from commands import xrsolve_command
from pyscf import fci, gto, scf, symm
from scipy.spatial.transform import Rotation
from strategies import with_strategy
from systems import ETHYLENE, MICRO, beryllium, deck_of, independent_fci, placed

import xrsolve
from xrsolve.fragment.matrices import Matrices
from xrsolve.fragment.operators import Contracted
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.terms import Hamiltonian

H2 = "H 0 0.37 {z}; H 0 -0.37 {z}"
SHAPES = {
    "D2h": (H2.format(z=0), H2.format(z=2.6)),
    "C2v": (H2.format(z=0), "H 0 0 2.4; H 0 0 3.2"),
    "C2h": (H2.format(z=0), "H 0 1.37 2.4; H 0 0.63 2.4"),
    "D2": ("H 0.1 0.36 0; H -0.1 -0.36 0", "H -0.1 0.36 2.5; H 0.1 -0.36 2.5"),
    "Cs": (H2.format(z=0), "H 0 0.3 2.4; H 0 0.7 3.2"),
    "C2": ("H 0 0.5 0; H 0.3 1.1 0.2", "H 0 -1.5 0; H -0.3 -2.1 0.2"),
    "Ci": ("H 0 1 0; H 0.3 1.6 0.2; He 2 2 -1", "H 0 -1 0; H -0.3 -1.6 -0.2; He -2 -2 1"),
    "C1": (H2.format(z=0), "H 0.4 0.3 2.4; H 0 0.7 3.2"),
}


def turned(geometries, seed, decimals):
    """The geometries turned at random and shifted, as a whole, with coordinates rounded to so many decimals."""
    rotation = Rotation.random(random_state=seed)

    def moved(line):
        symbol, *position = line.split()
        return " ".join([symbol, *(f"{x:.{decimals}f}" for x in rotation.apply(np.array(position, float)) + 0.3)])

    return ["; ".join(map(moved, geometry.split(";"))) for geometry in geometries]


def both_ways(deck):
    """The results with the point group and without it."""
    return xrsolve.run(deck), xrsolve.run(deck | {"symmetry": False})


@pytest.mark.parametrize("group", SHAPES)
def test_each_group_is_found_in_any_orientation_and_changes_no_root(group):
    basis = "6-31g" if group == "D2" else "sto-3g"
    deck = deck_of(basis, *turned(SHAPES[group], 3, 10), xr={"roots": 5})
    used, ignored = both_ways(deck)
    assert (used.symmetry["group"], used.symmetry["used"], ignored.symmetry) == (group, group, None)
    exact = independent_fci(deck, 5)
    assert used.energies == pytest.approx(exact, abs=MICRO)
    assert ignored.energies == pytest.approx(exact, abs=MICRO)
    for root, plain in zip(used.roots, ignored.roots):
        assert root.multiplicity == plain.multiplicity
        assert root.oscillator_strength == pytest.approx(plain.oscillator_strength, abs=1e-4)
        assert root.dipole == pytest.approx(plain.dipole, abs=2e-3)


@pytest.mark.parametrize(("decimals", "roots"), [(3, 4), (4, 1), (6, 1)])
def test_rounded_coordinates_keep_their_group_and_their_own_energy(decimals, roots):
    deck = deck_of("6-31g", *turned(SHAPES["D2h"], 5, decimals), xr={"roots": roots})
    result = xrsolve.run(deck)
    assert result.symmetry["group"] == "D2h"
    assert result.symmetry["used"] == "D2h" or roots > 1 or decimals < 6
    assert np.abs(result.energies - independent_fci(deck, roots)).max() < min(MICRO, result.error_estimate + 2e-10)


def test_a_slight_asymmetry_that_splits_two_roots_is_not_bent_away():
    deck = deck_of("6-31g", H2.format(z=0), "H 0 0.3705 8; H 0 -0.3705 8", xr={"roots": 3})
    result = xrsolve.run(deck)
    exact = independent_fci(deck, 3)
    assert exact[2] - exact[1] > 100 * MICRO
    assert result.energies == pytest.approx(exact, abs=MICRO)
    assert (result.symmetry["group"], result.symmetry["used"]) == ("D2h", "C2v")
    assert [root.symmetry for root in result.roots] == ["Ag", None, None]


@pytest.mark.parametrize(
    ("geometries", "group"),
    [pytest.param(("Be 0 0 0", "Be 0 0 3"), "D2h", marks=pytest.mark.slow), (("Be 0 0 0", "He 0 0 2.6"), "C2v")],
    ids=["twins", "unlike"],
)
def test_labels_are_those_of_pyscf(geometries, group):
    mole = gto.M(atom=";".join(geometries), basis="sto-3g", symmetry=group, verbose=0)
    field = scf.RHF(mole).run()
    irreps = symm.label_orb_symm(mole, mole.irrep_id, mole.symm_orb, field.mo_coeff)
    one_body = field.mo_coeff.T @ field.get_hcore() @ field.mo_coeff
    integrals = one_body, mole.ao2mo(field.mo_coeff), mole.nao, mole.nelec
    result = xrsolve.run(
        deck_of("sto-3g", *({"geometry": atom, "frozen_core": 0} for atom in geometries), xr={"roots": 6})
    )
    for label in {root.symmetry for root in result.roots}:
        energies = [root.energy for root in result.roots if root.symmetry == label]
        solver = fci.direct_spin1_symm.FCI(mole).set(nroots=len(energies) + 1, conv_tol=1e-9)
        exact = solver.kernel(*integrals, orbsym=irreps, wfnsym=label, ecore=mole.energy_nuc())[0]
        assert energies == pytest.approx(exact[:-1], abs=MICRO)


@pytest.mark.parametrize(
    "deck",
    [
        deck_of("6-31g", "He 0 0 -2.5", H2.format(z=0), "He 0 0 2.5", xr={"roots": 2}),
        deck_of(
            "sto-3g",
            *({"geometry": f"H 0 0 {z}", "multiplicity": 2} for z in (0, 2, 4)),
            many_body={"method": "direct"},
            xr={"multiplicity": [2, 4]},
        ),
        deck_of("cc-pvdz", {"geometry": "He 0 0 0", "charge": 1}, "He 0 0 2.2", xr={"roots": 2}),
        deck_of("cc-pvdz", "He 0 0 0", "He 0 0 2.9", counterpoise=True),
    ],
    ids=["three", "three spins", "shared charge", "ghosts"],
)
@pytest.mark.slow
def test_other_kinds_of_system_both_ways(deck):
    used, ignored = both_ways(deck | {"references": ["fci"]})
    assert used.energies == pytest.approx([root.references["fci"] for root in ignored.roots], abs=MICRO, rel=0)
    assert used.energies == pytest.approx(ignored.energies, abs=MICRO)
    assert used.interaction_energy == pytest.approx(
        ignored.interaction_energy, abs=used.error_estimate + ignored.error_estimate
    )


@pytest.mark.parametrize("xr", [{}, {"roots": 3}])
def test_single_precision_stays_within_the_estimate(xr, monkeypatch):
    deck = deck_of("6-31g", *SHAPES["C1"]) | {"xr": xr}
    extended = CompleteModel.extended
    of_matrices, of_products = set(), set()

    def recording(model, spaces, matrix_type=np.float64, product_type=np.float64):
        of_matrices.add(matrix_type)
        of_products.add(product_type)
        return extended(model, spaces, matrix_type, product_type)

    monkeypatch.setattr(CompleteModel, "extended", recording)
    with with_strategy(large_sector=1, single_precision_coefficients=1):
        result = xrsolve.run(deck)
    assert np.float32 in of_matrices and np.float32 in of_products
    errors = np.subtract(result.energies, independent_fci(deck, len(result.energies)))
    assert np.abs(errors).max() < result.error_estimate < MICRO


@pytest.fixture(scope="module")
def uninterrupted():
    """Be2 in thrifty steps, so that three iterations are far from the end."""
    with with_strategy(thorough_steps=False):
        return xrsolve.run(beryllium(0, 4))


@pytest.mark.parametrize("first", [True, False])
def test_a_run_resumes_whether_or_not_it_began_with_symmetry(tmp_path, first, uninterrupted):
    deck = beryllium(0, 4)
    file = tmp_path / "be2.h5"
    with with_strategy(thorough_steps=False):
        assert not xrsolve.run(deck | {"symmetry": first}, file, overrides=["solver.max_iterations=3"]).converged
        resumed = xrsolve.run(deck | {"symmetry": not first}, file, resume=True)
    assert resumed.converged
    assert resumed.iterations <= uninterrupted.iterations + 1
    assert resumed.energy == pytest.approx(uninterrupted.energy, abs=uninterrupted.error_estimate)


def test_the_output_names_the_group_and_each_root(tmp_path):
    (tmp_path / "deck.yaml").write_text(yaml.safe_dump(deck_of("6-31g", "He 0 0 0", "He 0 0 2.5", xr={"roots": 3})))
    shown = xrsolve_command(tmp_path, "run", "deck.yaml").stdout
    assert "symmetry D2h" in " ".join(shown.split())
    assert all(word in shown for word in ("Irrep", "Ag", "B1u"))


def test_nothing_large_waits_for_the_garbage_collector():
    deck = beryllium(0, 4)
    xrsolve.run(deck)  # compiling leaves cycles of its own
    gc.freeze()  # hides all that exists so far from `get_objects`
    gc.disable()
    try:
        xrsolve.run(deck)
        assert not any(isinstance(item, (Contracted, Matrices, Hamiltonian)) for item in gc.get_objects())
    finally:
        gc.enable()
        gc.unfreeze()


@pytest.mark.parametrize("seed", [None, 2, 7])
def test_a_single_molecule_has_all_of_d2h(seed):
    """Ethylene's ππ* states have the irrep of its C=C axis, whichever of the reported axes that is."""
    fragment = {"geometry": placed(ETHYLENE, seed), "active_space": "pi"}
    result = xrsolve.run(deck_of("sto-3g", fragment, xr={"roots": 4}))
    carbons = np.array([line.split()[1:] for line in fragment["geometry"].split(";")[:2]], float)
    along = np.abs(np.array(result.symmetry["axes"]) @ (carbons[0] - carbons[1])) / 1.34
    assert along.max() == pytest.approx(1)
    bright = ["B3u", "B2u", "B1u"][np.argmax(along)]
    assert (result.symmetry["group"], [root.symmetry for root in result.roots]) == ("D2h", ["Ag", bright, bright, "Ag"])


def test_a_linear_molecule_lies_along_z_and_an_atom_has_all_of_d2h():
    hydrogen = xrsolve.run(deck_of("6-31g", "H 0 0 0; H 0.6 0.3 0.3", xr={"roots": 2}))
    assert (hydrogen.symmetry["group"], [root.symmetry for root in hydrogen.roots]) == ("D2h", ["Ag", "B1u"])
    atom = xrsolve.run(deck_of("sto-3g", "Be 0 0 0", xr={"roots": 4}))
    assert sorted(root.symmetry for root in atom.roots) == ["Ag", "B1u", "B2u", "B3u"]
