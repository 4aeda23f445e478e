"""A peer for other benchmarks: time PySCF's CCSD(T) on a deck's frozen-core Hamiltonian.

    python benchmarks/ccsd_t.py DECK [KEY=VALUE ...]

Prints JSON with `energy` and `seconds`.
"""

import json
import sys
import time

from xrsolve.calculation.corrections.references import mean_field
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.systems.molecules import SeparateMolecules
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.reader import read_deck

from pyscf import cc  # isort: skip (after xrsolve, which picks faster BLAS kernels for it)

MEMORY = 8 * 10**9  # bytes

deck, *overrides = sys.argv[1:]
plan = Plan.of(read_deck(deck, overrides))
system = SeparateMolecules().system(Workspace("pyscf", MEMORY), plan.sites)
field = mean_field(system, MEMORY)
begun = time.perf_counter()
solver = cc.CCSD(field).run(conv_tol=1e-9)
energy = solver.e_tot + solver.ccsd_t()
print(json.dumps({"energy": energy, "seconds": time.perf_counter() - begun}))
