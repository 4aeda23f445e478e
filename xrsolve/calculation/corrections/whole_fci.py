"""The lowest FCI energies of a whole system, from PySCF's products of H and S^2 with a vector.

PySCF's own solver starts from the lowest determinants and never leaves their symmetry, so it can miss a lower state.
"""

import numpy as np
from pyscf import fci

from xrsolve.fragment.determinants import Sector, sector_size
from xrsolve.integrals.molecule import Integrals
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.davidson import davidson, floored

LEADING = 400  # determinants, whose dense eigenvectors are the guesses
NEAR = 0.03  # hartree; guesses this close above the wanted ones are followed too
MOST_EXTRA = 8
NOISE = 0.05
RESIDUAL_TOLERANCE = 3e-6
SLACK = 1e-8  # hartree
SEED = 1984


def lowest_energies(integrals: Integrals, total: Sector, bounds: Array, pure: bool) -> list[float]:
    """One energy for each of the upper `bounds`, or none if they were not reached or did not converge.

    If `pure`, only states whose total spin is the projection of `total` count.
    """
    one_body, two_body, bounds = integrals.one_body, integrals.two_body, bounds - integrals.constant
    orbitals, count, spin = len(one_body), len(bounds), (total[0] - total[1]) / 2
    solver, size = (fci.direct_spin1 if integrals.eightfold else fci.direct_nosym).FCI(), sector_size(orbitals, total)
    diagonal = solver.make_hdiag(one_body, two_body, orbitals, total).ravel()
    addresses, matrix = solver.pspace(one_body, two_body, orbitals, total, diagonal, LEADING)
    values, vectors = np.linalg.eigh(matrix)
    absorbed, random = solver.absorb_h1e(one_body, two_body, orbitals, total, 0.5), np.random.default_rng(SEED)

    def excess(vector: Array) -> Array:
        return fci.spin_op.contract_ss(vector, orbitals, total).ravel() - spin * (spin + 1) * vector

    def multiply(vector: Array) -> Array:
        image = np.asarray(solver.contract_2e(absorbed, vector, orbitals, total)).ravel()
        return image + penalty * excess(vector) if pure else image

    extra = int(np.count_nonzero(values[count : count + MOST_EXTRA] < values[:count][-1] + NEAR))
    for followed, lift in ((count + extra, 0.3), (2 * count + MOST_EXTRA, 3.0)):
        leading = vectors[:, : 6 * followed + 12 if pure else followed].T
        penalty = (values[len(leading) - 1] - values[0] + lift) / (2 * spin + 2)
        guesses = random.standard_normal((len(leading), size)) * np.exp(4 * (diagonal.min() - diagonal))
        guesses *= NOISE / np.linalg.norm(guesses, axis=1, keepdims=True)
        guesses[:, addresses] += leading
        found = davidson(
            lambda rows: np.array([multiply(row) for row in rows]),
            lambda residual, energy: residual / floored(diagonal - energy, 1e-2),
            guesses,
            min(followed, size),
            RESIDUAL_TOLERANCE,
            symmetric=True,
        )
        of_spin = not pure or all(vector @ excess(vector) < 1e-3 for vector in found.vectors[:count])
        if found.converged and of_spin and np.all(found.values[:count] <= bounds + SLACK):
            return [integrals.constant + float(value) for value in found.values[:count]]
    return []
