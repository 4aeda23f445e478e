"""The density matrices of a root, from the fragments' operator matrices. The whole wave function is never formed.

The indices are those of `fragment/densities.py`, over all fragments' orthonormal orbitals in turn.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from pyscf.fci import direct_spin1

from xrsolve.fragment.densities import Densities
from xrsolve.fragment.determinants import Sector
from xrsolve.fragment.operators import Operator
from xrsolve.fragment.space import Space
from xrsolve.numerics.arrays import Array
from xrsolve.xr.dealing import LIKE_SPINS, ONE_BODY, UNLIKE_SPINS, Kind, dealings
from xrsolve.xr.product_list import Expansion, Numbering, ProductList
from xrsolve.xr.products import ProductBasis
from xrsolve.xr.selected.expectations import numbered_expectations
from xrsolve.xr.terms import Term

NEGLIGIBLE = 1e-15  # weight


@dataclass(frozen=True, eq=False)
class ProductState:
    """A `vector` over the products of the ordinary states of some `spaces`, with a `total` of each spin's electrons.

    It is over all of them, or over those `selected`, as in `Selection.states`.
    """

    spaces: Sequence[Space]
    total: Sector
    vector: Array
    selected: Array | None = None

    @cached_property
    def basis(self) -> ProductBasis | ProductList:
        orbitals, counts = [len(space.orbitals) for space in self.spaces], [space.counts for space in self.spaces]
        if self.selected is not None:
            return ProductList(Numbering(counts), self.selected)
        return ProductBasis(orbitals, counts, self.total)

    def spin_densities(self, bra: ProductState | None = None) -> tuple[Array, Array]:
        """<bra| c_p a_q |self> of alpha and of beta. Another `bra` must be over the same spaces."""
        alpha, beta = (self._strings(kinds, bra or self) for kinds in ONE_BODY)
        return alpha, beta

    @cached_property
    def densities(self) -> Densities:
        unlike = self._strings(UNLIKE_SPINS, self)
        like = sum(self._strings(kinds, self) for kinds in LIKE_SPINS)
        like = np.subtract(like, np.swapaxes(like, 0, 1))
        two = unlike + unlike.transpose(2, 3, 0, 1) + (like - like.swapaxes(2, 3)).transpose(0, 2, 1, 3)
        for fragment, span in enumerate(self._spans):
            two[span, span, span, span] = self._within(fragment)
        return Densities(np.add(*self.spin_densities()), two)

    @cached_property
    def _spans(self) -> list[slice]:
        ends = np.cumsum([0, *(len(space.orbitals) for space in self.spaces)])
        return [slice(*pair) for pair in pairwise(ends)]

    def _strings(self, kinds: tuple[Kind, ...], bra: ProductState) -> Array:
        """The expectation values of a string, except where it has four operators on one fragment."""
        shape, irreps = (self._spans[-1].stop,) * len(kinds), [space.orbitals for space in self.spaces]
        values, numbers = np.zeros(shape), np.arange(1, np.prod(shape) + 1).reshape(shape)
        terms = []  # in place of its integrals, each has the entries' numbers from 1, with their signs
        for dealing in dealings(kinds, len(self.spaces)):
            if dealing.owners.count(dealing.owners[0]) < 4:
                fragments, ladders, places = dealing.grouped(
                    numbers[tuple(self._spans[m] for m in dealing.owners)], irreps
                )
                terms += [Term(fragments, ladders, dealing.sign * places)] if places.size else []
        found: Iterable[tuple[Array, Array]]
        if isinstance(self.basis, ProductList):
            found = numbered_expectations(
                terms, self.spaces, Expansion(self.basis, np.array([bra.vector, self.vector]))
            )
        else:
            matrices: dict[tuple[int, Operator, Sector], Array] = {}
            # Those of three operators are large, and are not kept for the next term.
            found = (
                (
                    np.asarray(term.coupling),
                    self._expectations(term, bra, matrices if max(o.degree for o in term.operators) < 3 else {}),
                )
                for term in terms
            )
        for numbered, expectations in found:
            values.flat[abs(numbered).ravel() - 1] = (np.sign(numbered) * expectations).ravel()
        return values

    def _expectations(
        self, term: Term, bra: ProductState, matrices: dict[tuple[int, Operator, Sector], Array]
    ) -> Array:
        """[label of each family]. The first half of them act on the ket and the rest on the bra, which stays small."""
        assert isinstance(self.basis, ProductBasis)
        fragments, ladders, half = term.fragments, term.operators, (len(term.fragments) + 1) // 2
        total = np.zeros([family.size for family in ladders])
        for block in self.basis.spans:
            moved = dict(enumerate(block)) | {m: family.target(block[m]) for m, family in zip(fragments, ladders)}
            target = tuple(moved.values())
            if target not in self.basis.spans or not all(f.acts_on(block[m]) for m, f in zip(fragments, ladders)):
                continue
            sides = [self.basis.tensor(self.vector, block)[..., None], self.basis.tensor(bra.vector, target)[..., None]]
            for k, (m, family) in enumerate(zip(fragments, ladders)):
                if (m, family, block[m]) not in matrices:
                    states = self.spaces[m].states(target[m]), self.spaces[m].states(block[m])
                    matrices[m, family, block[m]] = family.matrices(*states).dense
                side, matrix = int(k >= half), matrices[m, family, block[m]]
                acted = np.tensordot(sides[side], matrix if side else matrix.T, (m, 0))  # [..., labels, label, state]
                sides[side] = np.moveaxis(acted.reshape(*acted.shape[:-3], -1, acted.shape[-1]), -1, m)
            ket_side, bra_side = (side.reshape(-1, side.shape[-1]) for side in sides)
            total += term.sign(block) * (ket_side.T @ bra_side).reshape(total.shape)
        return total

    def _within(self, fragment: int) -> Array:
        """The block of `two` on one fragment: the sum over its natural states."""
        space, count = self.spaces[fragment], len(self.spaces[fragment].orbitals)
        total = np.zeros((count,) * 4)
        for sector, (reduced,) in self.basis.reduced(fragment, self.vector[None], self.vector[None]).items():
            weights, natural = np.linalg.eigh(reduced)
            heavy = (weights > NEGLIGIBLE) & (sum(sector) > 1)
            states = space.states(sector).dense @ (natural[:, heavy] * np.sqrt(weights[heavy]))
            for state in np.ascontiguousarray(np.moveaxis(states, 2, 0)):
                total += direct_spin1.make_rdm12(state, count, sector)[1]
        return total
