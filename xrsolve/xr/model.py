"""The XR[0] Hamiltonian over the products of the fragments' model states, never stored as a matrix."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from xrsolve.fragment.matrices import Matrices
from xrsolve.fragment.operators import Sector
from xrsolve.fragment.space import Space, columns
from xrsolve.numerics.arrays import Array, outer_sum
from xrsolve.numerics.davidson import floored
from xrsolve.xr.contraction import Contraction
from xrsolve.xr.meanfield import MeanField
from xrsolve.xr.products import ProductBasis
from xrsolve.xr.terms import Hamiltonian, Term

Multiplier = Callable[..., Array]
Rotations = list[dict[Sector, Array]]  # [fragment][stored sector][old state, new state]


class Model:
    def __init__(self, mean_field: MeanField, matrices: Sequence[Matrices]) -> None:
        self.mean_field, self.matrices = mean_field, list(matrices)
        self.hamiltonian = hamiltonian = mean_field.hamiltonian
        self.spaces = [own.ket for own in matrices]
        self.basis = ProductBasis(hamiltonian.orbitals, [space.counts for space in self.spaces], hamiltonian.total)

    @classmethod
    def of(cls, hamiltonian: Hamiltonian, spaces: Sequence[Space]) -> Model:
        return cls(MeanField(hamiltonian), [Matrices(space, space) for space in spaces])

    def extended(self, spaces: Sequence[Space]) -> Model:
        """The model on spaces that begin with this one's states."""
        matrices = [own if space is own.ket else own.extended(space) for own, space in zip(self.matrices, spaces)]
        return Model(self.mean_field, matrices)

    def rotated(self, rotations: Rotations) -> Model:
        return Model(self.mean_field, [own.rotated(rotation) for own, rotation in zip(self.matrices, rotations)])

    def projected(self, vectors: Array, rotations: Rotations, rotated: Model) -> Array:
        """Rows over this model as rows over `rotated`, which these rotations made."""
        matrices = self.for_all_sectors(rotations)
        return np.array([rotated.basis.transformed(vector, self.basis, matrices) for vector in vectors])

    def transferred(self, vectors: Array, source: Model) -> Array:
        """Rows over another model of the same fragments, projected on this one."""
        overlaps = self.for_all_sectors(
            [
                {s: columns(theirs.stored[s]).T @ columns(own) for s, own in space.stored.items() if s in theirs.stored}
                for space, theirs in zip(self.spaces, source.spaces)
            ]
        )
        return np.array([self.basis.transformed(vector, source.basis, overlaps) for vector in vectors])

    def for_all_sectors(self, by_stored_sector: list[dict[Sector, Array]]) -> list[dict[Sector, Array]]:
        """Give each mirror sector the entry of its stored sector."""
        return [
            {sector: own[space.stored_as(sector)] for sector in space.counts if space.stored_as(sector) in own}
            for space, own in zip(self.spaces, by_stored_sector)
        ]

    def multiplier(self, terms: Sequence[Term]) -> Multiplier:
        """A function (rows, transposed=False) that multiplies each row by a spin-free sum of terms."""
        contraction, basis = Contraction(terms, self.matrices), self.basis
        every_block = np.arange(len(basis.shapes))

        def multiply(vector: Array, transposed: bool) -> Array:
            if self._mirror is not None:
                positions, signs, half, copies = self._mirror
                norm = vector @ vector
                parity = 1.0 if vector @ (signs * vector[positions]) > 0 else -1.0
                if np.sum((vector - parity * signs * vector[positions]) ** 2) < 1e-20 * norm:
                    image = contraction.apply(basis, vector / copies if transposed else vector, half, transposed)
                    return (image + parity * signs * image[positions]) / (1.0 if transposed else copies)
            return contraction.apply(basis, vector, every_block, transposed)

        return lambda rows, transposed=False: np.array(
            [multiply(np.ascontiguousarray(row), transposed) for row in rows]
        )

    @cached_property
    def fields(self) -> list[dict[Sector, Array]]:
        """Each fragment's mean-field Hamiltonian F over its states, by stored sector."""
        return [self.mean_field.matrices(m, own) for m, own in enumerate(self.matrices)]

    def rough_energies(self, basis: ProductBasis, levels: list[dict[Sector, Array]]) -> Array:
        """The mean-field energy of each product state, given levels[fragment][sector][state]."""
        energies = np.empty(basis.size)
        for block, span in basis.spans.items():
            total = outer_sum([own[sector] for own, sector in zip(levels, block)])
            energies[span] = total.ravel() + self.mean_field.block_shift(block)
        return energies

    def precondition(self, residual: Array, energy: float) -> Array:
        """(mean-field H - energy)^-1 residual."""
        energies, forward, back = self._eigenstates
        scaled = self.basis.transformed(residual, self.basis, forward) / floored(energies - energy, 0.03)
        return self.basis.transformed(scaled, self.basis, back)

    def lowest_products(self, count: int, window: float) -> Array:
        """As rows, the `count` lowest mean-field eigenstates and all others within `window` of the last."""
        energies, _, back = self._eigenstates
        order = np.argsort(energies, kind="stable")
        chosen = order[energies[order] <= energies[order[count - 1]] + window]
        return np.array([self.basis.transformed(np.eye(1, len(order), k)[0], self.basis, back) for k in chosen])

    @cached_property
    def _eigenstates(self) -> tuple[Array, Rotations, Rotations]:
        spectra = [
            {sector: space.eigenbasis(sector, matrix) for sector, matrix in own.items()}
            for space, own in zip(self.spaces, self.fields)
        ]
        levels, vectors = (
            self.for_all_sectors([{s: pair[k] for s, pair in own.items()} for own in spectra]) for k in (0, 1)
        )
        back = [{sector: matrix.T for sector, matrix in own.items()} for own in vectors]
        return self.rough_energies(self.basis, levels), vectors, back

    @cached_property
    def _mirror(self) -> tuple[Array, Array, Array, Array] | None:
        """Exchanging alpha and beta takes a vector to signs * vector[positions].

        H keeps that parity, so half of the blocks give all of H c. Also returns their numbers, and how often each
        element is then counted.
        """
        if not all(space.mirrored for space in self.spaces):
            return None
        basis, half = self.basis, []
        positions, signs, copies = np.empty(basis.size, np.int64), np.ones(basis.size), np.ones(basis.size)
        for number, (block, span) in enumerate(basis.spans.items()):
            image = tuple((beta, alpha) for alpha, beta in block)
            positions[span] = np.arange(basis.spans[image].start, basis.spans[image].stop)
            copies[span] += block == image
            if block >= image:
                half.append(number)
            for m, (space, sector) in enumerate(zip(self.spaces, block)):
                if (parity := space.parity(sector)) is not None:
                    np.moveaxis(basis.tensor(signs, block), m, -1)[...] *= parity
        return positions, signs, np.array(half), copies
