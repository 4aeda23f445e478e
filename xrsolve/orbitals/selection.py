"""The choice of active orbitals from a fragment's SCF. Singly occupied ones are always active."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xrsolve.deck.orbital_names import parse_label
from xrsolve.deck.schema import ActiveSpaceKeys
from xrsolve.errors import InputError
from xrsolve.integrals.molecule import Molecule
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.invariant import roles_of
from xrsolve.orbitals.labels import label_warnings
from xrsolve.orbitals.ranking import (
    ALIKE,
    RankedOrbitals,
    as_canonical,
    blended,
    fock_of,
    likeness,
    most_correlated,
    nearest_the_gap,
    projected,
)
from xrsolve.orbitals.targets import overlaps_with, target_orbitals, valence_overlaps

SAME_ENERGY = 1e-4  # hartree
LEAST_PROJECTION = 0.02  # the weight of the targets in an orbital that can still count as one of them
MOSTLY = 0.5  # the weight of a space in an orbital, from which the orbital counts as one of that space
NO_FRONTIER = (
    "the active space has the most correlated of the selected orbitals but not the frontier ones, so a lower excited "
    "state or ion may lie outside it; if you need those, take more orbitals or select by number"
)


@dataclass(frozen=True)
class OrbitalSelection:
    """`orbitals` [PySCF's function, orbital] are the `cores` inactive ones, the `count` active ones, then the rest.

    `natural` has their MP2 occupations, if those chose them. `warnings` say what is doubtful about the choice, apart
    from whether it `cuts_shell`.
    """

    orbitals: Array
    cores: int
    count: int
    cuts_shell: bool
    natural: Array | None
    warnings: tuple[str, ...] = ()

    @property
    def roles(self) -> Array:
        return roles_of(self.orbitals.shape[1], self.cores, self.cores + self.count)

    @property
    def active(self) -> Array:
        return self.orbitals[:, self.cores : self.cores + self.count]


def select_orbitals(molecule: Molecule, field: Any, space: ActiveSpaceKeys, frozen: int) -> OrbitalSelection:
    """The orbitals that the deck's `space` selects from an SCF.

    `field` has its orbitals by descending occupation, and the first `frozen` are the noble-gas cores.
    """
    doubly, singly, empty = _by_occupation(field)
    if space.numbers:
        sides, cut = _by_number(field, space)
        return _joined(sides, singly, cut, None)
    if space.select == "open":
        return _joined([RankedOrbitals(block, np.zeros(0), 0) for block in (doubly, empty)], singly, False, None)
    if space.select == "natural":
        return _natural(field, space, frozen, RankedOrbitals(empty, np.zeros(0), empty.shape[1]))
    # Whole shells have both bonds and lone pairs. A CASSCF of the ground state alone is there for the bonds.
    whole_shells = not all(parse_label(text).component for text in space.labels)
    for_bonds = whole_shells and space.optimize and space.average in (None, 1)
    return _targeted(molecule, field, space, frontier_first=not for_bonds)


def second_choice(molecule: Molecule, field: Any, space: ActiveSpaceKeys, frozen: int) -> OrbitalSelection | None:
    """Another start for a `natural` space whose CASSCF has gone astray, if there are enough valence orbitals for it.

    Its MP2 excites only into the empty valence orbitals, which pairs bonds with their antibonds.
    """
    if space.select != "natural" or (valence := valence_overlaps(molecule, field.mol)) is None:
        return None
    assert space.electrons is not None and space.orbitals is not None
    _, singly, empty = _by_occupation(field)
    antibonds = projected(empty, valence)
    count = int(np.count_nonzero(antibonds.scores > MOSTLY))
    if not 0 < space.orbitals - (space.electrons + singly.shape[1]) // 2 <= count:
        return None
    return _natural(field, space, frozen, replace(antibonds, count=count))


def select_like(field: Any, guide: Array, electrons: int) -> OrbitalSelection:
    """As many orbitals as `guide` has, with that many `electrons`: those that lie most within its span."""
    doubly, singly, empty = _by_occupation(field)
    cross, pairs = field.get_ovlp() @ guide, (electrons - singly.shape[1]) // 2
    counts = pairs, guide.shape[1] - singly.shape[1] - pairs
    sides = [replace(projected(block, cross), count=count) for block, count in zip((doubly, empty), counts)]
    return _joined(sides, singly, False, None)


def _by_occupation(field: Any) -> list[Array]:
    """The doubly occupied, the singly occupied and the empty orbitals of an SCF."""
    return [field.mo_coeff[:, field.mo_occ == filled] for filled in (2, 1, 0)]


def _natural(field: Any, space: ActiveSpaceKeys, frozen: int, unfilled: RankedOrbitals) -> OrbitalSelection:
    """The natural orbitals of an MP2 that excites into the active ones of `unfilled`."""
    doubly, singly, empty = _by_occupation(field)
    wanted = _wanted(space, singly.shape[1], doubly.shape[1], empty.shape[1])
    filled = RankedOrbitals(doubly[:, ::-1], np.zeros(0), max(doubly.shape[1] - frozen, wanted[0] or 0))
    sides, density = most_correlated(field, [filled, unfilled], singly, wanted, space.orbitals)
    return _joined(sides, singly, _cut(sides, fock_of(field)), density)


def _targeted(molecule: Molecule, field: Any, space: ActiveSpaceKeys, frontier_first: bool) -> OrbitalSelection:
    """The orbitals that `pi` or labels name, cut down to as many as the deck asks for.

    With `frontier_first`, those nearest the gap are kept, unless they would cut a degenerate shell that the most
    correlated keep whole. Else the most correlated are kept, with a warning if they lack the HOMO or the LUMO.
    """
    blocks, fock, overlap = _by_occupation(field), fock_of(field), field.get_ovlp()
    singly, (minimal, targets) = blocks[1], target_orbitals(molecule, space)
    offered = _by_projection(overlaps_with(field.mol, minimal, targets), blocks)
    wanted = _wanted(space, singly.shape[1], *(int(sum(side.scores > LEAST_PROJECTION)) for side in offered))
    offered = [replace(side, count=max(side.count, count or 0)) for side, count in zip(offered, wanted)]
    sides = most_correlated(field, offered, singly, wanted, space.orbitals)[0]
    counts, warnings = [side.count for side in sides], label_warnings(field, space.labels, minimal, targets)
    cut = _cut(sides, fock)
    if counts != [side.count for side in offered]:
        frontier = nearest_the_gap(field, offered, counts)
        if frontier_first and (cut or not _cut(frontier, fock)):
            sides, cut = _frontier_or_alike(field, frontier, sides, not space.optimize), _cut(frontier, fock)
        elif any(likeness(edge.active[:, :1], side.active, overlap) < MOSTLY for edge, side in zip(frontier, sides)):
            warnings.append(NO_FRONTIER)
    return replace(_joined(sides, singly, cut, None), warnings=tuple(warnings))


def _frontier_or_alike(
    field: Any, frontier: list[RankedOrbitals], correlated: list[RankedOrbitals], final: bool
) -> list[RankedOrbitals]:
    """The `frontier` orbitals, or the most `correlated` ones where those are nearly the same, as in the acenes.

    The low states need the frontier orbitals, and natural orbitals of the same span hold more of the correlation.
    Between the two bounds of ALIKE one space turns gradually into the other, so that a scan has no step. Frontier
    orbitals that are `final` become the SCF's own, while compact ones are the better start for a CASSCF.
    """
    overlap, (doubly, _, empty) = field.get_ovlp(), _by_occupation(field)
    agreement = min(likeness(one.active, other.active, overlap) for one, other in zip(frontier, correlated))
    if final:
        frontier = [as_canonical(side, block, overlap) for side, block in zip(frontier, (doubly, empty))]
    share = float(np.interp(agreement, ALIKE, (0, 1)))
    return [blended(one, other, share, overlap) for one, other in zip(frontier, correlated)]


def _cut(sides: list[RankedOrbitals], fock: Array) -> bool:
    return any(side.cuts_shell(fock) for side in sides)


def _joined(sides: list[RankedOrbitals], singly: Array, cut: bool, density: Array | None) -> OrbitalSelection:
    """`density` is S D S, if that is what ranked the sides."""
    filled, unfilled = sides
    orbitals = np.hstack([filled.inactive, filled.active, singly, unfilled.active, unfilled.inactive])
    if not filled.count + singly.shape[1]:
        raise InputError("the selected orbitals hold no electron")
    cores, count = filled.inactive.shape[1], filled.count + singly.shape[1] + unfilled.count
    return OrbitalSelection(
        orbitals, cores, count, cut, None if density is None else np.sum(orbitals * (density @ orbitals), 0)
    )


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


def _by_number(field: Any, space: ActiveSpaceKeys) -> tuple[list[RankedOrbitals], bool]:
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
        sides.append(RankedOrbitals(orbitals, np.zeros(0), int(np.count_nonzero(side & chosen))))
    alike = (np.abs(energies[:, None] - energies) < SAME_ENERGY) & (filled[:, None] == filled)
    return sides, bool(alike[np.ix_(chosen, ~chosen)].any())


def _by_projection(cross: Array, blocks: list[Array]) -> list[RankedOrbitals]:
    """As many orbitals as there are targets: those of each block that lie most within the targets' span.

    cross[basis function, target] has the overlaps with the orthonormal targets.
    """
    doubly, singly, empty = (projected(block, cross) for block in blocks)
    # Of a target that a full and an empty orbital share, a fifth suffices for the empty one: it correlates the rest.
    scores = np.concatenate([doubly.scores, 4 * empty.scores])
    best = np.argsort(-scores)[: max(cross.shape[1] - np.count_nonzero(singly.scores > 0.5), 0)]
    best = best[scores[best] > 4 * LEAST_PROJECTION]
    filled = int(np.count_nonzero(best < doubly.count))
    return [replace(doubly, count=filled), replace(empty, count=len(best) - filled)]
