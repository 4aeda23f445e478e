"""A fragment's active orbitals: its SCF, the selection, the states to average, and the CASSCF."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from pyscf import scf

from xrsolve.deck.resolved import Fragment
from xrsolve.errors import InputError, XRError
from xrsolve.integrals.fitting import LowRankFitting
from xrsolve.integrals.metals import metal_atoms
from xrsolve.integrals.molecule import Molecule, Orbitals
from xrsolve.integrals.pyscf_backend import fitting_basis, mole_of, norms_of, working_megabytes
from xrsolve.integrals.stability import lowest_minimum, run_scf
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.casscf import ActiveProblem
from xrsolve.orbitals.invariant import FragmentGroup
from xrsolve.orbitals.ranking import ALIKE, likeness, projected
from xrsolve.orbitals.selection import MOSTLY, OrbitalSelection, second_choice, select_like, select_orbitals
from xrsolve.orbitals.targets import valence_overlaps
from xrsolve.orbitals.unique import fixed_orbitals
from xrsolve.orbitals.valence import orthonormalized

DRIFTED = 0.6  # the weight of another space in an active orbital, below which it is another orbital
LOWER = 1e-4  # hartree; by this much another active space must be lower to count
LARGE = 80  # basis functions, from which checking an SCF for stability costs more than the CASSCF that follows
ADVICE = "look at `xrsolve export --molden`, and change the space or set `optimize: false`"
ARBITRARY = "so the result depends on an arbitrary choice, and on how the system is turned"
CUTS_SHELL = f"the active space cuts a degenerate shell, {ARBITRARY}"
BROKEN_SCF = "the SCF has less symmetry than the molecule"


@dataclass(frozen=True)
class ActiveOrbitals:
    """The inactive and then the active `orbitals`, which are natural ones with these descending `occupations`.

    They are those of an average over so many `states`. They are `astray` if their CASSCF, or one that led a scan to
    them, ended far from what was selected.
    """

    orbitals: Orbitals
    occupations: Array
    warnings: tuple[str, ...] = ()
    states: int = 1
    astray: bool = False

    @property
    def cores(self) -> int:
        return len(self.orbitals.energies) - len(self.occupations)


@dataclass(frozen=True)
class _Attempt:
    """What one start has led to: the orbitals, their `active` ones over PySCF's functions, and the averaged energy."""

    result: ActiveOrbitals
    active: Array
    energy: float


def active_orbitals(
    molecule: Molecule,
    fragment: Fragment,
    memory: int,
    report: Callable[[str], None],
    guide: ActiveOrbitals | None = None,
) -> ActiveOrbitals:
    """A fragment's inactive and active orbitals, from its SCF, the deck's selection and the CASSCF.

    In a scan, the space stays that of the `guide`: a nearby geometry's orbitals, moved along with the atoms. A space
    that has gone astray gives way to one from another start, if that has not and is no higher.
    """
    space = fragment.active_space
    assert space is not None
    report(f"SCF in {molecule.functions} functions")
    field, group = mean_field_of(molecule, fragment, memory, space.optimize, report), FragmentGroup(molecule)
    overlap, norms = field.get_ovlp(), norms_of(field.mol)[:, None]
    earlier = None if guide is None else _orthonormal_active(guide, overlap, norms)
    attempt = partial(_attempt, molecule, field, group, fragment, report)
    starts = _starts(molecule, field, fragment, guide, earlier)
    first, carried = next(starts)
    best, lower = attempt(first, bool(carried and guide and guide.astray)), None
    # `natural` asks for the best space of its size, so one that was only carried here is compared with its own choice.
    compare = carried and space.select == "natural"
    while (best.result.astray or compare) and (start := next(starts, None)):
        compare, (chosen, carried) = False, start
        if likeness(chosen.active, first.active, overlap) > ALIKE[1]:
            continue
        try:
            rival = attempt(chosen, bool(carried and guide and guide.astray))
        except XRError:  # such as a CASSCF that does not converge; the space in hand still stands
            continue
        if rival.result.states != best.result.states:  # averages over different numbers of states do not compare
            continue
        if best.result.astray and not rival.result.astray and rival.energy < best.energy + LOWER:
            best, lower = rival, None
        elif rival.energy < best.energy - LOWER:
            lower = rival
    warnings = list(best.result.warnings)
    if earlier is not None and (kept := likeness(earlier, best.active, overlap)) < DRIFTED:
        warnings.append(
            f"the active space has drifted along the scan: an orbital is only {kept:.0%} within the space of the "
            f"geometry before, so the curve may jump here; {ADVICE}"
        )
    if earlier is not None and lower:
        warnings.append(
            f"the scan keeps the active space that it began with, but here another of that size is "
            f"{1e3 * (best.energy - lower.energy):.1f} mEh lower; start the scan here, or take a larger space"
        )
    return replace(best.result, warnings=tuple(warnings))


def selection_warnings(molecule: Molecule, field: Any, chosen: OrbitalSelection) -> list[str]:
    """All that is doubtful about a selection whose orbitals are used as they are, without being made symmetric."""
    group, norms = FragmentGroup(molecule), norms_of(field.mol)[:, None]
    if chosen.cuts_shell:
        return [*chosen.warnings, CUTS_SHELL]
    if group.is_broken_by(field.mo_coeff * norms, field.mo_occ) and group.is_broken_by(
        chosen.orbitals * norms, chosen.roles
    ):
        return [*chosen.warnings, f"{BROKEN_SCF}, and so has the active space; equivalent atoms will differ"]
    return list(chosen.warnings)


def _starts(
    molecule: Molecule, field: Any, fragment: Fragment, guide: ActiveOrbitals | None, earlier: Array | None
) -> Iterator[tuple[OrbitalSelection, bool]]:
    """The selections to start from, the preferred one first, each with whether it was carried from the `guide`.

    The guide's active orbitals at this geometry are `earlier`. What the deck selects is preferred, unless that is
    another space than those.
    """
    space = fragment.active_space
    assert space is not None
    try:
        chosen = select_orbitals(molecule, field, space, fragment.frozen_core)
    except InputError:  # such as a double bond that the scan has stretched until it is none
        if guide is None:
            raise
        chosen = None
    starts = [(chosen, False)] if chosen else []
    if guide is not None and earlier is not None:
        carried = select_like(field, earlier, sum(fragment.electrons) - 2 * guide.cores), True
        same_size = chosen is not None and (chosen.cores, chosen.count) == (guide.cores, earlier.shape[1])
        if chosen and same_size and likeness(earlier, chosen.active, field.get_ovlp()) >= DRIFTED:
            starts.append(carried)
        elif space.select == "natural":
            starts.insert(0, carried)
        else:  # the deck has named the orbitals that the scan began with, and those are followed
            yield carried
            return
    yield from starts
    if space.optimize and (second := second_choice(molecule, field, space, fragment.frozen_core)):
        yield second, False


def _attempt(
    molecule: Molecule,
    field: Any,
    group: FragmentGroup,
    fragment: Fragment,
    report: Callable[[str], None],
    chosen: OrbitalSelection,
    astray: bool,
) -> _Attempt:
    """The CASSCF, or the CASCI, from one selection. That is `astray` already if it follows orbitals that were."""
    space, overlap, norms = fragment.active_space, field.get_ovlp(), norms_of(field.mol)[:, None]
    assert space is not None
    electrons = tuple(count - chosen.cores for count in fragment.electrons)
    problem = ActiveProblem(field, group, chosen.count, electrons, report)
    start, states, warnings = _symmetric_start(problem, chosen, space.average, norms)
    reordering = space.optimize and group.has_degeneracies and space.average != 1 and not warnings
    nearer, states = problem.levelled(start, states, space.average or 1) if reordering else (start, states)
    solver = problem.solved(nearer, states, space.optimize)
    active = slice(chosen.cores, chosen.cores + chosen.count)
    orbitals, density = solver.mo_coeff[:, : active.stop].copy(), overlap @ solver.make_rdm1() @ overlap
    values, rotation = np.linalg.eigh(-orbitals[:, active].T @ density @ orbitals[:, active])
    orbitals[:, active] = orbitals[:, active] @ rotation
    if not warnings and problem.breaks_symmetry(solver.mo_coeff) and not problem.breaks_symmetry(start):
        warnings.append(f"the CASSCF has broken some of the fragment's symmetry, {ARBITRARY}")
    if (kept := likeness(start[:, active], orbitals[:, active], overlap)) < DRIFTED:
        warnings.append(
            f"the CASSCF has drifted away from what was selected: an active orbital is only {kept:.0%} within that; "
            + ADVICE
        )
    astray = astray or kept < DRIFTED
    if space.select == "natural" and (valence := valence_overlaps(molecule, field.mol)) is not None:
        # At a short bond, MP2 prefers diffuse or polarizing orbitals to the antibond, and the CASSCF stays with them.
        astray = astray or projected(orbitals[:, active], valence).scores[-1] < MOSTLY
    energies = np.sum(orbitals * (solver.get_fock() @ orbitals), axis=0)
    result = ActiveOrbitals(
        Orbitals(orbitals * norms, energies), -values, (*chosen.warnings, *warnings), states, bool(astray)
    )
    return _Attempt(result, orbitals[:, active], float(solver.e_tot))


def _symmetric_start(
    problem: ActiveProblem, chosen: OrbitalSelection, average: int | None, norms: Array
) -> tuple[Array, int, list[str]]:
    """The orbitals to start from, the number of states to average, and warnings.

    Both keep the fragment's symmetry, unless the space is too small for that or the deck says `average: 1`.
    """
    orbitals, cut, field, group = chosen.orbitals, chosen.cuts_shell, problem.field, problem.group
    if broken := group.is_broken_by(field.mo_coeff * norms, field.mo_occ):
        ends = chosen.cores, chosen.cores + chosen.count
        symmetric = group.symmetric_spaces(
            orbitals * norms, chosen.roles if chosen.natural is None else chosen.natural, ends
        )
        orbitals, cut = (orbitals, True) if symmetric is None else (symmetric / norms, False)
    if cut:
        return orbitals, average or 1, [f"{BROKEN_SCF}, and {CUTS_SHELL}" if broken else CUTS_SHELL]
    states = problem.whole_level(orbitals, average or 1) if group.has_degeneracies else average or 1
    if average == 1 and states > 1:
        return chosen.orbitals, 1, [f"`average: 1` takes one of {states} degenerate states, {ARBITRARY}"]
    return orbitals, states, []


def _orthonormal_active(guide: ActiveOrbitals, overlap: Array, norms: Array) -> Array:
    """Its active orbitals over PySCF's functions, which overlap differently here, clear of its inactive ones."""
    inactive, active = np.hsplit(guide.orbitals.coefficients / norms, [guide.cores])
    inactive = orthonormalized(inactive, overlap)
    return orthonormalized(active - inactive @ (inactive.T @ overlap @ active), overlap)


def mean_field_of(
    molecule: Molecule, fragment: Fragment, memory: int, only_a_start: bool, report: Callable[[str], None]
) -> Any:
    """The fragment's RHF or ROHF, with its orbitals by descending occupation, then by energy, and made unique.

    `memory` is in bytes. If the SCF is `only_a_start` for a CASSCF, that of a large molecule is converged roughly.
    """
    mole = mole_of(molecule, fragment.charge, fragment.multiplicity - 1)
    mole.max_memory = working_megabytes(memory)
    field = scf.rohf.ROHF(mole) if mole.spin else scf.hf.RHF(mole)
    if molecule.fitting:
        field = field.density_fit(with_df=LowRankFitting(mole, fitting_basis(molecule, mole)))
    if large := molecule.functions > LARGE:
        field.callback = lambda state: report(
            f"SCF cycle {state.get('cycle', 0) + 1}, gradient {state['norm_gorb']:.1e}"
        )
    # A CASSCF mends a rough start, but not a metal in the wrong oxidation state.
    rough = large and only_a_start and not metal_atoms(mole)
    field = run_scf(field, None, 1e-4) if rough else lowest_minimum(field, quick=large)
    if field is None or not field.converged:
        raise XRError("the SCF did not converge in PySCF")
    order, norms = np.lexsort((field.mo_energy, -field.mo_occ)), norms_of(mole)[:, None]
    fixed = fixed_orbitals(Orbitals(field.mo_coeff[:, order] * norms, np.asarray(field.mo_energy)[order]), *mole.nelec)
    field.mo_coeff, field.mo_energy, field.mo_occ = fixed.coefficients / norms, fixed.energies, field.mo_occ[order]
    return field
