"""dmrg.py FCIDUMP ORBITALS M: time block2's spin-adapted DMRG up to bond dimension M, for two fragments of ORBITALS.

Each fragment is one half of the chain, in Fiedler's order, so that the middle bond carries only the weak interaction.
That gives up an inversion centre, which would need orbitals spread over both halves.
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from pyblock2.driver.core import DMRGDriver, SymmetryTypes

from xrsolve.integrals.fcidump import read_fcidump

path, half, largest = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])

dump = read_fcidump(Path(path))
one_body, two_body, printed = dump.integrals.one_body, dump.integrals.two_body, os.dup(1)
os.dup2(2, 1)  # block2 writes to standard output
with tempfile.TemporaryDirectory() as scratch:
    threads = len(os.sched_getaffinity(0))
    driver = DMRGDriver(scratch=scratch, symm_type=SymmetryTypes.SU2, n_threads=threads, stack_mem=4 << 30)
    driver.bw.b.Random.rand_seed(1)
    driver.initialize_system(2 * half, dump.electrons, dump.unpaired)
    begun, spans = time.perf_counter(), (slice(half), slice(half, None))
    orders = [driver.orbital_reordering(one_body[s, s], two_body[s, s, s, s]) for s in spans]
    order = np.concatenate([orders[0], half + orders[1]]).astype(int)
    operator = driver.get_qc_mpo(
        one_body[np.ix_(order, order)], two_body[np.ix_(*[order] * 4)], dump.integrals.constant
    )
    state, stages = driver.get_random_mps("ground", 100), []
    for bond in (own for own in (100, 250, 500, 750, 1000) if own <= largest):
        noises = [1e-4] * 4 + [1e-5] * 2 if bond == 100 else [1e-6, 0]
        energy = driver.dmrg(operator, state, len(noises), 0, [bond], noises, [1e-7 if bond == 100 else 1e-8])
        stages.append({"bond": bond, "energy": energy, "seconds": time.perf_counter() - begun})
os.write(printed, json.dumps(stages).encode())
