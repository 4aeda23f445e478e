"""The choice of active orbitals from a fragment's SCF. Singly occupied ones are always active."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscf import gto, mp, scf

from xrsolve.deck.schema import ActiveSpaceKeys
from xrsolve.errors import InputError
from xrsolve.integrals.molecule import Molecule
from xrsolve.numerics.arrays import Array, symmetric_power
from xrsolve.orbitals.invariant import SAME_SHELL, roles_of
from xrsolve.orbitals.targets import target_orbitals

SAME_ENERGY = 1e-4  # hartree
LEAST_PROJECTION = 0.02  # the weight of the targets in an orbital that can still count as one of them


@dataclass(frozen=True)
class Ranked:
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

    @property
    def cuts_shell(self) -> bool:
        last, following = self.scores[self.count - 1 :][:2] if 0 < self.count < len(self.scores) else (1, 0)
        return bool(last - following < SAME_SHELL * last)

    def ranked_by(self, matrix: Array) -> Ranked:
        """With the active orbitals turned into the eigenvectors of a matrix over them."""
        values, vectors = np.linalg.eigh(-matrix)
        return Ranked(np.hstack([self.active @ vectors, self.inactive]), -values, self.count)


@dataclass(frozen=True)
class Selection:
    """`orbitals` [PySCF's function, orbital] are the `cores` inactive ones, the `count` active ones, then the rest.

    `natural` has their MP2 occupations, if those chose them.
    """

    orbitals: Array
    cores: int
    count: int
    cuts_shell: bool
    natural: Array | None

    @property
    def roles(self) -> Array:
        return roles_of(self.orbitals.shape[1], self.cores, self.cores + self.count)

    @property
    def active(self) -> Array:
        return self.orbitals[:, self.cores : self.cores + self.count]


def select_orbitals(molecule: Molecule, field: Any, space: ActiveSpaceKeys, frozen: int) -> Selection:
    """`field` has its orbitals by descending occupation, and the first `frozen` are the noble-gas cores."""
    doubly, singly, empty = (field.mo_coeff[:, field.mo_occ == filled] for filled in (2, 1, 0))
    density = None
    if space.numbers:
        sides, cut = _by_number(field, space)
    elif space.select == "open":
        sides, cut = [Ranked(block, np.zeros(0), 0) for block in (doubly, empty)], False
    else:
        if space.select == "natural":
            wanted = _wanted(space, singly.shape[1], doubly.shape[1], empty.shape[1])
            candidates = max(doubly.shape[1] - frozen, wanted[0] or 0)
            sides = [Ranked(doubly[:, ::-1], np.zeros(0), candidates), Ranked(empty, np.zeros(0), empty.shape[1])]
        else:
            sides = _by_projection(molecule, field, space, (doubly, singly, empty))
            wanted = _wanted(space, singly.shape[1], *(int(sum(s.scores > LEAST_PROJECTION)) for s in sides))
            sides = [replace(own, count=max(own.count, count or 0)) for own, count in zip(sides, wanted)]
        sides, density = _most_correlated(field, sides, singly, wanted, space.orbitals)
        cut = any(own.cuts_shell for own in sides)
    return _joined(sides, singly, cut, density if space.select == "natural" else None)


def select_like(field: Any, guide: Array, electrons: int) -> Selection:
    """As many orbitals as `guide` has, with that many `electrons`: those that lie most within its span."""
    doubly, singly, empty = (field.mo_coeff[:, field.mo_occ == filled] for filled in (2, 1, 0))
    cross, pairs = field.get_ovlp() @ guide, (electrons - singly.shape[1]) // 2
    counts = pairs, guide.shape[1] - singly.shape[1] - pairs
    sides = [replace(_projected(block, cross), count=count) for block, count in zip((doubly, empty), counts)]
    return _joined(sides, singly, False, None)


def _joined(sides: list[Ranked], singly: Array, cut: bool, density: Array | None) -> Selection:
    """`density` is S D S, if that is what ranked the sides."""
    filled, unfilled = sides
    orbitals = np.hstack([filled.inactive, filled.active, singly, unfilled.active, unfilled.inactive])
    if not filled.count + singly.shape[1]:
        raise InputError("the selected orbitals hold no electron")
    cores, count = filled.inactive.shape[1], filled.count + singly.shape[1] + unfilled.count
    return Selection(
        orbitals, cores, count, cut, None if density is None else np.sum(orbitals * (density @ orbitals), 0)
    )


def _projected(orbitals: Array, cross: Array) -> Ranked:
    """By their weight in the span of some orthonormal targets, given cross[basis function, target] = S targets."""
    return Ranked(orbitals, np.zeros(0), orbitals.shape[1]).ranked_by(orbitals.T @ cross @ cross.T @ orbitals)


def _wanted(space: ActiveSpaceKeys, unpaired: int, *available: int) -> tuple[int | None, int | None]:
    """How many doubly occupied and empty orbitals the deck asks for, where it says."""
    filled = None if space.electrons is None else (space.electrons - unpaired) // 2
    unfilled = None if filled is None or space.orbitals is None else space.orbitals - unpaired - filled
    electrons, orbitals = 2 * available[0] + unpaired, sum(available) + unpaired
    if (filled or 0) > available[0] or (unfilled or 0) > available[1] or (space.orbitals or 0) > orbitals:
        source = "the basis" if space.select == "natural" else "this selection"
        raise InputError(
            f"{source} offers only {electrons} electrons in {orbitals} orbitals, {available[1]} of them empty, "
            "which is less than `electrons` and `orbitals` ask for"
        )
    return filled, unfilled


def _by_number(field: Any, space: ActiveSpaceKeys) -> tuple[list[Ranked], bool]:
    """The sides, and whether they cut a degenerate shell."""
    filled, energies = field.mo_occ, field.mo_energy
    if max(space.numbers) > len(filled):
        raise InputError(f"`select` names orbital {max(space.numbers)}, and the fragment has only {len(filled)}")
    chosen = np.isin(1 + np.arange(len(filled)), space.numbers)
    if (left_out := np.flatnonzero((filled == 1) & ~chosen)).size:
        raise InputError(f"`select` must include the singly occupied orbital {left_out[0] + 1}")
    if space.electrons not in (None, electrons := round(filled[chosen].sum())):
        raise InputError(f"the orbitals of `select` hold {electrons} electrons, and `electrons` says {space.electrons}")
    sides = []
    for side in (filled == 2, filled == 0):
        orbitals = np.hstack([field.mo_coeff[:, side & chosen], field.mo_coeff[:, side & ~chosen]])
        sides.append(Ranked(orbitals, np.zeros(0), int(np.count_nonzero(side & chosen))))
    alike = (np.abs(energies[:, None] - energies) < SAME_ENERGY) & (filled[:, None] == filled)
    return sides, bool(alike[np.ix_(chosen, ~chosen)].any())


def _by_projection(molecule: Molecule, field: Any, space: ActiveSpaceKeys, blocks: tuple[Array, ...]) -> list[Ranked]:
    """As many orbitals as there are targets: those of each block that lie most within the targets' span."""
    minimal, targets = target_orbitals(molecule, space)
    targets = targets @ symmetric_power(targets.T @ minimal.intor("int1e_ovlp") @ targets, -0.5)
    cross = gto.intor_cross("int1e_ovlp", field.mol, minimal) @ targets
    doubly, singly, empty = (_projected(block, cross) for block in blocks)
    # Of a target that a full and an empty orbital share, a fifth suffices for the empty one: it correlates the rest.
    scores = np.concatenate([doubly.scores, 4 * empty.scores])
    best = np.argsort(-scores)[: max(targets.shape[1] - np.count_nonzero(singly.scores > 0.5), 0)]
    best = best[scores[best] > 4 * LEAST_PROJECTION]
    filled = int(np.count_nonzero(best < doubly.count))
    return [replace(doubly, count=filled), replace(empty, count=len(best) - filled)]


def _most_correlated(
    field: Any, sides: list[Ranked], singly: Array, wanted: tuple[int | None, int | None], orbitals: int | None
) -> tuple[list[Ranked], Array | None]:
    """Where the sides have more than is wanted, their MP2 natural orbitals with occupations furthest from 2 and 0.

    That density comes too, as S D S.
    """
    counts = [own.count if count is None else count for own, count in zip(sides, wanted)]
    surplus = sum(counts) + singly.shape[1] - orbitals if orbitals else 0
    if surplus < 0:
        raise InputError(f"this selection has only {sum(counts) + singly.shape[1]} orbitals; give `electrons` too")
    if not surplus and counts == [own.count for own in sides]:
        return sides, None
    overlap, excitable = field.get_ovlp(), sides[1].count and 2 * sides[0].count + singly.shape[1] >= 2
    both = np.hstack([side.active for side in sides])
    # With nothing to excite, the orbital energies rank.
    density = _mp2_density(field, sides, singly) if excitable else -both @ both.T @ field.get_fock() @ both @ both.T
    density = overlap @ density @ overlap
    filled, unfilled = (own.active.T @ density @ own.active for own in sides)
    sides = [sides[0].ranked_by(2 * np.eye(len(filled)) - filled), sides[1].ranked_by(unfilled)]
    for _ in range(surplus):
        counts[int(np.argmin([own.scores[n - 1] if n else np.inf for own, n in zip(sides, counts)]))] -= 1
    return [replace(own, count=count) for own, count in zip(sides, counts)], density if excitable else None


def _mp2_density(field: Any, sides: list[Ranked], singly: Array) -> Array:
    """Over the basis functions and both spins, with only the sides' active orbitals and `singly` correlated."""
    fock, (filled, unfilled) = field.get_fock(), sides
    spins = [(getattr(fock, "focka", fock), np.hstack([filled.active, singly]), unfilled.active)]
    spins += [(fock.fockb, filled.active, np.hstack([singly, unfilled.active]))] if singly.size else []
    orbitals, energies, occupations = [], [], []
    for operator, *blocks in spins:
        occupied, empty = (own @ np.linalg.eigh(own.T @ operator @ own)[1] for own in blocks)
        orbitals.append(own := np.hstack([filled.inactive, occupied, empty, unfilled.inactive]))
        energies.append(np.sum(own * (operator @ own), axis=0))
        occupations.append((np.arange(own.shape[1]) < filled.inactive.shape[1] + occupied.shape[1]) * 2 / len(spins))
    canonical = scf.addons.convert_to_uhf(field) if singly.size else field.copy()
    canonical.mo_coeff, canonical.mo_energy, canonical.mo_occ = (
        np.array(own) if singly.size else own[0] for own in (orbitals, energies, occupations)
    )
    canonical.converged, total = True, len(energies[0])
    frozen = [*range(filled.inactive.shape[1]), *range(total - unfilled.inactive.shape[1], total)]
    density = np.array(mp.MP2(canonical, frozen or None).run().make_rdm1(ao_repr=True))
    return density.sum(axis=0) if singly.size else density
