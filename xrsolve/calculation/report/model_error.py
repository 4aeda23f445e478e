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
from xrsolve.deck.resolved import Deck
from xrsolve.deck.schema import DynamicCorrelationKeys
from xrsolve.deck.spins import asks_for_couplings
from xrsolve.orbitals.active import POLAR
from xrsolve.results.units import DEBYE

MOST_NAMED = 3  # fragments, in a warning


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


def model_error(plan: Plan, polar: Sequence[str]) -> str | None:
    """What the model leaves out, in one clause for each quantity of the result. `polar` names the polar fragments."""
    deck, keys = plan.deck, plan.deck.keys
    clauses = []
    if keys.dynamic_correlation:
        clauses += _dressed_clauses(deck, polar)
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
    if keys.method.model_space and keys.many_body.bodies < len(deck.fragments):
        clauses.append(
            f"the sum over groups leaves out what more than {keys.many_body.bodies} fragments do together, which was "
            "not measured for this system"
        )
    return "; ".join(clauses) or None


def _dressed_clauses(deck: Deck, polar: Sequence[str]) -> list[str]:
    """The measured accuracy of each quantity of a dressed result, and a last clause that names the unmeasured ones."""
    clauses, unmeasured = [], []
    if asks_for_couplings(deck):
        clauses.append("the range of J shows how it depends on the flow, and is no bound on its error")
        unmeasured.append("J")
    if _has_excitations(deck):
        if figures := _excitation_errors(deck):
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
    elif _has_binding(deck):
        unmeasured.append("binding")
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
    return deck.keys.separable and len(deck.fragments) > 1


def _excitation_errors(deck: Deck) -> str | None:
    """The mean errors of singlets and triplets, if the deck is one molecule of the kind that they were measured on."""
    molecule = deck.molecule or deck
    if len(molecule.fragments) > 1 or not deck.keys.method.solves_whole or not _is_pi_system(deck, "cc-pvtz", "CHNOS"):
        return None
    space = molecule.fragments[0].active_space
    assert space is not None
    measured = {(False, 1): "0.29 and 0.16 eV", (True, 3): "0.18 and 0.08 eV"}  # by `optimize` and `average`
    return measured.get((space.optimize, space.average or 1))


def _is_like_measured_dimers(deck: Deck) -> bool:
    """Whether the deck is a dimer's ground state with the orbitals and corrections of the benchmark of binding."""
    keys, spaces = deck.keys, [fragment.active_space for fragment in deck.fragments]
    as_measured = len(spaces) == 2 and keys.counterpoise and not keys.correction and keys.xr.multiplicity in ((), (1,))
    all_pi_on_scf = all(
        space and not (space.optimize or space.orbitals or (space.average or 1) > 1) for space in spaces
    )
    return as_measured and all_pi_on_scf and _is_pi_system(deck, "aug-cc-pvdz", "CHN")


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
