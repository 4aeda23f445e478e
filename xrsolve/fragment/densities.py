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
        """The expectation value of sum h[p, q] E_pq + 1/2 sum g[p, q, r, s] c_p c_r a_s a_q."""
        return float(np.vdot(one_body, self.one) + np.vdot(two_body, self.two) / 2)

    @property
    def uncorrelated(self) -> Array:
        """The two-particle density of independent electrons with this one-particle density."""
        return _independent_pairs(self.one)

    @classmethod
    def product(cls, parts: Sequence[Densities]) -> Densities:
        """The densities of a product of independent fragments, over the orbitals of each fragment in turn.

        Each fragment is averaged over its spin projections.
        """
        one = scipy.linalg.block_diag(*(part.one for part in parts))
        two = _independent_pairs(one)
        start = 0
        for part in parts:
            span = slice(start, start + len(part.one))
            two[span, span, span, span] = part.two
            start = span.stop
        return cls(one, two)


def one_particle_density(states: States) -> Array:
    """The one-particle density matrix [p, q] = <E_pq>, averaged with equal weights over normalized states."""
    orbitals = states.layout.orbitals
    alpha = ladder(orbitals, (1, 1), (0, 0))
    matrices = sum(family.matrices(states, states).dense for family in (alpha, alpha.mirror))
    return np.einsum("ili->l", matrices).reshape(len(orbitals), len(orbitals)) / len(states)


def densities_up_to_three(groups: Sequence[States]) -> tuple[Densities, Array]:
    """The one-, two- and three-particle densities, averaged with equal weights over all states of all groups."""
    orbitals = len(groups[0].layout.orbitals)
    count = sum(map(len, groups))
    totals = [np.zeros((orbitals,) * rank) for rank in (2, 4, 6)]
    for states in groups:
        if not sum(states.sector):  # without electrons, all densities are zero
            continue
        for vector in np.moveaxis(states.dense, 2, 0):
            products = rdm.make_dm123("FCI3pdm_kern_sf", vector, vector, orbitals, states.sector)
            for total, part in zip(totals, rdm.reorder_dm123(*products)):
                total += part / count
    return Densities(*totals[:2]), totals[2]


def _independent_pairs(one: Array) -> Array:
    """The Hartree-Fock form of the two-particle density: one[p, q] one[r, s] - one[p, s] one[r, q] / 2."""
    return np.einsum("pq,rs->pqrs", one, one) - np.einsum("ps,rq->pqrs", one, one) / 2
