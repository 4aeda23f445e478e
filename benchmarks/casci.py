"""casci.py DECK KERNEL: time a symmetric FCI kernel of PySCF, such as direct_spin1_symm, on the deck's orbitals."""

import json
import sys
import time

import numpy as np

from xrsolve.calculation.active_spaces import with_active_spaces
from xrsolve.calculation.corrections.references import mean_field
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sites import molecule_of
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.reader import read_deck
from xrsolve.integrals.pyscf_backend import mole_of
from xrsolve.numerics.arrays import transform_axes

from pyscf import fci  # isort: skip (after xrsolve, which picks faster BLAS kernels for it)

MEMORY = 8 * 10**9


class InPlace:
    def run(self, stage, work, pieces):
        return {key: work(workspace, piece) for key, piece in pieces.items()}


workspace = Workspace("pyscf", MEMORY, 2)
plan = with_active_spaces(workspace, Plan.of(read_deck(sys.argv[1])), InPlace())
system, molecule = plan.source.system(workspace, plan.sites, orthonormal=True), molecule_of(plan.sites)
mole, field = mole_of(molecule, 0, 0, [0] * len(molecule.symbols)), mean_field(system, MEMORY)
overlap, fock, blocks = mole.intor("int1e_ovlp"), field.get_fock(), []
for functions in mole.symm_orb:
    cross = functions.T @ overlap @ system.orbitals
    weights, vectors = np.linalg.eigh(cross.T @ np.linalg.solve(functions.T @ overlap @ functions, cross))
    own = vectors[:, weights > 0.5]
    blocks.append(own @ np.linalg.eigh(own.T @ fock @ own)[1])
orbitals, irreps = np.hstack(blocks), np.repeat(mole.irrep_id, [own.shape[1] for own in blocks])
ascending = np.argsort(np.diag(orbitals.T @ fock @ orbitals), kind="stable")
orbitals, irreps = orbitals[:, ascending], irreps[ascending]
integrals = orbitals.T @ system.valence.one_body @ orbitals, transform_axes(system.valence.two_body, [orbitals] * 4)
solver = getattr(fci, sys.argv[2]).FCI(mole).set(wfnsym=0, orbsym=irreps, conv_tol=1e-7)
begun = time.perf_counter()
energy = solver.kernel(*integrals, len(irreps), system.hamiltonian.total, ecore=system.valence.constant)[0]
print(json.dumps({"energy": energy, "seconds": time.perf_counter() - begun, "group": mole.groupname}))
