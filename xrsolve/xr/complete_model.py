"""The XR[0] Hamiltonian over all products of the fragments' model states, never stored as a matrix."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from xrsolve.fragment.determinants import Sector
from xrsolve.fragment.matrices import Matrices
from xrsolve.fragment.space import Space
from xrsolve.numerics.arrays import Array, outer_sum
from xrsolve.numerics.davidson import floored
from xrsolve.xr.any_model import ABSENT, AnyModel, Multiplier, Rotations, Vectors
from xrsolve.xr.contraction import Contraction
from xrsolve.xr.meanfield import MeanField
from xrsolve.xr.product_list import ProductList
from xrsolve.xr.products import ProductBasis
from xrsolve.xr.terms import Hamiltonian, Term

SMALLEST_DENOMINATOR = 0.03  # hartree


class CompleteModel(AnyModel):
    """It multiplies in the precision `dtype`, which the models made from it do not inherit."""

    basis: ProductBasis

    def __init__(self, mean_field: MeanField, matrices: Sequence[Matrices], dtype: type = np.float64) -> None:
        super().__init__(mean_field, matrices, dtype)
        counts = [space.counts for space in self.spaces]
        self.basis = ProductBasis(self.hamiltonian.orbitals, counts, self.hamiltonian.total, self.spaces[0].multiplets)

    @classmethod
    def of(cls, hamiltonian: Hamiltonian | MeanField, spaces: Sequence[Space]) -> CompleteModel:
        mean_field = hamiltonian if isinstance(hamiltonian, MeanField) else MeanField(hamiltonian)
        return cls(mean_field, mean_field.hamiltonian.shared(lambda m: Matrices(spaces[m], spaces[m])))

    def extended(self, spaces: Sequence[Space], borders: type = np.float64, dtype: type = np.float64) -> CompleteModel:
        """The model on spaces that begin with this one's states. The new ones' matrices have precision `borders`."""
        matrices = self.hamiltonian.shared(lambda m: self.matrices[m].extended(spaces[m], borders))
        return CompleteModel(self.mean_field, matrices, dtype)

    def rotated(self, rotations: Rotations) -> CompleteModel:
        return CompleteModel(self.mean_field, self.hamiltonian.shared(lambda m: self.matrices[m].rotated(rotations[m])))

    def projected(self, vectors: Array, rotations: Rotations, rotated: CompleteModel) -> Array:
        """Rows over this model as rows over `rotated`, which these rotations made."""
        matrices = self.for_all_sectors(rotations)
        return np.array([rotated.basis.transformed(vector, self.basis, matrices) for vector in vectors])

    def transferred(self, vectors: Array, spaces: Sequence[Space]) -> Array:
        """Rows over the products of other spaces of the same fragments, projected on this model."""
        source = ProductBasis(
            self.basis.orbitals, [space.counts for space in spaces], self.basis.total, spaces[0].multiplets
        )
        overlaps = self.overlaps_with(spaces)
        return np.array([self.basis.transformed(vector, source, overlaps) for vector in vectors])

    def with_room_for(self, sources: Sequence[Vectors]) -> tuple[CompleteModel, list[Array]]:
        def projected(source: Vectors) -> Array:
            if source.selected is None:
                return self.transferred(source.rows, source.spaces)
            expansion = source.expansion(self.basis.total)
            return expansion.transformed(self.overlaps_with(source.spaces), ABSENT).on(self.products)

        return self, [projected(source) for source in sources]

    @cached_property
    def products(self) -> ProductList:
        return ProductList.of(self.basis)

    def multiplier(self, terms: Sequence[Term]) -> Multiplier:
        mirror = self.mirror
        contraction = Contraction(terms, self.matrices, self.basis.total, halved=mirror is not None, dtype=self.dtype)

        def multiply(vector: Array, transposed: bool) -> Array:
            totals = np.flatnonzero(self.irrep_weights(vector) > ABSENT * (vector @ vector))
            image = contraction.apply(self.basis, vector, totals, transposed)
            if mirror is None:
                return image
            positions, signs = mirror
            turned = signs * vector[positions]
            parity = 1.0 if vector @ turned > 0 else -1.0
            if np.sum((vector - parity * turned) ** 2) < ABSENT * (vector @ vector):
                return image + parity * signs * image[positions]
            return image + signs * contraction.apply(self.basis, turned, totals, transposed)[positions]

        return lambda rows, transposed=False: np.array(
            [multiply(np.ascontiguousarray(row), transposed) for row in rows]
        )

    @cached_property
    def irreps(self) -> Array:
        return self.basis.irreps([space.irreps for space in self.spaces])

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
        scaled = self.basis.transformed(residual, self.basis, forward) / floored(
            energies - energy, SMALLEST_DENOMINATOR
        )
        return self.basis.transformed(scaled, self.basis, back)

    @property
    def lowest_level(self) -> float:
        """The lowest eigenvalue of the mean-field H."""
        return float(self._eigenstates[0].min())

    def lowest_products(self, count: int, window: float) -> Array:
        energies, _, back = self._eigenstates
        order = np.argsort(energies, kind="stable")
        chosen = order[energies[order] <= energies[order[count - 1]] + window]
        return np.array([self.basis.transformed(np.eye(1, len(order), k)[0], self.basis, back) for k in chosen])

    @cached_property
    def _eigenstates(self) -> tuple[Array, Rotations, Rotations]:
        spectra = self.hamiltonian.shared(
            lambda m: {sector: self.spaces[m].eigenbasis(sector, matrix) for sector, matrix in self.fields[m].items()}
        )
        levels, vectors = (
            self.for_all_sectors([{s: pair[k] for s, pair in own.items()} for own in spectra]) for k in (0, 1)
        )
        back = [{sector: matrix.T for sector, matrix in own.items()} for own in vectors]
        return self.rough_energies(self.basis, levels), vectors, back

    @cached_property
    def mirror(self) -> tuple[Array, Array] | None:
        if not all(space.mirrored for space in self.spaces):
            return None
        basis = self.basis
        positions, signs = np.empty(basis.size, np.int64), np.ones(basis.size)
        for block, span in basis.spans.items():
            image = basis.spans[tuple((beta, alpha) for alpha, beta in block)]
            positions[span] = np.arange(image.start, image.stop)
        for m, space in enumerate(self.spaces):
            for sector, places in basis.unfolding(m).items():
                if (parity := space.parity(sector)) is not None:
                    signs[places[parity < 0]] *= -1
        return positions, signs
