"""The model space: one molecule excited, a cation with an anion, or two triplets, with all others in the ground state.

A product lists its one or two excitations; the ground state is the empty product. It stands for their creation
operators in that order, coupled to the total spin with M = S. A cation comes before its anion wherever the two sit, so
that moving either past the other gives no sign. Two triplets go by ascending molecule.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array

from xrsolve.excitons.lattice import Elements, elements_of, lattice_matrix, rows_among
from xrsolve.numerics.arrays import Array

# The kinds of state that a molecule can be in. SINGLET is an excited one.
GROUND, SINGLET, TRIPLET, CATION, ANION = "ground", "singlet", "triplet", "cation", "anion"
MULTIPLICITIES = {GROUND: 1, SINGLET: 1, TRIPLET: 3, CATION: 2, ANION: 2}
CHARGES = {GROUND: 0, SINGLET: 0, TRIPLET: 0, CATION: 1, ANION: -1}

# For each kind of state, the number of the level that each of a molecule's states belongs to. A degenerate T1 below a
# single T2 is (0, 0, 1).
LevelNumbers = Mapping[str, tuple[int, ...]]


class LocalExcitation(NamedTuple):
    """One molecule, by its number, in one of its excited or ionized states."""

    molecule: int
    kind: str
    state: int  # among those of its kind, from 0

    @property
    def label(self) -> tuple[int, str]:
        """The charge, and a name like S1, T1 or D0."""
        letter = "SDT"[MULTIPLICITIES[self.kind] - 1]
        number = self.state if letter == "D" else self.state + 1
        return CHARGES[self.kind], f"{letter}{number}"

    @property
    def name(self) -> str:
        """The state's name in decks and tables: S1, T2, hole, or for a higher ion "electron D1"."""
        if not CHARGES[self.kind]:
            return self.label[1]
        carrier = "hole" if self.kind == CATION else "electron"
        return f"{carrier} D{self.state}" if self.state else carrier


ExcitonProduct = tuple[LocalExcitation, ...]


class Manifold(NamedTuple):
    """The products of one charge and spin: a single excitation of the kind `lone`, or two of the kinds in `pairs`."""

    multiplicity: int
    lone: str | None
    pairs: tuple[tuple[str, str], ...] = ()
    lowest_triplets: bool = False  # whether a lone triplet is held to the lowest level, as those of a pair always are

    @classmethod
    def neutral(cls, multiplicity: int, ions: bool, triplet_pairs: bool) -> Manifold:
        """The manifold of a neutral aggregate, with ion pairs and triplet pairs as wanted and as its spin allows."""
        pairs = []
        if ions and multiplicity < 5:
            pairs.append((CATION, ANION))
        if triplet_pairs:
            pairs.append((TRIPLET, TRIPLET))
        return cls(multiplicity, {1: SINGLET, 3: TRIPLET}.get(multiplicity), tuple(pairs))

    @classmethod
    def of_partner(cls, kind: str) -> Manifold:
        """The manifold with one lone excitation of this kind: a cation, an anion or a triplet.

        Its Hamiltonian moves one half of a pair through a group that does not hold the other half. A triplet is kept
        to its lowest level and cannot become an ion pair, since the model has neither T2 nor ions beside a triplet.
        """
        return cls(MULTIPLICITIES[kind], kind, (), kind == TRIPLET)

    @property
    def charge(self) -> int:
        """The total charge of each of the products."""
        return CHARGES[self.lone or GROUND]

    @property
    def partners(self) -> list[str]:
        """The kinds of excitation that the manifold's pairs are made of."""
        return list(dict.fromkeys(kind for pair in self.pairs for kind in pair))

    @property
    def name(self) -> str:
        """The name under which the manifold is stored in checkpoints, such as 1-singlet-cation-anion."""
        name = "-".join([str(self.multiplicity), self.lone or "", *self.partners])
        return f"{name}-lowest" if self.lowest_triplets else name


@dataclass(frozen=True, eq=False)
class Basis:
    """The numbered products of a manifold, over molecules whose states fall into these `levels`.

    Only the `pairs` of molecules, each in ascending order, may hold two excitations. If the molecules are one cell of a
    `periodic` crystal, the second of a pair may be a site of another cell (see `lattice.py`). A product then stands
    for all its translations, and is listed in the one that has its lower site in cell 0.
    """

    manifold: Manifold
    levels: Sequence[LevelNumbers]
    pairs: Sequence[tuple[int, ...]] = ()
    periodic: bool = False

    @cached_property
    def products(self) -> list[ExcitonProduct]:
        """The products in their order: the lone excitations by molecule, then each kind of pair."""
        products: list[ExcitonProduct] = []
        if self.manifold.lone:
            for m in range(len(self.levels)):
                states = self._states(m, self.manifold.lone, self.manifold.lowest_triplets)
                products += [(excitation,) for excitation in states]
        for first, second in self.manifold.pairs:
            for m, n in self.pairs:
                placements = [(m, n)] if first == second else [(m, n), (n, m)]
                for a, b in placements:
                    products += product(self._states(a, first, True), self._states(b, second, True))
        return products

    @cached_property
    def numbers(self) -> dict[ExcitonProduct, int]:
        """The place of each product in `products`."""
        return {excitations: k for k, excitations in enumerate(self.products)}

    def __len__(self) -> int:
        return len(self.products)

    def of_partner(self, kind: str) -> Basis:
        """The basis of `Manifold.of_partner` over the same molecules."""
        return Basis(Manifold.of_partner(kind), self.levels, (), self.periodic)

    def matrix(self, elements: Elements | None = None) -> csr_array:
        """The lattice matrix over these products that has these elements, or none."""
        return lattice_matrix(elements or Elements(np.zeros(0), *np.zeros((3, 0), int)), len(self), self.periodic)

    def places(
        self, products: Sequence[ExcitonProduct], molecules: Sequence[int] | None = None
    ) -> tuple[Array, Array, Array]:
        """The index in this basis of each of a group's `products`, its sign, and its cell, as three arrays [product].

        The group's molecule k is the site molecules[k] here, or else k itself. The sign is (-1)^S if that reverses the
        order of two triplets, and otherwise 1.
        """
        numbers, cells = np.zeros((2, len(products)), np.int64)
        signs, count = np.ones(len(products)), len(self.levels)
        for k, excitations in enumerate(products):
            sites = [molecules[m] if molecules else m for m, _, _ in excitations]
            cells[k] = cell = min(sites) // count
            moved = tuple(LocalExcitation(site - cell * count, *half[1:]) for site, half in zip(sites, excitations))
            if moved not in self.numbers:  # two triplets, in the other order
                moved = moved[::-1]
                signs[k] = self._exchange_sign
            numbers[k] = self.numbers[moved]
        return numbers, signs, cells

    def motion(self, hopping: Mapping[str, csr_array]) -> csr_array:
        """The one-particle hopping of both excitations of each pair, as a lattice matrix [product, product].

            <a b| motion |a' b'> = h[a, a'] delta(b, b') + delta(a, a') h[b, b'],        h = hopping[kind of a, or of b]

        hopping[kind] is a matrix over the basis `of_partner(kind)`. A move is dropped if its result is no product of
        this basis: if it would put both halves on one molecule, or on two that are not among the `pairs`.
        """
        total, count = self.matrix(), len(self.levels)
        for kinds in self.manifold.pairs:
            rows = np.flatnonzero([tuple(half.kind for half in pair) == kinds for pair in self.products])
            if not len(rows):
                continue
            pairs = np.array([[(half.molecule, half.state) for half in self.products[k]] for k in rows])
            for side, kind in enumerate(kinds):
                lone = np.array([(half.molecule, half.state) for (half,) in self.of_partner(kind).products])
                start_cells, molecules = np.divmod(pairs[:, side, 0], count)
                steps = elements_of(hopping[kind], rows_among(lone, np.column_stack([molecules, pairs[:, side, 1]])))
                values, moved = steps.values, pairs[steps.rows]  # the second is [step, half, site or state]
                moved[:, side] = lone[steps.columns]
                moved[:, side, 0] += count * (start_cells[steps.rows] + steps.cells)
                if kinds[0] == kinds[1]:
                    reversed_ = moved[:, 0, 0] > moved[:, 1, 0]
                    values = values * np.where(reversed_, self._exchange_sign, 1.0)
                    moved[reversed_] = moved[reversed_, ::-1]
                cells = moved[:, :, 0].min(axis=1) // count
                moved[:, :, 0] -= count * cells[:, None]
                target = rows_among(pairs.reshape(-1, 4), moved.reshape(-1, 4))
                inside = target >= 0
                total += self.matrix(
                    Elements(values[inside], rows[steps.rows[inside]], rows[target[inside]], cells[inside])
                )
        return total

    def turned(self, turns: Sequence[Mapping[str, Array]]) -> csr_array:
        """The change of basis [old product, new product] when each molecule's states are mixed among themselves.

        turns[molecule][kind] is [old state, new state], and mixes only states of one level.
        """
        blocks = []
        for _, on_same_molecules in groupby(self.products, key=_molecules_and_kinds):
            *_, last = on_same_molecules  # it has the highest state that each of these molecules takes
            factors = (turns[m % len(turns)][kind][: state + 1, : state + 1] for m, kind, state in last)
            blocks.append(reduce(np.kron, factors))
        return csr_array(block_diag(blocks)) if blocks else csr_array((0, 0))

    @property
    def _exchange_sign(self) -> float:
        """The sign (-1)^S that exchanging the two triplets of a pair gives."""
        return (-1.0) ** (self.manifold.multiplicity // 2)

    def _states(self, molecule: int, kind: str, lowest_triplets: bool) -> Iterator[LocalExcitation]:
        """A molecule's excitations of one kind. With `lowest_triplets`, triplets come only from the lowest level.

        All states of that level are taken, since any one of a degenerate level points in an arbitrary direction.
        """
        levels = self.levels[molecule % len(self.levels)][kind]
        count = levels.count(0) if lowest_triplets and kind == TRIPLET else len(levels)
        return (LocalExcitation(molecule, kind, k) for k in range(count))


def _molecules_and_kinds(excitations: ExcitonProduct) -> list[tuple[int, str]]:
    return [(molecule, kind) for molecule, kind, _ in excitations]
