"""The products of the isolated fragments' eigenstates, with a first estimate of their energies.

    level = sum of the fragments' FCI energies + what the mean field adds to their lowest determinants

The last part depends on the charges alone, so the members of a spin multiplet stay degenerate. The energy of a system
is convex in the electrons moved, so charges are explored outwards from the deck's only while they stay low.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from xrsolve.errors import InputError
from xrsolve.fragment.determinants import Sector, excess_of, sector_size
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.problem import Problem
from xrsolve.optimize.start import PURE
from xrsolve.xr.meanfield import MeanField
from xrsolve.xr.products import Block, blocks_with_total

SAME_LEVEL = 1e-6  # hartree

Charges = tuple[int, ...]


@dataclass(frozen=True)
class Window:
    """The ascending `levels` of all products up to a ceiling, and the lowest level beyond it.

    `roots` are those levels that the problem asks for: with a multiplicity, one for each multiplet of that spin.
    `highest` is, by fragment and sector, the energy up to which the products use its eigenstates. The products are in
    the `blocks`.
    """

    levels: Array
    roots: Array
    beyond: float
    highest: list[dict[Sector, float]]
    blocks: list[Block]


class ProductLevels:
    def __init__(self, problem: Problem, mean_field: MeanField) -> None:
        self.problem, self.mean_field = problem, mean_field
        self._lowest: dict[tuple[int, Sector], float] = {}
        self._blocks: dict[Charges, list[Block]] = {}

    def lowest(self, count: int) -> Window:
        """The narrowest window with `count` roots."""
        window = self.below(-np.inf)
        while len(window.roots) < count:
            if window.beyond == np.inf:
                wanted = self.problem.settings.multiplicity
                kind = "" if wanted is None else f" of multiplicity {wanted}"
                raise InputError(
                    f"xr.roots asks for {count} roots, but there are only {len(window.roots)} states{kind}"
                )
            window = self.below(window.beyond + SAME_LEVEL)
        return window

    def below(self, ceiling: float) -> Window:
        highest: list[dict[Sector, float]] = [{} for _ in self.problem.fragments]
        floors = self._floors(ceiling)
        inside = {block: floor for block, floor in floors.items() if floor <= ceiling}
        found, beyond = [np.zeros(0)], min((floor for floor in floors.values() if floor > ceiling), default=np.inf)
        for block, floor in inside.items():
            levels, first_beyond = self._block_levels(block, floor, ceiling)
            beyond = min(beyond, first_beyond)
            found.append(levels)
            for own, fragment, sector in zip(highest, self.problem.fragments, block):
                own[sector] = max(own.get(sector, -np.inf), fragment.spectrum(sector)[0] + ceiling - floor)
        levels = roots = np.sort(np.concatenate(found))
        if self.problem.settings.multiplicity is not None:
            for block in {raised for own in inside for raised in self._raised(own)}:
                roots = _without(roots, self._block_levels(block, self._floor(block), ceiling)[0])
        return Window(levels, roots, beyond, highest, list(inside))

    def extended(self, spaces: list[Space], window: Window) -> list[Space]:
        """The spaces with the eigenstates of the window's products."""

        def states(m: int) -> Iterator[States]:
            for sector, energy in window.highest[m].items():
                if spaces[m].stored_as(sector) == sector:
                    yield States.of(spaces[m].orbitals, sector, self.problem.fragments[m].roughly_below(sector, energy))

        return self.problem.hamiltonian.shared(lambda m: spaces[m].extended(states(m), PURE))

    def _block_levels(self, block: Block, floor: float, ceiling: float) -> tuple[Array, float]:
        """The levels up to the ceiling, and the next one."""
        levels, beyond = np.array([floor]), np.inf
        for fragment, sector in zip(self.problem.fragments, block):
            ground = fragment.spectrum(sector)[0]
            levels = np.add.outer(levels, fragment.spectrum(sector, ground + ceiling - floor) - ground).ravel()
            levels, beyond = levels[levels <= ceiling], levels[levels > ceiling].min(initial=beyond)
        return levels, beyond

    def _raised(self, block: Block) -> Iterator[Block]:
        """The blocks to which S+ leads. All higher spins in a window have a member in one of these."""
        for m, (fragment, (alpha, beta)) in enumerate(zip(self.problem.fragments, block)):
            if sector_size(fragment.orbitals, (alpha + 1, beta - 1)):
                yield (*block[:m], (alpha + 1, beta - 1), *block[m + 1 :])

    def _floors(self, ceiling: float) -> dict[Block, float]:
        """The lowest level of each block that has one below the ceiling, and of the blocks next to those."""
        count = len(self.problem.fragments)
        floors: dict[Block, float] = {}
        seen: set[Charges] = set()
        pending = [((0,) * count, np.inf)]
        while pending:
            charges, before = pending.pop()
            if charges in seen:
                continue
            seen.add(charges)
            own: dict[Block, float] = {}
            blocks = list(self._least_unpaired(charges))
            while blocks:  # more unpaired electrons never lower the energy, so only low blocks lead to low ones
                if (block := blocks.pop()) not in own:
                    own[block] = self._floor(block)
                    blocks += self._flipped(block) if own[block] <= ceiling else ()
            floors |= own
            floor = min(own.values(), default=np.inf)
            if floor <= max(ceiling, before) or (not own and self._on_the_way(charges)):
                for m, n in permutations(range(count), 2):
                    moved = tuple(charge + (k == m) - (k == n) for k, charge in enumerate(charges))
                    if all(fragment.sectors(charge) for fragment, charge in zip(self.problem.fragments, moved)):
                        pending.insert(0, (moved, floor))
        return floors

    def _on_the_way(self, charges: Charges) -> bool:
        """Whether charges with no block of their own may lead to some that have."""
        allowed = self.problem.settings.charges
        return allowed is None or all(min(allowed) <= charge <= max(allowed) for charge in charges)

    def _least_unpaired(self, charges: Charges) -> list[Block]:
        """The blocks with these charges that have the fewest unpaired electrons."""
        if charges not in self._blocks:
            fragments, total = self.problem.fragments, self.problem.hamiltonian.total
            odd = sum((sum(fragment.sector) - charge) % 2 for fragment, charge in zip(fragments, charges))
            excess = excess_of(total)
            allowed = range(-1, 2) if odd >= abs(excess) else range(min(excess, 0), max(excess, 0) + 1)
            sectors = [
                [own for own in fragment.sectors(charge) if excess_of(own) in allowed and self.problem.allows(m, own)]
                for m, (fragment, charge) in enumerate(zip(fragments, charges))
            ]
            self._blocks[charges] = blocks_with_total(sectors, total)
        return self._blocks[charges]

    def _flipped(self, block: Block) -> Iterator[Block]:
        """The blocks with one fragment's spin raised and another's lowered."""
        for m, n in permutations(range(len(block)), 2):
            moved = {m: (block[m][0] + 1, block[m][1] - 1), n: (block[n][0] - 1, block[n][1] + 1)}
            if all(self.problem.allows(k, sector) for k, sector in moved.items()):
                yield tuple(moved.get(k, sector) for k, sector in enumerate(block))

    def _floor(self, block: Block) -> float:
        return self.mean_field.block_shift(block) + sum(map(self._share, range(len(block)), block))

    def _share(self, m: int, sector: Sector) -> float:
        """What one fragment adds to a block's lowest level."""
        if (m, sector) not in self._lowest:
            fragment, paired = self.problem.fragments[m], ((sum(sector) + 1) // 2, sum(sector) // 2)
            shift = self.mean_field.diagonal(m, paired).min() - fragment.diagonal(paired).min()
            self._lowest[m, sector] = float(shift + fragment.spectrum(sector)[0])
        return self._lowest[m, sector]


def _without(levels: Array, taken: Array) -> Array:
    """Ascending `levels`, less one for each of `taken` that is among them."""
    kept = np.ones(len(levels), bool)
    for level in taken:
        kept[np.flatnonzero(kept & (np.abs(levels - level) < SAME_LEVEL / 10))[:1]] = False
    return levels[kept]
