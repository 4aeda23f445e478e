"""What the solvers may ask of a model, whether it has all products of the fragments' states or only some.

A model is the fragments' states, the operator matrices between them, and a basis of products. It multiplies vectors by
H or by another sum of terms, and offers the guesses and the preconditioner that Davidson's method needs.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from xrsolve.fragment.determinants import IRREPS, Sector
from xrsolve.fragment.matrices import Matrices
from xrsolve.fragment.space import Space
from xrsolve.numerics.arrays import Array
from xrsolve.xr.meanfield import MeanField
from xrsolve.xr.product_list import BySector, Expansion, Numbering, ProductList
from xrsolve.xr.products import ProductBasis
from xrsolve.xr.terms import Term

# Shares of a vector's squared norm below which its part in another irrep or parity is taken for rounding. If they were
# smaller, noise would be multiplied by H at the full cost of a vector; if larger, a true part could be lost.
ABSENT = 1e-20
SLIGHT = 1e-10  # for a small residual that has been scaled up, and its noise with it

# Hartree. The preconditioners keep their energy denominators this far from zero. Their levels are rough, so a smaller
# denominator would let one product swamp the correction; a larger floor would slow the convergence of all.
SMALLEST_DENOMINATOR = 0.03

Multiplier = Callable[..., Array]  # (rows, transposed=False) -> each row times a matrix or its transpose
Rotations = list[BySector]  # [fragment][stored sector][old state, new state]


class Vectors(NamedTuple):
    """Wave functions as rows[vector, product], together with the states and products that they are expanded in.

    The `rows` run over products of the states in `spaces`: over all of them in the order of `ProductBasis`, or over
    those with the state numbers selected[fragment, product], as in `ProductList.states`.
    """

    rows: Array
    spaces: Sequence[Space]
    selected: Array | None = None

    def expansion(self, total: Sector) -> Expansion:
        """The rows over an explicit list of their products, which have `total` electrons."""
        counts = [space.counts for space in self.spaces]
        if self.selected is not None:
            return Expansion(ProductList(Numbering(counts), self.selected), self.rows)
        orbitals = [len(space.orbitals) for space in self.spaces]
        return Expansion(ProductList.of(ProductBasis(orbitals, counts, total)), self.rows)


class AnyModel(ABC):
    """H over all products of the fragments' states (`CompleteModel`), or over a selection of them (`SelectedModel`).

    matrices[m] are the operator matrices between the states spaces[m] of fragment m. Energies are in hartree, and
    leave out `hamiltonian.constant`. `dtype` is the precision in which the model multiplies.
    """

    basis: ProductBasis | ProductList
    selected: Array | None = None  # as in `Vectors`

    def __init__(self, mean_field: MeanField, matrices: Sequence[Matrices], dtype: type = np.float64) -> None:
        self.mean_field = mean_field
        self.hamiltonian = mean_field.hamiltonian
        self.matrices = list(matrices)
        self.spaces = [of_fragment.ket for of_fragment in matrices]
        self.dtype = dtype

    @property
    @abstractmethod
    def products(self) -> ProductList:
        """The products of the basis as an explicit list, in the order of a vector."""

    @property
    @abstractmethod
    def irreps(self) -> Array:
        """The irrep of each product."""

    @property
    @abstractmethod
    def mirror(self) -> tuple[Array, Array] | None:
        """The exchange of alpha and beta as (positions, signs): it takes a vector to signs * vector[positions].

        H commutes with it, so each root is even or odd, which is its parity. None if the spaces are not closed under
        the exchange.
        """

    @property
    @abstractmethod
    def lowest_level(self) -> float:
        """The lowest eigenvalue of the approximation to H that `precondition` inverts."""

    @abstractmethod
    def extended(self, spaces: Sequence[Space]) -> Self:
        """The model on larger spaces, each sector of which begins with this model's states."""

    @abstractmethod
    def with_room_for(self, sources: Sequence[Vectors]) -> tuple[Self, list[Array]]:
        """Project vectors over other states of the same fragments on this model's states.

        Returns a model with all the products that the projections need, and the rows of each source over its basis.
        """

    @abstractmethod
    def multiplier(self, terms: Sequence[Term]) -> Multiplier:
        """A function (rows, transposed=False) that multiplies each row by a spin-free sum of terms."""

    @abstractmethod
    def precondition(self, residual: Array, energy: float) -> Array:
        """A cheap approximation to (H - energy)^-1 residual."""

    @abstractmethod
    def lowest_products(self, count: int, window: float) -> Array:
        """Guesses, as rows: the `count` lowest mean-field eigenstates, and all within `window` hartree of the last."""

    @property
    def terms_of_h(self) -> list[Term]:
        """The terms to solve with. Coupled multiplets have the right spin, so they do without the spin penalty."""
        hamiltonian = self.hamiltonian.unpenalized if self.spaces[0].multiplets else self.hamiltonian
        return hamiltonian.terms

    def vectors(self, rows: Array) -> Vectors:
        """Rows over this model, in the form in which another model can take them over."""
        return Vectors(rows, self.spaces, self.selected)

    def overlaps_with(self, spaces: Sequence[Space]) -> Rotations:
        """The overlaps of other `spaces` with this model's, as [fragment][sector][their state, this model's state]."""
        return self.for_all_sectors([source.overlaps(target) for source, target in zip(spaces, self.spaces)])

    def for_all_sectors(self, by_stored_sector: Sequence[BySector]) -> list[BySector]:
        """Extend arrays [fragment][stored sector] to all sectors: a mirror image (b, a) gets the array of (a, b)."""
        return [
            {sector: table[space.stored_as(sector)] for sector in space.counts if space.stored_as(sector) in table}
            for space, table in zip(self.spaces, by_stored_sector)
        ]

    def pure_parts(self, rows: Array) -> Array:
        """Split each row into parts of one irrep and one parity, which cost less to multiply. Noise is dropped."""
        parts = []
        for row in rows:
            by_parity = [row]
            if self.mirror is not None:
                positions, signs = self.mirror
                image = signs * row[positions]
                by_parity = [(row + image) / 2, (row - image) / 2]
            for part in by_parity:
                for irrep in np.flatnonzero(self.irrep_weights(part) > SLIGHT * (row @ row)):
                    parts.append(part * (self.irreps == irrep) if len(self.hamiltonian.group) > 1 else part)
        return np.array(parts).reshape(-1, self.basis.size)

    def irrep_weights(self, vector: Array) -> Array:
        """The squared norm of a vector's part in each irrep."""
        if len(self.hamiltonian.group) == 1:
            weights = np.zeros(IRREPS)
            weights[0] = vector @ vector
            return weights
        return np.bincount(self.irreps, vector**2, IRREPS)

    @cached_property
    def fields(self) -> list[BySector]:
        """Each fragment's mean-field Hamiltonian F (see `meanfield`), as [fragment][stored sector][state, state]."""
        return self.hamiltonian.shared(lambda m: self.mean_field.matrices(m, self.matrices[m], self.dtype))
