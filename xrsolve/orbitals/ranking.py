"""Orders of merit for the doubly occupied and for the empty orbitals: by projection, by correlation, and by energy.

Those two sets are called the two sides, and are ranked separately.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscf import mp, scf

from xrsolve.errors import InputError
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.invariant import SAME_SHELL

SHELL_WIDTH = 2e-3  # hartree; coordinates to three decimals split the energies of a degenerate shell by less
ALIKE = 0.94, 0.98  # two spaces count as different below the first `likeness`, and as the same above the second
# A canonical orbital with less than the first weight in a space, relative to the main ones, is dropped from it. With
# more than the second it is kept, and in between partly.
MINOR = 0.15, 0.35


@dataclass(frozen=True)
class RankedOrbitals:
    """The doubly occupied, or the empty, orbitals as columns. The first `count` are active, by descending `scores`."""

    orbitals: Array
    scores: Array
    count: int

    @property
    def active(self) -> Array:
        return self.orbitals[:, : self.count]

    @property
    def inactive(self) -> Array:
        return self.orbitals[:, self.count :]

    def cuts_shell(self, fock: Array) -> bool:
        """Whether the last active orbital and the next one are degenerate partners.

        Inequivalent orbitals, such as the two lone pairs of water, can have equal scores by chance. Partners also
        have equal energies.
        """
        if not 0 < self.count < len(self.scores):
            return False
        edge = slice(self.count - 1, self.count + 1)
        (last, following), pair = self.scores[edge], self.orbitals[:, edge]
        return bool(last - following < SAME_SHELL * abs(last) and np.ptp(np.diag(pair.T @ fock @ pair)) < SHELL_WIDTH)

    def ranked_by(self, matrix: Array) -> RankedOrbitals:
        """The same orbitals, with the active ones turned into the eigenvectors of a matrix over them."""
        values, vectors = np.linalg.eigh(-matrix)
        return RankedOrbitals(np.hstack([self.active @ vectors, self.inactive]), -values, self.count)


def fock_of(field: Any) -> Array:
    """The Fock matrix over the basis functions, rebuilt from the SCF's orbitals and their energies."""
    duals = field.get_ovlp() @ field.mo_coeff
    return (duals * np.asarray(field.mo_energy)) @ duals.T


def likeness(first: Array, second: Array, overlap: Array) -> float:
    """The least weight that an orbital of the smaller of two orthonormal sets has in the span of the other."""
    return float(np.linalg.svd(first.T @ overlap @ second, compute_uv=False).min(initial=1.0) ** 2)


def projected(orbitals: Array, cross: Array) -> RankedOrbitals:
    """The orbitals ranked by their weight in some orthonormal targets, given cross[function, target] = S targets."""
    return RankedOrbitals(orbitals, np.zeros(0), orbitals.shape[1]).ranked_by(orbitals.T @ cross @ cross.T @ orbitals)


def nearest_the_gap(field: Any, sides: list[RankedOrbitals], counts: list[int]) -> list[RankedOrbitals]:
    """Of the active orbitals of the two sides, so many of the highest filled and of the lowest empty ones.

    They are ranked by the arc tangent of their energy from the HOMO, in hartree, so that the small part of a core
    orbital that a projection leaves in one does not pull it down.
    """
    energies, duals = np.asarray(field.mo_energy), field.get_ovlp() @ field.mo_coeff
    bounded = (duals * np.arctan(energies - energies[field.mo_occ > 0].max())) @ duals.T
    by_energy = (side.ranked_by(sign * side.active.T @ bounded @ side.active) for side, sign in zip(sides, (1, -1)))
    # With equal scores, the energies alone say whether a shell is cut.
    return [RankedOrbitals(side.orbitals, np.ones(side.count), count) for side, count in zip(by_energy, counts)]


def as_canonical(side: RankedOrbitals, canonical: Array, overlap: Array) -> RankedOrbitals:
    """The active orbitals without their small parts in other `canonical` ones, which are the SCF's of this side.

    Projection on a minimal basis leaves a LUMO more compact than the SCF's, and this gives the SCF's own back. Where
    a diffuse basis spreads an orbital over several canonical ones, they all stay in it.
    """
    if not side.count:
        return side
    parts = canonical.T @ overlap @ side.active
    weights = np.sum(parts**2, axis=1)
    kept = np.interp(weights / np.sort(weights)[-side.count], MINOR, (1e-6, 1))
    return replace(side, orbitals=canonical @ np.linalg.svd(kept[:, None] * parts)[0], scores=np.zeros(0))


def blended(first: RankedOrbitals, second: RankedOrbitals, share: float, overlap: Array) -> RankedOrbitals:
    """The active space that lies this `share` of the way from the first to the second, which are of one size."""
    if share in (0, 1):
        return second if share else first
    one, other = (first.orbitals.T @ overlap @ side.active for side in (first, second))
    vectors = np.linalg.eigh(-(1 - share) * one @ one.T - share * other @ other.T)[1]
    return RankedOrbitals(first.orbitals @ vectors, np.zeros(0), first.count)


def most_correlated(
    field: Any, sides: list[RankedOrbitals], singly: Array, wanted: tuple[int | None, int | None], orbitals: int | None
) -> tuple[list[RankedOrbitals], Array | None]:
    """The sides cut down to the `wanted` numbers, or to so many `orbitals` in all, and the MP2 density as S D S.

    What is kept are the natural orbitals with occupations furthest from 2 and 0. If nothing is cut, the sides
    themselves come back, with no density.
    """
    counts = [side.count if count is None else count for side, count in zip(sides, wanted)]
    surplus = sum(counts) + singly.shape[1] - orbitals if orbitals else 0
    if surplus < 0:
        raise InputError(f"this selection has only {sum(counts) + singly.shape[1]} orbitals; give `electrons` too")
    if not surplus and counts == [side.count for side in sides]:
        return sides, None
    overlap, excitable = field.get_ovlp(), sides[1].count and 2 * sides[0].count + singly.shape[1] >= 2
    both = np.hstack([side.active for side in sides])
    # With nothing to excite, the orbital energies rank.
    density = _mp2_density(field, sides, singly) if excitable else -both @ both.T @ field.get_fock() @ both @ both.T
    density = overlap @ density @ overlap
    filled, unfilled = (side.active.T @ density @ side.active for side in sides)
    sides = [sides[0].ranked_by(2 * np.eye(len(filled)) - filled), sides[1].ranked_by(unfilled)]
    for _ in range(surplus):
        counts[int(np.argmin([side.scores[n - 1] if n else np.inf for side, n in zip(sides, counts)]))] -= 1
    return [replace(side, count=count) for side, count in zip(sides, counts)], density if excitable else None


def _mp2_density(field: Any, sides: list[RankedOrbitals], singly: Array) -> Array:
    """MP2's density over the basis functions, of both spins, with only the active and `singly` filled correlated."""
    fock, (filled, unfilled) = field.get_fock(), sides
    spins = [(getattr(fock, "focka", fock), np.hstack([filled.active, singly]), unfilled.active)]
    spins += [(fock.fockb, filled.active, np.hstack([singly, unfilled.active]))] if singly.size else []
    orbitals, energies, occupations = [], [], []
    for operator, *blocks in spins:
        occupied, empty = (block @ np.linalg.eigh(block.T @ operator @ block)[1] for block in blocks)
        orbitals.append(every := np.hstack([filled.inactive, occupied, empty, unfilled.inactive]))
        energies.append(np.sum(every * (operator @ every), axis=0))
        occupations.append((np.arange(every.shape[1]) < filled.inactive.shape[1] + occupied.shape[1]) * 2 / len(spins))
    canonical = scf.addons.convert_to_uhf(field) if singly.size else field.copy()
    canonical.mo_coeff, canonical.mo_energy, canonical.mo_occ = (
        np.array(by_spin) if singly.size else by_spin[0] for by_spin in (orbitals, energies, occupations)
    )
    canonical.converged, total = True, len(energies[0])
    frozen = [*range(filled.inactive.shape[1]), *range(total - unfilled.inactive.shape[1], total)]
    density = np.array(mp.MP2(canonical, frozen or None).run().make_rdm1(ao_repr=True))
    return density.sum(axis=0) if singly.size else density
