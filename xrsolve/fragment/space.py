"""The model states of one fragment, by sector."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xrsolve.fragment.operators import Sector
from xrsolve.numerics.arrays import Array, whole_count
from xrsolve.numerics.parallel import project_out, tall_overlap, tall_product

SAME_WEIGHT = 1e-4  # weights whose logarithms are this close count as degenerate


def columns(states: Array) -> Array:
    """States [alpha string, beta string, state] as [determinant, state]."""
    return states.reshape(states.shape[0] * states.shape[1], states.shape[2])


def combined(states: Array, coefficients: Array) -> Array:
    """The states sum over j of states_j coefficients[j, k]."""
    return tall_product(columns(states), coefficients).reshape(*states.shape[:2], coefficients.shape[1])


@dataclass(frozen=True, eq=False)
class Space:
    """States [alpha string, beta string, state] for each sector.

    A space with `parities` is closed under the exchange of alpha and beta, which halves work and memory. It stores
    only sectors (a, b) with a >= b: the states of (b, a) are their transposes, and each state of (a, a) is its own
    transpose times its parity.
    """

    orbitals: int
    stored: dict[Sector, Array]
    parities: dict[Sector, Array] | None = None

    @classmethod
    def empty(cls, orbitals: int, mirrored: bool) -> Space:
        return cls(orbitals, {}, {} if mirrored else None)

    @property
    def mirrored(self) -> bool:
        return self.parities is not None

    @cached_property
    def states(self) -> dict[Sector, Array]:
        """All sectors in ascending order, the mirror images as views."""
        states = dict(self.stored)
        if self.mirrored:
            states |= {(b, a): block.transpose(1, 0, 2) for (a, b), block in self.stored.items() if a != b}
        return dict(sorted(states.items()))

    @cached_property
    def counts(self) -> dict[Sector, int]:
        return {sector: block.shape[2] for sector, block in self.states.items()}

    def stored_as(self, sector: Sector) -> Sector:
        """The sector that holds the states of this one."""
        return (max(sector), min(sector)) if self.mirrored else sector

    def parity(self, sector: Sector) -> Array | None:
        """The parities of a sector that is its own mirror image."""
        return None if self.parities is None else self.parities.get(sector)

    def rotated(self, rotations: dict[Sector, Array]) -> Space:
        """The space of the combinations rotations[sector][old, new], each of which must have one parity."""
        stored = {sector: combined(self.stored[sector], rotation) for sector, rotation in rotations.items()}
        if self.parities is None:
            return Space(self.orbitals, stored)
        parities = {
            sector: np.sign(parity @ rotations[sector] ** 2)
            for sector, parity in self.parities.items()
            if sector in rotations
        }
        return Space(self.orbitals, stored, parities)

    def eigenbasis(self, sector: Sector, matrix: Array, within: Array | None = None) -> tuple[Array, Array]:
        """Ascending eigenvalues and eigenvectors of a symmetric matrix over the states, keeping parities apart.

        `within` restricts it to the span of some orthonormal columns.
        """
        parity, within = self.parity(sector), np.eye(len(matrix)) if within is None else within
        even = np.ones(within.shape[1], bool) if parity is None else parity @ within**2 > 0
        values, vectors = np.empty(len(even)), np.empty(within.shape)
        for members in (even, ~even):
            if (span := within[:, members]).size:
                values[members], mixing = np.linalg.eigh(span.T @ matrix @ span)
                vectors[:, members] = span @ mixing
        order = np.argsort(values, kind="stable")
        return values[order], vectors[:, order]

    def extended(
        self, directions: Iterable[tuple[Sector, Array]], shortest: float, most: dict[Sector, int] | None = None
    ) -> Space:
        """Append the principal components, longer than `shortest`, of what `directions` have outside this space.

        Each sector comes once, and its array is overwritten. `most` limits the number of new states.
        """
        stored, parities = dict(self.stored), None if self.parities is None else dict(self.parities)
        for sector, block in directions:
            if self.stored_as(sector) != sector:
                continue
            old = self.stored.get(sector, block[:, :, :0])
            with_parity = parities is not None and sector[0] == sector[1]
            limit = block.shape[0] * block.shape[1] - old.shape[2]
            limit = min(limit, most.get(sector, limit)) if most else limit
            new, parity = _new_states(old, np.ascontiguousarray(block), with_parity, shortest, limit)
            if new.shape[2]:
                stored[sector] = np.concatenate([old, new], axis=2)
                if parities is not None and with_parity:
                    parities[sector] = np.concatenate([parities.get(sector, []), parity])
        return Space(self.orbitals, stored, parities)


def _new_states(old: Array, block: Array, with_parity: bool, shortest: float, limit: int) -> tuple[Array, Array]:
    """Orthonormal principal components of `block` outside `old`, and their parities."""
    flat = columns(block)
    project_out(columns(old), flat)
    if flat.shape[1] > len(flat):  # many roots give more directions than determinants; these have the same components
        values, vectors = np.linalg.eigh(flat @ flat.T)
        flat = vectors * np.sqrt(np.maximum(values, 0.0))
        block = flat.reshape(*block.shape[:2], -1)
    grams = {1.0: tall_overlap(flat, flat)}
    if with_parity:
        crossed = tall_overlap(flat, columns(block.transpose(1, 0, 2)))
        grams = {sign: (grams[1.0] + sign * crossed) / 2 for sign in (1.0, -1.0)}
    spectra = [np.linalg.eigh(gram) for gram in grams.values()]
    weights = np.concatenate([values for values, _ in spectra])
    noise = 1e-13 * weights.max(initial=0.0)
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > max(shortest**2, noise))]
    order = order[: whole_count(-np.log(weights[order]), limit, SAME_WEIGHT)]
    parity = np.repeat(list(grams), flat.shape[1])[order]
    new = combined(block, np.hstack([vectors for _, vectors in spectra])[:, order] / np.sqrt(weights[order]))
    if with_parity:
        new = (new + parity * new.transpose(1, 0, 2)) / 2
    # Scaling up short directions scales up their rounding errors too, so orthonormalize once more.
    new = np.ascontiguousarray(new)
    project_out(columns(old), columns(new))
    factor = np.linalg.cholesky(tall_overlap(columns(new), columns(new)))
    return combined(new, np.linalg.inv(factor).T), parity
