"""A fragment's active orbitals: its SCF, the selection, the states to average, and the CASSCF.

A CASSCF has many minima, and ends in one near to its start. It has gone *astray* if an optimized orbital is no longer
like the selected ones or, in a `natural` space, is not a valence orbital. Other starts are then tried. In a scan, the
orbitals of a nearby geometry, the *guide*, give one more start, so that the space stays the same along the curve.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xrsolve.deck.fragment import Fragment
from xrsolve.errors import InputError, LimitError, XRError
from xrsolve.integrals.molecule import Molecule, Orbitals
from xrsolve.integrals.pyscf_molecule import norms_of
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.casscf import NEAR_LEVEL, SAME_LEVEL, ActiveProblem
from xrsolve.orbitals.invariant import FragmentGroup
from xrsolve.orbitals.mean_field import Keeper, mean_field_of, unkept
from xrsolve.orbitals.outside_states import OutsideState, outside_states
from xrsolve.orbitals.ranking import ALIKE, MOSTLY, likeness, projected
from xrsolve.orbitals.selection import OrbitalSelection, second_choice, select_like, select_orbitals
from xrsolve.orbitals.targets import valence_overlaps
from xrsolve.orbitals.valence import orthonormalized

# The `likeness` of two active spaces below which one orbital counts as replaced. A higher value would also flag
# orbitals that have merely relaxed, and a lower one would pass an orbital that is half another.
DRIFTED = 0.6
LOWER = 1e-4  # hartree; two active spaces whose energies differ by less are equally good, and the first is kept
POLAR = 0.5  # debye; the dipole from which a molecule polarizes its neighbours enough to matter to their binding
ADVICE = "look at `xrsolve export --molden`, and change the space or set `optimize: false`"
ARBITRARY = "so the result depends on an arbitrary choice, and on how the system is turned"
CUTS_SHELL = f"the active space cuts a degenerate shell, {ARBITRARY}"
BROKE_SYMMETRY = f"the CASSCF has broken some of the fragment's symmetry, {ARBITRARY}"
BROKEN_SCF = "the SCF has less symmetry than the molecule"


@dataclass(frozen=True)
class ActiveOrbitals:
    """A fragment's final inactive and active orbitals, over basis functions of unit norm."""

    orbitals: Orbitals  # the inactive ones, then the active natural orbitals; the energies are the Fock diagonal
    occupations: Array  # of the active orbitals; descending, unless a trajectory keeps an earlier order
    warnings: tuple[str, ...] = ()
    states: int = 1  # how many of the fragment's lowest states were averaged
    astray: bool = False  # whether this CASSCF, or one that led a scan here, ended far from what was selected
    triplets: int = 0  # how many of a closed shell's lowest triplets were averaged beside its `states`
    outside: tuple[OutsideState, ...] = ()  # the lowest singlet and triplet that the space lacks
    polar: bool = False  # whether the molecule has over POLAR, or had at the start of a scan that led here
    held: bool = False  # whether the CASSCF was held near to the selected orbitals, from which it would have drifted

    @property
    def cores(self) -> int:
        """The number of inactive orbitals."""
        return len(self.orbitals.energies) - len(self.occupations)


class _Start(NamedTuple):
    """Orbitals from which a CASSCF can start."""

    selection: OrbitalSelection
    from_guide: bool  # whether they were selected to resemble the guide's, rather than by the deck's rule


@dataclass(frozen=True)
class _Attempt:
    """The outcome of the CASSCF from one start."""

    result: ActiveOrbitals
    active: Array  # [PySCF's function, active orbital]
    energy: float  # averaged over the states


def active_orbitals(
    molecule: Molecule,
    fragment: Fragment,
    memory: int,
    report: Callable[[str], None],
    guide: ActiveOrbitals | None = None,
    keeper: Keeper = unkept,
) -> ActiveOrbitals:
    """A fragment's inactive and active orbitals, from its SCF, the deck's selection and the CASSCF.

    In a scan, `guide` has the orbitals of a nearby geometry, moved along with the atoms, and their space is kept.
    `memory` is in bytes, `report` gets lines of progress, and the SCF goes through the `keeper`.
    """
    space = fragment.active_space
    assert space is not None
    report(f"SCF in {molecule.functions} functions")
    with mean_field_of(molecule, fragment, memory, space.optimize and not fragment.is_empty, keeper) as field:
        if fragment.is_empty:
            filled = field.mo_occ > 0
            orbitals = Orbitals(field.mo_coeff[:, filled] * norms_of(field.mol)[:, None], field.mo_energy[filled])
            return ActiveOrbitals(orbitals, np.zeros(0))
        active = _from_mean_field(molecule, field, fragment, report, guide)
        return replace(active, polar=guide.polar if guide else _is_polar(field, active))


def _is_polar(field: Any, active: ActiveOrbitals) -> bool:
    """Whether a molecule's dipole, about the centre of its nuclear charge, is above POLAR.

    A closed shell's is that of its SCF, since the active orbitals may be averaged over excited states. An open shell's
    is that of the `active` orbitals, since its SCF often has a false dipole from broken symmetry.
    """
    density = None
    if field.mol.spin:
        orbitals = active.orbitals.coefficients / norms_of(field.mol)[:, None]
        density = orbitals * np.concatenate([np.full(active.cores, 2), active.occupations]) @ orbitals.T
    charges = field.mol.atom_charges()
    centre = charges @ field.mol.atom_coords() / charges.sum()
    return bool(np.linalg.norm(field.dip_moment(dm=density, origin=centre, verbose=0)) > POLAR)


def _from_mean_field(
    molecule: Molecule, field: Any, fragment: Fragment, report: Callable[[str], None], guide: ActiveOrbitals | None
) -> ActiveOrbitals:
    """The result of `active_orbitals`, once the SCF is known."""
    space = fragment.active_space
    assert space is not None
    group = FragmentGroup(molecule)
    overlap = field.get_ovlp()
    guide_active = None if guide is None else _orthonormal_active(guide, overlap, norms_of(field.mol)[:, None])

    def attempt(start: _Start) -> _Attempt:
        already_astray = start.from_guide and guide is not None and guide.astray
        selection = start.selection
        solved = partial(_attempt, molecule, field, group, fragment, report, already_astray=already_astray)
        if space.select != "states":
            return solved(selection)
        if guide is not None:  # with other states averaged, the curve would have a step
            selection = replace(
                selection, states=guide.states, triplets=guide.triplets, may_average_more=False, is_held=guide.held
            )
        free = solved(selection)
        # An orbital drifts if no state of the average needs it. The dressing may still bring its state down.
        is_doubtful = free.result.astray or BROKE_SYMMETRY in free.result.warnings
        return solved(replace(selection, is_held=True)) if is_doubtful and not selection.is_held else free

    starts = _starts(molecule, field, fragment, guide, guide_active)
    best, lower = _best_attempt(starts, attempt, space.select == "natural", overlap)
    of_scan = [] if guide_active is None else _scan_warnings(guide_active, best, lower, overlap)
    outside = outside_states(molecule, field, fragment.frozen_core, best.active)
    return replace(best.result, warnings=(*best.result.warnings, *of_scan), outside=tuple(outside))


def selection_warnings(molecule: Molecule, field: Any, chosen: OrbitalSelection) -> list[str]:
    """All warnings about a selection whose orbitals are used as they are, without being made symmetric."""
    if chosen.cuts_shell:
        return [*chosen.warnings, CUTS_SHELL]
    group = FragmentGroup(molecule)
    norms = norms_of(field.mol)[:, None]
    scf_is_broken = group.is_broken_by(field.mo_coeff * norms, field.mo_occ)
    if scf_is_broken and group.is_broken_by(chosen.orbitals * norms, chosen.roles):
        return [*chosen.warnings, f"{BROKEN_SCF}, and so has the active space; equivalent atoms will differ"]
    return list(chosen.warnings)


def _starts(
    molecule: Molecule, field: Any, fragment: Fragment, guide: ActiveOrbitals | None, guide_active: Array | None
) -> Iterator[_Start]:
    """The starts for a CASSCF, the preferred one first. The last costs an MP2, and is made only if it is asked for.

    `guide_active` has the guide's active orbitals at this geometry, as [PySCF's function, orbital]. The deck's
    selection comes first if there is no guide, or if both have one size and a `likeness` of at least DRIFTED. Otherwise
    the orbitals most like the guide's come first, and are the only start unless the deck says `select: natural`.
    """
    space = fragment.active_space
    assert space is not None
    try:
        selected = select_orbitals(molecule, field, space, fragment.frozen_core)
    except (InputError, LimitError):  # such as a double bond that the scan has stretched until it is none
        if guide is None:
            raise
        selected = None
    starts = [_Start(selected, from_guide=False)] if selected else []
    if guide is not None and guide_active is not None:
        active_electrons = sum(fragment.electrons) - 2 * guide.cores
        guided = _Start(select_like(field, guide_active, active_electrons), from_guide=True)
        same_size = selected is not None and (selected.cores, selected.count) == (guide.cores, guide_active.shape[1])
        if selected and same_size and likeness(guide_active, selected.active, field.get_ovlp()) >= DRIFTED:
            starts.append(guided)
        elif space.select == "natural":
            starts.insert(0, guided)
        else:  # the deck has named the orbitals that the scan began with, and those are followed
            yield guided
            return
    yield from starts
    if space.optimize:
        among_valence = second_choice(molecule, field, space, fragment.frozen_core)
        if among_valence:
            yield _Start(among_valence, from_guide=False)


def _best_attempt(
    starts: Iterator[_Start], attempt: Callable[[_Start], _Attempt], natural: bool, overlap: Array
) -> tuple[_Attempt, _Attempt | None]:
    """The attempt to use, and the lowest of those that were passed over despite a lower energy, if any.

    The first start is used unless it goes astray. It then gives way to a later one that does not, and whose energy is
    less than LOWER above its own. `natural` says that the deck has `select: natural`. A first start from the guide is
    then always compared with the next one, which can come back as the lower attempt.
    """
    first = next(starts)
    best = attempt(first)
    lower = None
    # `natural` asks for the best space of its size, so a guided one is compared with what the MP2 selects here.
    must_compare = natural and first.from_guide
    while best.result.astray or must_compare:
        must_compare = False
        start = next(starts, None)
        if start is None:
            break
        if likeness(start.selection.active, first.selection.active, overlap) > ALIKE[1]:
            continue  # the same space as the first start
        try:
            rival = attempt(start)
        except XRError:  # such as a CASSCF that does not converge; the space in hand still stands
            continue
        if rival.result.states != best.result.states:  # averages over different numbers of states do not compare
            continue
        if best.result.astray and not rival.result.astray and rival.energy < best.energy + LOWER:
            best = rival
            lower = None
        elif rival.energy < best.energy - LOWER and (lower is None or rival.energy < lower.energy):
            lower = rival
    return best, lower


def _scan_warnings(guide_active: Array, best: _Attempt, lower: _Attempt | None, overlap: Array) -> list[str]:
    """Warnings that a scan's active space has jumped since the guide, or is no longer the lowest of its size."""
    warnings = []
    weight = likeness(guide_active, best.active, overlap)
    if weight < DRIFTED:
        warnings.append(
            f"the active space has drifted along the scan: an orbital is only {weight:.0%} within the space of the "
            f"geometry before, so the curve may jump here; {ADVICE}"
        )
    if lower:
        warnings.append(
            f"the scan keeps the active space that it began with, but here another of that size is "
            f"{1e3 * (best.energy - lower.energy):.1f} mEh lower; start the scan here, or take a larger space"
        )
    return warnings


def _attempt(
    molecule: Molecule,
    field: Any,
    group: FragmentGroup,
    fragment: Fragment,
    report: Callable[[str], None],
    selection: OrbitalSelection,
    already_astray: bool,
) -> _Attempt:
    """Run the CASSCF, or with `optimize: false` the CASCI, from one selection, and judge where it ends.

    A selection is `already_astray` if it follows a guide that was.
    """
    space = fragment.active_space
    assert space is not None
    overlap = field.get_ovlp()
    norms = norms_of(field.mol)[:, None]
    electrons = tuple(count - selection.cores for count in fragment.electrons)
    level_width = NEAR_LEVEL if selection.may_average_more and not space.average else SAME_LEVEL
    anchor = selection.active if selection.is_held else None
    problem = ActiveProblem(field, group, selection.count, electrons, report, level_width=level_width, anchor=anchor)

    start, states, warnings = _symmetric_start(problem, selection, space.average, norms)
    problem = problem.with_triplets(start, 0 if space.average else selection.triplets)
    improved_start = start
    levels_may_reorder = space.optimize and problem.has_levels and space.average != 1 and not warnings
    if levels_may_reorder:
        improved_start, states = problem.preoptimized(start, states, space.average or selection.states)
        problem = problem.with_triplets(improved_start, problem.triplets)
    solver = problem.solved(improved_start, states, space.optimize)
    active = slice(selection.cores, selection.cores + selection.count)
    orbitals, occupations = _natural_orbitals(solver, active, overlap)

    if not warnings and problem.breaks_symmetry(solver.mo_coeff) and not problem.breaks_symmetry(start):
        warnings.append(BROKE_SYMMETRY)
    weight = likeness(start[:, active], orbitals[:, active], overlap)
    if weight < DRIFTED:
        warnings.append(
            f"the CASSCF has drifted away from what was selected: an active orbital is only {weight:.0%} within that; "
            + ADVICE
        )
    astray = already_astray or weight < DRIFTED
    if space.select == "natural" and not astray:
        astray = _leaves_the_valence(molecule, field, orbitals[:, active])

    energies = np.sum(orbitals * (solver.get_fock() @ orbitals), axis=0)
    all_warnings = *selection.warnings, *warnings
    final = Orbitals(orbitals * norms, energies)
    result = ActiveOrbitals(final, occupations, all_warnings, states, astray, problem.triplets, held=selection.is_held)
    return _Attempt(result, orbitals[:, active], float(solver.e_tot))


def _natural_orbitals(solver: Any, active: slice, overlap: Array) -> tuple[Array, Array]:
    """A solved CASCI's inactive and natural `active` orbitals, and the descending occupations of the active ones."""
    orbitals = solver.mo_coeff[:, : active.stop].copy()
    density = overlap @ solver.make_rdm1() @ overlap
    negated_occupations, rotation = np.linalg.eigh(-orbitals[:, active].T @ density @ orbitals[:, active])
    orbitals[:, active] = orbitals[:, active] @ rotation
    return orbitals, -negated_occupations


def _leaves_the_valence(molecule: Molecule, field: Any, active: Array) -> bool:
    """Whether some combination of the `active` orbitals lies mostly outside the minimal basis.

    At a short bond, MP2 prefers diffuse or polarizing orbitals to the antibond, and the CASSCF stays with them.
    """
    valence = valence_overlaps(molecule, field.mol)
    return valence is not None and bool(projected(active, valence).scores[-1] < MOSTLY)


def _symmetric_start(
    problem: ActiveProblem, selection: OrbitalSelection, average: int | None, norms: Array
) -> tuple[Array, int, list[str]]:
    """The orbitals to start from, the number of states to average, and warnings.

    The orbitals and the average keep the fragment's symmetry, unless the space is too small for that or the deck says
    `average: 1`.
    """
    field, group = problem.field, problem.group
    orbitals = selection.orbitals
    cuts_shell = selection.cuts_shell
    states = average or selection.states
    scf_is_broken = group.is_broken_by(field.mo_coeff * norms, field.mo_occ)
    if scf_is_broken:
        occupations = selection.roles if selection.natural is None else selection.natural
        ends = selection.cores, selection.cores + selection.count
        symmetric = group.symmetric_spaces(orbitals * norms, occupations, ends)
        cuts_shell = symmetric is None
        if symmetric is not None:
            orbitals = symmetric / norms
    if cuts_shell:
        return orbitals, states, [f"{BROKEN_SCF}, and {CUTS_SHELL}" if scf_is_broken else CUTS_SHELL]
    if problem.has_levels:
        states = problem.completed_level(orbitals, states)
    if average == 1 and states > 1:
        return selection.orbitals, 1, [f"`average: 1` takes one of {states} degenerate states, {ARBITRARY}"]
    return orbitals, states, []


def _orthonormal_active(guide: ActiveOrbitals, overlap: Array, norms: Array) -> Array:
    """The guide's active orbitals over PySCF's functions, made orthonormal and orthogonal to its inactive ones.

    They were so at the guide's geometry, but the basis functions overlap differently here.
    """
    inactive, active = np.hsplit(guide.orbitals.coefficients / norms, [guide.cores])
    inactive = orthonormalized(inactive, overlap)
    return orthonormalized(active - inactive @ (inactive.T @ overlap @ active), overlap)
