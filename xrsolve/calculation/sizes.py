"""How large a calculation will be, known before it starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import comb

from xrsolve.calculation.plan import Plan
from xrsolve.calculation.plan.cheaper import memory_advice
from xrsolve.calculation.sites import Site, atom_kinds, molecule_of
from xrsolve.calculation.workspace import PROGRAM_BYTES
from xrsolve.deck.methods import XR2_CCSD
from xrsolve.deck.resolved import high_spin
from xrsolve.dressing.memory import dressing_bytes
from xrsolve.errors import LimitError
from xrsolve.excitons.aggregate import COUPLING_BYTES, PARTNERS
from xrsolve.fragment.determinants import Sector, sector_size
from xrsolve.fragment.strings import MOST_ORBITALS
from xrsolve.integrals.psi4_backend import holds
from xrsolve.integrals.pyscf_backend import HELD_FUNCTIONS, WORKING_BYTES
from xrsolve.optimize.memory import are_many, iteration_bytes, saving_of, selecting_bytes, typical_counts
from xrsolve.orbitals.point_group import point_group
from xrsolve.xr.products import product_count

MOST_GROUPS = 2_000_000
MOST_SELECTED, MOST_COMPLETE = 20, 8  # fragments: the terms grow as their fourth power, and all products exponentially
FCI_VECTORS = 40  # per root, in Davidson's method
PLANNED_GROWTH = 0.5


@dataclass(frozen=True)
class Sizes:
    determinants: float  # of the whole system
    groups: int  # systems of two or more fragments to solve, alike ones included
    memory: float  # bytes, in the process that needs most
    correction: float = 0.0  # bytes, for the correction alone
    dressing: tuple[float, float] = (0.0, 0.0)  # bytes: the least that it needs, and what keeps it off the disk


def expected_sites(sites: Sequence[Site]) -> list[Site]:
    """Where only the SCF can tell an active space's electrons, it is taken as half filled, the costliest case."""
    sites = list(sites)
    for m, site in enumerate(sites):
        if (space := site.fragment.active_space) and not site.active:
            (alpha, beta), unpaired = site.fragment.electrons, site.fragment.multiplicity - 1
            pairs = sum(n <= beta for n in space.numbers) if space.numbers else (site.orbitals - unpaired + 1) // 2
            pairs = (space.electrons - unpaired) // 2 if space.electrons else min(max(pairs, 0), beta)
            fragment = replace(site.fragment, frozen_core=beta - pairs)
            sites[m] = replace(site, fragment=fragment, orbitals=max(site.orbitals, alpha - fragment.frozen_core))
    return sites


def estimate(plan: Plan) -> Sizes:
    """The sizes of a plan's calculation. Raises LimitError for what no amount of memory would help."""
    return replace(_sizes_without_groups(plan), groups=len(plan.groups))


def _sizes_without_groups(plan: Plan) -> Sizes:
    """All sizes but the number of groups, which takes longest to find."""
    keys, sites, error, bodies = plan.deck.keys, expected_sites(plan.sites), plan.deck.source.error, plan.bodies
    # A model space has its own spins and gives as many roots as it has. A molecule's electrons come from its SCF.
    countable = not plan.method.model_space and plan.knows_electrons
    if countable:
        _check_multiplicities(plan, sites)
    whole = sector_size(sum(site.orbitals for site in sites), _total(sites, *keys.xr.multiplicity[:1]))
    if keys.xr.roots > whole and countable and not keys.xr.multiplicity:
        raise error(("xr", "roots"), f"{keys.xr.roots} roots are more than the {whole} states that the system has")
    largest = sorted(sites, key=lambda site: -sector_size(site.orbitals, site.fragment.sector))[:bodies]
    widest = (
        sum(site.orbitals for site in largest) if keys.solver.method == "optimal" else max(s.orbitals for s in sites)
    )
    if widest > MOST_ORBITALS:
        raise LimitError(
            f"{widest} orbitals are past the limit of {MOST_ORBITALS}: lower active_orbitals or use a smaller basis"
        )
    if plan.method.solves_whole and len(sites) > (most := MOST_SELECTED if keys.orthonormal else MOST_COMPLETE):
        raise LimitError(
            f"direct cannot hold {len(sites)} fragments in memory, but {most} at most: use many_body.method "
            "increments or excitons"
        )
    if not plan.method.solves_whole and keys.many_body.cutoff is None and comb(len(sites), bodies) > MOST_GROUPS:
        raise LimitError(f"more than the limit of {MOST_GROUPS} groups of fragments: set many_body.cutoff")
    needs = [_solver_bytes(plan, largest) + _valence_bytes(largest), _integral_bytes(plan, largest)]
    needs += [_reference_bytes(plan, whole), *map(_casscf_bytes, sites)]
    needs += [_scf_bytes(site) for site in plan.molecule_sites if site.fragment.active_space]
    dressing = _dressing_bytes(plan, expected_sites(plan.molecule_sites) if not plan.separable else sites)
    if plan.method.model_space:
        needs.append(_aggregate_bytes(plan))
    if not plan.method.exact_groups:
        needs.append(_xr2_bytes(plan))
    correction = _correction_bytes(plan, bodies)
    held = _valence_bytes(largest) if plan.method.solves_whole and plan.larger else 0.0  # XR's wait meanwhile
    memory = PROGRAM_BYTES + max(*needs, held + correction, dressing[0])
    return Sizes(float(min(whole, 10**300)), 0, memory, correction, dressing)


def check_fits(plan: Plan, sizes: Sizes, memory: int) -> None:
    """Refuse a job that needs more than `memory` bytes, and name the settings that would bring it within reach."""
    if sizes.memory <= memory:
        return
    advice = memory_advice(plan, lambda changed: _sizes_without_groups(changed).memory, memory)
    raise LimitError(
        f"this needs about {sizes.memory / 1e9:.3g} GB of memory, and the limit is {memory / 1e9:.3g} GB: {advice}"
    )


def _check_multiplicities(plan: Plan, sites: Sequence[Site]) -> None:
    xr, orbitals, electrons = plan.deck.keys.xr, sum(site.orbitals for site in sites), sum(_total(sites))
    possible = range(1 + electrons % 2, min(electrons, 2 * orbitals - electrons) + 2, 2)
    for multiplicity in xr.multiplicity:
        if multiplicity not in possible:
            listed = ", ".join(map(str, possible if len(possible) < 12 else [*possible[:3], "...", possible[-1]]))
            cause = f"{multiplicity} is impossible with {electrons} valence electrons in {orbitals} orbitals"
            raise plan.deck.multiplicity_error(f"{cause}; the possible multiplicities are {listed}")
        states, higher = (sector_size(orbitals, _total(sites, multiplicity + step)) for step in (0, 2))
        if xr.roots > states - higher and len(xr.multiplicity) == 1:  # one of several gives the states that it has
            cause = f"{xr.roots} roots are more than the {states - higher} states of multiplicity {multiplicity}"
            raise plan.deck.source.error(("xr", "roots"), cause)


def _total(sites: Sequence[Site], multiplicity: int | None = None) -> Sector:
    electrons = sum(sum(site.fragment.sector) for site in sites)
    unpaired = (multiplicity or high_spin([site.fragment for site in sites])) - 1
    return (electrons + unpaired) // 2, (electrons - unpaired) // 2


def _counts(sites: Sequence[Site], threshold: float, roots: int) -> list[dict[Sector, int]]:
    orbitals = sum(site.orbitals for site in sites)
    return [typical_counts(s.orbitals, s.fragment.sector, orbitals - s.orbitals, threshold, roots) for s in sites]


def _solver_bytes(plan: Plan, sites: Sequence[Site]) -> float:
    keys, orbitals = plan.deck.keys, [site.orbitals for site in sites]
    roots = _model_states(plan, len(sites)) if plan.method.model_space else keys.xr.roots
    counts = _counts(sites, plan.group_settings(sites, 0).filter, roots)
    if keys.orthonormal and not plan.method.model_space and are_many(orbitals, _total(sites)):
        return selecting_bytes(orbitals, counts, roots, _saving(plan, sites))
    needed = iteration_bytes(orbitals, counts, _total(sites), roots, PLANNED_GROWTH, _saving(plan, sites))
    if keys.solver.method == "optimal":
        needed += 8.0 * 2 * FCI_VECTORS * keys.xr.roots * sector_size(sum(orbitals), _total(sites))
    return needed


def _model_states(plan: Plan, molecules: int) -> int:
    """The most products of one spin that so many molecules have."""
    states = plan.deck.keys.many_body.states
    singlets, triplets, ions = states.fewest
    pairs = comb(molecules, 2) * (2 * ions**2 + states.has_pairs)
    return 1 + molecules * max(singlets, triplets, ions) + pairs


def _aggregate_bytes(plan: Plan) -> float:
    """The Coulomb couplings of all singlets in a few copies, and the eigenvectors with Lanczos's basis."""
    molecules, (singlets, _, ions) = len(plan.sites), plan.deck.keys.many_body.states.fewest
    products = min(_model_states(plan, molecules), molecules * PARTNERS * (2 * ions**2 + 2))
    vectors = 8.0 * products * min(5 * plan.deck.keys.xr.roots + 40, 4 * products)
    return COUPLING_BYTES * (molecules * (singlets + 1)) ** 2 + 3000.0 * products + vectors


def _saving(plan: Plan, sites: Sequence[Site]) -> float:
    """What the symmetry of the atoms promises. If it cannot be used, the solver will find that it has less room."""
    if not (plan.method.solves_whole and plan.separable) or not (
        plan.deck.keys.symmetry and plan.deck.keys.orthonormal
    ):
        return 1.0
    group = point_group(molecule_of(sites).coordinates, *atom_kinds(sites))
    exchanges = [images for operation, images in group.fragments.items() if not group.in_place(operation)]
    return saving_of(len(group.fragments) - len(exchanges), next(iter(exchanges), ()))


def _valence_bytes(sites: Sequence[Site]) -> float:
    """The two-electron integrals, and the copies that become the terms of H."""
    return 8.0 * 8 * sum(site.orbitals for site in sites) ** 4


def _integral_bytes(plan: Plan, sites: Sequence[Site]) -> float:
    """Where the integrals over basis functions are held, Psi4 has them in full and PySCF an eighth of them."""
    functions, psi4 = sum(site.functions for site in sites), plan.integrals == "psi4"
    held = holds(functions, sum(site.orbitals for site in sites)) if psi4 else functions <= HELD_FUNCTIONS
    everything = 8.0 * functions**4 * (2 if psi4 else 0.25)
    return _valence_bytes(sites) + (everything if held and not plan.fitting else min(everything, WORKING_BYTES))


def _scf_bytes(site: Site) -> float:
    return min(2.0 * site.functions**4, WORKING_BYTES)


def _casscf_bytes(site: Site) -> float:
    if (space := site.fragment.active_space) is None:
        return 0.0
    vectors = 8.0 * FCI_VECTORS * (space.average or 1) * sector_size(site.orbitals, site.fragment.sector)
    return _scf_bytes(site) + min(vectors, 1e300)


def _dressing_bytes(plan: Plan, sites: Sequence[Site]) -> tuple[float, float]:
    if not plan.deck.keys.dynamic_correlation:
        return 0.0, 0.0
    group = sorted(sites, key=lambda site: -site.functions)[: plan.bodies]
    inactive = sum(site.fragment.frozen_core for site in group)
    least, integrals = dressing_bytes(molecule_of(group), inactive, [site.orbitals for site in group])
    return least, least + integrals


def _reference_bytes(plan: Plan, determinants: float) -> float:
    references = plan.deck.keys.references
    if not references:
        return 0.0
    return _integral_bytes(plan, expected_sites(plan.sites)) + (
        8.0 * FCI_VECTORS * plan.deck.keys.xr.roots * min(determinants, 1e300) if "fci" in references else 0
    )


def _correction_bytes(plan: Plan, bodies: int) -> float:
    """The AO integrals, the amplitudes with their intermediates, and (ov|vv). PySCF can keep (vv|vv) on disk."""
    if (correction := plan.deck.keys.correction) is None:
        return 0.0
    needs = []
    for larger in plan.larger:
        sites = sorted(larger.sites, key=lambda site: -site.orbitals)[:bodies]
        functions, (alpha, beta) = molecule_of(sites).functions, _total(sites)
        doubles = (alpha * functions) ** 2 * (1 if alpha == beta else 3)
        beyond = 4 * doubles if correction.method == "mp2" else doubles * (24 + 2 * functions / max(alpha, 1))
        needs.append(8.0 * (functions**4 / 8 + beyond))
    return max(needs)


def _xr2_bytes(plan: Plan) -> float:
    sites = expected_sites(plan.sites)
    counts = _counts(sites, 30 * plan.deck.keys.many_body.filter, 1)  # the weights fall slowly at first
    if plan.method == XR2_CCSD:
        return 8.0 * 14 * sum(sum(by_sector.values()) for by_sector in counts) ** 2
    return 8.0 * 80 * product_count(counts, _total(sites)) if len(counts) <= 12 else float("inf")
