"""The search for intruders: orbitals outside the active space whose excitations are too strong for second order.

The dressing's own flow parameter damps exactly the amplitudes that are sought, so they are measured at a far larger
one, PROBING_FLOW. Only doubles are searched. Each is weighted by how full its holes and how empty its particles are in
the ensemble. With n being half an orbital's occupation,

    strength[i, a, j, b] = |amplitude[i, a, j, b]| sqrt(n_i n_j (1 - n_a) (1 - n_b)).
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xrsolve.dressing.amplitudes import Block
from xrsolve.dressing.flow import flowed
from xrsolve.dressing.reference import Reference
from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.pyscf_backend import function_labels
from xrsolve.numerics.arrays import Array

PROBING_FLOW = 5.0  # hartree^-2; it damps only gaps below about half a hartree, and keeps vanishing ones finite
STEEPEST = 0.64 * np.sqrt(PROBING_FLOW)  # hartree^-1; the most that (1 - d) / D can be at that flow, for any gap D
TOO_STRONG = 0.15  # the amplitude at which the basis correction, too, doubts MP2; H2 has it at twice its bond length
MOST_NAMED = 4  # orbitals that a warning describes, so that it stays readable; the rest are only counted


@dataclass(frozen=True)
class IntruderOrbital:
    """An orbital outside the active space, with its coefficients[basis function] and its largest strength.

    `amplitude` is that strength, as the module defines it.
    `rank` counts from the active space: -1 is the highest inactive orbital, and 1 the lowest virtual one.
    """

    rank: int
    coefficients: Array
    amplitude: float


class IntruderSearch:
    """The consumer of amplitudes that keeps each orbital's largest strength, if that is above TOO_STRONG."""

    def __init__(self, reference: Reference) -> None:
        self._reference = reference
        self._energies = reference.energies
        self._filled = reference.occupations.clip(0, 2) / 2
        self._strongest = np.zeros(len(self._energies))

    def part_of(self, block: Block) -> Array:
        """For each orbital, the largest strength above TOO_STRONG among the block's doubles that involve it, or 0.

        Hardly any integrals are large enough for such a strength, and only their amplitudes are computed.
        """
        integrals, strongest = block.integrals, np.zeros(len(self._energies))
        least_integral = TOO_STRONG / STEEPEST
        if max(integrals.max(initial=0.0), -integrals.min(initial=0.0)) < least_integral:
            return strongest
        places = np.nonzero(np.abs(integrals) >= least_integral)
        inactive = self._reference.inactive
        starts = block.first.start, inactive + (block.particles.start or 0), block.second.start, inactive
        i, a, j, b = (start + place for start, place in zip(starts, places))
        energies, filled = self._energies, self._filled
        _, amplitudes = flowed(integrals[places], energies[i] + energies[j] - energies[a] - energies[b], PROBING_FLOW)
        strengths = np.abs(amplitudes) * np.sqrt(filled[i] * filled[j] * (1 - filled[a]) * (1 - filled[b]))
        strong = strengths > TOO_STRONG
        for orbitals in (i, a, j, b):
            np.maximum.at(strongest, orbitals[strong], strengths[strong])
        return strongest

    def add(self, part: Array) -> None:
        """Keep the larger strength of each orbital."""
        self._strongest = np.maximum(self._strongest, part)

    def intruders(self) -> tuple[IntruderOrbital, ...]:
        """The inactive and virtual orbitals with a strong amplitude: the strongest first, and equal ones by energy."""
        active = self._reference.active_holes
        intruders = []
        for p in np.flatnonzero(self._strongest).tolist():
            if not active.start <= p < active.stop:
                rank = p - active.start if p < active.start else p - active.stop + 1
                intruders.append(IntruderOrbital(rank, self._reference.orbitals[:, p], float(self._strongest[p])))
        return tuple(sorted(intruders, key=lambda intruder: -round(intruder.amplitude, 6)))


def intruder_warning(intruders: Sequence[IntruderOrbital], molecule: Molecule, overlap: Array) -> str:
    """The warning that names the first few intruders, by their places and by their two largest Mulliken populations.

    `overlap` is that of the basis functions. Atoms count from 1.
    """
    labels = function_labels(molecule)
    named = []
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
