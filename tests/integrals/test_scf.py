"""The parts of the SCF: its J and K against PySCF's, and the guess and the cycles of metal complexes."""

import numpy as np
import pytest
from pyscf import gto, scf
from systems import FORMALDEHYDE, MICRO, placed

from xrsolve.integrals.fields import set_occupied
from xrsolve.integrals.fitting import LowRankFitting
from xrsolve.integrals.ligand_field import ligand_field_guess
from xrsolve.integrals.metals import unpaired_on_ligands
from xrsolve.integrals.stability import lowest_minimum
from xrsolve.integrals.steering import Steering
from xrsolve.integrals.supermatrix import with_supermatrix

FLUORIDES = "F 0 1.28 0; F 0 -1.28 0; F 2.52 0 1.55; F 2.52 0 -1.55; F -2.52 0 1.55; F -2.52 0 -1.55"


def fluoride(first, second, spin):
    """PySCF's molecule of M2F6(2-), turned at random."""
    geometry = placed(f"{first} 1.52 0 0; {second} -1.52 0 0; {FLUORIDES}", 5)
    potentials = dict.fromkeys((first, second), "lanl2dz")
    return gto.M(atom=geometry, basis=potentials | {"F": "6-31g"}, ecp=potentials, charge=-2, spin=spin, verbose=0)


def random_densities(functions):
    matrices = np.random.default_rng(3).normal(size=(2, functions, functions))
    return matrices + matrices.mT


def test_the_supermatrix_gives_pyscf_s_j_and_k():
    field = scf.RHF(gto.M(atom=f"{placed(FORMALDEHYDE, 2)}; He 0 1 3", basis="6-31+g**", verbose=0))
    densities = random_densities(field.mol.nao)
    expected = field.get_jk(dm=densities)
    with with_supermatrix(field):
        assert "get_jk" in vars(field)
        np.testing.assert_allclose(field.get_jk(dm=densities), expected, atol=1e-10)
    np.testing.assert_allclose(field.get_jk(dm=densities), expected, atol=1e-10)


@pytest.mark.parametrize(("memory", "rough", "tolerance"), [(np.inf, False, 1e-7), (0, False, 1e-7), (0, True, 1e-4)])
def test_the_factors_of_distant_molecules_give_pyscf_s_j_and_k(memory, rough, tolerance):
    """The pairs of functions between the molecules are left out, and without memory the factors are on the disk."""
    mole = gto.M(atom=f"{placed(FORMALDEHYDE, 2)}; Li 0 1 14; H 1 0 15", basis="6-31g", verbose=0)
    fitting, peer = LowRankFitting(mole, "def2-svp-jkfit", memory), scf.RHF(mole).density_fit("def2-svp-jkfit").with_df
    fitting.rough = rough
    densities = random_densities(mole.nao)
    assert len(fitting.factors.kept) < 0.8 * mole.nao * (mole.nao + 1) / 2
    np.testing.assert_allclose(fitting.get_jk(densities), peer.get_jk(densities), atol=tolerance)
    orbitals = np.linalg.qr(densities[0])[0][:, :4]
    np.testing.assert_allclose(fitting.ao2mo(orbitals), peer.ao2mo(orbitals), atol=tolerance)
    fitting.reset()


@pytest.mark.parametrize(("metals", "unpaired"), [(("Ni", "Ni"), (2, 2)), (("Mn", "Cu"), (5, 1))])
def test_the_guess_gives_each_metal_its_unpaired_electrons(metals, unpaired):
    field = scf.ROHF(fluoride(*metals, sum(unpaired)))
    set_occupied(field, ligand_field_guess(field))
    alpha, beta = field.make_rdm1()
    by_function = np.diag((alpha - beta) @ field.get_ovlp())
    by_atom = [by_function[first:end].sum() for *_, first, end in field.mol.aoslice_by_atom()]
    assert by_atom[:2] == pytest.approx(unpaired, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("metal", "spin", "energy"), [("Ni", 4, -933.3878815), ("Co", 6, -885.1847539), ("Fe", 8, -842.1335581)]
)
def test_a_metal_dimer_reaches_a_stable_scf_in_a_few_dozen_cycles(metal, spin, energy):
    """The energies are the lowest stable ones of PySCF's own Newton method, from several starts."""
    cycles = []
    steering = Steering(observe=lambda *cycle: cycles.append(cycle))
    field = lowest_minimum(scf.ROHF(fluoride(metal, metal, spin)), quick=True, steering=steering)
    assert field.e_tot == pytest.approx(energy, abs=MICRO, rel=0)
    assert not unpaired_on_ligands(field)
    # Rounding decides whether the starts end on a saddle point, so the way down from one is counted on its own.
    below_a_saddle = sum(name.startswith("below ") for name, *_ in cycles)
    assert len(cycles) - below_a_saddle < 60
    assert below_a_saddle < 60
