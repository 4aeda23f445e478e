"""The ensemble of an active space in which every orbital is singly occupied.

The one high-spin state of such a space would favour aligned spins, and so bias the exchange coupling J between weakly
coupled centres. The ensemble therefore aligns only the spins that Hund's rule binds into one centre, and leaves the
centres independent. Over localized orbitals i and j, whose spins have the correlation c[i, j] = 4 <s_i . s_j>, and with
c[i, i] set to 1,

    one[i, i] = 1,        two[i, i, j, j] = 1,        two[i, j, j, i] = -(1 + c[i, j]) / 2,

and the last two add up to two[i, i, i, i] = 0. The correlation c rises smoothly from 0 (independent spins) to 1
(parallel spins) as the exchange integral (ij|ji) goes from SEPARATE_CENTRES to SAME_CENTRE.

The three-particle cumulant vanishes, by the particle-hole symmetry of half filling.
Both the orbitals and c follow from the repulsion integrals alone, so they do not depend on any choice of fragments.
"""

from itertools import combinations

import numpy as np

from xrsolve.dressing.ensemble import Ensemble
from xrsolve.fragment.densities import Densities
from xrsolve.numerics.arrays import Array

# Exchange integrals in hartree. Those between bridged metals are up to 0.002, and those within a shell 0.015 or more.
SEPARATE_CENTRES, SAME_CENTRE = 0.004, 0.010
MOST_SWEEPS = 50  # over all pairs of orbitals; it only ends a localization that would not settle
SETTLED = 1e-9  # hartree per radian; a pair is left alone if its self-repulsion has less slope with the angle


def independent_centres(two_body: Array) -> Ensemble:
    """The ensemble of singly occupied orbitals that have the repulsion integrals (pq|rs), over those same orbitals."""
    orbitals, localized_integrals = _most_self_repelling(two_body)
    exchange = np.einsum("ijji->ij", localized_integrals)
    closeness = ((exchange - SEPARATE_CENTRES) / (SAME_CENTRE - SEPARATE_CENTRES)).clip(0, 1)
    correlation = closeness**2 * (3 - 2 * closeness)  # smooth, so that no scan has a step where two centres part
    projectors = np.einsum("pi,qi->ipq", orbitals, orbitals)
    aligned = np.einsum("ips,ij,jrq->pqrs", projectors, correlation, projectors, optimize=True)
    one = np.eye(len(orbitals))
    two = Densities(one, aligned).uncorrelated - aligned / 2
    return Ensemble(Densities(one, two), ())


def _most_self_repelling(two_body: Array) -> tuple[Array, Array]:
    """Edmiston and Ruedenberg's orbitals[old, localized], which maximize the sum of (ii|ii), and their (ij|kl).

    Each step turns two orbitals by the angle that is best for that pair.
    """
    orbitals, integrals = np.eye(len(two_body)), two_body.copy()
    for _ in range(MOST_SWEEPS):
        turned = False
        for i, j in combinations(range(len(orbitals)), 2):
            slope = integrals[i, i, i, j] - integrals[j, j, i, j]
            spread = (integrals[i, i, i, i] + integrals[j, j, j, j] - 2 * integrals[i, i, j, j]) / 4
            curvature = spread - integrals[i, j, i, j]
            if abs(slope) < SETTLED and curvature > -SETTLED:
                continue
            turned = True
            angle = np.arctan2(slope, curvature) / 4
            rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            for view in (orbitals, *(np.moveaxis(integrals, axis, -1) for axis in range(4))):
                view[..., [i, j]] = view[..., [i, j]] @ rotation
        if not turned:
            break
    return orbitals, integrals
