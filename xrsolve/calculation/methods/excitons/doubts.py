"""Warnings that an exciton model is too small for what is asked of it, each with the key that mends it."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial.distance import pdist

from xrsolve.errors import RAISE_MEMORY
from xrsolve.excitons.basis import ANION, CATION, CHARGES, SINGLET, TRIPLET, LocalExcitation, Manifold
from xrsolve.excitons.choice import Need
from xrsolve.excitons.group import IntruderState
from xrsolve.excitons.molecule import QUINTET, MoleculeStates
from xrsolve.numerics.arrays import Array
from xrsolve.results.units import ELECTRONVOLTS

STATE_KEYS = {SINGLET: "singlets", TRIPLET: "triplets", CATION: "ions", ANION: "ions"}  # under many_body.states
_KINDS = {"S": SINGLET, "T": TRIPLET, "D": CATION}  # by the letter of a state's name


def unmet_need_warning(name: str, kind: str, need: Need, states: MoleculeStates, for_memory: bool) -> str:
    """The warning that the model of the molecule `name` ends before a state that it needs."""
    state = LocalExcitation(0, kind, need.count - 1).label[1] + (f" of the {kind}" if CHARGES[kind] else "")
    if need.bright:
        cause = f"is bright, so the spectrum lacks its band near {need.energy * ELECTRONVOLTS:.1f} eV"
    else:
        cause = f"lies only {(need.energy - states.energy(kind)) * ELECTRONVOLTS:.2f} eV above the lowest of its kind"
    remedy = RAISE_MEMORY if for_memory else f"set many_body.states.{STATE_KEYS[kind]} to `auto`"
    return f"excitons: the model of {name} lacks its {state}, which {cause}; {remedy}"


def intruder_description(intruder: IntruderState) -> str:
    """What an intruder mixes with, and how to be rid of it. {0}, {1}, ... stand for the letters of its molecules."""
    in_model = {excitation.molecule: excitation.label for excitation in intruder.product}
    outside = [
        {m: (part.charge, part.name) for m, part in enumerate(multiplets) if part.name != "S0" or part.charge}
        for multiplets in intruder.mixes_with
    ]
    names = " and ".join(_product_name(states) for states in outside) or "other states"
    setting = _setting_that_takes_in([name for _, name in outside[0].values()]) if outside else None
    remedy = f"take that in by `{setting}` under many_body.states" if setting else "ask for fewer roots, or use direct"
    return (
        f"{_product_name(in_model)} is only {intruder.spanned:.0%} within the roots that stand for the "
        f"model's products, since it mixes with {names}; {remedy}"
    )


def _setting_that_takes_in(names: list[str]) -> str | None:
    """The setting of many_body.states that adds the product of states with these names, like S3 or D1, if any does."""
    letters = "".join(name[0] for name in names)
    if letters in ("S", "T", "D", "DD"):
        count = max(int(name[1:]) for name in names) + (letters[0] == "D")
        return f"{STATE_KEYS[_KINDS[letters[0]]]}: {count}"
    return "triplet_pairs: true" if names == ["T1", "T1"] else None


def _product_name(states: Mapping[int, tuple[int, str]]) -> str:
    """A name such as {0}+(D0) {2}-(D1), from the charge and name of the state of each excited molecule of a group."""
    return " ".join(f"{{{m}}}{'+' * charge}{'-' * -charge}({name})" for m, (charge, name) in sorted(states.items()))


def omitted_states(manifold: Manifold, molecules: Sequence[MoleculeStates], centres: Array) -> dict[str, float]:
    """For each sort of state that a manifold leaves out, the rough energy of the lowest one, in hartree.

    Each key is the advice on how to get that sort. The molecules' `centres` are in bohr, and all zero without atoms.
    """
    distinct = {id(states): states for states in molecules}.values()
    lowest = {kind: min(states.energy(kind) for states in distinct) for kind in STATE_KEYS}
    beyond = {kind: min(states.beyond[kind] for states in distinct) for kind in STATE_KEYS}
    omitted = {}
    if kind := manifold.lone:
        omitted[f"raise many_body.states.{STATE_KEYS[kind]}"] = beyond[kind]
    if len(centres) == 1:
        return omitted
    if manifold.charge:
        omitted["use direct for an ion beside an excited molecule"] = lowest[manifold.lone or ""] + lowest[TRIPLET]
        return omitted
    if (TRIPLET, TRIPLET) not in manifold.pairs:
        omitted["take in the triplet pairs"] = 2 * lowest[TRIPLET]
    next_triplet = min(states.energy(TRIPLET, max(states.levels[TRIPLET].count(0), 1)) for states in distinct)
    several = [lowest[TRIPLET] + next_triplet, 3 * lowest[TRIPLET] if len(centres) > 2 else np.inf]
    if manifold.multiplicity in (1, 3):  # a singlet beside an excitation of that spin
        several.append(lowest[SINGLET] + lowest[SINGLET if manifold.multiplicity == 1 else TRIPLET])
    omitted["use direct for states with several molecules excited"] = min(several)
    if manifold.multiplicity == 5:
        omitted["use direct for a molecule's own quintets"] = min(states.beyond[QUINTET] for states in distinct)
    elif (nearest := pdist(centres).min()) > 0:
        ion_pair = min(beyond[CATION] + lowest[ANION], lowest[CATION] + beyond[ANION])
        omitted["raise many_body.states.ions"] = ion_pair - 1 / nearest  # the ions attract as point charges
    return omitted
