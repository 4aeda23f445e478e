"""The rule that makes SCF orbitals unique, whichever program found them.

An SCF leaves each orbital's sign free, and how the orbitals of a degenerate shell are mixed. Single determinants, such
as those that the paper's solvers screen, depend on both.
"""

import numpy as np

from xrsolve.integrals.molecule import Orbitals

SAME_ENERGY = 1e-6  # hartree; a converged SCF splits a shell by less, and a larger value would mix distinct orbitals
# The share of an orbital's largest coefficient above which one may fix its sign. The largest itself will not do: in a
# symmetric molecule several are equal, and rounding would choose among them.
LEADING = 0.3


def fixed_orbitals(orbitals: Orbitals, alpha: int, beta: int) -> Orbitals:
    """The orbitals of an SCF with `alpha` and `beta` electrons, with their degenerate shells and their signs fixed.

    Each shell of one energy and one occupation is rotated to diagonalize Σ_m √m C[m, p] C[m, q] over the basis
    functions m = 1, 2, ..., which gives an atom p_x, p_y, p_z in that order. Then each orbital's first coefficient
    above LEADING times its largest is made positive.
    """
    coefficients = orbitals.coefficients.copy()
    energy_steps = np.flatnonzero(np.abs(np.diff(orbitals.energies)) > SAME_ENERGY) + 1
    shell_ends = sorted({*energy_steps, alpha, beta})
    weights = np.sqrt(np.arange(1, len(coefficients) + 1))
    for shell in np.split(coefficients, shell_ends, axis=1):
        if shell.shape[1] > 1:
            shell[...] = shell @ np.linalg.eigh((shell.T * weights) @ shell)[1]
    leading = np.argmax(np.abs(coefficients) > LEADING * np.abs(coefficients).max(axis=0), axis=0)
    signs = np.sign(coefficients[leading, np.arange(len(leading))])
    return Orbitals(coefficients * signs, orbitals.energies)


def splits_shell(orbitals: Orbitals, count: int) -> bool:
    """Whether the first `count` orbitals end inside a degenerate shell."""
    energies = orbitals.energies
    return 0 < count < len(energies) and abs(energies[count] - energies[count - 1]) < SAME_ENERGY
