"""Integrals over orthonormal orbitals that are shared out among fragments, made ready for the solver.

No fragment can be taken out of such a system, so a fragment's own states are those in the mean field of the others.
A fragment with the spin-summed density matrix D has the field

    V[p, q] = sum_rs ((pq|rs) - (ps|rq) / 2) D[r, s].
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from xrsolve.fragment.determinants import Sector
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.integrals.molecule import Integrals, Orbitals
from xrsolve.numerics.arrays import Array
from xrsolve.xr.meanfield import MeanField
from xrsolve.xr.terms import Hamiltonian

# The orbitals decide only how fast the solver is and what it calls the states, not its energies. So their SCF takes a
# fixed number of damped cycles, and has no failure to report.
ORBITAL_CYCLES = 60


@dataclass(frozen=True)
class Partition:
    """A Hamiltonian whose orbitals are sorted by fragment, and are the mean-field orbitals within each."""

    hamiltonian: Hamiltonian
    orbitals: Array  # [orbital of the given integrals, orbital of the Hamiltonian]
    blocks: list[Orbitals]  # each fragment's part of those, over its listed orbitals
    fragments: list[FragmentFCI]  # each in the field of the others' determinants, with an equal share of the constant

    @classmethod
    def of(
        cls,
        integrals: Integrals,
        listed: Sequence[Sequence[int]],
        sectors: Sequence[Sector],
        blocks: list[Orbitals] | None = None,
    ) -> "Partition":
        """Give each fragment its `listed` orbitals, from 0. Their mean-field `blocks` are found unless given."""
        unit = np.eye(len(integrals.overlap))
        counts = tuple(map(len, listed))

        def hamiltonian_over(orbitals: Array) -> Hamiltonian:
            turned = integrals.over(orbitals)
            return Hamiltonian(counts, tuple(sectors), turned.constant, unit, turned.one_body, turned.two_body, True)

        sorted_by_fragment = unit[:, np.concatenate([np.array(numbers, int) for numbers in listed])]
        blocks = blocks or _mean_field_orbitals(hamiltonian_over(sorted_by_fragment))
        orbitals = sorted_by_fragment @ scipy.linalg.block_diag(*(block.coefficients for block in blocks))
        hamiltonian = hamiltonian_over(orbitals)

        mean_field = MeanField(hamiltonian)
        share = (integrals.constant + mean_field.block_shift(hamiltonian.sectors)) / len(counts)
        embedded = (mean_field.embedded((m,)) for m in range(len(counts)))
        fragments = [FragmentFCI(share, part.one_body, part.two_body, part.sectors[0]) for part in embedded]
        return cls(hamiltonian, orbitals, blocks, fragments)


def self_consistent_fields(
    hamiltonian: Hamiltonian,
    densities: Sequence[Array],
    next_density: Callable[[int, Array, Array], Array],
    most_cycles: int,
    tolerance: float = 0.0,
) -> tuple[Array, Sequence[Array]]:
    """Iterate the fragments' mean fields, from the first `densities` until no element changes by the `tolerance`.

    `next_density(m, density, fields)` is fragment m's answer to the fields [fragment, p, q] of all fragments, itself
    included. Returns the last fields, and the densities that made them.
    """
    per_electron = hamiltonian.two_body - hamiltonian.two_body.transpose(0, 3, 2, 1) / 2
    answers = densities
    for _ in range(most_cycles):
        densities = answers
        fields = np.array(
            [
                np.tensordot(per_electron[:, :, span, span], density)
                for span, density in zip(hamiltonian.spans, densities)
            ]
        )
        answers = [next_density(m, density, fields) for m, density in enumerate(densities)]
        if max(np.abs(answer - density).max() for answer, density in zip(answers, densities)) < tolerance:
            break
    return fields, densities


def _mean_field_orbitals(hamiltonian: Hamiltonian) -> list[Orbitals]:
    """The orbitals of a damped, spin-averaged SCF in which each fragment keeps its own orbital space and electrons."""
    occupations = [
        (np.arange(count) < alpha) * 1.0 + (np.arange(count) < beta)
        for count, (alpha, beta) in zip(hamiltonian.orbitals, hamiltonian.sectors)
    ]

    def orbitals_in(fields: Array, m: int) -> Orbitals:
        span = hamiltonian.spans[m]
        energies, coefficients = np.linalg.eigh(hamiltonian.one_body[span, span] + fields[:, span, span].sum(axis=0))
        return Orbitals(coefficients, energies)

    def damped_density(m: int, density: Array, fields: Array) -> Array:
        coefficients = orbitals_in(fields, m).coefficients
        return (density + (coefficients * occupations[m]) @ coefficients.T) / 2

    evenly_spread = [filled.mean() * np.eye(len(filled)) for filled in occupations]
    fields, _ = self_consistent_fields(hamiltonian, evenly_spread, damped_density, ORBITAL_CYCLES)
    return [orbitals_in(fields, m) for m in range(len(occupations))]
