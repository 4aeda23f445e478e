"""The CASSCF(4, 4) geometry of butadiene, with XR over its two double bonds as PySCF's solver.

Run it with `python examples/optimize_geometry.py`. It prints the energy of each step, and then the C-C bond lengths.
"""

import numpy as np
from pyscf import gto, mcscf, scf
from scipy.optimize import minimize

import xrsolve

ANGSTROM_PER_BOHR = 0.529177
ATOMS = """C -1.85 -0.27 0; C -0.6 0.4 0; C 0.6 -0.4 0; C 1.85 0.27 0; H -2.78 0.28 0; H -1.9 -1.35 0; H -0.55 1.48 0
H 0.55 -1.48 0; H 2.78 -0.28 0; H 1.9 1.35 0"""
start = gto.M(atom=ATOMS, basis="sto-3g", verbose=0)

# Each double bond is a fragment with two active orbitals and two electrons. One solver serves all geometries, so that
# each step starts from the states of the last.
solver = xrsolve.FCISolver(fragments=[[0, 1], [2, 3]], electrons=[2, 2])


def localized_pi(mean_field):
    """The SCF's orbitals, with the four pi orbitals made active and localized on the carbons, in the atoms' order."""
    molecule = mean_field.mol
    pz = molecule.search_ao_label("C 2pz")
    pi = np.flatnonzero(np.abs(mean_field.mo_coeff[pz]).max(axis=0) > 0.1)
    orbitals = mcscf.CASCI(mean_field, 4, 4).sort_mo(pi, base=0)
    active = slice(molecule.nelectron // 2 - 2, molecule.nelectron // 2 + 2)
    # The orthogonal matrix nearest to the overlaps with the 2pz functions makes the orbitals most like those.
    left, _, right = np.linalg.svd(orbitals[:, active].T @ mean_field.get_ovlp()[:, pz])
    orbitals[:, active] = orbitals[:, active] @ left @ right
    return orbitals


def energy_and_gradient(coordinates):
    """The CASSCF energy in hartree and its gradient, for the atoms' coordinates as one flat array in bohr."""
    molecule = start.set_geom_(coordinates.reshape(-1, 3), unit="bohr", inplace=False)
    mean_field = scf.RHF(molecule).run()
    casscf = mcscf.CASSCF(mean_field, 4, 4).set(fcisolver=solver, conv_tol=1e-9)
    energy = casscf.kernel(localized_pi(mean_field))[0]
    print(f"{energy:.7f}", flush=True)
    return energy, casscf.nuc_grad_method().kernel().ravel()


optimum = minimize(energy_and_gradient, start.atom_coords().ravel(), jac=True, method="BFGS", options={"gtol": 3e-4})
carbons = optimum.x.reshape(-1, 3)[:4] * ANGSTROM_PER_BOHR
print("C-C bonds in Å:", *np.linalg.norm(np.diff(carbons, axis=0), axis=1).round(3))
