"""A fragment's active orbitals: its SCF, the selection, the states to average, and the CASSCF."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import scf

from xrsolve.deck.model import Fragment
from xrsolve.errors import InputError, XRError
from xrsolve.integrals.fitting import LowRankFitting
from xrsolve.integrals.molecule import Molecule, Orbitals
from xrsolve.integrals.pyscf_backend import fitting_basis, mole_of, norms_of, working_megabytes
from xrsolve.integrals.stability import lowest_minimum, run_scf
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.casscf import ActiveProblem
from xrsolve.orbitals.invariant import FragmentGroup
from xrsolve.orbitals.selection import Selection, select_like, select_orbitals
from xrsolve.orbitals.unique import fixed_orbitals
from xrsolve.orbitals.valence import orthonormalized

DRIFTED = 0.6  # the weight of another space in an active orbital, below which it is another orbital
LARGE = 80  # basis functions, from which checking an SCF for stability costs more than the CASSCF that follows
ADVICE = "look at `xrsolve export --molden`, and change the space or set `optimize: false`"
ARBITRARY = "so the result depends on an arbitrary choice, and on how the system is turned"


@dataclass(frozen=True)
class ActiveOrbitals:
    """The inactive and then the active `orbitals`, which are natural ones with these descending `occupations`.

    They are those of an average over so many `states`.
    """

    orbitals: Orbitals
    occupations: Array
    warnings: tuple[str, ...] = ()
    states: int = 1

    @property
    def cores(self) -> int:
        return len(self.orbitals.energies) - len(self.occupations)


def active_orbitals(
    molecule: Molecule,
    fragment: Fragment,
    memory: int,
    report: Callable[[str], None],
    guide: ActiveOrbitals | None = None,
) -> ActiveOrbitals:
    """In a scan, the space stays that of the `guide`: a nearby geometry's orbitals, moved along with the atoms."""
    space = fragment.active_space
    assert space is not None
    report(f"SCF in {molecule.functions} functions")
    field, group = mean_field_of(molecule, fragment, memory, space.optimize, report), FragmentGroup(molecule)
    overlap, norms = field.get_ovlp(), norms_of(field.mol)[:, None]
    earlier = None if guide is None else _orthonormal_active(guide, overlap, norms)
    chosen = _selection(molecule, field, fragment, earlier, guide.cores if guide else 0)
    problem = ActiveProblem(
        field, group, chosen.count, tuple(count - chosen.cores for count in fragment.electrons), report
    )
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
    if (kept := _likeness(start[:, active], orbitals[:, active], overlap)) < DRIFTED:
        warnings.append(
            f"the CASSCF has drifted away from what was selected: an active orbital is only {kept:.0%} within that; "
            + ADVICE
        )
    if earlier is not None and (kept := _likeness(earlier, orbitals[:, active], overlap)) < DRIFTED:
        warnings.append(
            f"the active space has drifted along the scan: an orbital is only {kept:.0%} within the space of the "
            f"geometry before, so the curve may jump here; {ADVICE}"
        )
    energies = np.sum(orbitals * (solver.get_fock() @ orbitals), axis=0)
    return ActiveOrbitals(Orbitals(orbitals * norms, energies), -values, tuple(warnings), states)


def _selection(molecule: Molecule, field: Any, fragment: Fragment, earlier: Array | None, cores: int) -> Selection:
    """What the deck selects, unless that is another space than the `earlier` one, which had so many `cores`."""
    assert fragment.active_space is not None
    try:
        chosen = select_orbitals(molecule, field, fragment.active_space, fragment.frozen_core)
        same_size = earlier is not None and (chosen.cores, chosen.count) == (cores, earlier.shape[1])
        if earlier is None or (same_size and _likeness(earlier, chosen.active, field.get_ovlp()) >= DRIFTED):
            return chosen
    except InputError:  # such as a double bond that the scan has stretched until it is none
        if earlier is None:
            raise
    return select_like(field, earlier, sum(fragment.electrons) - 2 * cores)


def _symmetric_start(
    problem: ActiveProblem, chosen: Selection, average: int | None, norms: Array
) -> tuple[Array, int, list[str]]:
    """The orbitals to start from, the number of states to average, and warnings.

    Both keep the fragment's symmetry, unless the space is too small for that or the deck says `average: 1`.
    """
    orbitals, cut, field, group = chosen.orbitals, chosen.cuts_shell, problem.field, problem.group
    if group.is_broken_by(field.mo_coeff * norms, field.mo_occ):
        ends = chosen.cores, chosen.cores + chosen.count
        symmetric = group.symmetric_spaces(
            orbitals * norms, chosen.roles if chosen.natural is None else chosen.natural, ends
        )
        orbitals, cut = (orbitals, True) if symmetric is None else (symmetric / norms, False)
    if cut:
        return orbitals, average or 1, [f"the active space cuts a degenerate shell, {ARBITRARY}"]
    states = problem.whole_level(orbitals, average or 1) if group.has_degeneracies else average or 1
    if average == 1 and states > 1:
        return chosen.orbitals, 1, [f"`average: 1` takes one of {states} degenerate states, {ARBITRARY}"]
    return orbitals, states, []


def _orthonormal_active(guide: ActiveOrbitals, overlap: Array, norms: Array) -> Array:
    """Its active orbitals over PySCF's functions, which overlap differently here, clear of its inactive ones."""
    inactive, active = np.hsplit(guide.orbitals.coefficients / norms, [guide.cores])
    inactive = orthonormalized(inactive, overlap)
    return orthonormalized(active - inactive @ (inactive.T @ overlap @ active), overlap)


def _likeness(first: Array, second: Array, overlap: Array) -> float:
    """The least weight that an orbital of one space has in the other."""
    return float(np.linalg.svd(first.T @ overlap @ second, compute_uv=False)[-1] ** 2)


def mean_field_of(
    molecule: Molecule, fragment: Fragment, memory: int, only_a_start: bool, report: Callable[[str], None]
) -> Any:
    """With its orbitals in the order, and by the rule, of any other fragment's."""
    mole = mole_of(molecule, fragment.charge, fragment.multiplicity - 1)
    mole.max_memory = working_megabytes(memory)
    field = scf.rohf.ROHF(mole) if mole.spin else scf.hf.RHF(mole)
    if molecule.fitting:
        field = field.density_fit(with_df=LowRankFitting(mole, fitting_basis(molecule, mole)))
    if large := molecule.functions > LARGE:
        field.callback = lambda state: report(
            f"SCF cycle {state.get('cycle', 0) + 1}, gradient {state['norm_gorb']:.1e}"
        )
    field = run_scf(field, None, 1e-4) if large and only_a_start else lowest_minimum(field, quick=large)
    if field is None or not field.converged:
        raise XRError("the SCF did not converge in PySCF")
    order, norms = np.lexsort((field.mo_energy, -field.mo_occ)), norms_of(mole)[:, None]
    fixed = fixed_orbitals(Orbitals(field.mo_coeff[:, order] * norms, np.asarray(field.mo_energy)[order]), *mole.nelec)
    field.mo_coeff, field.mo_energy, field.mo_occ = fixed.coefficients / norms, fixed.energies, field.mo_occ[order]
    return field
