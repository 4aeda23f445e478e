"""Basis sets, SCF orbitals and integrals, from Psi4 or PySCF. All is in atomic units.

Start at `molecule.py`, which has the types that the rest of xrsolve sees, and the protocol of a back end. Then:

    Basis sets        basis.py, which finds them in libraries.py or reads them with basis_file.py
    Back ends         pyscf_molecule.py and pyscf_backend.py; psi4_backend.py and psi4_worker.py
    The SCF           stability.py, which searches for its lowest minimum with hessian.py, frontier.py and metals.py
    Fitting           three_index.py, and fitting.py for PySCF's own solvers
    Other integrals   excitations.py for the dressing, with scratch.py; multipoles.py
    Files             fcidump.py and molden.py

Importing the package loads PySCF, for the reason that `blas.py` gives.
"""

from xrsolve.integrals.blas import load_pyscf

load_pyscf()
