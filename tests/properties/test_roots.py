"""Dipoles, intensities, character and couplings, and their way into files and pictures."""

import csv
import io

import h5py
import numpy as np
import pytest
from commands import xrsolve_command
from pyscf import ao2mo, fci, gto
from random_systems import dense_energies
from systems import ETHYLENE, FORMALDEHYDE, INPUTS, MICRO, deck_of, placed, warned

import xrsolve
from xrsolve.numerics.arrays import symmetric_power

POLAR = [{"geometry": "He 0.1 0.2 0; H 0.3 0.6 0.7", "charge": 1}, {"geometry": "H 1.9 1 2; H 2.3 1.7 2.2"}]


def pi_pair(second=None, charge=0, **xr):
    """A deck of ethylene and a `second` molecule, by default an ethylene above it, each with its pi space."""
    fragments = {"geometry": ETHYLENE, "charge": charge}, {"geometry": second or placed(ETHYLENE, shift=(0, 0, 4))}
    return deck_of(
        "sto-3g", *(fragment | {"active_space": "pi"} for fragment in fragments), xr=xr | {"couplings": True}
    )


def coupling(result, bra, ket):
    """The element of a result's diabatic Hamiltonian between two named products."""
    labels, matrix = result.couplings["labels"], result.couplings["matrix"]
    return matrix[labels.index(bra)][labels.index(ket)]


@pytest.fixture(scope="module")
def polar_fci():
    """The six lowest FCI states of HeH+ beside H2, by PySCF: their dipoles and their oscillator strengths."""
    mole = gto.M(atom=";".join(fragment["geometry"] for fragment in POLAR), basis="6-31g", charge=1, verbose=0)
    orbitals = symmetric_power(mole.intor("int1e_ovlp"), -0.5)
    solver = fci.direct_spin1.FCI().set(pspace_size=1000)
    one_body = orbitals @ (mole.intor("int1e_kin") + mole.intor("int1e_nuc")) @ orbitals
    energies, vectors = solver.kernel(one_body, ao2mo.full(mole, orbitals), 8, (2, 2), nroots=6)
    positions = orbitals @ mole.intor("int1e_r") @ orbitals

    def electrons(m, n):
        return np.tensordot(positions, solver.trans_rdm1(vectors[m], vectors[n], 8, (2, 2)))

    dipoles = [mole.atom_charges() @ mole.atom_coords() - electrons(n, n) for n in range(6)]
    strengths = [2 / 3 * (energies[n] - energies[0]) * np.sum(electrons(0, n) ** 2) for n in range(6)]
    return dipoles, strengths


@pytest.mark.parametrize("charges", ["auto", [2, 1, 0, -1, -2]], ids=["orthonormal", "biorthogonal"])
def test_dipoles_and_strengths_against_pyscf(polar_fci, charges):
    dipoles, strengths = polar_fci
    result = xrsolve.run(deck_of("6-31g", *POLAR, xr={"roots": 6, "charges": charges}))
    for n, root in enumerate(result.roots):
        assert root.dipole == pytest.approx(dipoles[n], abs=1e-3)
        assert root.oscillator_strength == (pytest.approx(strengths[n], abs=1e-4) if n else None)
        assert sum(root.character.values()) == pytest.approx(1)


def test_far_apart_each_root_is_one_product_named_in_the_deck_s_order():
    deck = pi_pair(placed(FORMALDEHYDE, 2, (0, 0, 20)), multiplicity=1, roots=6)
    result = xrsolve.run(deck)
    kinds = {next(iter(root.leading)): max(root.character, key=root.character.get) for root in result.roots}
    assert kinds == {
        "A(S0) B(S0)": "ground",
        "A(T1) B(T1)": "double",
        "A(S1) B(S0)": "local",
        "A(S0) B(S1)": "local",
        "A+(D0) B-(D0)": "charge_transfer",
        "A(S2) B(S0)": "local",
    }
    assert all(max(root.leading.values()) > 0.99 for root in result.roots)
    deck["fragments"] = [fragment | {"name": name} for fragment, name in zip(deck["fragments"], "AB")][::-1]
    swapped = [" ".join(next(iter(root.leading)).split()[::-1]) for root in xrsolve.run(deck).roots]
    assert swapped == list(kinds)


def test_coupled_triplets_count_as_ground_states():
    fragments = [{"geometry": atoms, "multiplicity": 3} for atoms in ("H 0 0 0; H 0 0 2", "H 0 6 0; H 1.2 7 1")]
    (root,) = xrsolve.run(deck_of("6-31g", *fragments, xr={"multiplicity": 5})).roots
    assert root.leading == {"A(T1) B(T1)": pytest.approx(1, abs=1e-3)}
    assert root.character["ground"] == pytest.approx(1, abs=1e-3)


def test_in_a_symmetric_dimer_the_coupling_is_half_the_splitting():
    result = xrsolve.run(pi_pair(multiplicity=3, roots=2))
    assert abs(coupling(result, "A(T1) B(S0)", "A(S0) B(T1)")) == pytest.approx(np.ptp(result.energies) / 2, rel=1e-4)
    assert not result.warnings


def test_a_distant_exciton_coupling_is_that_of_two_dipoles():
    result = xrsolve.run(pi_pair(placed(ETHYLENE, shift=(0, 0, 30)), multiplicity=1, roots=4))
    bright = max(result.roots[1:], key=lambda root: root.oscillator_strength)
    square = 1.5 * bright.oscillator_strength / bright.excitation_energy / 2
    assert coupling(result, "A(S1) B(S0)", "A(S0) B(S1)") == pytest.approx(square * (0.529177 / 30) ** 3, rel=0.01)


def test_hole_transfer():
    result = xrsolve.run(pi_pair(charge=1, multiplicity=2, roots=2))
    assert sorted(result.couplings["labels"]) == ["A(S0) B+(D0)", "A+(D0) B(S0)"]
    assert np.linalg.eigvalsh(result.couplings["matrix"]) == pytest.approx(result.energies, abs=1e-10, rel=0)


def test_half_an_exciton_pair_does_not_span():
    assert warned(xrsolve.run(pi_pair(multiplicity=3, roots=1)), "do not span", "50%")


@pytest.mark.slow
def test_several_multiplicities_in_json_csv_hdf5_tables_and_plots(tmp_path):
    overrides = {"basis": "sto-3g", "xr.multiplicity": [1, 3], "xr.roots": 4}
    first, _ = xrsolve.scan(INPUTS / "ethylene_dimer.yaml", "R", [4, 5], tmp_path / "scan.h5", overrides=overrides)
    assert {"A(T1) B(T1) [1]", "A(T1) B(T1) [3]"} < set(first.couplings["labels"])
    assert np.linalg.eigvalsh(first.couplings["matrix"]) == pytest.approx(first.energies, abs=1e-10, rel=0)
    assert {root.oscillator_strength for root in first.roots if root.multiplicity == 3} == {0.0}
    assert xrsolve.load(tmp_path / "scan.h5")[0] == first
    with h5py.File(tmp_path / "scan.h5") as file:
        assert file["points/000000/roots/character/double"][()].tolist() == [r.character["double"] for r in first.roots]
        assert file["points/000000/couplings/labels"].asstr()[()].tolist() == first.couplings["labels"]
    row = next(csv.DictReader(io.StringIO(xrsolve_command(tmp_path, "show", "scan.h5", "--csv").stdout)))
    assert float(row["H[A(S0) B(T1)|A(T1) B(S0)]"]) == coupling(first, "A(S0) B(T1)", "A(T1) B(S0)")
    assert float(row["local_1"]) == first.roots[1].character["local"]
    xrsolve.run(INPUTS / "ethylene_dimer.yaml", tmp_path / "one.h5", overrides=overrides)
    printed = xrsolve_command(tmp_path, "show", "one.h5").stdout
    assert all(text in printed for text in ("ΔE / eV", "100% A(S0) B(S0)", "in meV", "natural occupations: 1."))
    for name in ("scan", "one"):
        xrsolve_command(tmp_path, "plot", f"{name}.h5")
        assert (tmp_path / f"{name}.png").stat().st_size > 20_000


def test_a_root_above_all_named_multiplets_has_its_energy_and_no_name():
    atoms = {"geometry": "He 0 0 0", "multiplicity": 3}, {"geometry": "Li -2.3 0.1 -1.7", "multiplicity": 4}
    deck = deck_of("6-31g", *atoms, xr={"couplings": True})
    result = xrsolve.run(deck)
    assert result.energy == pytest.approx(dense_energies(deck)[0], abs=MICRO)
    assert not result.roots[0].leading and any("so they are left out" in warning for warning in result.warnings)
