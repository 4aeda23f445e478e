"""The rule that makes SCF orbitals unique, whichever program found them."""

import numpy as np

from xrsolve.integrals.molecule import Orbitals

SAME_ENERGY = 1e-6  # hartree


def fixed_orbitals(orbitals: Orbitals, alpha: int, beta: int) -> Orbitals:
    """Fix what the SCF leaves free, given its electron counts.

    A degenerate shell is rotated to diagonalize sum_m sqrt(m) C[m, p] C[m, q] over the basis functions m = 1, 2, ...,
    which gives an atom p_x, p_y, p_z in that order. Then the first coefficient of each orbital that exceeds 0.3
    of its largest is made positive.
    """
    coefficients = orbitals.coefficients.copy()
    ends = {*(np.flatnonzero(np.abs(np.diff(orbitals.energies)) > SAME_ENERGY) + 1), alpha, beta}
    rank = np.sqrt(np.arange(1, len(coefficients) + 1))
    for shell in np.split(coefficients, sorted(ends), axis=1):
        if shell.shape[1] > 1:
            shell[...] = shell @ np.linalg.eigh((shell.T * rank) @ shell)[1]
    leading = np.argmax(np.abs(coefficients) > 0.3 * np.abs(coefficients).max(axis=0), axis=0)
    return Orbitals(coefficients * np.sign(coefficients[leading, np.arange(len(leading))]), orbitals.energies)


def splits_shell(orbitals: Orbitals, count: int) -> bool:
    """Whether the first `count` orbitals end inside a degenerate shell."""
    energies = orbitals.energies
    return 0 < count < len(energies) and abs(energies[count] - energies[count - 1]) < SAME_ENERGY
