"""What can be said of the model's error in the case in hand.

A figure is quoted only for the kind of system, quantity, basis and settings on which docs/reference/accuracy.md
measured it. Everything else is said to be unmeasured.
"""

from collections.abc import Sequence

import numpy as np

from xrsolve.calculation.plan import Plan, PreparedPlan
from xrsolve.calculation.sites import molecule_of
from xrsolve.calculation.systems.joining import dipole_of
from xrsolve.calculation.systems.system import Isolated
from xrsolve.deck.fragment import formula
from xrsolve.deck.geometry import BOHR
from xrsolve.deck.resolved import Deck
from xrsolve.deck.schema import (
    FLOWS_FOR_STATES,
    WANTED_STATES,
    ActiveSpaceKeys,
    DynamicCorrelationKeys,
    PolarizationKeys,
    VibrationKeys,
)
from xrsolve.deck.spins import asks_for_couplings
from xrsolve.orbitals.active import POLAR
from xrsolve.results.sections import MoleculeState
from xrsolve.results.units import DEBYE

MOST_NAMED = 3  # fragments, in a warning
ACENES = "C10H8", "C14H10", "C18H12", "C22H14"  # those whose crystals were compared with measurements
# What `active_space: auto` gave in each basis: the molecules, and for each method the mean and the largest errors in eV
# by kind of state
AUTO_ERRORS = {
    "aug-cc-pvtz": (
        "30 small organic molecules",
        {
            "dsrg-pt2": {"n-pi*": ("0.22 (0.53)", "0.22 (0.46)"), "pi-pi*": ("0.31 (1.85)", "0.06 (0.17)")},
            "dsrg-pt3": {"n-pi*": ("0.09 (0.25)", "0.09 (0.24)"), "pi-pi*": ("0.31 (1.86)", "0.09 (0.24)")},
        },
    ),
    "cc-pvdz": (
        "six dyes and nucleobases",
        {
            "dsrg-pt2": {"n-pi*": ("0.26 (0.49)", "0.28 (0.41)"), "pi-pi*": ("0.23 (0.39)", "0.13 (0.22)")},
            "dsrg-pt3": {"n-pi*": ("0.08 (0.21)", "0.09 (0.14)"), "pi-pi*": ("0.30 (0.56)", "0.11 (0.33)")},
        },
    ),
}


def polar_fragments(plan: PreparedPlan, isolated: Sequence[Isolated]) -> list[str]:
    """The names of the ions and polar molecules among dressed, separate fragments that are not relaxed."""
    keys = plan.deck.keys
    if not (keys.dynamic_correlation and keys.separable and len(isolated) > 1) or plan.is_relaxed:
        return []
    if keys.correction and keys.correction.method != "mp2":  # coupled cluster takes the dressing's place in binding
        return []
    names = []
    for site, alone in {site.shape: (site, alone) for site, alone in zip(plan.sites, isolated)}.values():
        spaces = site.spaces(alone.orbitals.coefficients)
        operator = dipole_of(molecule_of([site]), spaces.inactive, spaces.active, np.eye(alone.fci.orbitals))
        dipole = operator.fixed + np.tensordot(operator.one_body, alone.fci.density)
        if site.fragment.charge or np.linalg.norm(dipole) * DEBYE > POLAR:
            names.append(site.fragment.name)
    return list(dict.fromkeys(names))


def binding_warnings(polar: Sequence[str]) -> list[str]:
    """The warning that these polar fragments get, if there are any."""
    if not polar:
        return []
    more = f" and {len(polar) - MOST_NAMED} more" if len(polar) > MOST_NAMED else ""
    named = ", ".join(polar[:MOST_NAMED]) + more
    return [
        f"the binding of polar or charged fragments ({named}) is too weak: they keep their isolated orbitals, and "
        "dynamic_correlation recovers only part of the induction. Do not rely on the interaction energy, or set "
        "dynamic_correlation.relax to true"
    ]


def model_error(plan: Plan, polar: Sequence[str], states: Sequence[MoleculeState] = ()) -> str | None:
    """What the model leaves out, in one clause for each quantity of the result.

    `polar` names the polar fragments, and `states` are the first molecule's own.
    """
    deck, keys = plan.deck, plan.deck.keys
    clauses = []
    if plan.skips_solvent_pairs:
        clauses.append(
            "do not use the total or the interaction energy, since the solvent molecules do not repel each other here"
        )
    if keys.dynamic_correlation:
        clauses += _dressed_clauses(deck, polar, states)
    elif any(fragment.active_space for fragment in plan.molecules.fragments):
        has = {
            "J": asks_for_couplings(deck),
            "excitation energies": _has_excitations(deck),
            "binding": _has_binding(deck),
        }
        quantities = [quantity for quantity in has if has[quantity]]
        clauses.append(
            "without dynamic_correlation, all correlation outside the active space is missing from "
            f"{' and '.join(quantities) or 'the energy'}; its size was not measured for this system"
        )
    if keys.method.model_space and (keys.many_body.bodies < len(deck.fragments) or keys.lattice):
        clauses.append(
            f"the sum over groups leaves out what more than {keys.many_body.bodies} fragments do together, which was "
            "not measured for this system"
        )
    if keys.vibrations:
        clauses.append("one harmonic vibration of each molecule stands for all")
    return "; ".join(clauses) or None


def _dressed_clauses(deck: Deck, polar: Sequence[str], states: Sequence[MoleculeState]) -> list[str]:
    """The measured accuracy of each quantity of a dressed result, and a last clause that names the unmeasured ones."""
    clauses, unmeasured = [], []
    if asks_for_couplings(deck):
        clauses.append("the range of J shows how it depends on the flow, and is no bound on its error")
        unmeasured.append("J")
    if _has_excitations(deck):
        if clause := _errors_of_auto(deck, states):
            clauses.append(clause)
        elif _is_like_measured_crystals(deck):
            clauses.append(
                "with these settings, the first band of the crystals of three acenes began within 0.25 eV of the "
                "measured one, and the transport gaps of four were 0.3 to 0.7 eV too high"
            )
        elif figures := _excitation_errors(deck):
            clauses.append(
                f"the two lowest ππ* singlets and triplets of single organic molecules had mean errors of {figures} "
                "in this basis and with such orbitals"
            )
        else:
            unmeasured.append("excitation energies")
    if polar:
        clauses.append("polar or charged fragments bind too weakly")
    elif _has_binding(deck) and _is_like_measured_dimers(deck):
        clauses.append("five dimers of nonpolar π systems bound to within 0.5 kcal/mol with these settings")
    elif _has_binding(deck) and _is_like_measured_empty_dimers(deck):
        clauses.append(
            "24 dimers of small molecules bound to within 0.2 kcal/mol of MP2 with these settings, and to within 0.7 "
            "of the best estimates"
        )
    elif _has_binding(deck):
        unmeasured.append("binding")
        spaces = [fragment.active_space for fragment in deck.fragments]
        if not deck.keys.correction and any(space and space.select == "natural" for space in spaces):
            clauses.append("a hydrogen bond is too weak if its σ bonds are active")
    if unmeasured or not clauses:
        quantities = " and ".join(unmeasured) or "the energy"
        clauses.append(f"the accuracy of {quantities} was not measured for this kind of system, basis and settings")
    return clauses


def _has_excitations(deck: Deck) -> bool:
    """Whether there are excited roots, other than the one of each multiplicity that J is fitted to."""
    xr = deck.keys.xr
    return xr.roots > 1 or (len(xr.multiplicity) > 1 and not asks_for_couplings(deck))


def _has_binding(deck: Deck) -> bool:
    """Whether the result has an interaction energy."""
    return deck.keys.separable and deck.has_neighbours


def _errors_of_auto(deck: Deck, states: Sequence[MoleculeState]) -> str | None:
    """The measured errors for the kinds of these `states`, if the deck is one organic molecule with the defaults."""
    keys, fragment = deck.keys, deck.fragments[0]
    space, dressing = fragment.active_space, keys.dynamic_correlation
    if deck.has_neighbours or deck.molecule or not space or not dressing or str(keys.basis).lower() not in AUTO_ERRORS:
        return None
    flow = FLOWS_FOR_STATES[dressing.method]
    has_defaults = (space.select, space.optimize, space.orbitals, space.average) == ("states", True, None, None)
    has_defaults &= space.wanted_states == (WANTED_STATES,) * 2 and (dressing.flow, dressing.ensemble) == (
        flow,
        "average",
    )
    is_organic = {"C", "H"} <= {atom.symbol for atom in fragment.atoms} <= {*"BCHNOFS"} and fragment.charge in (0, 1)
    molecules, by_method = AUTO_ERRORS[str(keys.basis).lower()]
    found = {(state.kind, state.name[0]) for state in states}
    figures = [
        f"{errors} eV for {kind} {spin}"
        for kind, by_spin in by_method[dressing.method].items()
        for spin, errors in zip(("singlets", "triplets"), by_spin)
        if (kind, spin[0].upper()) in found
    ]
    if not (has_defaults and is_organic and figures):
        return None
    return (
        f"the two lowest valence singlets and triplets of {molecules} had mean (and largest) errors of "
        f"{', '.join(figures)}, with this basis and method; other states were not measured"
    )


def _excitation_errors(deck: Deck) -> str | None:
    """The mean errors of singlets and triplets, if the deck is one molecule of the kind that they were measured on."""
    molecule = deck.molecule or deck
    if len(molecule.fragments) > 1 or not deck.keys.method.solves_whole or not _is_pi_system(deck, "cc-pvtz", "CHNOS"):
        return None
    space = molecule.fragments[0].active_space
    assert space is not None
    measured = {(False, 1): "0.29 and 0.16 eV", (True, 3): "0.18 and 0.08 eV"}  # by `optimize` and `average`
    return measured.get((space.optimize, space.average or 1))


def _is_like_measured_crystals(deck: Deck) -> bool:
    """Whether the deck is an infinite crystal with an acene's formula, and the settings that `init` writes for it."""
    keys, sums = deck.keys, deck.keys.many_body
    space = ActiveSpaceKeys(select="pi", electrons=6, orbitals=6, optimize=False)
    are_acenes = all(formula(one.atoms) in ACENES and one.active_space == space for one in deck.fragments)
    has_contacts = (sums.cutoff or 0.0) * deck.bohr_per_unit * BOHR > 3.49
    has_defaults = (keys.vibrations, sums.polarization, sums.levels) == (VibrationKeys(), PolarizationKeys(), {})
    is_whole_model = sums.states.ions != 0 and not deck.carrier
    is_as_measured = has_contacts and has_defaults and is_whole_model and _is_pi_system(deck, "6-31g*", "CH")
    return bool(keys.lattice) and are_acenes and is_as_measured


def _is_like_measured_dimers(deck: Deck) -> bool:
    """Whether the deck is a dimer's ground state with the orbitals and corrections of the benchmark of binding."""
    keys, spaces = deck.keys, [fragment.active_space for fragment in deck.fragments]
    as_measured = len(spaces) == 2 and keys.counterpoise and not keys.correction and keys.xr.multiplicity in ((), (1,))
    all_pi_on_scf = all(
        space and not (space.optimize or space.orbitals or (space.average or 1) > 1) for space in spaces
    )
    return as_measured and all_pi_on_scf and _is_pi_system(deck, "aug-cc-pvdz", "CHN")


def _is_like_measured_empty_dimers(deck: Deck) -> bool:
    """Whether the deck is two small, neutral, empty molecules, with the settings of the benchmark of hydrogen bonds."""
    keys = deck.keys
    is_default = keys.dynamic_correlation == DynamicCorrelationKeys() and keys.counterpoise and not keys.correction
    are_alike = all(
        not fragment.charge
        and {atom.symbol for atom in fragment.atoms} <= {*"BCHNOF", "Ar"}
        and sum(atom.symbol != "H" for atom in fragment.atoms) <= 2
        for fragment in deck.fragments
    )
    is_empty_dimer = len(deck.fragments) == 2 and not deck.chromophores
    return is_default and are_alike and is_empty_dimer and str(keys.basis).lower() == "aug-cc-pvdz"


def _is_pi_system(deck: Deck, basis: str, elements: str) -> bool:
    """Whether all molecules are organic, neutral closed shells with π spaces, in this basis and dressed by default."""
    keys = deck.keys
    if str(keys.basis).lower() != basis or keys.dynamic_correlation != DynamicCorrelationKeys() or not keys.orthonormal:
        return False
    return all(
        (fragment.charge, fragment.multiplicity) == (0, 1)
        and fragment.active_space is not None
        and fragment.active_space.select == "pi"
        and {"C", "H"} <= {atom.symbol for atom in fragment.atoms} <= set(elements)
        for fragment in (deck.molecule or deck).fragments
    )
