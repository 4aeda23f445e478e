"""The XR[0] Hamiltonian over all products of the fragments' states.

A term joins two products by its coupling times one operator matrix for each of its fragments. For a pair,

    (H c)[i, j] = sum over terms of sign * coupling[k, l] <i| A_k |i'> <j| B_l |j'> c[i', j']

That is a few matrix products for each term and block, which `contraction` carries out. H itself is never stored.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from xrsolve.fragment.determinants import Sector
from xrsolve.fragment.matrices import Matrices
from xrsolve.fragment.space import Space
from xrsolve.numerics.arrays import Array, outer_sum
from xrsolve.numerics.davidson import floored
from xrsolve.xr.any_model import ABSENT, SMALLEST_DENOMINATOR, AnyModel, Multiplier, Rotations, Vectors
from xrsolve.xr.contraction import Contraction
from xrsolve.xr.meanfield import MeanField
from xrsolve.xr.product_list import ProductList
from xrsolve.xr.products import ProductBasis
from xrsolve.xr.terms import Hamiltonian, Term

# Coefficients of all the vectors that go through the kernel in one pass. They share its setting up and the reading of
# the matrices; more would push the vectors out of the processor's cache.
MULTIPLIED_TOGETHER = 2**17


class CompleteModel(AnyModel):
    """The model with every product of the fragments' states. `AnyModel` describes the methods that all models have.

    It multiplies in the precision `dtype`, which the models made from it do not inherit.
    """

    basis: ProductBasis
    # The model over multiplets of which this one has all members, if that is kept for the sake of its matrices.
    coupled: CompleteModel | None = None

    def __init__(self, mean_field: MeanField, matrices: Sequence[Matrices], dtype: type = np.float64) -> None:
        super().__init__(mean_field, matrices, dtype)
        counts = [space.counts for space in self.spaces]
        self.basis = ProductBasis(self.hamiltonian.orbitals, counts, self.hamiltonian.total, self.spaces[0].multiplets)

    @classmethod
    def of(cls, hamiltonian: Hamiltonian | MeanField, spaces: Sequence[Space]) -> CompleteModel:
        """The model of a Hamiltonian on one space for each fragment. Give its mean field instead to reuse that."""
        mean_field = hamiltonian if isinstance(hamiltonian, MeanField) else MeanField(hamiltonian)
        return cls(mean_field, mean_field.hamiltonian.shared(lambda m: Matrices(spaces[m], spaces[m])))

    def extended(self, spaces: Sequence[Space], borders: type = np.float64, dtype: type = np.float64) -> CompleteModel:
        """The model on larger spaces, each sector of which begins with this model's states.

        The new rows and columns of the operator matrices are computed in the precision `borders`, and the new model
        multiplies in the precision `dtype`.
        """
        matrices = self.hamiltonian.shared(lambda m: self.matrices[m].extended(spaces[m], borders))
        return CompleteModel(self.mean_field, matrices, dtype)

    def rotated(self, rotations: Rotations) -> CompleteModel:
        """The model on combinations of this model's states, which may be fewer than those."""
        return CompleteModel(self.mean_field, self.hamiltonian.shared(lambda m: self.matrices[m].rotated(rotations[m])))

    def projected(self, vectors: Array, rotations: Rotations, rotated: CompleteModel) -> Array:
        """Rows over this model, projected on the model `rotated` that these `rotations` made of it."""
        matrices = self.for_all_sectors(rotations)
        return np.array([rotated.basis.transformed(vector, self.basis, matrices) for vector in vectors])

    def transferred(self, vectors: Array, spaces: Sequence[Space]) -> Array:
        """Rows over all products of other `spaces` of the same fragments, projected on this model."""
        counts = [space.counts for space in spaces]
        source = ProductBasis(self.basis.orbitals, counts, self.basis.total, spaces[0].multiplets)
        overlaps = self.overlaps_with(spaces)
        return np.array([self.basis.transformed(vector, source, overlaps) for vector in vectors])

    def with_room_for(self, sources: Sequence[Vectors]) -> tuple[CompleteModel, list[Array]]:
        """This model, which has every product already, and the rows of each source projected on it."""

        def projected(source: Vectors) -> Array:
            if source.selected is None:
                return self.transferred(source.rows, source.spaces)
            expansion = source.expansion(self.basis.total)
            return expansion.transformed(self.overlaps_with(source.spaces), ABSENT).on(self.products)

        return self, [projected(source) for source in sources]

    @cached_property
    def products(self) -> ProductList:
        return ProductList.of(self.basis)

    @cached_property
    def irreps(self) -> Array:
        return self.basis.irreps([space.irreps for space in self.spaces])

    @cached_property
    def mirror(self) -> tuple[Array, Array] | None:
        if not all(space.mirrored for space in self.spaces):
            return None
        basis = self.basis
        positions = np.empty(basis.size, np.int64)
        for block, span in basis.spans.items():
            image = basis.spans[tuple((beta, alpha) for alpha, beta in block)]
            positions[span] = np.arange(image.start, image.stop)
        signs = np.ones(basis.size)
        for m, space in enumerate(self.spaces):
            for sector, places in basis.unfolding(m).items():
                parities = space.parity(sector)
                if parities is not None:
                    signs[places[parities < 0]] *= -1
        return positions, signs

    def multiplier(self, terms: Sequence[Term]) -> Multiplier:
        """A function (rows, transposed=False) that multiplies each row by a spin-free sum of terms.

        With the exchange X of alpha and beta, such a sum is K + X K X, where K has half of its terms. In mirrored
        spaces only K is contracted: a vector with X c = +-c gives (1 +- X) K c, and any other takes K c and K X c.
        """
        mirror = self.mirror
        contraction = Contraction(terms, self.matrices, self.basis.total, halved=mirror is not None, dtype=self.dtype)

        def multiply_together(rows: Array, transposed: bool) -> Array:
            weights = np.array([self.irrep_weights(row) for row in rows])
            noise = ABSENT * weights.sum(axis=1)
            present = weights > noise[:, None]
            images = contraction.apply(self.basis, rows, present, transposed)
            if mirror is None:
                return images
            positions, signs = mirror
            mirrored = signs * rows[:, positions]
            parities = np.where(np.sum(rows * mirrored, axis=1, keepdims=True) > 0, 1.0, -1.0)
            of_mirrored = parities * images
            mixed = np.sum((rows - parities * mirrored) ** 2, axis=1) > noise
            if mixed.any():
                of_mirrored[mixed] = contraction.apply(self.basis, mirrored[mixed], present[mixed], transposed)
            return images + signs * of_mirrored[:, positions]

        def multiply(rows: Array, transposed: bool = False) -> Array:
            images = np.empty(rows.shape)
            count = max(1, MULTIPLIED_TOGETHER // max(self.basis.size, 1))
            for first in range(0, len(rows), count):
                images[first : first + count] = multiply_together(rows[first : first + count], transposed)
            return images

        return multiply

    def rough_energies(self, basis: ProductBasis, levels: list[dict[Sector, Array]]) -> Array:
        """The mean-field energy of each product of `basis`, from the energies levels[fragment][sector][state]."""
        energies = np.empty(basis.size)
        for block, span in basis.spans.items():
            of_fragments = outer_sum([by_sector[sector] for by_sector, sector in zip(levels, block)])
            energies[span] = of_fragments.ravel() + self.mean_field.block_shift(block)
        return energies

    def precondition(self, residual: Array, energy: float) -> Array:
        """The correction (mean-field H - energy)^-1 residual, worked out in the eigenbasis of the mean field."""
        levels, to_eigenstates, from_eigenstates = self._mean_field_eigenbasis
        amplitudes = self.basis.transformed(residual, self.basis, to_eigenstates)
        correction = amplitudes / floored(levels - energy, SMALLEST_DENOMINATOR)
        return self.basis.transformed(correction, self.basis, from_eigenstates)

    @property
    def lowest_level(self) -> float:
        """The lowest eigenvalue of the mean-field H."""
        levels, _, _ = self._mean_field_eigenbasis
        return float(levels.min())

    def lowest_products(self, count: int, window: float) -> Array:
        levels, _, from_eigenstates = self._mean_field_eigenbasis
        order = np.argsort(levels, kind="stable")
        chosen = order[levels[order] <= levels[order[count - 1]] + window]
        unit_vectors = (np.eye(1, len(order), k)[0] for k in chosen)
        return np.array([self.basis.transformed(unit, self.basis, from_eigenstates) for unit in unit_vectors])

    @cached_property
    def _mean_field_eigenbasis(self) -> tuple[Array, Rotations, Rotations]:
        """The energy of each product of the fragments' mean-field eigenstates, and the rotations to those and back."""
        spectra = self.hamiltonian.shared(
            lambda m: {sector: self.spaces[m].eigenbasis(sector, matrix) for sector, matrix in self.fields[m].items()}
        )
        levels = [{sector: values for sector, (values, _) in spectrum.items()} for spectrum in spectra]
        eigenvectors = [{sector: vectors for sector, (_, vectors) in spectrum.items()} for spectrum in spectra]
        forward = self.for_all_sectors(eigenvectors)
        back = [{sector: matrix.T for sector, matrix in by_sector.items()} for by_sector in forward]
        return self.rough_energies(self.basis, self.for_all_sectors(levels)), forward, back
