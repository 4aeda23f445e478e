"""The memory that each stage of a calculation is expected to take, in bytes. A number takes 8."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import comb, inf

from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sites import Site, atom_kinds, molecule_of, total_sector
from xrsolve.calculation.workspace import PROGRAM_BYTES
from xrsolve.deck.methods import XR2_CCSD
from xrsolve.dressing.memory import dressing_bytes, least_third_order_bytes
from xrsolve.excitons.aggregate import COUPLING_BYTES, PARTNERS
from xrsolve.fragment.determinants import Sector, sector_size
from xrsolve.integrals.psi4_backend import holds_ao_integrals
from xrsolve.integrals.pyscf_backend import HELD_FUNCTIONS, WORKING_BYTES
from xrsolve.optimize.memory import (
    full_ci_bytes,
    has_too_many_products,
    iteration_bytes,
    selecting_bytes,
    symmetry_saving,
    typical_counts,
)
from xrsolve.optimize.strategy import full_ci_work, prefers_full_ci
from xrsolve.orbitals.point_group import point_group
from xrsolve.xr.products import product_count

FCI_VECTORS = 40  # for each root, in Davidson's method
PLANNED_GROWTH = 0.5  # of the fragments' states in one step; with less room the solver takes smaller steps
PRODUCT_BYTES = 3000.0  # for each product of an exciton model: its row of the sparse matrix, and its name


@dataclass(frozen=True)
class MemoryNeeds:
    """The bytes that a calculation needs at its `peak`, and for two of its stages alone."""

    peak: float
    correction: float
    dressing: tuple[float, float]  # the least that it needs, and what keeps its integrals off the disk


def memory_needs(plan: Plan, sites: Sequence[Site], molecules: Sequence[Site], determinants: float) -> MemoryNeeds:
    """The needs of a plan with these fragments and entire molecules, whose whole system has so many determinants.

    The stages come one after the other, so the peak is that of the largest.
    """
    group = largest_sites([*sites] * plan.copies, plan.bodies)
    dressing = _dressing_bytes(plan, molecules)
    correction = _correction_bytes(plan)
    held_during_correction = _valence_bytes(group) if plan.method.solves_whole and plan.larger else 0.0
    stages = [
        *(_scf_bytes(site) for site in molecules if site.fragment.active_space),
        *(_casscf_bytes(site) for site in sites),
        _integral_bytes(plan, group),
        dressing[0],
        held_during_correction + correction,
        _solver_bytes(plan, group) + _valence_bytes(group),
        _aggregate_bytes(plan) if plan.method.model_space else 0.0,
        0.0 if plan.method.exact_groups else _xr2_bytes(plan, sites),
        _reference_bytes(plan, sites, determinants),
    ]
    return MemoryNeeds(PROGRAM_BYTES + max(stages), correction, dressing)


def largest_sites(sites: Sequence[Site], count: int) -> list[Site]:
    """The `count` sites that have the most determinants, and so make the costliest group."""
    return sorted(sites, key=lambda site: -sector_size(site.orbitals, site.fragment.sector))[:count]


def _expected_states(sites: Sequence[Site], threshold: float, roots: int) -> list[dict[Sector, int]]:
    """Each fragment's expected number of states by sector, at this filter threshold."""
    orbitals = sum(site.orbitals for site in sites)
    return [
        typical_counts(site.orbitals, site.fragment.sector, orbitals - site.orbitals, threshold, roots)
        for site in sites
    ]


def _solver_bytes(plan: Plan, group: Sequence[Site]) -> float:
    """The solver on a group: one step of its iteration, or the group's FCI if that is sure to be taken and is less."""
    keys = plan.deck.keys
    roots = _model_products(plan, len(group)) if plan.method.model_space else keys.xr.roots
    saving = _saving_by_symmetry(plan, group)
    needed = _step_bytes(plan, group, roots, saving)
    if not (keys.orthonormal and plan.method.solves_whole and plan.settings(0).allows_full_ci):
        return needed
    orbitals, total = [site.orbitals for site in group], total_sector(group, min(keys.xr.multiplicity, default=None))
    work = full_ci_work(sum(orbitals), total, roots, saving)
    if prefers_full_ci(work, [site.fragment.sector for site in group], roots, is_strong=lambda: False):
        return min(needed, full_ci_bytes(orbitals, total, roots))
    return needed


def _step_bytes(plan: Plan, group: Sequence[Site], roots: int, saving: float) -> float:
    """One step of the iteration on a group, over all its products or over selected ones."""
    keys = plan.deck.keys
    orbitals, total = [site.orbitals for site in group], total_sector(group)
    states = _expected_states(group, plan.group_settings(group, 0).filter, roots)
    if keys.orthonormal and not plan.method.model_space and has_too_many_products(orbitals, total):
        return selecting_bytes(orbitals, states, roots, saving)
    needed = iteration_bytes(orbitals, states, total, roots, PLANNED_GROWTH, saving)
    if keys.solver.method == "optimal":  # it holds the left and right vectors of the group's FCI
        needed += 8.0 * 2 * FCI_VECTORS * keys.xr.roots * sector_size(sum(orbitals), total)
    return needed


def _saving_by_symmetry(plan: Plan, group: Sequence[Site]) -> float:
    """The saving that the atoms' symmetry promises. If it cannot be used, the solver finds that it has less room."""
    keys = plan.deck.keys
    if not (plan.method.solves_whole and plan.separable and keys.symmetry and keys.orthonormal):
        return 1.0
    symmetry = point_group(molecule_of(group).coordinates, *atom_kinds(group))
    exchanges = [images for operation, images in symmetry.fragments.items() if not symmetry.in_place(operation)]
    return symmetry_saving(len(symmetry.fragments) - len(exchanges), next(iter(exchanges), ()))


def _model_products(plan: Plan, molecules: int) -> int:
    """The most products of one spin that an exciton model of so many molecules has."""
    states = plan.deck.keys.many_body.states
    singlets, triplets, ions = states.fewest
    on_pairs = comb(molecules, 2) * (2 * ions**2 + states.has_pairs)
    return 1 + molecules * max(singlets, triplets, ions) + on_pairs


def _aggregate_bytes(plan: Plan) -> float:
    """An exciton model: the Coulomb couplings of all its singlets, its matrix, and the vectors of Lanczos's method."""
    molecules = len(plan.sites)
    singlets, _, ions = plan.deck.keys.many_body.states.fewest
    products = min(_model_products(plan, molecules), molecules * PARTNERS * (2 * ions**2 + 2))
    vectors = min(5 * plan.deck.keys.xr.roots + 40, 4 * products)
    return COUPLING_BYTES * (molecules * (singlets + 1)) ** 2 + PRODUCT_BYTES * products + 8.0 * products * vectors


def _valence_bytes(group: Sequence[Site]) -> float:
    """A group's two-electron integrals over its valence orbitals, with the copies that become the terms of H."""
    return 8.0 * 8 * sum(site.orbitals for site in group) ** 4


def _integral_bytes(plan: Plan, group: Sequence[Site]) -> float:
    """The integrals over basis functions. Where they are held, Psi4 has them in full and PySCF an eighth, twice."""
    functions = sum(site.functions for site in group)
    if plan.integrals == "psi4":
        are_held, size = holds_ao_integrals(functions, sum(site.orbitals for site in group)), 8.0 * 2 * functions**4
    else:
        are_held, size = functions <= HELD_FUNCTIONS, 8.0 * 2 * functions**4 / 8
    return _valence_bytes(group) + (size if are_held and not plan.fitting else min(size, WORKING_BYTES))


def _scf_bytes(molecule: Site) -> float:
    """PySCF's SCF of one molecule, which works in batches if its integrals do not fit."""
    return min(2.0 * molecule.functions**4, WORKING_BYTES)


def _casscf_bytes(site: Site) -> float:
    """The CASSCF of a separate molecule: its SCF's integrals, and the vectors of its FCI."""
    space = site.fragment.active_space
    if space is None:
        return 0.0
    vectors = 8.0 * FCI_VECTORS * space.least_averaged * sector_size(site.orbitals, site.fragment.sector)
    return _scf_bytes(site) + min(vectors, 1e300)


def _dressing_bytes(plan: Plan, molecules: Sequence[Site]) -> tuple[float, float]:
    """The dressing of the group with the most basis functions: with its integrals on the disk, and in memory."""
    keys = plan.deck.keys.dynamic_correlation
    if not keys:
        return 0.0, 0.0
    group = sorted([*molecules] * plan.copies, key=lambda site: -site.functions)[: plan.bodies]
    inactive = sum(site.fragment.frozen_core for site in group)
    least, integrals = dressing_bytes(molecule_of(group), inactive, [site.orbitals for site in group])
    if keys.is_third_order:
        least += max(
            least_third_order_bytes(molecule_of([site]), site.fragment.frozen_core, site.orbitals) for site in group
        )
    return least, least + integrals


def _reference_bytes(plan: Plan, sites: Sequence[Site], determinants: float) -> float:
    """The references on the whole system: its integrals and, for FCI, the vectors."""
    keys = plan.deck.keys
    if not keys.references:
        return 0.0
    vectors = 8.0 * FCI_VECTORS * keys.xr.roots * determinants if "fci" in keys.references else 0.0
    return _integral_bytes(plan, sites) + vectors


def _correction_bytes(plan: Plan) -> float:
    """The correction: AO integrals, amplitudes with their intermediates, and (ov|vv). PySCF keeps (vv|vv) on disk."""
    correction = plan.deck.keys.correction
    if correction is None:
        return 0.0
    needs = []
    for larger in plan.larger:
        group = sorted(larger.sites, key=lambda site: -site.orbitals)[: plan.bodies]
        functions = molecule_of(group).functions
        alpha, beta = total_sector(group)
        doubles = (alpha * functions) ** 2 * (1 if alpha == beta else 3)
        copies = 4 if correction.method == "mp2" else 24 + 2 * functions / max(alpha, 1)
        needs.append(8.0 * (functions**4 / 8 + doubles * copies))
    return max(needs)


def _xr2_bytes(plan: Plan, sites: Sequence[Site]) -> float:
    """XR2's amplitudes over all pairs of states, or its FCI vectors over all products."""
    states = _expected_states(sites, 30 * plan.deck.keys.many_body.filter, 1)  # the weights fall slowly at first
    if plan.method == XR2_CCSD:
        return 8.0 * 14 * sum(sum(by_sector.values()) for by_sector in states) ** 2
    return 8.0 * 2 * FCI_VECTORS * product_count(states, total_sector(sites)) if len(states) <= 12 else inf
