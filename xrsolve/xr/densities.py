"""The one- and two-particle density matrices of a root, from the fragments' operator matrices.

    one[p, q] = <c_p a_q>,        two[p, q, r, s] = <c_p c_r a_s a_q>        (summed over spins)

The indices run over all fragments' orbitals in turn, which must be orthonormal. Each string is dealt to the fragments
as those of H are (see `dealing`), but its labels stay open instead of being summed with integrals. The CI vector of the
whole system is never formed.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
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

NEGLIGIBLE = 1e-15  # a fragment's state of less weight is rounding, and not worth a two-particle density of its own

MatrixCache = dict[tuple[int, Operator, Sector], Array]  # [bra, label, ket] by fragment, operator and ket sector


@dataclass(frozen=True, eq=False)
class ProductState:
    """One wave function with `total` (alpha, beta) electrons, as a `vector` over products of the states in `spaces`.

    The vector runs over all products, or over those with the state numbers selected[fragment, product], as in
    `ProductList.states`. The spaces hold ordinary states, and not multiplets.
    """

    spaces: Sequence[Space]
    total: Sector
    vector: Array
    selected: Array | None = None

    @cached_property
    def basis(self) -> ProductBasis | ProductList:
        """The products that the vector runs over."""
        counts = [space.counts for space in self.spaces]
        if self.selected is not None:
            return ProductList(Numbering(counts), self.selected)
        return ProductBasis([len(space.orbitals) for space in self.spaces], counts, self.total)

    def spin_densities(self, bra: ProductState | None = None) -> tuple[Array, Array]:
        """The matrices <bra| c_p a_q |self> of alpha and of beta spin. Another `bra` must have the same basis."""
        alpha, beta = (self._string_values(kinds, bra or self) for kinds in ONE_BODY)
        return alpha, beta

    @cached_property
    def densities(self) -> Densities:
        """The one- and two-particle density matrices, summed over spins."""
        unlike = self._string_values(UNLIKE_SPINS, self)
        like = sum(self._string_values(kinds, self) for kinds in LIKE_SPINS)
        # Like operators come in ascending order only; antisymmetry gives the rest.
        like = np.subtract(like, np.swapaxes(like, 0, 1))
        like = like - like.swapaxes(2, 3)
        two = unlike + unlike.transpose(2, 3, 0, 1) + like.transpose(0, 2, 1, 3)
        for fragment, span in enumerate(self._spans):
            two[span, span, span, span] = self._two_within(fragment)
        return Densities(np.add(*self.spin_densities()), two)

    @cached_property
    def _spans(self) -> list[slice]:
        """The range of each fragment's orbitals among all orbitals."""
        ends = np.cumsum([0, *(len(space.orbitals) for space in self.spaces)])
        return [slice(*pair) for pair in pairwise(ends)]

    def _string_values(self, kinds: tuple[Kind, ...], bra: ProductState) -> Array:
        """The values <bra| string |self>, with an axis over all orbitals for each operator of these `kinds`.

        Entries with four operators on one fragment stay 0, and so do those in which two like operators do not ascend.

        Splitting a string into terms permutes its indices and gives it a sign. To undo that, the terms' couplings hold
        sign * (1 + flat index in the result) in place of integrals, so each value comes with its place and its sign.
        """
        shape = (self._spans[-1].stop,) * len(kinds)
        numbers = np.arange(1, np.prod(shape) + 1).reshape(shape)
        irreps = [space.orbitals for space in self.spaces]
        terms = []
        for dealing in dealings(kinds, len(self.spaces)):
            if dealing.owners.count(dealing.owners[0]) < 4:
                spans = tuple(self._spans[m] for m in dealing.owners)
                fragments, ladders, entries = dealing.grouped(numbers[spans], irreps)
                if entries.size:
                    terms.append(Term(fragments, ladders, dealing.sign * entries))
        values = np.zeros(shape)
        for entries, expectations in self._measured(terms, bra):
            values.flat[abs(entries).ravel() - 1] = (np.sign(entries) * expectations).ravel()
        return values

    def _measured(self, terms: Sequence[Term], bra: ProductState) -> Iterator[tuple[Array, Array]]:
        """Yield (entries, values), two arrays of one shape, until all terms are covered.

        `entries` are the signed indices that `_string_values` has put into the couplings. Each value is <bra| the
        product of fragment operators which that entry multiplies |self>.
        """
        if isinstance(self.basis, ProductList):
            sides = Expansion(self.basis, np.array([bra.vector, self.vector]))
            yield from numbered_expectations(terms, self.spaces, sides)
            return
        matrices: MatrixCache = {}
        for term in terms:
            # The matrices of three operators are large, and are not kept for the next term.
            is_large = any(operator.degree >= 3 for operator in term.operators)
            yield np.asarray(term.coupling), self._expectations(term, bra, {} if is_large else matrices)

    def _expectations(self, term: Term, bra: ProductState, matrices: MatrixCache) -> Array:
        """The values of a term's products of operators over all products, with an axis of labels for each fragment.

        The first half of the operators act on the ket and the rest on the bra, so that neither collects all labels.
        """
        basis = self.basis
        assert isinstance(basis, ProductBasis)
        operators = dict(zip(term.fragments, term.operators))
        acting_on_ket = term.fragments[: (len(operators) + 1) // 2]
        total = np.zeros([operator.size for operator in term.operators])
        for block in basis.spans:
            target = tuple(operators[m].target(sector) if m in operators else sector for m, sector in enumerate(block))
            if target not in basis.spans or not all(operator.acts_on(block[m]) for m, operator in operators.items()):
                continue
            ket_side = basis.tensor(self.vector, block)[..., None]
            bra_side = basis.tensor(bra.vector, target)[..., None]
            for m, operator in operators.items():
                key = m, operator, block[m]
                if key not in matrices:
                    space = self.spaces[m]
                    matrices[key] = operator.matrices(space.states(target[m]), space.states(block[m])).dense
                if m in acting_on_ket:
                    ket_side = _acted_on(ket_side, m, matrices[key].T)
                else:
                    bra_side = _acted_on(bra_side, m, matrices[key])
            by_labels = ket_side.reshape(-1, ket_side.shape[-1]).T @ bra_side.reshape(-1, bra_side.shape[-1])
            total += term.sign(block) * by_labels.reshape(total.shape)
        return total

    def _two_within(self, fragment: int) -> Array:
        """The two-particle density on one fragment: the weighted sum over the eigenvectors of its reduced density."""
        space = self.spaces[fragment]
        orbitals = len(space.orbitals)
        total = np.zeros((orbitals,) * 4)
        for sector, (reduced,) in self.basis.reduced(fragment, self.vector[None], self.vector[None]).items():
            if sum(sector) < 2:
                continue
            weights, natural = np.linalg.eigh(reduced)
            heavy = weights > NEGLIGIBLE
            states = space.states(sector).dense @ (natural[:, heavy] * np.sqrt(weights[heavy]))
            for state in np.ascontiguousarray(np.moveaxis(states, 2, 0)):
                total += direct_spin1.make_rdm12(state, orbitals, sector)[1]
        return total


def _acted_on(tensor: Array, fragment: int, matrix: Array) -> Array:
    """Apply matrix[old state, label, new state] to one axis of tensor[state of each fragment, labels so far].

    The new label joins the last axis, where it runs fastest.
    """
    acted = np.tensordot(tensor, matrix, (fragment, 0))  # [other fragments, labels so far, label, new state]
    return np.moveaxis(acted.reshape(*acted.shape[:-3], -1, acted.shape[-1]), -1, fragment)
