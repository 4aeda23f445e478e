"""The products of the isolated fragments' eigenstates, with a first estimate of their energies, called their levels.

    level = sum of the fragments' FCI energies + what the mean field adds to their lowest determinants

The last part depends on the charges alone, so the members of a spin multiplet stay degenerate. The energy of a system
is convex in the electrons moved, so charges are explored outwards from the deck's only while they stay low.

A block is a choice of one sector for each fragment, and its floor is the lowest level of its products.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations
from operator import getitem

import numpy as np

from xrsolve.errors import InputError
from xrsolve.fragment.determinants import Sector, excess_of, sector_size
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.numerics.activity import doing
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.problem import Problem
from xrsolve.optimize.start import PURE
from xrsolve.xr.meanfield import MeanField
from xrsolve.xr.products import Block, blocks_with_total

SAME_LEVEL = 1e-6  # hartree; levels closer than this count as degenerate, and are never parted

Charges = tuple[int, ...]  # of each fragment, counted from the deck's


@dataclass(frozen=True)
class Window:
    """All products whose levels lie up to some ceiling. Energies are in hartree."""

    levels: Array  # ascending
    roots: Array  # the levels that can become roots: all, or one for each multiplet of the wanted multiplicity
    beyond: float  # the lowest level above the ceiling
    highest: list[dict[Sector, float]]  # [fragment][sector]: the energy up to which the products use its eigenstates
    blocks: list[Block]  # those that the products are in


class ProductLevels:
    """The levels of a problem's products, which are found as far up as they are asked for."""

    def __init__(self, problem: Problem, mean_field: MeanField) -> None:
        self.problem = problem
        self.mean_field = mean_field
        self._shares: dict[tuple[int, Sector], float] = {}
        self._blocks: dict[Charges, list[Block]] = {}
        # [fragment][charge]: the most unpaired electrons, for each charge that its orbitals can hold
        self._most_unpaired = [
            {sum(fci.sector) - count: min(count, 2 * fci.orbitals - count) for count in range(2 * fci.orbitals + 1)}
            for fci in problem.fragments
        ]

    def lowest(self, count: int) -> Window:
        """The narrowest window that has `count` roots."""
        doing("ranking the products of the fragments' eigenstates")
        window = self.below(-np.inf)
        while len(window.roots) < count:
            if window.beyond == np.inf:
                multiplicity = self.problem.settings.multiplicity
                kind = "" if multiplicity is None else f" of multiplicity {multiplicity}"
                raise InputError(
                    f"xr.roots asks for {count} roots, but there are only {len(window.roots)} states{kind}"
                )
            window = self.below(window.beyond + SAME_LEVEL)
        return window

    def below(self, ceiling: float) -> Window:
        """The window of all products with levels up to `ceiling`."""
        floors = self._floors(ceiling)
        inside = {block: floor for block, floor in floors.items() if floor <= ceiling}
        beyond = min((floor for floor in floors.values() if floor > ceiling), default=np.inf)
        highest: list[dict[Sector, float]] = [{} for _ in self.problem.fragments]
        levels_by_block = [np.zeros(0)]
        for block, floor in inside.items():
            block_levels, first_beyond = self._block_levels(block, floor, ceiling)
            beyond = min(beyond, first_beyond)
            levels_by_block.append(block_levels)
            for by_sector, fragment, sector in zip(highest, self.problem.fragments, block):
                energy = fragment.spectrum(sector)[0] + ceiling - floor
                by_sector[sector] = max(by_sector.get(sector, -np.inf), energy)
        levels = np.sort(np.concatenate(levels_by_block))

        roots = levels
        if self.problem.settings.multiplicity is not None:  # levels with S > M recur at M + 1, so take those out
            for raised in {raised for block in inside for raised in self._raised(block)}:
                roots = _without(roots, self._block_levels(raised, self._floor(raised), ceiling)[0])
        return Window(levels, roots, beyond, highest, list(inside))

    def extended(self, spaces: list[Space], window: Window) -> list[Space]:
        """The fragments' spaces, extended by the eigenstates that the window's products are made of."""

        def eigenstates(m: int) -> Iterator[States]:
            for sector, energy in window.highest[m].items():
                if spaces[m].stored_as(sector) == sector:
                    yield States.of(spaces[m].orbitals, sector, self.problem.fragments[m].roughly_below(sector, energy))

        return self.problem.hamiltonian.shared(lambda m: spaces[m].extended(eigenstates(m), PURE))

    def _block_levels(self, block: Block, floor: float, ceiling: float) -> tuple[Array, float]:
        """A block's levels up to the ceiling, and its next level above."""
        levels = np.array([floor])
        beyond = np.inf
        for fragment, sector in zip(self.problem.fragments, block):
            ground = fragment.spectrum(sector)[0]
            excitations = fragment.spectrum(sector, ground + ceiling - floor) - ground
            levels = np.add.outer(levels, excitations).ravel()
            beyond = levels[levels > ceiling].min(initial=beyond)
            levels = levels[levels <= ceiling]
        return levels, beyond

    def _raised(self, block: Block) -> Iterator[Block]:
        """The blocks to which S+ leads. All higher spins in a window have a member in one of these."""
        for m, (fragment, (alpha, beta)) in enumerate(zip(self.problem.fragments, block)):
            if sector_size(fragment.orbitals, (alpha + 1, beta - 1)):
                yield (*block[:m], (alpha + 1, beta - 1), *block[m + 1 :])

    def _floors(self, ceiling: float) -> dict[Block, float]:
        """The floors of all blocks that reach below the ceiling, and of the blocks next to those.

        From the deck's charges, electrons are moved one at a time for as long as the floors are low or still falling.
        Charges that cannot make the system's spin projection lead only to those that come nearer to it.
        """
        floors: dict[Block, float] = {}
        seen: set[Charges] = set()
        pending = deque([((0,) * len(self.problem.fragments), np.inf)])
        while pending:
            charges, floor_before = pending.pop()
            if charges in seen:
                continue
            seen.add(charges)
            if lacking := self._lacking_spins(charges):
                nearer = (moved for moved in self._one_electron_moved(charges) if self._lacking_spins(moved) < lacking)
                pending.extendleft((moved, np.inf) for moved in nearer)
                continue
            new_floors = self._floors_with(charges, ceiling)
            floors |= new_floors
            floor = min(new_floors.values(), default=np.inf)
            if floor <= max(ceiling, floor_before) or (not new_floors and self._on_the_way(charges)):
                pending.extendleft((moved, floor) for moved in self._one_electron_moved(charges))
        return floors

    def _lacking_spins(self, charges: Charges) -> int:
        """How many more unpaired electrons the system needs than fragments with these charges can have, or 0."""
        most = sum(map(getitem, self._most_unpaired, charges))
        return max(abs(excess_of(self.problem.hamiltonian.total)) - most, 0)

    def _floors_with(self, charges: Charges, ceiling: float) -> dict[Block, float]:
        """The floors of the low blocks with these charges.

        More unpaired electrons never lower the energy, so only blocks below the ceiling can lead to others that are.
        """
        floors: dict[Block, float] = {}
        pending = list(self._least_unpaired(charges))
        while pending:
            block = pending.pop()
            if block not in floors:
                floors[block] = self._floor(block)
                if floors[block] <= ceiling:
                    pending += self._flipped(block)
        return floors

    def _one_electron_moved(self, charges: Charges) -> Iterator[Charges]:
        """The charges that come of moving one electron from any fragment to any other that has room for it."""
        for donor, acceptor in permutations(range(len(charges)), 2):
            moved = list(charges)
            moved[donor] += 1
            moved[acceptor] -= 1
            if moved[donor] in self._most_unpaired[donor] and moved[acceptor] in self._most_unpaired[acceptor]:
                yield tuple(moved)

    def _on_the_way(self, charges: Charges) -> bool:
        """Whether charges that have no block may lead to some that have, as where `xr.charges` skips a value."""
        allowed = self.problem.settings.charges
        return allowed is None or all(min(allowed) <= charge <= max(allowed) for charge in charges)

    def _least_unpaired(self, charges: Charges) -> list[Block]:
        """The blocks with these charges that have the fewest unpaired electrons."""
        if charges not in self._blocks:
            fragments = self.problem.fragments
            total = self.problem.hamiltonian.total
            odd_fragments = sum((sum(fragment.sector) - charge) % 2 for fragment, charge in zip(fragments, charges))
            excess = excess_of(total)  # of alpha over beta electrons
            excesses = range(-1, 2) if odd_fragments >= abs(excess) else range(min(excess, 0), max(excess, 0) + 1)
            sectors = [
                [s for s in fragment.sectors(charge) if excess_of(s) in excesses and self.problem.allows(m, s)]
                for m, (fragment, charge) in enumerate(zip(fragments, charges))
            ]
            self._blocks[charges] = blocks_with_total(sectors, total)
        return self._blocks[charges]

    def _flipped(self, block: Block) -> Iterator[Block]:
        """The blocks with one fragment's spin projection raised and another's lowered."""
        for m, n in permutations(range(len(block)), 2):
            changed = {m: (block[m][0] + 1, block[m][1] - 1), n: (block[n][0] - 1, block[n][1] + 1)}
            if all(self.problem.allows(k, sector) for k, sector in changed.items()):
                yield tuple(changed.get(k, sector) for k, sector in enumerate(block))

    def _floor(self, block: Block) -> float:
        return self.mean_field.block_shift(block) + sum(self._share(m, sector) for m, sector in enumerate(block))

    def _share(self, m: int, sector: Sector) -> float:
        """What fragment m adds to a block's floor: its lowest FCI energy in the sector, shifted by the mean field."""
        if (m, sector) not in self._shares:
            fragment = self.problem.fragments[m]
            paired = ((sum(sector) + 1) // 2, sum(sector) // 2)  # the same for all spin projections
            shift = self.mean_field.diagonal(m, paired).min() - fragment.diagonal(paired).min()
            self._shares[m, sector] = float(shift + fragment.spectrum(sector)[0])
        return self._shares[m, sector]


def _without(levels: Array, removed: Array) -> Array:
    """The ascending `levels`, less one for each of the `removed` levels that is among them."""
    remains = np.ones(len(levels), bool)
    for level in removed:
        matches = np.flatnonzero(remains & (np.abs(levels - level) < SAME_LEVEL / 10))
        remains[matches[:1]] = False
    return levels[remains]
