"""The exchange coupling J of two open shells, from the energies of their total spins.

    H = -2 J S_A . S_B,        E(S) = constant - J S (S + 1)        (Lande's rule)

A negative J is antiferromagnetic.
"""

from collections.abc import Mapping, Sequence

import numpy as np

# The share of the ladder's height by which its levels may miss Lande's rule before J is called only an average.
LANDE = 0.05


def exchange_coupling(
    fragments: Sequence[int], lowest: Mapping[int, float], error: float
) -> tuple[float | None, list[str]]:
    """J in hartree, by a least-squares fit of Lande's rule, and warnings about it.

    `fragments` are the fragments' multiplicities, `lowest` maps each total multiplicity to its lowest energy, and
    `error` is the error of those energies. J is None unless there are exactly two open shells, and two or more of the
    multiplicities that they can couple to.
    """
    shells = [multiplicity for multiplicity in fragments if multiplicity > 1]
    if len(shells) != 2:
        return None, []
    ladder = np.array([total for total in lowest if abs(shells[0] - shells[1]) < total < sum(shells)])
    if len(ladder) < 2:
        return None, []
    spin_squares = (ladder**2 - 1) / 4
    energies = np.array([lowest[total] - lowest[ladder[0]] for total in ladder])
    line = np.polyfit(spin_squares, energies, 1)
    spread = np.ptp(energies)
    misfit = np.abs(np.polyval(line, spin_squares) - energies).max()
    warnings = []
    if spread < 2 * error:
        warnings.append("the multiplicities are split by less than their errors, so J is not resolved from zero")
    elif misfit > LANDE * spread + error:
        warnings.append(f"the spin ladder is {misfit / spread:.0%} off Heisenberg's spacing, so J is only an average")
    return float(-line[0]), warnings
