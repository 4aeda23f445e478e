"""A peer for other benchmarks: time PySCF's FCI with symmetry on a deck's valence Hamiltonian.

    python benchmarks/casci.py DECK KERNEL

KERNEL is a module of pyscf.fci, such as direct_spin1_symm. Prints JSON with `energy`, `seconds` and `group`.
"""

import json
import sys
import time

import numpy as np

from xrsolve.calculation.corrections.references import mean_field
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.preparation import prepare
from xrsolve.calculation.sites import molecule_of
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.reader import read_deck
from xrsolve.integrals.pyscf_molecule import mole_of
from xrsolve.jobs.runner import runner_in_place
from xrsolve.numerics.arrays import transform_axes

from pyscf import fci  # isort: skip (after xrsolve, which picks faster BLAS kernels for it)

MEMORY = 8 * 10**9  # bytes


workspace = Workspace("pyscf", MEMORY, 2)
plan = prepare(workspace, Plan.of(read_deck(sys.argv[1])), runner_in_place(workspace))
system = plan.source.system(workspace, plan.sites, orthonormal=True)
molecule = molecule_of(plan.sites)
mole = mole_of(molecule, 0, 0, [0] * len(molecule.symbols))
fock = mean_field(system, MEMORY).get_fock()
overlap = mole.intor("int1e_ovlp")

# Combine the fragments' localized orbitals into canonical ones of one irrep each, as PySCF's solver wants them.
blocks = []
for functions in mole.symm_orb:
    cross = functions.T @ overlap @ system.orbitals
    weights, vectors = np.linalg.eigh(cross.T @ np.linalg.solve(functions.T @ overlap @ functions, cross))
    in_irrep = vectors[:, weights > 0.5]
    blocks.append(in_irrep @ np.linalg.eigh(in_irrep.T @ fock @ in_irrep)[1])
orbitals = np.hstack(blocks)
irreps = np.repeat(mole.irrep_id, [block.shape[1] for block in blocks])
ascending = np.argsort(np.diag(orbitals.T @ fock @ orbitals), kind="stable")
orbitals, irreps = orbitals[:, ascending], irreps[ascending]

integrals = orbitals.T @ system.valence.one_body @ orbitals, transform_axes(system.valence.two_body, [orbitals] * 4)
solver = getattr(fci, sys.argv[2]).FCI(mole).set(wfnsym=0, orbsym=irreps, conv_tol=1e-7)
begun = time.perf_counter()
energy = solver.kernel(*integrals, len(irreps), system.hamiltonian.total, ecore=system.valence.constant)[0]
print(json.dumps({"energy": energy, "seconds": time.perf_counter() - begun, "group": mole.groupname}))
