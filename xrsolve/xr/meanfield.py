"""A cheap approximation to H, for guesses and energy denominators: each fragment in the mean field of the others.

    H ~ sum_m F_m + sum_(m<n) q_m q_n J_mn - (the fields' energy, which the F_m count twice)

F_m is fragment m's own Hamiltonian plus the Coulomb and exchange field of the others' reference determinants. A
reference determinant fills a fragment's first orbitals with the electrons that it has when alone. q_m is the charge by
which a product differs from that, and J_mn the mean Coulomb integral between the filled orbitals of m and n.
Products of eigenstates of the F_m diagonalize this approximation. All energies are in hartree.
"""

from functools import cached_property

import numpy as np

from xrsolve.fragment.determinants import Sector, layout_of
from xrsolve.fragment.fci import determinant_energies
from xrsolve.fragment.matrices import Matrices, Summand
from xrsolve.fragment.operators import ladder
from xrsolve.fragment.tables import Coupling
from xrsolve.numerics.arrays import Array
from xrsolve.xr.products import Block
from xrsolve.xr.selected.clusters import ClusterSum
from xrsolve.xr.terms import Hamiltonian


class MeanField:
    """The mean-field approximation to a Hamiltonian. It depends on no states, so all models of that H share one."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self.hamiltonian = hamiltonian
        two_body, spans = hamiltonian.two_body, hamiltonian.spans
        # [fragment][orbital]: the electrons of the reference determinants
        self.occupations = [
            (np.arange(count) < alpha).astype(float) + (np.arange(count) < beta)
            for count, (alpha, beta) in zip(hamiltonian.orbitals, hamiltonian.sectors)
        ]
        # `_fields` is the field J - K / 2 that each fragment makes, as [fragment][p, q] over all orbitals.
        # `_potentials` is the sum of the others' fields that it feels, as [fragment][p, q] over its own orbitals.
        per_electron = np.einsum("pqrr->pqr", two_body) - np.einsum("prrq->pqr", two_body) / 2
        self._fields = [per_electron[:, :, span] @ occupations for span, occupations in zip(spans, self.occupations)]
        self._potentials = [self._field_outside((m,))[span, span] for m, span in enumerate(spans)]
        self._counted_twice = sum(np.diag(v) @ n for v, n in zip(self._potentials, self.occupations)) / 2
        # [m, n]: J_mn for m < n. A fragment without electrons counts with its first orbital.
        coulomb = np.einsum("ppqq->pq", two_body)
        filled = [
            slice(span.start, min(span.start + max(1, *sector), span.stop))
            for span, sector in zip(spans, hamiltonian.sectors)
        ]
        self._coulomb = np.triu([[_mean(coulomb[rows, columns]) for columns in filled] for rows in filled], 1)
        self._diagonals: dict[tuple[int, Sector], Array] = {}
        self._packed_diagonals: dict[tuple[int, Sector], Array] = {}
        self._shifts: dict[tuple[int, ...], float] = {}

    @property
    def fock(self) -> Array:
        """The Fock matrix of all reference determinants together, over all orbitals and made symmetric."""
        fock = self.hamiltonian.one_body + self._field_outside(())
        return (fock + fock.T) / 2

    @cached_property
    def clusters(self) -> ClusterSum:
        """The exact H packed for selected products, with each density counted from that of the references."""
        return ClusterSum.of(self.hamiltonian.terms, self.occupations)

    def shifts(self, electrons: Array) -> Array:
        """The energy sum_(m<n) q_m q_n J_mn less that of the twice-counted fields, as [product], in hartree.

        electrons[fragment, product] are the numbers of electrons, of both spins together, from which the charges q
        follow.
        """
        charges = np.sum(self.hamiltonian.sectors, axis=1)[:, None] - electrons
        return np.sum(charges * (self._coulomb @ charges), axis=0) - self._counted_twice

    def block_shift(self, block: Block) -> float:
        """The `shifts` of the products of one block, which all have the same charges: one energy in hartree."""
        electrons = tuple(map(sum, block))
        if electrons not in self._shifts:
            self._shifts[electrons] = float(self.shifts(np.array(electrons)[:, None])[0])
        return self._shifts[electrons]

    def diagonal(self, fragment: int, sector: Sector) -> Array:
        """The diagonal of a fragment's F over the determinants of a sector, as [alpha string, beta string]."""
        if (fragment, sector) not in self._diagonals:
            span = self.hamiltonian.spans[fragment]
            one_body = self.hamiltonian.one_body[span, span] + self._potentials[fragment]
            two_body = self.hamiltonian.two_body[span, span, span, span]
            self._diagonals[fragment, sector] = determinant_energies(one_body, two_body, sector)
        return self._diagonals[fragment, sector]

    def packed_diagonal(self, fragment: int, sector: Sector) -> Array:
        """The `diagonal` in the layout of `States`, as [irrep, determinant]. Unused places hold its largest value."""
        if (fragment, sector) not in self._packed_diagonals:
            layout = layout_of(self.hamiltonian.fragment_irreps[fragment], sector)
            diagonal = self.diagonal(fragment, sector)
            self._packed_diagonals[fragment, sector] = layout.packed(diagonal, diagonal.max())
        return self._packed_diagonals[fragment, sector]

    def matrices(self, fragment: int, matrices: Matrices, dtype: type) -> dict[Sector, Array]:
        """The symmetric part of a fragment's F over the states of `matrices`, as [stored sector][state, state]."""
        local = self.hamiltonian.local[fragment]
        alpha = ladder(matrices.ket.orbitals, (1, 1), (0, 0))  # c_p a_q of alpha spin
        rows_by_irrep = [np.arange(count) for count in (1, 0, 0, 0)]  # the field is one totally symmetric operator
        field = Coupling.of(self._potentials[fragment].reshape(1, -1), rows_by_irrep, alpha)
        matrices.require([local, alpha, alpha.mirror])
        summands = Summand(local), Summand(alpha, field), Summand(alpha.mirror, field)
        blocks = matrices.frame.views(matrices.summed(summands, dtype).in_double(), local, local.irreps)
        unsymmetric = {sector: blocks[sector].dense[:, 0] for sector in matrices.ket.stored}
        return {sector: (matrix + matrix.T) / 2 for sector, matrix in unsymmetric.items()}

    def embedded(self, fragments: tuple[int, ...]) -> Hamiltonian:
        """The Hamiltonian of some of the fragments in the field of the others' references, without a constant."""
        system = self.hamiltonian
        orbitals = np.concatenate([np.arange(system.spans[m].start, system.spans[m].stop) for m in fragments])
        return Hamiltonian(
            tuple(system.orbitals[m] for m in fragments),
            tuple(system.sectors[m] for m in fragments),
            0.0,
            system.overlap[np.ix_(orbitals, orbitals)],
            (system.one_body + self._field_outside(fragments))[np.ix_(orbitals, orbitals)],
            system.two_body[np.ix_(orbitals, orbitals, orbitals, orbitals)],
            system.orthonormal,
            irreps=tuple(irrep for m in fragments for irrep in system.fragment_irreps[m]),
        )

    def _field_outside(self, fragments: tuple[int, ...]) -> Array:
        """The field [p, q], over all orbitals, of all reference determinants but those of these fragments."""
        fields = (field for m, field in enumerate(self._fields) if m not in fragments)
        return sum(fields, np.zeros_like(self._fields[0]))


def _mean(integrals: Array) -> float:
    """The mean of some integrals. A fragment without orbitals has none, and counts as 0."""
    return float(integrals.mean()) if integrals.size else 0.0
