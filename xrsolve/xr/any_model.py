"""What all models share: the fragments' states and matrices, and vectors over products of those states."""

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

ABSENT = 1e-20  # the share of a vector that rounding leaves in another irrep or parity
SLIGHT = 1e-10  # the same, after a small residual has been scaled up

Multiplier = Callable[..., Array]
Rotations = list[BySector]  # [fragment][stored sector][old state, new state]


class Vectors(NamedTuple):
    """`rows` over the products of some `spaces`: all of them, or those `selected`, as in `Selection.states`."""

    rows: Array
    spaces: Sequence[Space]
    selected: Array | None = None

    def expansion(self, total: Sector) -> Expansion:
        counts = [space.counts for space in self.spaces]
        if self.selected is not None:
            return Expansion(ProductList(Numbering(counts), self.selected), self.rows)
        orbitals = [len(space.orbitals) for space in self.spaces]
        return Expansion(ProductList.of(ProductBasis(orbitals, counts, total)), self.rows)


class AnyModel(ABC):
    """H over all products of the fragments' states (`Model`), or over a selection of them (`SelectedModel`)."""

    basis: ProductBasis | ProductList
    selected: Array | None = None  # as in `Vectors`

    def __init__(self, mean_field: MeanField, matrices: Sequence[Matrices], dtype: type = np.float64) -> None:
        self.mean_field, self.matrices, self.dtype = mean_field, list(matrices), dtype
        self.hamiltonian, self.spaces = mean_field.hamiltonian, [own.ket for own in matrices]

    @property
    @abstractmethod
    def products(self) -> ProductList:
        """Those of the basis, as a list."""

    @property
    @abstractmethod
    def irreps(self) -> Array:
        """That of each product."""

    @property
    @abstractmethod
    def mirror(self) -> tuple[Array, Array] | None:
        """Exchanging alpha and beta takes a vector to signs * vector[positions], and H keeps that parity."""

    @property
    @abstractmethod
    def lowest_level(self) -> float:
        """The lowest energy of a product, in the approximation of `precondition`."""

    @abstractmethod
    def extended(self, spaces: Sequence[Space]) -> Self:
        """The model on spaces that begin with this one's states."""

    @abstractmethod
    def with_room_for(self, sources: Sequence[Vectors]) -> tuple[Self, list[Array]]:
        """A model on these states with the products that vectors over other states need, and their projections."""

    @abstractmethod
    def multiplier(self, terms: Sequence[Term]) -> Multiplier:
        """A function (rows, transposed=False) that multiplies each row by a spin-free sum of terms."""

    @abstractmethod
    def precondition(self, residual: Array, energy: float) -> Array:
        """About (H - energy)^-1 residual."""

    @abstractmethod
    def lowest_products(self, count: int, window: float) -> Array:
        """As rows, the `count` lowest mean-field eigenstates and all others within `window` of the last."""

    @property
    def terms_of_h(self) -> list[Term]:
        """Coupled multiplets have the right spin, so they can do without a penalty on the others."""
        return (self.hamiltonian.spin_free if self.spaces[0].multiplets else self.hamiltonian).terms

    def vectors(self, rows: Array) -> Vectors:
        return Vectors(rows, self.spaces, self.selected)

    def overlaps_with(self, spaces: Sequence[Space]) -> Rotations:
        """[fragment][sector][their state, own state] for other spaces of the same fragments, in all sectors."""
        return self.for_all_sectors([theirs.overlaps(own) for own, theirs in zip(self.spaces, spaces)])

    def for_all_sectors(self, by_stored_sector: Sequence[BySector]) -> list[BySector]:
        """Give each mirror sector the entry of its stored sector."""
        return [
            {sector: own[space.stored_as(sector)] for sector in space.counts if space.stored_as(sector) in own}
            for space, own in zip(self.spaces, by_stored_sector)
        ]

    def pure_parts(self, rows: Array) -> Array:
        """The parts of each row that have one irrep and one parity, without those of next to no weight."""
        parts = []
        for row in rows:
            turned = None if self.mirror is None else self.mirror[1] * row[self.mirror[0]]
            halves = [row] if turned is None else [(row + turned) / 2, (row - turned) / 2]
            for half in halves:
                present = np.flatnonzero(self.irrep_weights(half) > SLIGHT * (row @ row))
                parts += (
                    [half * (self.irreps == irrep) for irrep in present]
                    if len(self.hamiltonian.group) > 1
                    else [half] * len(present)
                )
        return np.array(parts).reshape(-1, self.basis.size)

    def irrep_weights(self, vector: Array) -> Array:
        if len(self.hamiltonian.group) == 1:
            return np.array([vector @ vector, *[0.0] * (IRREPS - 1)])
        return np.bincount(self.irreps, vector**2, IRREPS)

    @cached_property
    def fields(self) -> list[BySector]:
        """Each fragment's mean-field Hamiltonian F over its states, by stored sector."""
        return self.hamiltonian.shared(lambda m: self.mean_field.matrices(m, self.matrices[m], self.dtype))
