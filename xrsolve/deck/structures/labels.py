"""From a file's sites to atoms: the element from the type symbol, or else from the label and the bond lengths."""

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
HEAD_START = 0.08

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
    if not (sites := _without_virtual(sites)):
        raise ValueError("there are no atoms")
    readings = [_readings(site, elements) for site in sites]
    symbols, misfits = _best_fitting(sites, readings)
    guesses = {k: f"{sites[k].label} as {symbols[k]}" for k in misfits}
    if doubtful := [guesses[k] for k in guesses if misfits[k] > MISFIT]:
        warnings += (f"elements are guessed from labels, and the bond lengths do not confirm {abridged(doubtful)}",)
    elif told := [guess for k, guess in guesses.items() if len(symbols[k]) == 1 or symbols[k] not in sites[k].label]:
        notes += (f"elements are read from labels and bond lengths: {abridged(told)}",)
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
    return int((match[2] or match[3]) + (match[1] or match[4] or "1")) if match else 0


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
    """The elements that a site may be, that of one letter first: CA1 is carbon or calcium."""
    if stated := _stated_element(site):
        return [stated]
    letters = match[0] if (match := re.search("[A-Za-z]+", site.label)) else ""
    if letters in _NICKNAMES:
        return [_NICKNAMES[letters]]
    starts = dict.fromkeys((letters[:1].upper(), letters[:2].capitalize()))
    if not (readings := [start for start in starts if start in NUCLEAR_CHARGES]):
        if not re.fullmatch("D[A-Z]?", letters):
            raise ValueError(f"the element of its atom {quoted(site.label)} is not known")
        return ["D"]
    return [symbol for symbol in readings if symbol in elements] or readings


def _best_fitting(sites: Sequence[AtomRecord], readings: list[list[str]]) -> tuple[list[str], dict[int, float]]:
    """Each site's element; and for those with two readings, the relative error of the chosen one's bond length."""
    symbols = [choices[0] for choices in readings]
    surroundings: dict[int, list[tuple[int, float]]] = {k: [] for k, choices in enumerate(readings) if len(choices) > 1}
    for i, j, distance in close_pairs([site.position for site in sites], SURROUNDINGS) if surroundings else ():
        are_alternatives = sites[i].occupancy + sites[j].occupancy < 1.02 and sites[i].group != sites[j].group
        for site, other in ((i, j), (j, i)):
            if site in surroundings and distance > 0.5 and not are_alternatives:
                surroundings[site].append((other, distance))
    misfits = {}
    for k in [*surroundings] * 2:  # twice, since a neighbour may have two readings too
        near = [("H" if symbols[j] in _ISOTOPES else symbols[j], distance) for j, distance in surroundings[k]]
        symbols[k], misfits[k] = _better_reading(readings[k][0], readings[k][1], near)
    return symbols, misfits


def _better_reading(short: str, long: str, near: list[tuple[str, float]]) -> tuple[str, float]:
    """The element whose radius better fits the tightest bond to the `near` atoms, and that bond's relative error."""
    partners = [other for other, distance in near if is_bond(short, other, distance)]
    if not partners or long in USUALLY_MEANT and not set(partners) & set(NONMETALS):
        return long, 0.0  # an ion, a noble gas, a metal among its ligands, or a halide on a metal

    def misfit(symbol: str) -> float:
        return abs(math.log(min(length / (covalent_radius(symbol) + covalent_radius(other)) for other, length in near)))

    if long in NOBLE_GASES or misfit(short) <= misfit(long) - HEAD_START * (long in USUALLY_MEANT):
        return short, misfit(short)
    return long, misfit(long)
