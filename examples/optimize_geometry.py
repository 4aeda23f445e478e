"""The CASSCF(4, 4) geometry of butadiene, with XR over its two double bonds as PySCF's solver."""

import numpy as np
from pyscf import gto, mcscf, scf
from scipy.optimize import minimize

import xrsolve

ATOMS = """C -1.85 -0.27 0; C -0.6 0.4 0; C 0.6 -0.4 0; C 1.85 0.27 0; H -2.78 0.28 0; H -1.9 -1.35 0; H -0.55 1.48 0
H 0.55 -1.48 0; H 2.78 -0.28 0; H 1.9 1.35 0"""
start = gto.M(atom=ATOMS, basis="sto-3g", verbose=0)
solver = xrsolve.FCISolver(fragments=[[0, 1], [2, 3]], electrons=[2, 2])  # it keeps its states from step to step


def localized_pi(field):
    """The SCF's orbitals, with the active ones turned into those nearest to the carbons' 2pz, in the atoms' order."""
    pz = field.mol.search_ao_label("C 2pz")
    pi = np.flatnonzero(np.abs(field.mo_coeff[pz]).max(axis=0) > 0.1)
    orbitals = mcscf.CASCI(field, 4, 4).sort_mo(pi, base=0)
    active = slice(field.mol.nelectron // 2 - 2, field.mol.nelectron // 2 + 2)
    left, _, right = np.linalg.svd(orbitals[:, active].T @ field.get_ovlp()[:, pz])
    orbitals[:, active] = orbitals[:, active] @ left @ right
    return orbitals


def energy_and_gradient(coordinates):
    field = scf.RHF(start.set_geom_(coordinates.reshape(-1, 3), unit="bohr", inplace=False)).run()
    cas = mcscf.CASSCF(field, 4, 4).set(fcisolver=solver, conv_tol=1e-9)
    energy = cas.kernel(localized_pi(field))[0]
    print(f"{energy:.7f}", flush=True)
    return energy, cas.nuc_grad_method().kernel().ravel()


found = minimize(energy_and_gradient, start.atom_coords().ravel(), jac=True, method="BFGS", options={"gtol": 3e-4})
carbons = found.x.reshape(-1, 3)[:4] * 0.529177
print("C-C bonds in Å:", *np.linalg.norm(np.diff(carbons, axis=0), axis=1).round(3))
