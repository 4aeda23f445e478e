"""The exchange coupling J of H = -2 J S_A . S_B, whose levels are E(S) = constant - J S (S + 1)."""

from collections.abc import Mapping, Sequence

import numpy as np

LANDE = 0.05  # how far from that rule the levels may lie, as a share of their spread, for one J to describe them


def exchange_coupling(
    fragments: Sequence[int], lowest: Mapping[int, float], error: float
) -> tuple[float | None, list[str]]:
    """J by least squares, and warnings, from the fragments' multiplicities and the `lowest` energy of each total one.

    It takes exactly two open shells, and two or more of the multiplicities that they couple to.
    """
    if len(shells := [own for own in fragments if own > 1]) != 2:
        return None, []
    ladder = np.array([own for own in lowest if abs(shells[0] - shells[1]) < own < sum(shells)])
    if len(ladder) < 2:
        return None, []
    squares, energies = (ladder**2 - 1) / 4, np.array([lowest[own] - lowest[ladder[0]] for own in ladder])
    line, spread = np.polyfit(squares, energies, 1), np.ptp(energies)
    misfit, warnings = np.abs(np.polyval(line, squares) - energies).max(), []
    if spread < 2 * error:
        warnings.append("the multiplicities are split by less than their errors, so J is not resolved from zero")
    elif misfit > LANDE * spread + error:
        warnings.append(f"the spin ladder is {misfit / spread:.0%} off Heisenberg's spacing, so J is only an average")
    return float(-line[0]), warnings
