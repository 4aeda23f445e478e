"""Orbitals outside the active space whose excitations are too strong for second order.

The flow damps just those amplitudes, so they are measured at a far longer one. Each is weighted by the root of how
full its holes and how empty its particles are in the ensemble.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xrsolve.dressing.amplitudes import flowed
from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.pyscf_backend import function_labels
from xrsolve.numerics.arrays import Array

PROBING_FLOW = 5.0  # hartree^-2; it damps only gaps below about half a hartree
STEEPEST = 0.64 * np.sqrt(PROBING_FLOW)  # the most that (1 - d) / D can be at that flow
TOO_STRONG = 0.15  # where the correction, too, doubts MP2; H2 reaches it at twice its bond length
MOST_NAMED = 4


@dataclass(frozen=True)
class IntruderOrbital:
    """An orbital outside the active space that has a strong amplitude.

    `rank` counts from the active space: -1 is the highest inactive orbital, and 1 the lowest virtual one.
    """

    rank: int
    coefficients: Array
    amplitude: float


def intruder_warning(intruders: Sequence[IntruderOrbital], molecule: Molecule, overlap: Array) -> str:
    """It names the first few, by their places and by their largest Mulliken populations. Atoms count from 1."""
    named, labels = [], function_labels(molecule)
    for intruder in intruders[:MOST_NAMED]:
        weights: dict[tuple[int, str], float] = defaultdict(float)
        for label, weight in zip(labels, intruder.coefficients * (overlap @ intruder.coefficients)):
            weights[label] += weight
        leading = sorted(weights, key=lambda label: -round(weights[label], 3))[:2]
        parts = ", ".join(f"{weights[k, shell]:.0%} {molecule.symbols[k]}{k + 1} {shell}" for k, shell in leading)
        side = "inactive orbital {} below" if intruder.rank < 0 else "virtual orbital {} above"
        named.append(f"{side.format(abs(intruder.rank))} it ({parts})")
    more = f" and {len(intruders) - MOST_NAMED} more" if len(intruders) > MOST_NAMED else ""
    return (
        f"amplitudes of up to {intruders[0].amplitude:.2f} are too strong for dynamic correlation; these orbitals "
        f"belong in the active space: {'; '.join(named)}{more}"
    )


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
