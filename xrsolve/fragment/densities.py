"""Reduced density matrices, summed over spins.

With E_pq = sum over spins of c_p a_q, the indices go in pairs as those of the integrals (pq|rs) do:

    one[p, q] = <E_pq>,        two[p, q, r, s] = <c_p c_r a_s a_q>,
    three[p, q, r, s, t, u] = <c_p c_r c_t a_u a_s a_q>

Summed over spins, all members of a spin multiplet have the same densities, so one member stands for their average.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from pyscf.fci import rdm

from xrsolve.fragment.operators import ladder
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array


@dataclass(frozen=True)
class Densities:
    """The one- and two-particle density matrices of a state, or of an average over states."""

    one: Array
    two: Array

    def expectation(self, one_body: Array, two_body: Array) -> float:
        """That of sum h[p, q] E_pq + 1/2 sum g[p, q, r, s] c_p c_r a_s a_q."""
        return float(np.vdot(one_body, self.one) + np.vdot(two_body, self.two) / 2)

    @property
    def uncorrelated(self) -> Array:
        """What `two` would be for independent electrons."""
        return _independent_pairs(self.one)

    @classmethod
    def product(cls, parts: Sequence[Densities]) -> Densities:
        """Those of independent fragments, each averaged over its spin projections, with their orbitals in turn."""
        one = scipy.linalg.block_diag(*(part.one for part in parts))
        two, start = _independent_pairs(one), 0
        for part in parts:
            span = slice(start, start := start + len(part.one))
            two[span, span, span, span] = part.two
        return cls(one, two)


def one_particle_density(states: States) -> Array:
    """`one` alone, averaged over the states."""
    orbitals = states.layout.orbitals
    alpha = ladder(orbitals, (1, 1), (0, 0))
    matrices = sum(family.matrices(states, states).dense for family in (alpha, alpha.mirror))
    return np.einsum("ili->l", matrices).reshape(len(orbitals), len(orbitals)) / len(states)


def densities_up_to_three(groups: Sequence[States]) -> tuple[Densities, Array]:
    """The densities and `three`, averaged with equal weights over all states of the groups."""
    orbitals, count = len(groups[0].layout.orbitals), sum(map(len, groups))
    totals = [np.zeros((orbitals,) * rank) for rank in (2, 4, 6)]
    for states in groups:
        for vector in np.moveaxis(states.dense, 2, 0) if sum(states.sector) else ():
            products = rdm.make_dm123("FCI3pdm_kern_sf", vector, vector, orbitals, states.sector)
            for total, part in zip(totals, rdm.reorder_dm123(*products)):
                total += part / count
    return Densities(*totals[:2]), totals[2]


def _independent_pairs(one: Array) -> Array:
    return np.einsum("pq,rs->pqrs", one, one) - np.einsum("ps,rq->pqrs", one, one) / 2
