"""A cheap picture of H for energy denominators: each fragment in the field of the others' reference determinants.

H ~ sum_m F_m + sum_(m<n) q_m q_n J_mn - (the field counted twice),        q being the relative charges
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
    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self.hamiltonian = hamiltonian
        two_body, spans = hamiltonian.two_body, hamiltonian.spans
        self._occupations = [
            (np.arange(count) < alpha).astype(float) + (np.arange(count) < beta)
            for count, (alpha, beta) in zip(hamiltonian.orbitals, hamiltonian.sectors)
        ]
        per_electron = np.einsum("pqrr->pqr", two_body) - np.einsum("prrq->pqr", two_body) / 2
        self._fields = [per_electron[:, :, span] @ own for span, own in zip(spans, self._occupations)]
        self._potentials = [self._field_outside((m,))[span, span] for m, span in enumerate(spans)]
        self._counted_twice = sum(np.diag(v) @ own for v, own in zip(self._potentials, self._occupations)) / 2
        coulomb = np.einsum("ppqq->pq", two_body)
        filled = [slice(span.start, span.start + max(1, *own)) for span, own in zip(spans, hamiltonian.sectors)]
        self._coulomb = np.triu([[coulomb[one, other].mean() for other in filled] for one in filled], 1)
        self._diagonals: dict[tuple[int, Sector], Array] = {}
        self._packed: dict[tuple[int, Sector], Array] = {}
        self._shifts: dict[tuple[int, ...], float] = {}

    @property
    def fock(self) -> Array:
        """The symmetric part of h plus the field of all reference determinants, over all orbitals."""
        fock = self.hamiltonian.one_body + self._field_outside(())
        return (fock + fock.T) / 2

    @cached_property
    def clusters(self) -> ClusterSum:
        """The terms of H, with each fragment's density counted from that of its reference determinant."""
        return ClusterSum.of(self.hamiltonian.terms, self._occupations)

    def shifts(self, electrons: Array) -> Array:
        """All but the sum of the F_m, for products with electrons[fragment, product]."""
        charges = np.sum(self.hamiltonian.sectors, axis=1)[:, None] - electrons
        return np.sum(charges * (self._coulomb @ charges), axis=0) - self._counted_twice

    def block_shift(self, block: Block) -> float:
        if (electrons := tuple(map(sum, block))) not in self._shifts:
            self._shifts[electrons] = float(self.shifts(np.array(electrons)[:, None])[0])
        return self._shifts[electrons]

    def diagonal(self, fragment: int, sector: Sector) -> Array:
        """The diagonal of F over determinants, as [alpha string, beta string]."""
        if (fragment, sector) not in self._diagonals:
            span, hamiltonian = self.hamiltonian.spans[fragment], self.hamiltonian
            one_body = hamiltonian.one_body[span, span] + self._potentials[fragment]
            two_body = hamiltonian.two_body[span, span, span, span]
            self._diagonals[fragment, sector] = determinant_energies(one_body, two_body, sector)
        return self._diagonals[fragment, sector]

    def packed_diagonal(self, fragment: int, sector: Sector) -> Array:
        """The same as [irrep, determinant]."""
        if (fragment, sector) not in self._packed:
            layout, diagonal = (
                layout_of(self.hamiltonian.fragment_irreps[fragment], sector),
                self.diagonal(fragment, sector),
            )
            self._packed[fragment, sector] = layout.packed(diagonal, diagonal.max())
        return self._packed[fragment, sector]

    def matrices(self, fragment: int, matrices: Matrices, dtype: type) -> dict[Sector, Array]:
        """The symmetric part of F over the states of each stored sector."""
        local, alpha = self.hamiltonian.local[fragment], ladder(matrices.ket.orbitals, (1, 1), (0, 0))
        field = Coupling.of(self._potentials[fragment].reshape(1, -1), [np.arange(n) for n in (1, 0, 0, 0)], alpha)
        matrices.require([local, alpha, alpha.mirror])
        table = matrices.summed(
            (Summand(local), Summand(alpha, field), Summand(alpha.mirror, field)), dtype
        ).in_double()
        blocks = matrices.frame.views(table, local, local.irreps)
        full = {sector: blocks[sector].dense[:, 0] for sector in matrices.ket.stored}
        return {sector: (matrix + matrix.T) / 2 for sector, matrix in full.items()}

    def embedded(self, fragments: tuple[int, ...]) -> Hamiltonian:
        """The Hamiltonian of some of the fragments in the field of the others, without a constant."""
        whole = self.hamiltonian
        own = np.concatenate([np.arange(whole.spans[m].start, whole.spans[m].stop) for m in fragments])
        return Hamiltonian(
            tuple(whole.orbitals[m] for m in fragments),
            tuple(whole.sectors[m] for m in fragments),
            0.0,
            whole.overlap[np.ix_(own, own)],
            (whole.one_body + self._field_outside(fragments))[np.ix_(own, own)],
            whole.two_body[np.ix_(own, own, own, own)],
            whole.orthonormal,
            irreps=tuple(irrep for m in fragments for irrep in whole.fragment_irreps[m]),
        )

    def _field_outside(self, fragments: tuple[int, ...]) -> Array:
        fields = (field for m, field in enumerate(self._fields) if m not in fragments)
        return sum(fields, np.zeros_like(self._fields[0]))
