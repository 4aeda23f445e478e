"""Integrals over orthonormal orbitals that are shared out among fragments, made ready for the solver.

No fragment can be taken out of such a system, so a fragment's own states are those in the mean field of the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from xrsolve.fragment.determinants import Sector
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.integrals.molecule import Integrals, Orbitals
from xrsolve.numerics.arrays import Array
from xrsolve.xr.meanfield import MeanField
from xrsolve.xr.terms import Hamiltonian

CYCLES = 60  # the mean field decides only how fast the solver is and what it calls the states, not its energies


@dataclass(frozen=True)
class Partition:
    """The `hamiltonian` is over the `orbitals` [given orbital, orbital], which are each fragment's `blocks` in turn."""

    hamiltonian: Hamiltonian
    orbitals: Array
    blocks: list[Orbitals]  # over the fragment's listed orbitals
    fragments: list[FragmentFCI]

    @classmethod
    def of(
        cls,
        given: Integrals,
        listed: Sequence[Sequence[int]],
        sectors: Sequence[Sector],
        blocks: list[Orbitals] | None = None,
    ) -> "Partition":
        """Each fragment has the `listed` orbitals, from 0. Its `blocks` are its mean-field orbitals, unless given."""
        unit, counts = np.eye(len(given.overlap)), tuple(map(len, listed))
        by_fragment = unit[:, np.concatenate([np.array(numbers, int) for numbers in listed])]

        def over(orbitals: Array) -> Hamiltonian:
            integrals = given.over(orbitals)
            return Hamiltonian(
                counts, tuple(sectors), given.constant, unit, integrals.one_body, integrals.two_body, True
            )

        blocks = blocks or _mean_field_orbitals(over(by_fragment))
        orbitals = by_fragment @ scipy.linalg.block_diag(*(block.coefficients for block in blocks))
        mean_field = MeanField(hamiltonian := over(orbitals))
        share = (given.constant + mean_field.block_shift(hamiltonian.sectors)) / len(counts)
        alone = (mean_field.embedded((m,)) for m in range(len(counts)))
        fragments = [FragmentFCI(share, part.one_body, part.two_body, part.sectors[0]) for part in alone]
        return cls(hamiltonian, orbitals, blocks, fragments)


def _mean_field_orbitals(hamiltonian: Hamiltonian) -> list[Orbitals]:
    """Of a damped, spin-averaged SCF in which each fragment keeps its orbitals and electrons."""
    sizes, spans = list(zip(hamiltonian.orbitals, hamiltonian.sectors)), hamiltonian.spans
    occupations = [(np.arange(count) < alpha) * 1.0 + (np.arange(count) < beta) for count, (alpha, beta) in sizes]
    density = np.diag(np.concatenate([np.full(len(filled), filled.mean()) for filled in occupations]))
    per_electron = hamiltonian.two_body - hamiltonian.two_body.transpose(0, 3, 2, 1) / 2
    for _ in range(CYCLES):
        fock = hamiltonian.one_body + np.tensordot(per_electron, density)
        orbitals = [Orbitals(*np.linalg.eigh(fock[span, span])[::-1]) for span in spans]
        blocks = ((block.coefficients * filled) @ block.coefficients.T for block, filled in zip(orbitals, occupations))
        density = (density + scipy.linalg.block_diag(*blocks)) / 2
    return orbitals
