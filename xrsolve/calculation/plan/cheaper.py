"""The changes to a deck that bring it within a memory limit, found by trying each and estimating again."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from typing import Any

from xrsolve.calculation.plan.plan import Plan
from xrsolve.deck.combinations import check_combinations
from xrsolve.deck.fragment import Fragment
from xrsolve.deck.methods import EXCITONS, INCREMENTS, XR2_CCSD, XR2_FCI
from xrsolve.deck.schema import ActiveSpaceKeys, ExcitonStatesKeys
from xrsolve.errors import InputError

SMALLER_BASES = ("cc-pVTZ", "aug-cc-pVDZ", "cc-pVDZ", "6-31G", "STO-3G")
LOOSER_FILTERS = (1e-8, 1e-7, 1e-6, 1e-5)  # beyond the last, errors reach millihartrees
MOST_NAMED = 3  # changes that would each do


@dataclass(frozen=True)
class Change:
    """One change to a deck: the words that advise it, and the function that makes it in a plan."""

    advice: str
    apply: Callable[[Plan], Plan]


def memory_advice(plan: Plan, needed_bytes: Callable[[Plan], float], limit: float) -> str:
    """Name the mildest values of the settings that each bring `needed_bytes` of the plan within the `limit`.

    If no one setting does, name some that do together.
    """

    def needs(*changes: Change) -> float:
        """The bytes after these changes, which are infinite if the deck is then invalid."""
        try:
            changed = plan
            for change in changes:
                changed = change.apply(changed)
            check_combinations(changed.deck)
            return needed_bytes(changed)
        except InputError:
            return inf

    ladders, alternatives = [], []
    for ladder in _ladders(plan):
        while ladder and (least := needs(ladder[-1])) == inf:  # its most drastic changes may be invalid
            ladder.pop()
        if not ladder:
            continue
        ladders.append(ladder)
        if least <= limit:
            mildest, size = next((change, size) for change in ladder if (size := needs(change)) <= limit)
            alternatives.append(f"{mildest.advice} ({size / 1e9:.3g} GB)")
        if len(alternatives) == MOST_NAMED:
            break
    if not alternatives and (together := _combination(ladders, needs, limit)):
        alternatives = [f"{' and '.join(change.advice for change in together)} ({needs(*together) / 1e9:.3g} GB)"]
    if alternatives:
        return f"{', or '.join(alternatives)}, or raise --memory"
    return "raise --memory; fewer roots or active_orbitals, a smaller basis or another method would not be enough"


def _combination(ladders: list[list[Change]], needs: Callable[..., float], limit: float) -> list[Change]:
    """Changes of several settings that fit the limit together, or none if there are no such changes.

    The most drastic ones are piled up until they fit. Each is then taken back as far as the others allow.
    """
    chosen: dict[int, Change] = {}  # by ladder
    for number, ladder in enumerate(ladders):
        if (size := needs(*chosen.values(), ladder[-1])) < inf:
            chosen[number] = ladder[-1]
        if size <= limit:
            break
    else:
        return []
    for number in reversed(list(chosen)):
        without = {other: change for other, change in chosen.items() if other != number}
        milder = [without, *(chosen | {number: change} for change in ladders[number])]
        chosen = next(trial for trial in milder if needs(*trial.values()) <= limit)
    return list(chosen.values())


def _ladders(plan: Plan) -> Iterator[list[Change]]:
    """For each setting, its ladder: the changes to it, from the mildest to the most drastic.

    The settings that cost least accuracy come first.
    """
    keys, many_body = plan.deck.keys, plan.deck.keys.many_body

    def setting(path: str, value: Any, shown: str = "") -> Change:
        return Change(f"set {path} to {shown or value}", partial(_with_key, path, value))

    yield [setting("xr.roots", roots) for roots in _round_numbers_below(keys.xr.roots)]
    if keys.references:
        yield [Change(f"drop the references ({', '.join(keys.references)})", partial(_with_key, "references", ()))]
    if plan.integrals == "psi4":
        yield [Change("set integrals to pyscf", lambda old: replace(old, integrals="pyscf"))]
    if keys.solver.method == "optimal":
        yield [setting("solver.method", "residual")]
    if keys.correction:
        yield [
            Change(f"set correction.basis to {name}", partial(_with_correction_basis, name)) for name in SMALLER_BASES
        ]
        yield [setting("correction.method", "mp2")]
        yield [Change("drop the correction", _without_correction)]
    if plan.method == XR2_FCI:
        yield [setting("many_body.method", XR2_CCSD.name)]
    elif plan.method.solves_whole and len(plan.sites) > 2:
        excited = keys.xr.roots > 1 or keys.xr.couplings or keys.xr.multiplicity
        for name in (INCREMENTS.name, EXCITONS.name) if excited else (INCREMENTS.name,):
            yield [
                Change(f"use many_body.method {name} with bodies: {bodies}", partial(_expanded, name, bodies))
                for bodies in (3, 2)
                if bodies < len(plan.sites)
            ]
    elif plan.method.groups == "bodies":
        yield [setting("many_body.bodies", bodies) for bodies in range(plan.bodies - 1, 1, -1)]
    if plan.method.model_space and many_body.states != ExcitonStatesKeys():
        yield [setting("many_body.states", ExcitonStatesKeys(), "its defaults")]
    path, present = ("solver.filter", keys.solver.filter)
    if not plan.method.exact_groups:
        path, present = "many_body.filter", many_body.filter
    yield [setting(path, looser, f"{looser:.0e}") for looser in LOOSER_FILTERS if looser > present]
    sites = plan.molecule_sites
    if plan.has_atoms:
        spaces = any(site.fragment.active_space for site in sites)
        advice = "cut the active_space to {} orbitals" if spaces else "cut active_orbitals to {}"
        most = max(site.orbitals for site in sites)
        counts = [count for count in (64, 48, 32, 24, 20, 16, 14, 12, 10, 8, 6, 4, 2) if count < most]
        yield [Change(advice.format(count), partial(_with_orbitals, count)) for count in counts]
        yield [Change(f"use a smaller basis, such as {name}", partial(_with_basis, name)) for name in SMALLER_BASES]
    if len(sites) > 3:
        counts = [count for count in _round_numbers_below(len(sites)) if count > 1]
        yield [Change(f"take only {count} molecules", partial(_with_fragments, count)) for count in counts]


def _round_numbers_below(number: int) -> list[int]:
    """The round numbers 1, 2, 3, 5, 10, 20, ... that are below this one, descending."""
    rounded = (digit * 10**power for power in range(len(str(number))) for digit in (1, 2, 3, 5))
    return sorted((value for value in rounded if value < number), reverse=True)


def _with_key(path: str, value: Any, plan: Plan) -> Plan:
    """The plan with another value for one key of its deck, such as `xr.roots`."""
    keys = plan.deck.keys
    section, _, key = path.partition(".")
    if key and getattr(keys, section) is None:
        return plan
    value = getattr(keys, section).model_copy(update={key: value}) if key else value
    return replace(plan, deck=replace(plan.deck, keys=keys.model_copy(update={section: value})))


def _expanded(method: str, bodies: int, plan: Plan) -> Plan:
    """The plan with a many-body expansion in place of solving all fragments together."""
    return _with_key("many_body.bodies", bodies, _with_key("many_body.method", method, plan))


def _without_correction(plan: Plan) -> Plan:
    return replace(_with_key("correction", None, plan), larger=())


def _with_correction_basis(name: str, plan: Plan) -> Plan:
    larger = Plan.of(_with_key("correction.basis", (name,), plan).deck).larger
    if larger and larger[0].sites[0].functions < plan.sites[0].functions:
        raise InputError("a correction towards a smaller basis is of no use")
    return replace(plan, larger=larger)


def _with_basis(name: str, plan: Plan) -> Plan:
    molecules = replace(plan.molecules, keys=plan.molecules.keys.model_copy(update={"basis": name}))
    return replace(Plan.of(plan.with_molecules(molecules).deck), integrals=plan.integrals)


def _with_fragments(count: int, plan: Plan) -> Plan:
    """The plan with only its first `count` molecules."""
    larger = tuple(_with_fragments(count, other) for other in plan.larger)
    return replace(plan, deck=replace(plan.deck, fragments=plan.deck.fragments[:count]), larger=larger)


def _with_orbitals(count: int, plan: Plan) -> Plan:
    """The plan in which no fragment, or no whole molecule, has more than `count` active orbitals."""

    def cut(fragment: Fragment) -> Fragment:
        if fragment.active_space:
            return replace(
                fragment, active_space=ActiveSpaceKeys(orbitals=count, average=fragment.active_space.average)
            )
        return replace(fragment, active_orbitals=count)

    fragments = tuple(cut(site.fragment) if site.orbitals > count else site.fragment for site in plan.molecule_sites)
    return plan.with_molecules(replace(plan.molecules, fragments=fragments))
