"""The determinants of the whole system, seen as products of one determinant of each fragment.

The fragments' orbitals follow each other, so a string of the whole system is the fragments' strings laid end to end. A
product creates its electrons in that same order (see `xr.terms`), so no sign arises. A *CI vector* is here the flat
form of an array [alpha string, beta string] of the whole system, and sets of them are the rows of an array.
"""

from collections.abc import Sequence
from functools import reduce
from math import comb

import numpy as np

from xrsolve.fragment.determinants import Sector, sector_shape
from xrsolve.fragment.space import Space
from xrsolve.fragment.strings import strings
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.targets import Target
from xrsolve.xr.product_list import STATE, Expansion, Numbering, ProductList


class Determinants:
    """All determinants with `total` electrons, in the orbitals of fragments that have so many `orbitals` each.

    With positions = unfoldings[fragment][sector], vector[positions] is the matrix [determinant of the fragment in that
    sector, determinant of all other fragments].
    """

    def __init__(self, orbitals: Sequence[int], total: Sector) -> None:
        self.orbitals = orbitals
        self.shape = sector_shape(sum(orbitals), total)
        self.size = self.shape[0] * self.shape[1]
        self._strings = [strings(sum(orbitals), electrons) for electrons in total]
        self._first_orbitals = np.cumsum([0, *orbitals[:-1]]).tolist()
        self.unfoldings = [self._unfolding(fragment) for fragment in range(len(orbitals))]

    def of_targets(self, targets: Sequence[Target]) -> Array:
        """The CI vector of each target."""
        vectors = np.zeros((len(targets), *self.shape))
        for vector, target in zip(vectors, targets):
            for coefficient, block, states in target:
                addresses = (self._addresses(spin, [sector[spin] for sector in block]) for spin in range(2))
                vector[np.ix_(*addresses)] += coefficient * reduce(np.kron, [state[:, :, 0] for state in states])
        return vectors.reshape(len(targets), self.size)

    def projected(self, vectors: Array, spaces: Sequence[Space]) -> Array:
        """The parts of CI vectors that lie within the products of the states in `spaces`, as CI vectors."""
        vectors = vectors.copy()
        for unfolding, space in zip(self.unfoldings, spaces):
            for sector, positions in unfolding.items():
                if sector not in space.counts:
                    vectors[:, positions] = 0.0
                elif space.counts[sector] < len(positions):
                    states = _columns(space, sector)
                    vectors[:, positions] = states @ (states.T @ vectors.take(positions, axis=1))
        return vectors

    def over_products(self, vectors: Array, spaces: Sequence[Space]) -> Expansion:
        """CI vectors over all products of the states in `spaces`.

        One fragment is transformed at a time, in place: its k-th state of a sector takes the place of its k-th
        determinant. The places that are left over are dropped at the end.
        """
        vectors = vectors.copy()
        numbering = Numbering([space.counts for space in spaces])
        numbers = np.full((len(spaces), self.size), -1, STATE)  # of each fragment's state at each place
        for unfolding, space, spans, of_fragment in zip(self.unfoldings, spaces, numbering.spans, numbers):
            for sector in unfolding.keys() & spans.keys():
                positions = unfolding[sector]
                taken = positions[: space.counts[sector]]
                vectors[:, taken] = _columns(space, sector).T @ vectors.take(positions, axis=1)
                of_fragment[taken] = np.arange(spans[sector].start, spans[sector].stop)[:, None]
        is_product = numbers.min(axis=0) >= 0
        return Expansion(ProductList(numbering, numbers).taken(is_product), vectors[:, is_product])

    def _unfolding(self, fragment: int) -> dict[Sector, Array]:
        alpha, beta = (self._split(spin, fragment) for spin in range(2))
        return {
            (a, b): (rows[:, None, :, None] * self.shape[1] + columns[:, None]).reshape(len(rows) * len(columns), -1)
            for a, rows in alpha.items()
            for b, columns in beta.items()
        }

    def _split(self, spin: int, fragment: int) -> dict[int, Array]:
        """The addresses of one spin's strings as [the fragment's string, the rest], by the fragment's electrons."""
        orbitals = self.orbitals[fragment]
        parts = (self._strings[spin] >> self._first_orbitals[fragment]) & ((1 << orbitals) - 1)
        addresses = np.argsort(parts, kind="stable")
        electrons = np.bitwise_count(parts[addresses])
        return {
            count: addresses[electrons == count].reshape(comb(orbitals, count), -1)
            for count in np.unique(electrons).tolist()
        }

    def _addresses(self, spin: int, electrons: Sequence[int]) -> Array:
        """The addresses of the strings with so many electrons on each fragment, the last fragment's running fastest."""
        parts = [strings(n, count) << first for n, count, first in zip(self.orbitals, electrons, self._first_orbitals)]
        joined = reduce(lambda earlier, part: (earlier[:, None] | part).ravel(), parts)
        return np.searchsorted(self._strings[spin], joined)


def _columns(space: Space, sector: Sector) -> Array:
    """The states of one sector as [determinant, state]."""
    return space.states(sector).dense.reshape(-1, space.counts[sector])
