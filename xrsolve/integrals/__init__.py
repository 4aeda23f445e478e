"""Basis sets, SCF orbitals and integrals, from Psi4 or PySCF. All is in atomic units.

Start at `molecule.py`, which has the types that the rest of xrsolve sees, and the protocol of a back end. Then:

    Basis sets        basis.py, which finds them in libraries.py or reads them with basis_file.py
    Back ends         pyscf_molecule.py and pyscf_backend.py; psi4_backend.py and psi4_worker.py
    The SCF           stability.py searches for its lowest minimum, as steering.py lets a caller direct it;
                      convergence.py iterates; hessian.py, curvature.py and frontier.py test a minimum; metals.py and
                      ligand_field.py start a complex; fields.py and supermatrix.py serve PySCF's SCF objects
    Fitting           three_index.py; factors.py and fitting.py for the SCF and PySCF's own solvers
    For the dressing  excitations.py, then exact_repulsion.py and fitted_repulsion.py, which uses occupied_factors.py,
                      kept_integrals.py, natural_auxiliary.py and scratch.py
    Other integrals   multipoles.py
    Files             fcidump.py and molden.py

Importing the package loads PySCF, for the reason that `blas.py` gives.
"""

from xrsolve.integrals.blas import load_pyscf

load_pyscf()
