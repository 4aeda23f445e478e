"""The symmetric XR[0] Hamiltonian over a selection of the products of the fragments' model states."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from xrsolve.fragment.matrices import Matrices
from xrsolve.fragment.space import Space
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.davidson import floored
from xrsolve.xr.any_model import AnyModel, Multiplier, Rotations, Vectors
from xrsolve.xr.complete_model import SMALLEST_DENOMINATOR
from xrsolve.xr.meanfield import MeanField
from xrsolve.xr.product_list import Expansion, Numbering, ProductList
from xrsolve.xr.selected.clusters import ClusterSum
from xrsolve.xr.selected.matrix import SparseMatrix, diagonal_of
from xrsolve.xr.selected.ranked import RankedProducts
from xrsolve.xr.selected.rows import Rows, rows_of
from xrsolve.xr.terms import Term

WHILE_SOLVING = 1.0  # hartree per unit of the lightest weight: pairs of products that matter less are not coupled
AT_THE_END = 0.02  # the same for the energies that are reported, and for other operators
WHILE_TURNING = 0.03  # of the lightest weight: lighter products are dropped while the fragments' states change in turn
PRODUCT_BYTES = 700  # for each product, in Davidson's method


@dataclass(frozen=True, eq=False)
class Ingredients:
    """All that a model is made of, but for its selection. `memory` is in bytes."""

    mean_field: MeanField
    terms: ClusterSum
    matrices: Sequence[Matrices]
    memory: float

    @classmethod
    def of(cls, mean_field: MeanField, spaces: Sequence[Space], memory: float) -> Ingredients:
        matrices = mean_field.hamiltonian.shared(lambda m: Matrices(spaces[m], spaces[m]))
        return cls(mean_field, mean_field.clusters, matrices, memory)

    def rotated(self, rotations: Rotations) -> Ingredients:
        return replace(
            self, matrices=self.mean_field.hamiltonian.shared(lambda m: self.matrices[m].rotated(rotations[m]))
        )

    @cached_property
    def numbering(self) -> Numbering:
        return Numbering([own.ket.counts for own in self.matrices])

    @cached_property
    def rows(self) -> Rows:
        return rows_of(self.terms, self.matrices, self.numbering)

    @cached_property
    def diagonal(self) -> Callable[[Array], Array]:
        """From states[fragment, product] to the products' energies."""
        return diagonal_of(self.terms, self.rows)


class SelectedModel(AnyModel):
    """Each product has an expected amplitude, and the `lightest` weight that was selected sets how H is screened.

    The basis has the given products and their mirror images, by descending amplitude.
    """

    basis: ProductList

    def __init__(self, ingredients: Ingredients, products: ProductList, amplitudes: Array, lightest: float) -> None:
        super().__init__(ingredients.mean_field, ingredients.matrices)
        self.ingredients, self.lightest = ingredients, lightest
        self.solving_bytes = 0.0  # known once H has been stored
        products, pairs = products.over(ingredients.numbering), np.arange(products.size)
        if all(space.mirrored for space in self.spaces):
            products = products.joined(products.mirrored())
            images, amplitudes = (
                products.places_of(products.mirrored()),
                np.pad(amplitudes, (0, products.size - len(pairs))),
            )
            amplitudes, pairs = np.maximum(amplitudes, amplitudes[images]), np.minimum(np.arange(len(images)), images)
        order = np.lexsort((pairs, -amplitudes))
        self.basis, self.amplitudes = products.taken(order), np.maximum(amplitudes[order], np.sqrt(lightest))
        self.selected = self.basis.states

    @classmethod
    def holding(cls, ingredients: Ingredients, vectors: Expansion, lightest: float) -> SelectedModel:
        """The model of the products whose weight, summed over the vectors, is above the `lightest`."""
        kept = vectors.heavier_than(lightest)
        return cls(ingredients, kept.products, np.linalg.norm(kept.rows, axis=0), lightest)

    def extended(self, spaces: Sequence[Space]) -> SelectedModel:
        """With the same products."""
        matrices = self.hamiltonian.shared(lambda m: self.matrices[m].extended(spaces[m]))
        return SelectedModel(replace(self.ingredients, matrices=matrices), self.basis, self.amplitudes, self.lightest)

    def with_room_for(self, sources: Sequence[Vectors]) -> tuple[SelectedModel, list[Array]]:
        parts = [self.carried(own.expansion(self.hamiltonian.total), self.overlaps_with(own.spaces)) for own in sources]
        products = reduce(ProductList.joined, (own.products.over(self.basis.numbering) for own in parts), self.basis)
        rows = np.vstack([own.on(products) for own in parts])
        weights = np.mean(rows**2, axis=0)
        weights[: self.basis.size] = np.maximum(weights[: self.basis.size], self.amplitudes**2)
        kept = weights >= self.lightest * (1 - 1e-9)
        model = SelectedModel(self.ingredients, products.taken(kept), np.sqrt(weights[kept]), self.lightest)
        return model, [own.on(model.basis) for own in parts]

    def carried(self, vectors: Expansion, matrices: Rotations) -> Expansion:
        """`Expansion.transformed`, to the precision of this selection."""
        return vectors.transformed(matrices, WHILE_TURNING * self.lightest * len(vectors.rows))

    @property
    def products(self) -> ProductList:
        return self.basis

    @property
    def terms(self) -> ClusterSum:
        return self.ingredients.terms

    @property
    def rows(self) -> Rows:
        return self.ingredients.rows

    @cached_property
    def ranked(self) -> RankedProducts:
        return RankedProducts.of(self.basis, self.amplitudes)

    @cached_property
    def diagonal(self) -> Array:
        return self.ingredients.diagonal(self.basis.states)

    def multiplier(self, terms: Sequence[Term]) -> Multiplier:
        """For H itself the matrix is stored, and screened as is enough for finding the roots."""
        if terms is self.hamiltonian.terms:
            vectors, matrix = (
                PRODUCT_BYTES * self.basis.size,
                self._matrix(self.terms, self.rows, self.diagonal, WHILE_SOLVING),
            )
            multiply, elements = matrix.stored(self.ingredients.memory - vectors)
            self.solving_bytes = vectors + elements
            return multiply
        other = ClusterSum.of(terms, self.terms.occupations)
        rows = rows_of(other, self.matrices, self.basis.numbering)
        return self._matrix(other, rows, diagonal_of(other, rows)(self.basis.states), AT_THE_END).streamed()

    def expectations(self, vectors: Array) -> Array:
        """H between the rows, with next to nothing screened."""
        return vectors @ self._matrix(self.terms, self.rows, self.diagonal, AT_THE_END).streamed()(vectors).T

    def precondition(self, residual: Array, energy: float) -> Array:
        return residual / floored(self.diagonal - energy, SMALLEST_DENOMINATOR)

    @property
    def lowest_level(self) -> float:
        return float(self.diagonal.min())

    def lowest_products(self, count: int, window: float) -> Array:
        """The fragments' states are taken to be those of the mean field."""
        numbering, fields = self.basis.numbering, self.for_all_sectors(self.fields)
        levels = self.basis.summed(numbering.flattened([{s: np.diag(f) for s, f in own.items()} for own in fields]))
        levels += self.mean_field.shifts(self.basis.each(numbering.electrons.sum(axis=2)))
        order = np.argsort(levels, kind="stable")
        chosen = order[levels[order] <= levels[order[min(count, len(order)) - 1]] + window]
        return (chosen[:, None] == np.arange(len(order))).astype(float)

    @cached_property
    def irreps(self) -> Array:
        of_states = self.basis.numbering.flattened([space.irreps for space in self.spaces], np.int8)
        return np.bitwise_xor.reduce(self.basis.each(of_states))

    @cached_property
    def mirror(self) -> tuple[Array, Array] | None:
        if not all(space.mirrored for space in self.spaces):
            return None
        odd = self.basis.numbering.flattened([space.parities or {} for space in self.spaces]) < 0
        return self.basis.places_of(self.basis.mirrored()), 1.0 - 2 * np.bitwise_xor.reduce(self.basis.each(odd))

    def _matrix(self, terms: ClusterSum, rows: Rows, diagonal: Array, screening: float) -> SparseMatrix:
        return SparseMatrix(terms, rows, self.ranked, self.mirror, diagonal, screening * self.lightest)
