"""The model space of one fragment: the orthonormal states, in all sectors, from which XR builds its products.

The solvers work by changing these spaces. `Space.extended` adds states, and `Space.rotated` mixes and drops them.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xrsolve.fragment.determinants import IRREPS, Irreps, Sector, sector_size
from xrsolve.fragment.spin import drop_higher_spins
from xrsolve.fragment.states import States, combined_irreps
from xrsolve.numerics.arrays import Array, count_with_degenerate, eigh_within

# Weights whose logarithms are this close count as degenerate, and are kept or dropped together. A smaller value would
# let rounding errors cut a degenerate set, and so break a symmetry.
SAME_WEIGHT = 1e-4

# The length that a normalized state must have outside a space to be added to it. A shorter rest is mostly rounding.
DISTINCT = 1e-6

ROUNDING = 1e-13  # of the largest eigenvalue of an overlap matrix; smaller eigenvalues are rounding errors


@dataclass(frozen=True, eq=False)
class Space:
    """Orthonormal states for each sector of a fragment, whose `orbitals` have these irreps.

    There are three kinds of space:

    - A plain one has the states of every sector in `stored`.
    - A *mirrored* one, which has `parities`, is closed under the exchange of alpha and beta. That halves work and
      memory. It stores only sectors (a, b) with a >= b, and the states of (b, a) are their mirror images. Each state of
      a sector (a, a) is its own image times its parity, parities[sector][state] = +1 or -1.
    - A space of `multiplets` is not mirrored. It stores only states of the total spin S = M, each of which stands for
      all 2 S + 1 members of its multiplet.
    """

    orbitals: Irreps
    stored: dict[Sector, States]
    parities: dict[Sector, Array] | None = None
    multiplets: bool = False

    @classmethod
    def empty(cls, orbitals: Irreps, mirrored: bool) -> Space:
        return cls(orbitals, {}, {} if mirrored else None)

    def holding(self, stored: dict[Sector, States], parities: dict[Sector, Array] | None = None) -> Space:
        """A space of the same kind and orbitals, with other states."""
        return replace(self, stored=stored, parities=(parities or {}) if self.mirrored else None)

    @property
    def mirrored(self) -> bool:
        return self.parities is not None

    @cached_property
    def irreps(self) -> dict[Sector, Array]:
        """The irrep of each state, by sector in ascending order. The sectors of mirror images are included."""
        sectors = set(self.stored)
        if self.mirrored:
            sectors |= {sector[::-1] for sector in self.stored}
        return {sector: self.stored[self.stored_as(sector)].irreps for sector in sorted(sectors)}

    @cached_property
    def counts(self) -> dict[Sector, int]:
        """The number of states in each of the sectors of `irreps`."""
        return {sector: len(irreps) for sector, irreps in self.irreps.items()}

    @property
    def size(self) -> int:
        """The number of states, counting mirror images and all members of each multiplet."""
        if self.multiplets:
            return sum((alpha - beta + 1) * len(states) for (alpha, beta), states in self.stored.items())
        return sum(self.counts.values())

    def room(self, sector: Sector) -> int:
        """The number of states that could still be added to a sector."""
        higher = sector_size(len(self.orbitals), (max(sector) + 1, min(sector) - 1)) if self.multiplets else 0
        return sector_size(len(self.orbitals), sector) - higher - self.counts.get(sector, 0)

    def keep_outside(self, block: States) -> None:
        """Remove, in place, the parts of vectors that lie along this space's states: block <- (1 - U U^T) block.

        U[determinant, state] are the states of the block's sector, which must not be a mirror image of a stored one. In
        a space of multiplets, the parts with S > M are removed too.
        """
        if self.multiplets:
            drop_higher_spins(block)
        if block.sector in self.stored:
            block.project_out(self.stored[block.sector])

    def states(self, sector: Sector, dtype: type = np.float64) -> States:
        """The states of a sector, which are made by mirroring if they are not stored."""
        stored = self.stored[self.stored_as(sector)].astype(dtype)
        return stored if stored.sector == sector else stored.mirrored()

    def stored_as(self, sector: Sector) -> Sector:
        """The sector under which the states of `sector` are stored."""
        return (max(sector), min(sector)) if self.mirrored or self.multiplets else sector

    def share(self, sector: Sector) -> float:
        """The factor on a stored state's weight before it is compared with the filter (see `optimize.filter`).

        A state's weight is its probability in the wave function. In a mirrored space or one of multiplets, a stored
        state with M > 0 collects the weight of its mirror image or of its whole multiplet, and the factor is 1/2.
        Otherwise it is 1.
        """
        return 0.5 if self.stored_as(sector[::-1]) != sector[::-1] else 1.0

    def parity(self, sector: Sector) -> Array | None:
        """The parities of the states of a sector (a, a) in a mirrored space, and otherwise None."""
        return None if self.parities is None else self.parities.get(sector)

    def overlaps(self, kets: Space) -> dict[Sector, Array]:
        """The overlaps [this space's state, ket] in each sector that both spaces store.

        The two spaces may assign different irreps to the orbitals.
        """
        pairs = {sector: (bra, kets.stored[sector]) for sector, bra in self.stored.items() if sector in kets.stored}
        if self.orbitals == kets.orbitals:
            return {sector: bra.overlaps(ket) for sector, (bra, ket) in pairs.items()}
        return {sector: bra.overlaps_with(ket.dense) for sector, (bra, ket) in pairs.items()}

    def over(self, orbitals: Irreps, shortest: float) -> Space:
        """The space for orbitals that are assigned other irreps.

        Each state is split into its parts of one irrep, and directions no longer than `shortest` are dropped.
        """
        if orbitals == self.orbitals:
            return self
        parts = (States.of(orbitals, sector, states.dense) for sector, states in self.stored.items())
        return replace(self.holding({}), orbitals=orbitals).extended(parts, shortest)

    def rotated(self, rotations: dict[Sector, Array]) -> Space:
        """The space of the combinations rotations[stored sector][old, new]. Sectors with no rotation are dropped.

        The columns must be orthonormal, and must not mix irreps or parities.
        """
        stored = {sector: self.stored[sector].combined(rotation) for sector, rotation in rotations.items()}
        parities = {
            sector: np.sign(parity @ rotations[sector] ** 2)
            for sector, parity in (self.parities or {}).items()
            if sector in rotations
        }
        return self.holding(stored, parities)

    def eigenbasis(self, sector: Sector, matrix: Array, within: Array | None = None) -> tuple[Array, Array]:
        """The ascending eigenvalues and the eigenvectors [state, k] of a symmetric matrix over a sector's states.

        No eigenvector mixes irreps or parities. `within` restricts the matrix to the span of some orthonormal columns.
        """
        kinds = self.irreps[sector]
        parity = self.parity(sector)
        if parity is not None:
            kinds = kinds + IRREPS * (parity < 0)
        if within is None:
            return eigh_within(matrix, kinds)
        values, mixing = eigh_within(within.T @ matrix @ within, combined_irreps(kinds, within))
        return values, within @ mixing

    def including(self, other: Space) -> Space:
        """The span of this space and another of the same kind. The states of this one come first, unchanged."""
        copies = (States.joined([states]) for states in other.stored.values())
        return self.extended(copies, DISTINCT)

    def extended(self, directions: Iterable[States], shortest: float, most: dict[Sector, int] | None = None) -> Space:
        """The space with new states after its present ones, which stay unchanged.

        `directions` has at most one block of vectors for each sector, and their rows are overwritten. The parts of
        those vectors outside this space form a matrix [vector, determinant]. The new states are its right singular
        vectors (its *principal components*) whose singular values (their *lengths*) are above `shortest`.

        most[sector] limits the number of new states. It is exceeded to complete a degenerate set, and to give each
        irrep its longest component. Blocks in sectors that the space has only as mirror images are ignored.
        """
        stored, parities = dict(self.stored), dict(self.parities or {})
        for block in directions:
            sector = block.sector
            if self.stored_as(sector) != sector:
                continue
            old = self.stored.get(sector, block[:0])
            limit = self.room(sector)
            if most and sector in most:
                limit = min(limit, most[sector])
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
    """The orthonormal principal components of a `block` that is orthogonal to the `old` states, and their parities."""
    if len(block) > block.layout.sizes.sum():  # more vectors than determinants
        block = States.joined([_condensed(block[block.irreps == irrep]) for irrep in block.layout.present])
    weights, mixing, parity = _principal_components(block, with_parity)
    chosen = _heaviest(weights, combined_irreps(block.irreps, mixing), shortest, limit)
    parity = parity[chosen]
    if not len(chosen):
        return block[:0], parity
    new = block.combined(mixing[:, chosen] / np.sqrt(weights[chosen]))
    if with_parity:
        new.add_mirrored(new.scaled(parity))
    # Scaling up short directions scales up their rounding errors too, so orthonormalize once more.
    new.project_out(old)
    return new.combined(np.linalg.inv(np.linalg.cholesky(new.overlaps(new))).T), parity


def _principal_components(block: States, with_parity: bool) -> tuple[Array, Array, Array]:
    """The squared lengths, the coefficients [vector, component] and the parities of a block's principal components.

    They are the eigenpairs of its overlap matrix. With parity, the even and the odd parts of the vectors each have
    components of their own.
    """
    grams = {1.0: block.overlaps(block)}  # by parity
    if with_parity:
        crossed = block.overlaps(block.mirrored())
        grams = {sign: (grams[1.0] + sign * crossed) / 2 for sign in (1.0, -1.0)}
    spectra = [eigh_within(gram, block.irreps) for gram in grams.values()]
    weights = np.concatenate([values for values, _ in spectra])
    mixing = np.hstack([vectors for _, vectors in spectra])
    return weights, mixing, np.repeat(list(grams), len(block))


def _heaviest(weights: Array, irreps: Array, shortest: float, limit: int) -> Array:
    """The indices of about `limit` of the components that are longer than `shortest`, by descending weight.

    A degenerate set is not cut. Each irrep also keeps its heaviest component, since a new state of one fragment may be
    of no use without a state of the same irrep on another.
    """
    lightest = max(shortest**2, ROUNDING * weights.max(initial=0.0))
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > lightest)]
    leading = np.arange(count_with_degenerate(-np.log(weights[order]), limit, SAME_WEIGHT))
    first_of_each_irrep = np.unique(irreps[order], return_index=True)[1]
    return order[np.union1d(leading, first_of_each_irrep)]


def _condensed(block: States) -> States:
    """No more vectors than determinants, with the same principal components as a block of one irrep, by QR."""
    rows = np.linalg.qr(block.rows, mode="r")
    return States(block.layout, np.ascontiguousarray(rows), block.irreps[: len(rows)])
