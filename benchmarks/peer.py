"""peer.py fci|ccsd(t) DECK [KEY=VALUE ...]: time PySCF on the deck's frozen-core Hamiltonian, in its SCF orbitals."""

import json
import sys
import time

from xrsolve.calculation.plan import Plan
from xrsolve.calculation.references import canonical_integrals, mean_field
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.reader import read_deck

from pyscf import cc, fci  # isort: skip (after xrsolve, which picks faster BLAS kernels for it)

MEMORY = 8 * 10**9

method, deck, *overrides = sys.argv[1:]
system = Workspace("pyscf", MEMORY).system(Plan.of(read_deck(deck, overrides)).sites)
field = mean_field(system, MEMORY)
one_body, two_body = canonical_integrals(field)
begun = time.perf_counter()
if method == "fci":
    energy = (
        field.energy_nuc() + fci.direct_spin1.kernel(one_body, two_body, len(one_body), system.hamiltonian.total)[0]
    )
else:
    solver = cc.CCSD(field).run(conv_tol=1e-9)
    energy = solver.e_tot + solver.ccsd_t()
print(json.dumps({"energy": energy, "seconds": time.perf_counter() - begun}))
