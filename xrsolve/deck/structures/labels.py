"""From a file's sites to atoms: the element from the type symbol, or else from the label and the bond lengths.

A label can have two readings: CA is an alpha carbon or calcium. The element is then the one whose covalent radius
better fits the distance to the site's neighbours. Virtual sites, such as a water model's point charge, are dropped.
"""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import replace

from xrsolve.deck.connectivity import close_pairs, is_bond
from xrsolve.deck.elements import NOBLE_GASES, NONMETALS, NUCLEAR_CHARGES, covalent_radius, mass_of
from xrsolve.deck.structures.frame import AtomRecord, Frame, abridged, atom_at, whole_charge
from xrsolve.deck.text import quoted

SURROUNDINGS = 3.0  # Å within which atoms tell of a site's element
MISFIT = 0.2  # the relative error of a bond length beyond which the element is in doubt

# A label CL or SI is far more often chlorine or silicon than carbon L or sulfur I, so these readings get a start.
USUALLY_MEANT = ("Cl", "Br", "Si", "Se", "Sn", "Sb", "Pd", "Pt")
HEAD_START = 0.08  # in the relative error of a bond length
OVERLAPPING = 0.5  # Å; so close a site is an alternative of a disordered atom, and no neighbour

_ISOTOPES = {"D": "H2", "T": "H3"}
# CHARMM's ions, and the water of mineralogists.
_NICKNAMES = {"SOD": "Na", "POT": "K", "CES": "Cs", "RUB": "Rb", "BAR": "Ba", "Wat": "O", "WAT": "O"}
# Charge sites of water models, lone pairs, dummy masses, centroids, and peaks of a difference map.
_NO_ATOM = re.compile(r"(MW|M|EPW?|LP[A-Z]?|DUM?|DUMMY|X|XX|VS|Q|CNT|CENT|MCH3|MNH3)[0-9_(]*\)?", re.IGNORECASE)


def frame_of_sites(
    sites: Sequence[AtomRecord], warnings: tuple[str, ...] = (), elements: Collection[str] = ()
) -> Frame:
    """The structure that the sites make, without those that are no atoms. `elements` are those of a stated formula."""
    notes: tuple[str, ...] = ()
    if virtual := [site.label for site in sites if _is_virtual(site)]:
        notes += (f"the sites {abridged(virtual)} are no atoms, and are dropped",)
    total_charge = whole_charge(site.charge for site in sites)
    sites = _without_virtual(sites)
    if not sites:
        raise ValueError("there are no atoms")

    symbols, misfits = _best_fitting(sites, [_readings(site, elements) for site in sites])
    guesses = {k: f"{sites[k].label} as {symbols[k]}" for k in misfits}
    doubtful = [guess for k, guess in guesses.items() if misfits[k] > MISFIT]
    # A label that spells out its element, as Cl1 does, needs no note.
    not_obvious = [guess for k, guess in guesses.items() if len(symbols[k]) == 1 or symbols[k] not in sites[k].label]
    if doubtful:
        warnings += (f"elements are guessed from labels, and the bond lengths do not confirm {abridged(doubtful)}",)
    elif not_obvious:
        notes += (f"elements are read from labels and bond lengths: {abridged(not_obvious)}",)

    atoms = [
        atom_at("H", site.position, mass_of(_ISOTOPES[symbol]))
        if symbol in _ISOTOPES
        else atom_at(symbol, site.position)
        for site, symbol in zip(sites, symbols)
    ]
    charges = tuple(site.charge for site in sites) if any(site.charge for site in sites) else ()
    return Frame(atoms, "angstrom", total_charge or None, None, notes, warnings, charges, sites=tuple(sites))


def charge_in(symbol: str) -> int:
    """The charge at the end of a type symbol or an ion's name, such as Fe3+, Cl-, N+1 or just 2-."""
    match = re.fullmatch(r"[A-Za-z]{0,2}(?:([0-9]?)([+-])|([+-])([0-9]))", symbol.strip())
    if not match:
        return 0
    sign = match[2] or match[3]
    size = match[1] or match[4] or "1"
    return int(sign + size)


def _is_virtual(site: AtomRecord) -> bool:
    """Whether a site is no atom. Programs make up elements for some, such as tungsten for MW."""
    if site.element and _NO_ATOM.fullmatch(site.element) and site.element.upper() != "X":  # X: VMD does not know it
        return True
    return bool(_NO_ATOM.fullmatch(site.label)) and _stated_element(site) in (None, site.label[1:2])


def _without_virtual(sites: Sequence[AtomRecord]) -> list[AtomRecord]:
    """The real atoms. The charge of a virtual site goes to the atom listed before it, which is of its molecule."""
    real: list[AtomRecord] = []
    for site in sites:
        if not _is_virtual(site):
            real.append(site)
        elif real and site.charge:
            real[-1] = replace(real[-1], charge=real[-1].charge + site.charge)
    return real


def _stated_element(site: AtomRecord) -> str | None:
    """The element that the type symbol names, as in CL, Fe3+, D or Cval."""
    letters = re.sub(r"(val)?([^A-Za-z].*)?$", "", site.element).capitalize()
    return letters if letters in NUCLEAR_CHARGES or letters in _ISOTOPES else None


def _readings(site: AtomRecord, elements: Collection[str]) -> list[str]:
    """The elements that a site may be, the one-letter symbol first. A stated formula's `elements` narrow them down."""
    if stated := _stated_element(site):
        return [stated]
    first_word = re.search("[A-Za-z]+", site.label)
    letters = first_word[0] if first_word else ""
    if letters in _NICKNAMES:
        return [_NICKNAMES[letters]]
    starts = dict.fromkeys((letters[:1].upper(), letters[:2].capitalize()))
    readings = [start for start in starts if start in NUCLEAR_CHARGES]
    if not readings:
        if not re.fullmatch("D[A-Z]?", letters):
            raise ValueError(f"the element of its atom {quoted(site.label)} is not known")
        return ["D"]
    return [symbol for symbol in readings if symbol in elements] or readings


def _best_fitting(sites: Sequence[AtomRecord], readings: list[list[str]]) -> tuple[list[str], dict[int, float]]:
    """Each site's element; and for those with two readings, the relative error of the chosen one's bond length."""
    symbols = [choices[0] for choices in readings]
    surroundings = _surroundings(sites, [k for k, choices in enumerate(readings) if len(choices) > 1])
    misfits = {}
    for _ in range(2):  # twice, since a neighbour may have two readings too
        for k, neighbours in surroundings.items():
            near = [("H" if symbols[j] in _ISOTOPES else symbols[j], distance) for j, distance in neighbours]
            symbols[k], misfits[k] = _better_reading(readings[k][0], readings[k][1], near)
    return symbols, misfits


def _surroundings(sites: Sequence[AtomRecord], ambiguous: list[int]) -> dict[int, list[tuple[int, float]]]:
    """The neighbours of each of the `ambiguous` sites and their distances, without alternatives of that site."""
    if not ambiguous:
        return {}
    surroundings: dict[int, list[tuple[int, float]]] = {k: [] for k in ambiguous}
    for i, j, distance in close_pairs([site.position for site in sites], SURROUNDINGS):
        are_alternatives = sites[i].occupancy + sites[j].occupancy < 1.02 and sites[i].group != sites[j].group
        for site, neighbour in ((i, j), (j, i)):
            if site in surroundings and distance > OVERLAPPING and not are_alternatives:
                surroundings[site].append((neighbour, distance))
    return surroundings


def _better_reading(short: str, long: str, near: list[tuple[str, float]]) -> tuple[str, float]:
    """Of a one-letter and a two-letter element, the one that better fits a site's tightest bond, and that bond's error.

    `near` has the element and distance of each neighbour. The error is |ln(length / sum of the covalent radii)|.
    """
    partners = [element for element, distance in near if is_bond(short, element, distance)]
    if not partners or (long in USUALLY_MEANT and not set(partners) & set(NONMETALS)):
        return long, 0.0  # an ion, a noble gas, a metal among its ligands, or a halide on a metal

    def misfit(symbol: str) -> float:
        ratios = (distance / (covalent_radius(symbol) + covalent_radius(element)) for element, distance in near)
        return abs(math.log(min(ratios)))

    head_start = HEAD_START if long in USUALLY_MEANT else 0.0
    if long in NOBLE_GASES or misfit(short) <= misfit(long) - head_start:
        return short, misfit(short)
    return long, misfit(long)
