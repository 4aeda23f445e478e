"""Orders of merit for the doubly occupied and for the empty orbitals: by projection, by correlation, and by energy.

These two sets are the two *sides* of the gap, and `sides` is always [doubly occupied, empty]. Each is rotated and
ranked within itself, so the SCF's determinant does not change. Orbitals are over PySCF's functions.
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
MOSTLY = 0.5  # the weight of a space in an orbital, from which the orbital counts as one of that space
# Two spaces count as different below the first `likeness`, and as the same above the second. With one threshold in
# place of this range, a scan that crossed it would have a step.
ALIKE = 0.94, 0.98
# A canonical orbital with less than the first weight in a space, relative to the main ones, is dropped from it. With
# more than the second it is kept, and in between partly, again so that a scan has no step.
MINOR = 0.15, 0.35


@dataclass(frozen=True)
class RankedOrbitals:
    """One side's orbitals, the best candidates for the active space first."""

    orbitals: Array  # [PySCF's function, orbital]
    scores: Array  # of the leading orbitals, descending; empty if nothing has ranked them
    count: int  # how many of the leading orbitals are active

    @classmethod
    def unscored(cls, orbitals: Array, count: int) -> RankedOrbitals:
        """Orbitals in the order given, with the first `count` active."""
        return cls(orbitals, np.zeros(0), count)

    @property
    def active(self) -> Array:
        """The orbitals that enter the active space."""
        return self.orbitals[:, : self.count]

    @property
    def inactive(self) -> Array:
        """The orbitals that stay doubly occupied, or stay empty."""
        return self.orbitals[:, self.count :]

    def cuts_shell(self, fock: Array) -> bool:
        """Whether the last active orbital and the next one are degenerate partners.

        Inequivalent orbitals, such as the two lone pairs of water, can have equal scores by chance. Partners also
        have equal energies, which come from the `fock` matrix over the basis functions.
        """
        if not 0 < self.count < len(self.scores):
            return False
        edge = slice(self.count - 1, self.count + 1)
        last, following = self.scores[edge]
        pair = self.orbitals[:, edge]
        same_score = last - following < SAME_SHELL * abs(last)
        same_energy = np.ptp(np.diag(pair.T @ fock @ pair)) < SHELL_WIDTH
        return bool(same_score and same_energy)

    def ranked_by(self, matrix: Array) -> RankedOrbitals:
        """This side with its active orbitals turned into the eigenvectors of matrix[active, active], largest first."""
        negated_scores, vectors = np.linalg.eigh(-matrix)
        return RankedOrbitals(np.hstack([self.active @ vectors, self.inactive]), -negated_scores, self.count)


def fock_of(field: Any) -> Array:
    """The Fock matrix over the basis functions, rebuilt from the SCF's orbitals and their energies: S C ε Cᵀ S."""
    duals = field.get_ovlp() @ field.mo_coeff
    return (duals * np.asarray(field.mo_energy)) @ duals.T


def likeness(first: Array, second: Array, overlap: Array) -> float:
    """The least weight, from 0 to 1, that an orbital of the smaller of two orthonormal sets has in the other's span.

    That is the squared cosine of the largest principal angle between the two spaces.
    """
    return float(np.linalg.svd(first.T @ overlap @ second, compute_uv=False).min(initial=1.0) ** 2)


def projected(orbitals: Array, target_overlaps: Array) -> RankedOrbitals:
    """The orbitals, all active, rotated and ranked by their weight in the span of some orthonormal targets.

    target_overlaps[basis function, target] is S times the targets.
    """
    projector = orbitals.T @ target_overlaps @ target_overlaps.T @ orbitals
    return RankedOrbitals.unscored(orbitals, orbitals.shape[1]).ranked_by(projector)


def nearest_the_gap(field: Any, sides: list[RankedOrbitals], counts: list[int]) -> list[RankedOrbitals]:
    """The sides cut down to their frontier: the counts[0] highest filled and counts[1] lowest empty active orbitals.

    They are ranked by the operator Σ_k |k> arctan(ε_k - ε_HOMO) <k| over the SCF's orbitals, with ε in hartree. Unlike
    the Fock operator it is bounded, so a small admixture of a deep core orbital does not pull an orbital far down.
    """
    energies = np.asarray(field.mo_energy)
    homo = energies[field.mo_occ > 0].max()
    duals = field.get_ovlp() @ field.mo_coeff
    bounded_fock = (duals * np.arctan(energies - homo)) @ duals.T
    frontier = []
    for side, count, sign in zip(sides, counts, (1, -1)):
        by_energy = side.ranked_by(sign * side.active.T @ bounded_fock @ side.active)
        equal_scores = np.ones(side.count)  # so that the energies alone say whether a shell is cut
        frontier.append(RankedOrbitals(by_energy.orbitals, equal_scores, count))
    return frontier


def as_canonical(side: RankedOrbitals, canonical: Array, overlap: Array) -> RankedOrbitals:
    """The side with its active orbitals cleared of their minor parts in the SCF's `canonical` orbitals of that side.

    Projection on a minimal basis leaves a LUMO more compact than the SCF's, and this gives the SCF's back. Canonical
    orbital k has the weight w[k] = Σ_u <k|u>² in the n active orbitals u. Its coefficients are scaled by a factor that
    rises from nearly 0 to 1 as w[k], divided by the n-th largest w, goes from MINOR[0] to MINOR[1]. So where a diffuse
    basis spreads an orbital over several canonical ones, they all stay in it.
    """
    if not side.count:
        return side
    parts = canonical.T @ overlap @ side.active
    weights = np.sum(parts**2, axis=1)
    lightest_main = np.sort(weights)[-side.count]
    damping = np.interp(weights / lightest_main, MINOR, (1e-6, 1))
    return RankedOrbitals.unscored(canonical @ np.linalg.svd(damping[:, None] * parts)[0], side.count)


def blended(first: RankedOrbitals, second: RankedOrbitals, share: float, overlap: Array) -> RankedOrbitals:
    """The active space that lies a `share` of the way from `first` to `second`, two of one size on one side.

    It has the leading eigenvectors of (1 - share) P_first + share P_second, P being the projector on a space.
    """
    if share in (0, 1):
        return second if share else first
    first_parts, second_parts = (first.orbitals.T @ overlap @ side.active for side in (first, second))
    vectors = np.linalg.eigh(-(1 - share) * first_parts @ first_parts.T - share * second_parts @ second_parts.T)[1]
    return RankedOrbitals.unscored(first.orbitals @ vectors, first.count)


def most_correlated(
    field: Any, sides: list[RankedOrbitals], singly: Array, wanted: tuple[int | None, int | None], orbitals: int | None
) -> tuple[list[RankedOrbitals], Array | None]:
    """The sides cut down to the MP2 natural orbitals with occupations furthest from 2 and 0, and the density as S D S.

    `wanted` has the numbers of doubly occupied and of empty orbitals to keep, each None if it is left open. The least
    correlated are then dropped until the total, with the `singly` occupied ones, is the number `orbitals`, if given.
    D is MP2's one-particle density over the basis functions, and the result is None in its place if no MP2 was run.
    """
    offered = [side.count for side in sides]
    counts = [available if count is None else count for available, count in zip(offered, wanted)]
    total = sum(counts) + singly.shape[1]
    surplus = total - orbitals if orbitals else 0
    if surplus < 0:
        raise InputError(f"this selection has only {total} orbitals; give `electrons` too")
    if not surplus and counts == offered:
        return sides, None

    filled, empty = sides
    can_excite = empty.count > 0 and 2 * filled.count + singly.shape[1] >= 2
    if can_excite:
        density = _mp2_density(field, sides, singly)
    else:  # minus the Fock matrix stands in for the density, so that the orbital energies rank
        active = np.hstack([filled.active, empty.active])
        density = -active @ active.T @ field.get_fock() @ active @ active.T
    overlap = field.get_ovlp()
    density = overlap @ density @ overlap
    holes = 2 * np.eye(filled.count) - filled.active.T @ density @ filled.active
    particles = empty.active.T @ density @ empty.active
    sides = [filled.ranked_by(holes), empty.ranked_by(particles)]

    for _ in range(surplus):
        last_scores = [side.scores[count - 1] if count else np.inf for side, count in zip(sides, counts)]
        counts[int(np.argmin(last_scores))] -= 1
    return [replace(side, count=count) for side, count in zip(sides, counts)], density if can_excite else None


def _mp2_density(field: Any, sides: list[RankedOrbitals], singly: Array) -> Array:
    """MP2's unrelaxed density over the basis functions, of both spins, correlating the active and `singly` filled.

    An open shell gets an unrestricted MP2 over semicanonical orbitals.
    """
    filled, empty = sides
    fock = field.get_fock()
    occupied = np.hstack([filled.active, singly])
    if singly.size:
        alpha = _semicanonical(fock.focka, sides, occupied, empty.active, 1.0)
        beta = _semicanonical(fock.fockb, sides, filled.active, np.hstack([singly, empty.active]), 1.0)
        reference = scf.addons.convert_to_uhf(field)
        orbitals, energies, occupations = (np.array(by_spin) for by_spin in zip(alpha, beta))
    else:
        reference = field.copy()
        orbitals, energies, occupations = _semicanonical(fock, sides, occupied, empty.active, 2.0)
    reference.set(mo_coeff=orbitals, mo_energy=energies, mo_occ=occupations, converged=True)
    total = orbitals.shape[-1]
    frozen = [*range(filled.inactive.shape[1]), *range(total - empty.inactive.shape[1], total)]
    method = mp.ump2.UMP2 if singly.size else mp.mp2.RMP2  # PySCF's fitted MP2 would make its own factors
    density = np.array(method(reference, frozen or None).run().make_rdm1(ao_repr=True))
    return density.sum(axis=0) if singly.size else density


def _semicanonical(
    fock: Array, sides: list[RankedOrbitals], occupied: Array, virtual: Array, filling: float
) -> tuple[Array, Array, Array]:
    """The orbitals, energies and occupations for an MP2 that excites from `occupied` to `virtual` orbitals.

    `fock` is made diagonal within each of those two, and the sides' inactive orbitals stand before and after them.
    `filling` is the number of electrons in an occupied orbital.
    """
    filled, empty = sides
    occupied, virtual = (block @ np.linalg.eigh(block.T @ fock @ block)[1] for block in (occupied, virtual))
    orbitals = np.hstack([filled.inactive, occupied, virtual, empty.inactive])
    energies = np.sum(orbitals * (fock @ orbitals), axis=0)
    is_occupied = np.arange(orbitals.shape[1]) < filled.inactive.shape[1] + occupied.shape[1]
    return orbitals, energies, np.where(is_occupied, filling, 0.0)
