"""The choice of active orbitals from a fragment's SCF, by the deck's `select`.

Singly occupied orbitals are always active. The others are chosen on the two sides of the gap (see `ranking.py`):

    open          none
    numbers       the SCF's orbitals with those numbers
    natural       the MP2 natural orbitals with occupations furthest from 2 and 0
    states        those that the lowest excited states and ions need (see `for_states.py`)
    pi, lone pairs, labels
                  those that lie most within some atomic orbitals, the *targets*; cut down if the deck asks for fewer
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xrsolve.deck.orbital_names import parse_label
from xrsolve.deck.schema import ActiveSpaceKeys
from xrsolve.errors import InputError
from xrsolve.integrals.molecule import Molecule
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.for_states import orbitals_for_states
from xrsolve.orbitals.invariant import roles_of
from xrsolve.orbitals.labels import label_warnings
from xrsolve.orbitals.ranking import (
    ALIKE,
    MOSTLY,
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
from xrsolve.orbitals.valence_states import valence_states

SAME_ENERGY = 1e-4  # hartree; numbered orbitals this near in energy are one shell, and parting them brings a warning
LEAST_PROJECTION = 0.02  # the targets' weight in an orbital, below which the deck cannot ask for it: it is just a tail
# The factor on an empty orbital's weight in the targets, when it competes with filled ones for a place in the active
# space. An empty orbital with a fifth of a target then ranks with a filled one that has the other four fifths, which it
# is needed to correlate.
EMPTY_BONUS = 4
NO_FRONTIER = (
    "the active space has the most correlated of the selected orbitals but not the frontier ones, so a lower excited "
    "state or ion may lie outside it; if you need those, take more orbitals or select by number"
)


@dataclass(frozen=True)
class OrbitalSelection:
    """All orbitals of an SCF, rotated and sorted into inactive, active and virtual ones."""

    orbitals: Array  # [PySCF's function, orbital], in that order
    cores: int  # the number of inactive orbitals
    count: int  # the number of active orbitals
    cuts_shell: bool  # whether only a part of a degenerate shell is active
    natural: Array | None  # [orbital]: the MP2 occupations, for `select: natural`
    warnings: tuple[str, ...] = ()  # what else is doubtful about the choice
    states: int = 1  # how many of the lowest states of the SCF's spin to average, unless the deck says otherwise
    triplets: int = 0  # how many of a closed shell's lowest triplets to average with them
    may_average_more: bool = False  # whether those two numbers are only the least that will do
    is_held: bool = False  # whether a CASSCF is to stay near to these active orbitals

    @property
    def roles(self) -> Array:
        """For each orbital, 2 if it is inactive, 1 if active and 0 if virtual."""
        return roles_of(self.orbitals.shape[1], self.cores, self.cores + self.count)

    @property
    def active(self) -> Array:
        """The active orbitals, as [PySCF's function, orbital]."""
        return self.orbitals[:, self.cores : self.cores + self.count]


def select_orbitals(molecule: Molecule, field: Any, space: ActiveSpaceKeys, frozen: int) -> OrbitalSelection:
    """The orbitals that the deck's `space` selects from an SCF.

    `field` has its orbitals by descending occupation, and the first `frozen` are the noble-gas cores.
    """
    doubly, singly, empty = _by_occupation(field)
    if space.numbers:
        return _numbered(field, space)
    if space.select == "open":
        return _joined([RankedOrbitals.unscored(block, 0) for block in (doubly, empty)], singly)
    if space.select == "natural":
        return _natural(field, space, frozen, RankedOrbitals.unscored(empty, empty.shape[1]))
    if space.select == "states":
        return _for_states(molecule, field, space, frozen)
    # A whole shell, such as `N 2p`, spans both bonds and lone pairs. If it has to be cut down, a CASSCF of the ground
    # state alone keeps the most correlated orbitals, the bonds. All other cases prefer the orbitals nearest the gap.
    whole_shells = not all(parse_label(text).component for text in space.labels)
    for_bonds = whole_shells and space.optimize and space.average in (None, 1)
    return _targeted(molecule, field, space, frontier_first=not for_bonds)


def second_choice(molecule: Molecule, field: Any, space: ActiveSpaceKeys, frozen: int) -> OrbitalSelection | None:
    """Another start for a `natural` space whose CASSCF has gone astray, if there are enough valence orbitals for it.

    Its MP2 excites only into the empty valence orbitals, which pairs bonds with their antibonds.
    """
    if space.select != "natural":
        return None
    valence = valence_overlaps(molecule, field.mol)
    if valence is None:
        return None
    assert space.electrons is not None and space.orbitals is not None
    _, singly, empty = _by_occupation(field)
    antibonds = projected(empty, valence)
    available = int(np.count_nonzero(antibonds.scores > MOSTLY))
    needed = space.orbitals - (space.electrons + singly.shape[1]) // 2
    if not 0 < needed <= available:
        return None
    return _natural(field, space, frozen, replace(antibonds, count=available))


def select_like(field: Any, guide: Array, electrons: int) -> OrbitalSelection:
    """The active space of `electrons` that lies most within the span of the orthonormal orbitals `guide`.

    It has as many orbitals as guide[PySCF's function, orbital].
    """
    doubly, singly, empty = _by_occupation(field)
    guide_overlaps = field.get_ovlp() @ guide
    pairs = (electrons - singly.shape[1]) // 2
    counts = pairs, guide.shape[1] - singly.shape[1] - pairs
    sides = [replace(projected(block, guide_overlaps), count=count) for block, count in zip((doubly, empty), counts)]
    return _joined(sides, singly)


def _for_states(molecule: Molecule, field: Any, space: ActiveSpaceKeys, frozen: int) -> OrbitalSelection:
    """The orbitals of the molecule's lowest valence states, with the numbers of those to average."""
    states = valence_states(molecule, field, frozen)
    if states is None:
        raise InputError(
            "`auto` looks for excitations into the empty orbitals of a minimal basis, and this fragment has none; give "
            "`electrons` and `orbitals`"
        )
    chosen = orbitals_for_states(states, space)
    selection = select_like(field, np.hstack([chosen.filled, chosen.empty]), 2 * chosen.filled.shape[1])
    return replace(selection, states=chosen.singlets, triplets=chosen.triplets, may_average_more=True)


def _numbered(field: Any, space: ActiveSpaceKeys) -> OrbitalSelection:
    """The SCF's orbitals with the deck's numbers, which count from 1."""
    occupations, energies = field.mo_occ, field.mo_energy
    if max(space.numbers) > len(occupations):
        raise InputError(f"`select` names orbital {max(space.numbers)}, and the fragment has only {len(occupations)}")
    is_active = np.isin(1 + np.arange(len(occupations)), space.numbers)
    unpaired_left_out = np.flatnonzero((occupations == 1) & ~is_active)
    if unpaired_left_out.size:
        raise InputError(f"`select` must include the singly occupied orbital {unpaired_left_out[0] + 1}")
    electrons = round(occupations[is_active].sum())
    if space.electrons not in (None, electrons):
        raise InputError(f"the orbitals of `select` hold {electrons} electrons, and `electrons` says {space.electrons}")
    sides = []
    for on_side in (occupations == 2, occupations == 0):
        orbitals = np.hstack([field.mo_coeff[:, on_side & is_active], field.mo_coeff[:, on_side & ~is_active]])
        sides.append(RankedOrbitals.unscored(orbitals, int(np.count_nonzero(on_side & is_active))))
    partners = (np.abs(energies[:, None] - energies) < SAME_ENERGY) & (occupations[:, None] == occupations)
    cuts_shell = bool(partners[np.ix_(is_active, ~is_active)].any())
    return _joined(sides, field.mo_coeff[:, occupations == 1], cuts_shell)


def _natural(field: Any, space: ActiveSpaceKeys, frozen: int, empty_side: RankedOrbitals) -> OrbitalSelection:
    """The natural orbitals of an MP2 that excites into the active orbitals of `empty_side`.

    The lowest `frozen` orbitals take no part, unless the deck asks for more electrons than the others hold.
    """
    doubly, singly, empty = _by_occupation(field)
    wanted = _wanted_counts(space, singly.shape[1], doubly.shape[1], empty.shape[1])
    filled_side = RankedOrbitals.unscored(doubly[:, ::-1], max(doubly.shape[1] - frozen, wanted[0] or 0))
    sides, density = most_correlated(field, [filled_side, empty_side], singly, wanted, space.orbitals)
    return _joined(sides, singly, _cuts_shell(sides, fock_of(field)), density)


def _targeted(molecule: Molecule, field: Any, space: ActiveSpaceKeys, frontier_first: bool) -> OrbitalSelection:
    """The orbitals that `pi`, `lone pairs` or labels name, cut down to as many as the deck asks for.

    With `frontier_first`, those nearest the gap are kept, unless they would cut a degenerate shell that the most
    correlated keep whole. Else the most correlated are kept, with a warning if they lack the HOMO or the LUMO.
    """
    blocks = _by_occupation(field)
    singly = blocks[1]
    minimal, targets = target_orbitals(molecule, space)
    offered = _by_projection(overlaps_with(field.mol, minimal, targets), blocks)
    available = (int(sum(side.scores > LEAST_PROJECTION)) for side in offered)
    wanted = _wanted_counts(space, singly.shape[1], *available)
    offered = [replace(side, count=max(side.count, count or 0)) for side, count in zip(offered, wanted)]

    sides = most_correlated(field, offered, singly, wanted, space.orbitals)[0]
    counts = [side.count for side in sides]
    warnings = label_warnings(field, space.labels, minimal, targets)
    fock = fock_of(field)
    cuts_shell = _cuts_shell(sides, fock)
    if counts != [side.count for side in offered]:
        frontier = nearest_the_gap(field, offered, counts)
        frontier_cuts_shell = _cuts_shell(frontier, fock)
        if frontier_first and (cuts_shell or not frontier_cuts_shell):
            sides = _frontier_or_alike(field, frontier, sides, final=not space.optimize)
            cuts_shell = frontier_cuts_shell
        elif _lacks_homo_or_lumo(sides, frontier, field.get_ovlp()):
            warnings.append(NO_FRONTIER)
    return replace(_joined(sides, singly, cuts_shell), warnings=tuple(warnings))


def _by_projection(target_overlaps: Array, blocks: list[Array]) -> list[RankedOrbitals]:
    """The doubly occupied and the empty orbitals, each ranked by their weight in the targets, with the best active.

    target_overlaps[basis function, target] has the overlaps with the orthonormal targets, and `blocks` are those of
    `_by_occupation`. There is one place for each target, less one for each singly occupied orbital that lies MOSTLY in
    the targets. The places go to the highest scores above EMPTY_BONUS * LEAST_PROJECTION, where a filled orbital scores
    its weight, and an empty one EMPTY_BONUS times its weight.
    """
    doubly, singly, empty = (projected(block, target_overlaps) for block in blocks)
    places = max(target_overlaps.shape[1] - np.count_nonzero(singly.scores > MOSTLY), 0)
    scores = np.concatenate([doubly.scores, EMPTY_BONUS * empty.scores])
    best = np.argsort(-scores)[:places]
    best = best[scores[best] > EMPTY_BONUS * LEAST_PROJECTION]
    filled = int(np.count_nonzero(best < doubly.count))
    return [replace(doubly, count=filled), replace(empty, count=len(best) - filled)]


def _frontier_or_alike(
    field: Any, frontier: list[RankedOrbitals], correlated: list[RankedOrbitals], final: bool
) -> list[RankedOrbitals]:
    """The `frontier` orbitals, or the most `correlated` ones where those are nearly the same, as in the acenes.

    The low states need the frontier orbitals, and natural orbitals of the same span hold more of the correlation.
    As their `likeness` rises from ALIKE[0] to ALIKE[1], one space turns into the other, so that a scan has no step.

    `final` says that no CASSCF follows. The frontier orbitals are then brought back to the SCF's canonical ones (see
    `as_canonical`). Otherwise they stay as compact as the projection left them, which is the better start.
    """
    overlap = field.get_ovlp()
    agreement = min(likeness(edge.active, natural.active, overlap) for edge, natural in zip(frontier, correlated))
    if final:
        doubly, _, empty = _by_occupation(field)
        frontier = [as_canonical(side, block, overlap) for side, block in zip(frontier, (doubly, empty))]
    share = float(np.interp(agreement, ALIKE, (0, 1)))
    return [blended(edge, natural, share, overlap) for edge, natural in zip(frontier, correlated)]


def _lacks_homo_or_lumo(sides: list[RankedOrbitals], frontier: list[RankedOrbitals], overlap: Array) -> bool:
    """Whether the first `frontier` orbital of either side lies mostly outside that side's active orbitals."""
    return any(likeness(edge.active[:, :1], side.active, overlap) < MOSTLY for edge, side in zip(frontier, sides))


def _by_occupation(field: Any) -> list[Array]:
    """The doubly occupied, the singly occupied and the empty orbitals of an SCF."""
    return [field.mo_coeff[:, field.mo_occ == occupation] for occupation in (2, 1, 0)]


def _cuts_shell(sides: list[RankedOrbitals], fock: Array) -> bool:
    return any(side.cuts_shell(fock) for side in sides)


def _wanted_counts(
    space: ActiveSpaceKeys, unpaired: int, filled_available: int, empty_available: int
) -> tuple[int | None, int | None]:
    """How many doubly occupied and how many empty orbitals the deck asks for; None where it leaves that open."""
    filled = None if space.electrons is None else (space.electrons - unpaired) // 2
    empty = None if filled is None or space.orbitals is None else space.orbitals - unpaired - filled
    most_electrons = 2 * filled_available + unpaired
    most_orbitals = filled_available + unpaired + empty_available
    if (filled or 0) > filled_available or (empty or 0) > empty_available or (space.orbitals or 0) > most_orbitals:
        source = "the basis" if space.select == "natural" else "this selection"
        raise InputError(
            f"{source} offers only {most_electrons} electrons in {most_orbitals} orbitals, {empty_available} of them "
            "empty, which is less than `electrons` and `orbitals` ask for"
        )
    return filled, empty


def _joined(
    sides: list[RankedOrbitals], singly: Array, cuts_shell: bool = False, density: Array | None = None
) -> OrbitalSelection:
    """The selection made of the two sides and the `singly` occupied orbitals. `density` is MP2's, as S D S."""
    filled, empty = sides
    if not filled.count + singly.shape[1]:
        raise InputError("the selected orbitals hold no electron")
    orbitals = np.hstack([filled.inactive, filled.active, singly, empty.active, empty.inactive])
    count = filled.count + singly.shape[1] + empty.count
    occupations = None if density is None else np.sum(orbitals * (density @ orbitals), 0)
    return OrbitalSelection(orbitals, filled.inactive.shape[1], count, cuts_shell, occupations)
