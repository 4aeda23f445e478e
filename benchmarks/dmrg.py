"""A peer for other benchmarks: time block2's spin-adapted DMRG at growing bond dimensions.

    python benchmarks/dmrg.py FCIDUMP ORDER M [ENERGY]

It goes up to the bond dimension M, or until it has passed ENERGY, and prints JSON with the `bond`, `energy` and
cumulative `seconds` of each stage.

With the ORDER `halves`, each of two equal fragments is one half of the chain, in Fiedler's order, so that the middle
bond carries only the weak interaction. With `atoms`, which suits one molecule, all orbitals are localized and ordered
together by the genetic algorithm. Either gives up a point group, which would need orbitals spread over the chain.
The ordering is not timed.
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from pyblock2.driver.core import DMRGDriver, MPOAlgorithmTypes, SymmetryTypes

from xrsolve.integrals.fcidump import read_fcidump
from xrsolve.numerics.arrays import nearest_orthogonal


def localized(integrals):
    """The integrals over orbitals localized by Edmiston and Ruedenberg's rule: the largest sum of (pp|pp)."""
    turn = nearest_orthogonal(np.random.default_rng(0).normal(size=integrals.overlap.shape))
    for _ in range(300):
        turn = nearest_orthogonal(np.einsum("pqrs,qi,ri,si->pi", integrals.two_body, turn, turn, turn, optimize=True))
    return integrals.over(turn)


dump = read_fcidump(Path(sys.argv[1]))
by_atoms = sys.argv[2] == "atoms"
largest_bond = int(sys.argv[3])
goal = float(sys.argv[4]) if len(sys.argv) > 4 else -np.inf
integrals = localized(dump.integrals) if by_atoms else dump.integrals
one_body, two_body = integrals.one_body, integrals.two_body
half = len(integrals.overlap) // 2
standard_output = os.dup(1)
os.dup2(2, 1)  # block2 writes to standard output
with tempfile.TemporaryDirectory() as scratch:
    threads = len(os.sched_getaffinity(0))
    driver = DMRGDriver(scratch=scratch, symm_type=SymmetryTypes.SU2, n_threads=threads, stack_mem=4 << 30)
    driver.bw.b.Random.rand_seed(1)
    driver.initialize_system(2 * half, dump.electrons, dump.unpaired)
    spans, method = ([slice(0, None)], "gaopt") if by_atoms else ([slice(0, half), slice(half, None)], "fiedler")
    orders = [driver.orbital_reordering(one_body[s, s], two_body[s, s, s, s], method) for s in spans]
    begun = time.perf_counter()
    order = np.concatenate([span.start + within for span, within in zip(spans, orders)]).astype(int)
    operator = driver.get_qc_mpo(
        one_body[np.ix_(order, order)],
        two_body[np.ix_(*[order] * 4)],
        dump.integrals.constant,
        algo_type=MPOAlgorithmTypes.Conventional,  # its sweeps are several times faster than the default's
    )
    state = driver.get_random_mps("ground", 50)
    stages = []
    for bond in (size for size in (50, 100, 200, 300, 500, 750, 1000) if size <= largest_bond):
        noises = [1e-4] * 4 + [1e-5] * 2 if bond == 50 else [1e-5 if bond == 100 else 1e-6, 0]
        energy = driver.dmrg(operator, state, len(noises), 0, [bond], noises, [1e-6 if bond <= 200 else 1e-7])
        stages.append({"bond": bond, "energy": energy, "seconds": time.perf_counter() - begun})
        if energy < goal:
            break
os.write(standard_output, json.dumps(stages).encode())
