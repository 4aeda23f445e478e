"""The basis sets, core potentials and fitting bases that a deck names."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.resolved import Deck
from xrsolve.deck.source import KeyPath
from xrsolve.deck.text import quoted
from xrsolve.errors import InputError
from xrsolve.integrals.basis import FITTING_BASIS, fitting_shells, load_basis, load_potential
from xrsolve.integrals.molecule import CorePotential, Shell

EXACT_UP_TO = 250  # basis functions of a group with active spaces; beyond, `density_fitting: auto` fits


def named_basis(deck: Deck, path: KeyPath) -> tuple[Deck, dict[str, tuple[Shell, ...]], dict[str, CorePotential]]:
    """Load a deck's basis, whose key is at `path`: the deck again, and the shells and core potentials by element.

    The deck comes back with the electrons that the potentials leave, and with the kind of functions settled.
    """
    keys, error = deck.keys, deck.source.error
    elements = sorted({atom.symbol for fragment in deck.fragments for atom in fragment.atoms})
    shells: dict[str, tuple[Shell, ...]] = {}
    potentials: dict[str, CorePotential | None] = {}
    says_cartesian: dict[str, bool | None] = {}  # None where the basis does not say
    for element in elements:
        with _named(deck, ("ecp",), keys.ecp or {}, element) as name:
            potentials[element] = load_potential(name, element, deck.folder) if name else None
            if isinstance(keys.ecp, dict) and element in keys.ecp and not potentials[element]:
                raise InputError(f"{quoted(name)} has no core potential for {element}")
    if keys.ecp and not any(potentials.values()):
        raise error(("ecp",), f"this gives no core potential for any of {', '.join(elements)}")
    for element in elements:
        with _named(deck, path, keys.basis, element) as name:
            if name is None:
                raise InputError(f"no basis is named for {element}")
            shells[element], potentials[element], says_cartesian[element] = load_basis(
                name, element, deck.folder, potentials[element]
            )
    present = {element: potential for element, potential in potentials.items() if potential}
    if present:
        deck = deck.with_potentials({element: potential.electrons for element, potential in present.items()})
    with_d_shells = [element for element in elements if shells[element][-1].momentum > 1]  # s and p are alike in both
    return _with_kind(deck, {element: says_cartesian[element] for element in with_d_shells}), shells, present


def fitting_basis(
    deck: Deck, shells: dict[str, tuple[Shell, ...]], potentials: dict[str, CorePotential], bodies: int
) -> dict[str, tuple[Shell, ...]]:
    """The auxiliary shells by element, or none for exact integrals. Up to `bodies` molecules are solved together."""
    asked = deck.keys.density_fitting
    if not asked or (asked == "auto" and not any(fragment.active_space for fragment in deck.fragments)):
        return {}
    auxiliary = {element: fitting_shells(element, potentials.get(element)) for element in shells}
    lacking = [element for element in auxiliary if not auxiliary[element]]
    if asked == "auto":
        functions = sorted(
            sum(shell.size(deck.keys.cartesian) for atom in fragment.atoms for shell in shells[atom.symbol])
            for fragment in deck.fragments * (2 if deck.keys.lattice else 1)  # it may pair with its own image
        )
        largest = sum(functions[-bodies:])
        if deck.keys.vibrations and not deck.keys.vibrations.frequency:
            largest = max(largest, 2 * functions[-1])  # computing them solves the molecule a dozen times
        return auxiliary if not lacking and largest > EXACT_UP_TO else {}
    if lacking:
        raise deck.source.error(("density_fitting",), f"{FITTING_BASIS} does not cover {lacking[0]} here")
    return auxiliary


def _with_kind(deck: Deck, cartesian: dict[str, bool | None]) -> Deck:
    """The deck with `cartesian` settled. Where it is silent, what the basis files say of each element counts."""
    if set(cartesian.values()) == {True} and "cartesian" not in deck.keys.model_fields_set:
        note = "the functions are Cartesian, as the basis file says"
        return replace(deck, keys=deck.keys.model_copy(update={"cartesian": True}), notes=(*deck.notes, note))
    others = [element for element, stated in cartesian.items() if stated == (not deck.keys.cartesian)]
    if others:
        used, stated = ("Cartesian", "spherical") if deck.keys.cartesian else ("spherical", "Cartesian")
        doubt = f"the basis file of {', '.join(others)} says {stated}, but all functions are {used}; see `cartesian`"
        return replace(deck, doubts=(*deck.doubts, doubt))
    return deck


@contextmanager
def _named(deck: Deck, path: KeyPath, names: str | dict[str, str], element: str) -> Iterator[str | None]:
    """The name that a key's `names` have for an element, if any. An error about it gets its key and line."""
    for key in names if isinstance(names, dict) else ():
        if key not in NUCLEAR_CHARGES and key != "Default":
            raise deck.source.error((*path, key), f"unknown element {quoted(key)}")
    with deck.source.at(path if isinstance(names, str) else (*path, element)):
        yield names if isinstance(names, str) else names.get(element, names.get("Default"))
