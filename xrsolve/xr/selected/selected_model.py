"""The symmetric XR[0] Hamiltonian over a selection of the products of the fragments' states.

A pair of products adds about c_I H_IJ c_J to the energy. Pairs that add much less than was lost by leaving out the
products below the lightest selected weight are not worth computing, so that weight sets how finely H is screened.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from xrsolve.fragment.matrices import Matrices
from xrsolve.fragment.space import Space
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.davidson import floored
from xrsolve.xr.any_model import SMALLEST_DENOMINATOR, AnyModel, Multiplier, Rotations, Vectors
from xrsolve.xr.meanfield import MeanField
from xrsolve.xr.product_list import Expansion, Numbering, ProductList
from xrsolve.xr.selected.clusters import ClusterSum
from xrsolve.xr.selected.matrix import SparseMatrix, diagonal_of
from xrsolve.xr.selected.ranked import RankedProducts
from xrsolve.xr.selected.rows import Rows, rows_of
from xrsolve.xr.terms import Term

# Hartree. Times `SelectedModel.lightest`, these are the cutoffs below which `SparseMatrix` skips a pair's c_I H_IJ c_J.
# The stored matrix only has to give a good vector, whose error enters the energy in second order; a finer one would
# take more memory. The energy that is reported is that vector's expectation value, screened so finely that it is
# variational for all practical purposes.
WHILE_SOLVING = 1.0
AT_THE_END = 0.02  # also for operators other than H
# The share of the lightest weight below which products are dropped while the fragments' states are changed in turn.
# It is below 1, since a later turn can gather light products into a heavy one; at 0 all products would be listed.
WHILE_TURNING = 0.03
PRODUCT_BYTES = 700  # what Davidson's method needs for each product; the stored matrix may take the rest of the memory


@dataclass(frozen=True, eq=False)
class Ingredients:
    """All that a selected model is made of but its products, so that several selections can share it.

    matrices[fragment] are between that fragment's states, and solving may take `memory` bytes.
    """

    mean_field: MeanField
    matrices: Sequence[Matrices]
    memory: float

    @classmethod
    def of(cls, mean_field: MeanField, spaces: Sequence[Space], memory: float) -> Ingredients:
        """The ingredients for one space on each fragment."""
        matrices = mean_field.hamiltonian.shared(lambda m: Matrices(spaces[m], spaces[m]))
        return cls(mean_field, matrices, memory)

    def rotated(self, rotations: Rotations) -> Ingredients:
        """The ingredients for combinations of the present states, which may be fewer than those."""
        matrices = self.mean_field.hamiltonian.shared(lambda m: self.matrices[m].rotated(rotations[m]))
        return replace(self, matrices=matrices)

    @property
    def terms(self) -> ClusterSum:
        """The terms of H, packed for the kernels."""
        return self.mean_field.clusters

    @cached_property
    def numbering(self) -> Numbering:
        """The numbers of the fragments' states."""
        return Numbering([of_fragment.ket.counts for of_fragment in self.matrices])

    @cached_property
    def rows(self) -> Rows:
        """The matrices of the factors of H, packed for the kernels."""
        return rows_of(self.terms, self.matrices, self.numbering)

    @cached_property
    def diagonal(self) -> Callable[[Array], Array]:
        """A function from states[fragment, product] to the diagonal of H, for any products, selected or not."""
        return diagonal_of(self.terms, self.rows)


class SelectedModel(AnyModel):
    """The model on a list of products. `AnyModel` describes the methods that all models have.

    amplitudes[product] is the size that each coefficient is expected to have, and `lightest` the weight (a squared
    amplitude) down to which products were selected. The `basis` has the given products and, in mirrored spaces, their
    images. It is sorted by descending amplitude, with each product next to its image.
    """

    basis: ProductList

    def __init__(self, ingredients: Ingredients, products: ProductList, amplitudes: Array, lightest: float) -> None:
        super().__init__(ingredients.mean_field, ingredients.matrices)
        self.ingredients = ingredients
        self.lightest = lightest
        self.solving_bytes = 0.0  # the memory that solving takes, once H has been stored
        products = products.over(ingredients.numbering)
        pair_numbers = np.arange(products.size)
        if all(space.mirrored for space in self.spaces):
            products = products.joined(products.mirrored())
            images = products.places_of(products.mirrored())
            amplitudes = np.pad(amplitudes, (0, products.size - len(amplitudes)))
            amplitudes = np.maximum(amplitudes, amplitudes[images])
            pair_numbers = np.minimum(np.arange(products.size), images)
        order = np.lexsort((pair_numbers, -amplitudes))
        self.basis = products.taken(order)
        self.amplitudes = np.maximum(amplitudes[order], np.sqrt(lightest))
        self.selected = self.basis.states

    @classmethod
    def holding(cls, ingredients: Ingredients, vectors: Expansion, lightest: float) -> SelectedModel:
        """The model of the products whose weight, summed over the `vectors`, is above `lightest`."""
        heavy = vectors.heavier_than(lightest)
        return cls(ingredients, heavy.products, np.linalg.norm(heavy.rows, axis=0), lightest)

    def extended(self, spaces: Sequence[Space]) -> SelectedModel:
        """The model of the same products within larger spaces, each sector of which begins with this model's states."""
        matrices = self.hamiltonian.shared(lambda m: self.matrices[m].extended(spaces[m]))
        return SelectedModel(replace(self.ingredients, matrices=matrices), self.basis, self.amplitudes, self.lightest)

    def with_room_for(self, sources: Sequence[Vectors]) -> tuple[SelectedModel, list[Array]]:
        """The model with these products and the heavy ones of the sources, and each source's rows projected on it."""
        total = self.hamiltonian.total
        projections = [self.carried(source.expansion(total), self.overlaps_with(source.spaces)) for source in sources]
        lists = (projection.products.over(self.basis.numbering) for projection in projections)
        products = reduce(ProductList.joined, lists, self.basis)
        rows = np.vstack([projection.on(products) for projection in projections])
        weights = np.mean(rows**2, axis=0)
        weights[: self.basis.size] = np.maximum(weights[: self.basis.size], self.amplitudes**2)
        heavy = weights >= self.lightest * (1 - 1e-9)  # the lightest present products must survive rounding
        model = SelectedModel(self.ingredients, products.taken(heavy), np.sqrt(weights[heavy]), self.lightest)
        return model, [projection.on(model.basis) for projection in projections]

    def carried(self, vectors: Expansion, matrices: Rotations) -> Expansion:
        """The vectors transformed to new fragment states, which are given by matrices[fragment][sector][old, new].

        Products whose weight, averaged over the vectors, is not above WHILE_TURNING * `lightest` are dropped on the
        way.
        """
        return vectors.transformed(matrices, WHILE_TURNING * self.lightest * len(vectors.rows))

    @property
    def products(self) -> ProductList:
        return self.basis

    @property
    def terms(self) -> ClusterSum:
        """The terms of H, packed for the kernels."""
        return self.ingredients.terms

    @property
    def rows(self) -> Rows:
        """The matrices of the factors of H, packed for the kernels."""
        return self.ingredients.rows

    @cached_property
    def ranked(self) -> RankedProducts:
        """The basis and its amplitudes, packed for the kernels."""
        return RankedProducts.of(self.basis, self.amplitudes)

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of H over the basis."""
        return self.ingredients.diagonal(self.basis.states)

    def multiplier(self, terms: Sequence[Term]) -> Multiplier:
        """A function that multiplies rows by a symmetric, spin-free sum of terms.

        H itself is stored, and screened as suffices for finding the roots. Other operators are screened finely.
        """
        if terms is vars(self.hamiltonian).get("terms"):  # which are costly to make just for this comparison
            vector_bytes = PRODUCT_BYTES * self.basis.size
            matrix = self._matrix(self.terms, self.rows, self.diagonal, WHILE_SOLVING)
            multiply, matrix_bytes = matrix.stored(self.ingredients.memory - vector_bytes)
            self.solving_bytes = vector_bytes + matrix_bytes
            return multiply
        packed = ClusterSum.of(terms, self.mean_field.occupations)
        rows = rows_of(packed, self.matrices, self.basis.numbering)
        diagonal = diagonal_of(packed, rows)(self.basis.states)
        return self._matrix(packed, rows, diagonal, AT_THE_END).streamed()

    def expectations(self, vectors: Array) -> Array:
        """The matrix of H between the rows of `vectors`, with next to nothing screened."""
        multiply = self._matrix(self.terms, self.rows, self.diagonal, AT_THE_END).streamed()
        return vectors @ multiply(vectors).T

    def precondition(self, residual: Array, energy: float) -> Array:
        """The correction (diagonal of H - energy)^-1 residual."""
        return residual / floored(self.diagonal - energy, SMALLEST_DENOMINATOR)

    @property
    def lowest_level(self) -> float:
        """The lowest diagonal element of H."""
        return float(self.diagonal.min())

    def lowest_products(self, count: int, window: float) -> Array:
        """Guesses, as unit rows: the `count` products of lowest mean-field energy, and all within `window` of the last.

        The fragments' states are taken to be eigenstates of the mean field already.
        """
        numbering = self.basis.numbering
        state_levels = [
            {sector: np.diag(field) for sector, field in by_sector.items()}
            for by_sector in self.for_all_sectors(self.fields)
        ]
        levels = self.basis.summed(numbering.flattened(state_levels))
        levels += self.mean_field.shifts(self.basis.looked_up(numbering.electrons.sum(axis=2)))
        order = np.argsort(levels, kind="stable")
        last = order[min(count, len(order)) - 1]
        chosen = order[levels[order] <= levels[last] + window]
        return (chosen[:, None] == np.arange(len(order))).astype(float)

    @cached_property
    def irreps(self) -> Array:
        of_states = self.basis.numbering.flattened([space.irreps for space in self.spaces], np.int8)
        return np.bitwise_xor.reduce(self.basis.looked_up(of_states))

    @cached_property
    def mirror(self) -> tuple[Array, Array] | None:
        if not all(space.mirrored for space in self.spaces):
            return None
        odd_states = self.basis.numbering.flattened([space.parities or {} for space in self.spaces]) < 0
        odd_products = np.bitwise_xor.reduce(self.basis.looked_up(odd_states))
        return self.basis.places_of(self.basis.mirrored()), 1.0 - 2 * odd_products

    def _matrix(self, terms: ClusterSum, rows: Rows, diagonal: Array, screening: float) -> SparseMatrix:
        """An operator's matrix over the basis, with a cutoff of `screening` times the lightest weight."""
        return SparseMatrix(terms, rows, self.ranked, self.mirror, diagonal, screening * self.lightest)
