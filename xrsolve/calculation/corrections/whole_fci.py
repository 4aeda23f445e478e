"""The lowest FCI energies of a whole system, from PySCF's products of H and S² with a vector.

PySCF's own solver starts from the lowest determinants and never leaves their symmetry, so it can miss a lower state.
Here the guesses get seeded noise, further roots are followed, and the result must lie below XR's variational energies.
"""

import numpy as np
from pyscf import fci

from xrsolve.fragment.determinants import Sector, sector_size
from xrsolve.integrals.molecule import Integrals
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.davidson import davidson, floored

LEADING = 400  # determinants, whose dense eigenvectors are the guesses
NEAR = 0.03  # hartree; guesses this close above the wanted ones are followed too, since they may end below them
MOST_EXTRA = 8  # such guesses
NOISE = 0.05  # the length of the random part of a guess, which gives it a share of every symmetry
RESIDUAL_TOLERANCE = 3e-6  # the energy errs by its square over the gap
SLACK = 1e-8  # hartree, by which an energy may lie above its upper bound through rounding
SEED = 1984


def lowest_energies(integrals: Integrals, total: Sector, bounds: Array, pure_spin: bool) -> list[float]:
    """One total energy for each of the upper `bounds`, or none if they were not reached or did not converge.

    With `pure_spin`, only states count whose total spin S is the projection M of the sector `total`. The others are
    lifted by a multiple of S² - M (M + 1).
    """
    one_body, two_body = integrals.one_body, integrals.two_body
    orbitals, count = len(one_body), len(bounds)
    spin = (total[0] - total[1]) / 2
    size = sector_size(orbitals, total)
    solver = (fci.direct_spin1 if integrals.eightfold else fci.direct_nosym).FCI()
    diagonal = solver.make_hdiag(one_body, two_body, orbitals, total).ravel()
    addresses, leading_block = solver.pspace(one_body, two_body, orbitals, total, diagonal, LEADING)
    rough_energies, rough_vectors = np.linalg.eigh(leading_block)
    absorbed = solver.absorb_h1e(one_body, two_body, orbitals, total, 0.5)
    random = np.random.default_rng(SEED)

    def excess_spin(vector: Array) -> Array:
        return fci.spin_op.contract_ss(vector, orbitals, total).ravel() - spin * (spin + 1) * vector

    def multiply(vector: Array) -> Array:
        image = np.asarray(solver.contract_2e(absorbed, vector, orbitals, total)).ravel()
        return image + penalty * excess_spin(vector) if pure_spin else image

    near = int(np.count_nonzero(rough_energies[count : count + MOST_EXTRA] < rough_energies[:count][-1] + NEAR))
    # Each attempt has its number of roots to follow, and the hartrees by which other spins are lifted above those.
    for followed, lift in ((count + near, 0.3), (2 * count + MOST_EXTRA, 3.0)):
        leading = rough_vectors[:, : 6 * followed + 12 if pure_spin else followed].T  # most have other spins
        penalty = (rough_energies[len(leading) - 1] - rough_energies[0] + lift) / (2 * spin + 2)
        guesses = random.standard_normal((len(leading), size)) * np.exp(4 * (diagonal.min() - diagonal))
        guesses *= NOISE / np.linalg.norm(guesses, axis=1, keepdims=True)
        guesses[:, addresses] += leading
        roots = davidson(
            lambda rows: np.array([multiply(row) for row in rows]),
            lambda residual, energy: residual / floored(diagonal - energy, 1e-2),
            guesses,
            min(followed, size),
            RESIDUAL_TOLERANCE,
            symmetric=True,
        )
        energies = integrals.constant + roots.values[:count]
        have_spin = not pure_spin or all(vector @ excess_spin(vector) < 1e-3 for vector in roots.vectors[:count])
        if roots.converged and have_spin and np.all(energies <= bounds + SLACK):
            return energies.tolist()
    return []
