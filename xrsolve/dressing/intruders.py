"""Orbitals outside the active space whose excitations are too strong for second order.

The flow damps just those amplitudes, so they are measured at a far longer one. Each is weighted by the root of how
full its holes and how empty its particles are in the ensemble.
"""

import numpy as np

from xrsolve.dressing.amplitudes import flowed
from xrsolve.numerics.arrays import Array

PROBING_FLOW = 5.0  # hartree^-2; it damps only gaps below about half a hartree
STEEPEST = 0.64 * np.sqrt(PROBING_FLOW)  # the most that (1 - d) / D can be at that flow
TOO_STRONG = 0.15  # where the correction, too, doubts MP2; H2 reaches it at twice its bond length


def strong_amplitudes(
    integrals: Array, starts: tuple[int, int, int, int], energies: Array, occupations: Array
) -> dict[tuple[int, ...], float]:
    """The strong amplitudes in a block of (ia|jb), by their orbitals (i, a, j, b).

    All orbitals are numbered together, and each axis of the block begins with the orbital in `starts`.
    """
    floor = TOO_STRONG / STEEPEST
    if max(integrals.max(initial=0.0), -integrals.min(initial=0.0)) < floor:
        return {}
    places = np.nonzero(np.abs(integrals) >= floor)
    i, a, j, b = orbitals = [start + place for start, place in zip(starts, places)]
    filled = occupations.clip(0, 2) / 2
    sizes = np.abs(flowed(integrals[places], energies[i] + energies[j] - energies[a] - energies[b], PROBING_FLOW)[1])
    sizes *= np.sqrt(filled[i] * filled[j] * (1 - filled[a]) * (1 - filled[b]))
    return {tuple(int(axis[k]) for axis in orbitals): float(sizes[k]) for k in np.flatnonzero(sizes > TOO_STRONG)}
