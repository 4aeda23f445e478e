"""How large a calculation will be, known before it starts, and the refusal of one that cannot be done."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import comb

from xrsolve.calculation.memory import MemoryNeeds, largest_sites, memory_needs
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.plan.cheaper import memory_advice
from xrsolve.calculation.sites import Site, multiplet_count, total_sector
from xrsolve.errors import LimitError
from xrsolve.fragment.determinants import sector_size
from xrsolve.fragment.strings import MOST_ORBITALS

MOST_GROUPS = 2_000_000  # even listing more would take minutes and gigabytes
MOST_SELECTED, MOST_COMPLETE = 20, 8  # fragments: the terms grow as their fourth power, and all products exponentially


@dataclass(frozen=True)
class Sizes:
    """The sizes of a calculation. Those of memory are in bytes."""

    determinants: float  # of the whole system
    groups: int  # systems of two or more fragments to solve, congruent ones included
    memory: float  # in the process that needs most
    correction: float = 0.0  # for the correction alone
    dressing: tuple[float, float] = (0.0, 0.0)  # the least that the dressing needs, and what keeps it off the disk


def estimate(plan: Plan) -> Sizes:
    """The sizes of a plan's calculation. Raises InputError or LimitError for what no amount of memory would help."""
    determinants, needs = _checked_sizes(plan)
    return Sizes(determinants, len(plan.groups), needs.peak, needs.correction, needs.dressing)


def check_fits(plan: Plan, sizes: Sizes, memory: int) -> None:
    """Refuse a job that needs more than `memory` bytes, and name the settings that would bring it within reach."""
    if sizes.memory <= memory:
        return
    advice = memory_advice(plan, lambda changed: _checked_sizes(changed)[1].peak, memory)
    could_have_solvent = plan.deck.keys.xr.roots == 1 or len({site.symbols for site in plan.sites}) > 1
    if len(plan.sites) > 1 and plan.separable and could_have_solvent and any(map(_could_be_empty, plan.sites)):
        advice += "; a solvent needs no states of its own: give it `active_space: empty`, with dynamic_correlation"
    raise LimitError(
        f"this needs about {sizes.memory / 1e9:.3g} GB of memory, and the limit is {memory / 1e9:.3g} GB: {advice}"
    )


def _could_be_empty(site: Site) -> bool:
    """Whether a site is a closed-shell molecule that has no active space."""
    return site.fragment.active_space is None and site.fragment.multiplicity == 1 and len(site.symbols) > 1


def expected_sites(sites: Sequence[Site]) -> list[Site]:
    """The sites, with the electrons that each active space is expected to have if its SCF has not yet told."""
    return [_with_expected_core(site) if site.fragment.active_space and not site.active else site for site in sites]


def _with_expected_core(site: Site) -> Site:
    """The site with the core that its active space leaves. If the deck is silent, the space is half filled."""
    space = site.fragment.active_space
    assert space is not None
    alpha, beta = site.fragment.electrons
    if space.electrons:
        active_pairs = (space.electrons - (alpha - beta)) // 2
    elif space.numbers:
        active_pairs = sum(number <= beta for number in space.numbers)
    else:
        active_pairs = min(max((site.orbitals - (alpha - beta) + 1) // 2, 0), beta)
    core = beta - active_pairs
    return replace(site, fragment=replace(site.fragment, frozen_core=core), orbitals=max(site.orbitals, alpha - core))


def _checked_sizes(plan: Plan) -> tuple[float, MemoryNeeds]:
    """The whole system's number of determinants, and the memory, of a plan that passes all checks of its size."""
    xr = plan.deck.keys.xr
    sites = expected_sites(plan.sites)
    orbitals = sum(site.orbitals for site in sites)
    determinants = sector_size(orbitals, total_sector(sites, min(xr.multiplicity, default=None)))
    # An exciton model has its own spins, and gives as many roots as it has.
    if plan.knows_electrons and not plan.method.model_space:
        _check_multiplicities(plan, sites)
        if xr.roots > determinants and not xr.multiplicity:
            cause = f"{xr.roots} roots are more than the {determinants} states that the system has"
            raise plan.deck.source.error(("xr", "roots"), cause)
    _check_limits(plan, sites)
    molecules = sites if plan.separable else expected_sites(plan.molecule_sites)
    capped = float(min(determinants, 10**300))  # a float holds no more
    return capped, memory_needs(plan, sites, molecules, capped)


def _check_limits(plan: Plan, sites: Sequence[Site]) -> None:
    """Refuse more orbitals, fragments or groups than the solvers can number."""
    keys = plan.deck.keys
    if keys.solver.method == "optimal":  # it solves the FCI of a whole group
        widest = sum(site.orbitals for site in largest_sites(sites, plan.bodies))
    else:
        widest = max(site.orbitals for site in sites)
    if widest > MOST_ORBITALS:
        raise LimitError(
            f"{widest} orbitals are past the limit of {MOST_ORBITALS}: "
            "give a molecule an active_space, which for a solvent is `empty`, lower active_orbitals, or use a "
            "smaller basis"
        )
    most_fragments = MOST_SELECTED if keys.orthonormal else MOST_COMPLETE
    if plan.method.solves_whole and len(sites) > most_fragments:
        raise LimitError(
            f"direct cannot hold {len(sites)} fragments in memory, but {most_fragments} at most: use many_body.method "
            "increments or excitons"
        )
    if not plan.method.solves_whole and keys.many_body.cutoff is None and comb(len(sites), plan.bodies) > MOST_GROUPS:
        raise LimitError(f"more than the limit of {MOST_GROUPS} groups of fragments: set many_body.cutoff")


def _check_multiplicities(plan: Plan, sites: Sequence[Site]) -> None:
    """Refuse a multiplicity that the electrons cannot make, or of which they make fewer states than `xr.roots`."""
    xr = plan.deck.keys.xr
    orbitals, electrons = sum(site.orbitals for site in sites), sum(total_sector(sites))
    most_unpaired = min(electrons, 2 * orbitals - electrons)
    possible = range(1 + electrons % 2, most_unpaired + 2, 2)
    for multiplicity in xr.multiplicity:
        if multiplicity not in possible:
            listed = ", ".join(map(str, possible if len(possible) < 12 else [*possible[:3], "...", possible[-1]]))
            cause = f"{multiplicity} is impossible with {electrons} valence electrons in {orbitals} orbitals"
            raise plan.deck.multiplicity_error(f"{cause}; the possible multiplicities are {listed}")
        multiplets = multiplet_count(sites, multiplicity)
        if xr.roots > multiplets and len(xr.multiplicity) == 1:  # one of several gives the states that it has
            cause = f"{xr.roots} roots are more than the {multiplets} states of multiplicity {multiplicity}"
            raise plan.deck.source.error(("xr", "roots"), cause)
