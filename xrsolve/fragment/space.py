"""The model states of one fragment, by sector."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xrsolve.fragment.determinants import IRREPS, Irreps, Sector, sector_size
from xrsolve.fragment.spin import drop_higher_spins
from xrsolve.fragment.states import States, combined_irreps
from xrsolve.numerics.arrays import Array, eigh_within, whole_count

SAME_WEIGHT = 1e-4  # weights whose logarithms are this close count as degenerate
DISTINCT = 1e-6  # the least that a state must have outside a space to add to it


@dataclass(frozen=True, eq=False)
class Space:
    """States for each sector, over `orbitals` of these irreps.

    A space with `parities` is closed under the exchange of alpha and beta, which halves work and memory. It stores
    only sectors (a, b) with a >= b: the states of (b, a) are their mirror images, and each state of (a, a) is its own
    image times its parity.

    A space of `multiplets` is not mirrored. It holds only states of the spin S = M, each for its whole multiplet.
    """

    orbitals: Irreps
    stored: dict[Sector, States]
    parities: dict[Sector, Array] | None = None
    multiplets: bool = False

    @classmethod
    def empty(cls, orbitals: Irreps, mirrored: bool) -> Space:
        return cls(orbitals, {}, {} if mirrored else None)

    def holding(self, stored: dict[Sector, States], parities: dict[Sector, Array] | None = None) -> Space:
        """A space of the same kind with other states."""
        return replace(self, stored=stored, parities=(parities or {}) if self.mirrored else None)

    @property
    def mirrored(self) -> bool:
        return self.parities is not None

    @cached_property
    def irreps(self) -> dict[Sector, Array]:
        """Those of the states, for all sectors in ascending order."""
        sectors = {*self.stored, *(sector[::-1] for sector in self.stored if self.mirrored)}
        return {sector: self.stored[self.stored_as(sector)].irreps for sector in sorted(sectors)}

    @cached_property
    def counts(self) -> dict[Sector, int]:
        return {sector: len(own) for sector, own in self.irreps.items()}

    @property
    def size(self) -> int:
        """The number of states, with all members of each multiplet."""
        if self.multiplets:
            return sum((alpha - beta + 1) * len(own) for (alpha, beta), own in self.stored.items())
        return sum(self.counts.values())

    def room(self, sector: Sector) -> int:
        """How many more states the sector could hold."""
        higher = sector_size(len(self.orbitals), (max(sector) + 1, min(sector) - 1)) if self.multiplets else 0
        return sector_size(len(self.orbitals), sector) - higher - self.counts.get(sector, 0)

    def keep_outside(self, block: States) -> None:
        """Reduce states of a stored sector, in place, to what they could add to this space."""
        if self.multiplets:
            drop_higher_spins(block)
        if block.sector in self.stored:
            block.project_out(self.stored[block.sector])

    def states(self, sector: Sector, dtype: type = np.float64) -> States:
        own = self.stored[self.stored_as(sector)].astype(dtype)
        return own if own.sector == sector else own.mirrored()

    def stored_as(self, sector: Sector) -> Sector:
        """The sector that holds the states of this one."""
        return (max(sector), min(sector)) if self.mirrored or self.multiplets else sector

    def share(self, sector: Sector) -> float:
        """What counts towards the filter of a stored state's weight, which includes its image's or its members'."""
        return 0.5 if self.stored_as(sector[::-1]) != sector[::-1] else 1.0

    def parity(self, sector: Sector) -> Array | None:
        """The parities of a sector that is its own mirror image."""
        return None if self.parities is None else self.parities.get(sector)

    def overlaps(self, kets: Space) -> dict[Sector, Array]:
        """By the stored sectors that both have, whatever the irreps of their orbitals."""
        pairs = {sector: (own, kets.stored[sector]) for sector, own in self.stored.items() if sector in kets.stored}
        if self.orbitals == kets.orbitals:
            return {sector: own.overlaps(theirs) for sector, (own, theirs) in pairs.items()}
        return {sector: own.overlaps_with(theirs.dense) for sector, (own, theirs) in pairs.items()}

    def over(self, orbitals: Irreps, shortest: float) -> Space:
        """The parts of the states in each irrep, now that the orbitals have these."""
        if orbitals == self.orbitals:
            return self
        parts = (States.of(orbitals, sector, own.dense) for sector, own in self.stored.items())
        return replace(self.holding({}), orbitals=orbitals).extended(parts, shortest)

    def rotated(self, rotations: dict[Sector, Array]) -> Space:
        """The space of the combinations rotations[sector][old, new], each of which must have one irrep and parity."""
        stored = {sector: self.stored[sector].combined(rotation) for sector, rotation in rotations.items()}
        parities = {
            sector: np.sign(parity @ rotations[sector] ** 2)
            for sector, parity in (self.parities or {}).items()
            if sector in rotations
        }
        return self.holding(stored, parities)

    def eigenbasis(self, sector: Sector, matrix: Array, within: Array | None = None) -> tuple[Array, Array]:
        """Ascending eigenvalues and eigenvectors of a symmetric matrix over the states, each of one irrep and parity.

        `within` restricts it to the span of some orthonormal columns.
        """
        parity, kinds = self.parity(sector), self.irreps[sector]
        kinds = kinds if parity is None else kinds + IRREPS * (parity < 0)
        if within is None:
            return eigh_within(matrix, kinds)
        values, mixing = eigh_within(within.T @ matrix @ within, combined_irreps(kinds, within))
        return values, within @ mixing

    def including(self, other: Space) -> Space:
        """Extended by the states of another space of the same kind."""
        return self.extended((States.joined([own]) for own in other.stored.values()), DISTINCT)

    def extended(self, directions: Iterable[States], shortest: float, most: dict[Sector, int] | None = None) -> Space:
        """Append the principal components, longer than `shortest`, of what `directions` have outside this space.

        Each sector comes once, and its rows are overwritten. `most` limits the number of new states.
        """
        stored, parities = dict(self.stored), dict(self.parities or {})
        for block in directions:
            if self.stored_as(sector := block.sector) != sector:
                continue
            old, limit = self.stored.get(sector, block[:0]), self.room(sector)
            limit = min(limit, most.get(sector, limit)) if most else limit
            least = shortest / np.sqrt(self.share(sector)) if self.multiplets else shortest
            if not limit or np.vdot(block.rows, block.rows) <= least**2:
                continue
            with_parity = self.mirrored and sector[0] == sector[1]
            self.keep_outside(block)
            new, parity = _new_states(old, block, with_parity, least, limit)
            if len(new):
                stored[sector] = States.joined([old, new])
                if with_parity:
                    parities[sector] = np.concatenate([parities.get(sector, []), parity])
        return self.holding(stored, parities)


def _new_states(old: States, block: States, with_parity: bool, shortest: float, limit: int) -> tuple[States, Array]:
    """Orthonormal principal components of a `block` that lies outside `old`, and their parities."""
    if len(block) > block.layout.sizes.sum():  # these fewer directions have the same components
        block = States.joined([_condensed(block[block.irreps == irrep]) for irrep in block.layout.present])
    grams = {1.0: block.overlaps(block)}
    if with_parity:
        crossed = block.overlaps(block.mirrored())
        grams = {sign: (grams[1.0] + sign * crossed) / 2 for sign in (1.0, -1.0)}
    spectra = [eigh_within(gram, block.irreps) for gram in grams.values()]
    weights = np.concatenate([values for values, _ in spectra])
    noise = 1e-13 * weights.max(initial=0.0)
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > max(shortest**2, noise))]
    mixing, parity = np.hstack([vectors for _, vectors in spectra]), np.repeat(list(grams), len(block))
    # Each irrep keeps its best, since a new state of one fragment may be of no use without its like on another.
    best = np.unique(combined_irreps(block.irreps, mixing[:, order]), return_index=True)[1]
    order = order[np.union1d(np.arange(whole_count(-np.log(weights[order]), limit, SAME_WEIGHT)), best)]
    parity = parity[order]
    if not len(order):
        return block[:0], parity
    new = block.combined(mixing[:, order] / np.sqrt(weights[order]))
    if with_parity:
        new.add_mirrored(new.scaled(parity))
    # Scaling up short directions scales up their rounding errors too, so orthonormalize once more.
    new.project_out(old)
    return new.combined(np.linalg.inv(np.linalg.cholesky(new.overlaps(new))).T), parity


def _condensed(block: States) -> States:
    rows = np.linalg.qr(block.rows, mode="r")
    return States(block.layout, np.ascontiguousarray(rows), block.irreps[: len(rows)])
