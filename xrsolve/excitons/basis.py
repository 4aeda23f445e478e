"""The model space: one molecule excited, a cation with an anion, or two triplets, with all others in the ground state.

A product is its excitations' creation operators in the order listed, coupled to the total spin with M = S. A cation
comes before its anion wherever the two sit, so that moving either past the other gives no sign.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array

from xrsolve.numerics.arrays import Array

GROUND, SINGLET, TRIPLET, CATION, ANION = "ground", "singlet", "triplet", "cation", "anion"
MULTIPLICITIES = {GROUND: 1, SINGLET: 1, TRIPLET: 3, CATION: 2, ANION: 2}
CHARGES = {GROUND: 0, SINGLET: 0, TRIPLET: 0, CATION: 1, ANION: -1}

# For each kind of state, the number of the level that each of a molecule's states belongs to. A degenerate T1 below a
# single T2 is (0, 0, 1).
LevelNumbers = Mapping[str, tuple[int, ...]]


class LocalExcitation(NamedTuple):
    molecule: int
    kind: str
    state: int  # among those of its kind, from 0

    @property
    def label(self) -> tuple[int, str]:
        """The charge, and a name like S1 or D0."""
        letter = "SDT"[MULTIPLICITIES[self.kind] - 1]
        return CHARGES[self.kind], f"{letter}{self.state + (letter != 'D')}"


ExcitonProduct = tuple[LocalExcitation, ...]


class Manifold(NamedTuple):
    """Products of one charge and spin: of one excitation of the kind `lone`, and of two of the kinds in `pairs`."""

    multiplicity: int
    lone: str | None
    pairs: tuple[tuple[str, str], ...] = ()
    lowest_triplets: bool = False  # whether a lone triplet is held to the lowest level, as those of a pair always are

    @classmethod
    def neutral(cls, multiplicity: int, ions: bool, triplet_pairs: bool) -> Manifold:
        pairs = ((CATION, ANION),) * (ions and multiplicity < 5) + ((TRIPLET, TRIPLET),) * triplet_pairs
        return cls(multiplicity, {1: SINGLET, 3: TRIPLET}.get(multiplicity), pairs)

    @classmethod
    def of_partner(cls, kind: str) -> Manifold:
        """What a group may hold of a pair whose other half is outside it."""
        return cls(MULTIPLICITIES[kind], kind, (), kind == TRIPLET)

    @property
    def charge(self) -> int:
        return CHARGES[self.lone or GROUND]

    @property
    def partners(self) -> list[str]:
        """The kinds that its pairs are made of."""
        return list(dict.fromkeys(kind for pair in self.pairs for kind in pair))

    @property
    def name(self) -> str:
        return "-".join([str(self.multiplicity), self.lone or "", *self.partners, *["lowest"] * self.lowest_triplets])


@dataclass(frozen=True, eq=False)
class Basis:
    """A manifold's products over molecules with these `levels`. Only the ascending `pairs` may hold two excitations."""

    manifold: Manifold
    levels: Sequence[LevelNumbers]
    pairs: Sequence[tuple[int, ...]] = ()

    @cached_property
    def products(self) -> list[ExcitonProduct]:
        """The lone excitations by molecule, then each kind of pair."""
        lone, lowest = self.manifold.lone, self.manifold.lowest_triplets
        found: list[ExcitonProduct] = [
            (one,) for m in range(len(self.levels)) if lone for one in self._states(m, lone, lowest)
        ]
        for first, second in self.manifold.pairs:
            for m, n in self.pairs:
                for a, b in ((m, n), (n, m))[: 1 + (first != second)]:
                    found += product(self._states(a, first, True), self._states(b, second, True))
        return found

    @cached_property
    def numbers(self) -> dict[ExcitonProduct, int]:
        return {excitations: k for k, excitations in enumerate(self.products)}

    def __len__(self) -> int:
        return len(self.products)

    def of_partner(self, kind: str) -> Basis:
        return Basis(Manifold.of_partner(kind), self.levels)

    def places(self, products: Sequence[ExcitonProduct], molecules: Sequence[int]) -> tuple[Array, Array]:
        """The numbers and signs here of a group's `products`, whose molecule k is molecules[k] here."""
        numbers, signs = np.empty(len(products), np.int64), np.ones(len(products))
        for k, excitations in enumerate(products):
            moved = tuple(LocalExcitation(molecules[m], kind, state) for m, kind, state in excitations)
            if moved not in self.numbers:  # two triplets, in the other order
                moved, signs[k] = moved[::-1], self._exchange_sign
            numbers[k] = self.numbers[moved]
        return numbers, signs

    def motion(self, hopping: Mapping[str, csr_array]) -> csr_array:
        """The matrix that moves either half of each pair as `hopping` moves a lone one of its kind."""
        total = csr_array((len(self), len(self)))
        for kinds in self.manifold.pairs:
            rows = [k for k, pair in enumerate(self.products) if tuple(one.kind for one in pair) == kinds]
            if not rows:
                continue
            lone = [self.of_partner(kind).numbers for kind in kinds]
            halves = np.array([[lone[side][self.products[k][side],] for side in (0, 1)] for k in rows])
            codes = np.array([len(lone[1]), 1])
            order = np.argsort(known := halves @ codes)
            for side in (0, 1):
                steps = hopping[kinds[side]][halves[:, side]].tocoo()
                moved, values = halves[steps.row], steps.data
                moved[:, side] = steps.col
                if kinds[0] == kinds[1]:
                    values = values * np.where(moved[:, 0] > moved[:, 1], self._exchange_sign, 1.0)
                    moved.sort(axis=1)
                target = order[np.searchsorted(known, moved @ codes, sorter=order) % len(order)]
                inside = known[target] == moved @ codes
                places = np.take(rows, steps.row[inside]), np.take(rows, target[inside])
                total += csr_array((values[inside], places), shape=total.shape)
        return total

    def turned(self, turns: Sequence[Mapping[str, Array]]) -> csr_array:
        """The change of basis [old product, new product] when each molecule's states are mixed among themselves.

        turns[molecule][kind] is [old state, new state], and mixes only states of one level.
        """
        blocks = []
        for _, on_same_molecules in groupby(self.products, key=lambda excitations: [one[:2] for one in excitations]):
            *_, last = on_same_molecules
            blocks.append(reduce(np.kron, (turns[m][kind][: state + 1, : state + 1] for m, kind, state in last)))
        return csr_array(block_diag(blocks)) if blocks else csr_array((0, 0))

    @property
    def _exchange_sign(self) -> float:
        """(-1)^S, for the two triplets of a pair."""
        return (-1.0) ** (self.manifold.multiplicity // 2)

    def _states(self, molecule: int, kind: str, paired: bool) -> Iterator[LocalExcitation]:
        """A paired triplet takes every state of the lowest level, since any one of them points in an arbitrary way."""
        levels = self.levels[molecule][kind]
        count = levels.count(0) if paired and kind == TRIPLET else len(levels)
        return (LocalExcitation(molecule, kind, k) for k in range(count))
