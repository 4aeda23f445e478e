"""The charges with which a molecule is a closed shell of a familiar kind, to judge by its bonds.

Most structure files have neither charges nor bond orders. But the number of an atom's neighbours gives many ions away:
nitrogen with four is ammonium, and sulfur with four terminal oxygens is sulfate. The charges of such centres are added
up, and checked against the need for an even number of electrons.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from xrsolve.deck.elements import CATIONS, HALOGENS, NONMETALS, NUCLEAR_CHARGES

OF_COMPLEXES = tuple(range(-4, 5))  # the charges that a metal complex may have
OF_METAL_ATOMS = (0, 1, 2, 3)  # and those of a lone metal atom
VALENCES = {"O": 2, "S": 2, "N": 3}  # with fewer neighbours, an atom has a multiple bond or a negative charge

# The charge of a closed-shell centre, by its element and number of bonds. Each terminal O or S lowers it by one.
CENTRES = {
    **{(symbol, 4): 1 for symbol in ("N", "P", "As", "Sb")},  # ammonium to phosphate
    **{(symbol, 6): -1 for symbol in ("P", "As", "Sb")},
    **{(symbol, 4): -1 for symbol in ("B", "Al", "Ga")},
    **{(symbol, 3): 1 for symbol in ("O", "S", "Se")},  # oxonium and sulfonium to sulfite
    **{(symbol, 0): -1 for symbol in HALOGENS},
    ("Si", 6): -2,
}
# The charge of an oxoanion's centre, by its element, its number of bonds, and how many of those are to terminal oxygen.
OXOANIONS = {
    ("C", 3, 2): -1,
    ("C", 3, 3): -2,
    ("N", 3, 3): -1,
    **{(symbol, 4, oxygens): 2 - oxygens for symbol in ("S", "Se") for oxygens in (3, 4)},
    **{(symbol, oxygens, oxygens): -1 for symbol in HALOGENS for oxygens in (3, 4)},
}


@dataclass(frozen=True)
class Species:
    """A kind of molecule. A main-group radical that is no familiar ion has no `possible_charges`."""

    elements: tuple[str, ...]  # one for each atom, sorted
    possible_charges: tuple[int, ...]
    is_surely_ion: bool = False  # as are NH4 and SO4, but not OH or Cl, which are well known as radicals too

    @property
    def is_odd(self) -> bool:
        """Whether the neutral molecule has an odd number of electrons."""
        return _is_odd(self.elements)


def species_of(symbols: Sequence[str], neighbours: Sequence[Sequence[int]], molecule: Sequence[int]) -> Species:
    """The kind of the molecule with these atoms. `symbols` and `neighbours` are those of all atoms of the file."""
    elements = tuple(sorted(symbols[k] for k in molecule))
    if len(molecule) > 1 and all(symbol in CATIONS for symbol in elements):  # a cluster of the metal
        return Species(elements, () if _is_odd(elements) else (0,))
    if any(symbol not in (*NONMETALS, *CATIONS, "Al", "Ga") for symbol in elements):
        return Species(elements, OF_COMPLEXES if len(molecule) > 1 else OF_METAL_ATOMS)
    # Each atom's covalent neighbours. Bonds to alkali and alkaline-earth metals are taken as ionic.
    covalent = {k: [j for j in neighbours[k] if symbols[j] not in CATIONS] for k in molecule}
    charge = sum(_charge_of_centre(symbols, covalent, k) for k in molecule)
    leaves_closed_shell = _is_odd(elements) == charge % 2
    if leaves_closed_shell:
        if charge and charge % 2 == 0 and _has_neutral_form(symbols, neighbours, covalent):
            return Species(elements, (0, charge))
        return Species(elements, (charge,), is_surely_ion=bool(charge) and len(molecule) > 1)
    # One more charge is spread over several atoms, as in pyridinium, or sits on an atom that lacks a bond.
    possible = []
    if any(symbols[k] == "N" and len(covalent[k]) == 3 and _is_beside_carbon(symbols, covalent, k) for k in molecule):
        possible.append(charge + 1)
    if any(0 < len(covalent[k]) < VALENCES.get(symbols[k], 0) for k in molecule):
        possible.append(charge - 1)
    if not _is_odd(elements):
        possible.append(0)
    return Species(elements, tuple(dict.fromkeys(possible)))


def _is_odd(elements: Sequence[str]) -> bool:
    return sum(NUCLEAR_CHARGES[symbol] for symbol in elements) % 2 == 1


def _has_neutral_form(
    symbols: Sequence[str], neighbours: Sequence[Sequence[int]], covalent: dict[int, list[int]]
) -> bool:
    """Whether a molecule with the centres of an ion is as likely neutral, like SO3, a borane, MgO or an atom of Mg."""
    elements = sorted(symbols[k] for k in covalent)
    ligands = [j for k in covalent if symbols[k] in CATIONS for j in neighbours[k] if symbols[j] != "H"]
    if ligands and all(len(covalent[j]) >= VALENCES.get(symbols[j], 4) for j in ligands):
        return False  # a solvated ion
    return elements == ["O", "O", "O", "S"] or any(symbol in ("B", "Al", "Ga", *CATIONS) for symbol in elements)


def _is_beside_carbon(symbols: Sequence[str], covalent: dict[int, list[int]], atom: int) -> bool:
    """Whether an atom is bonded to an unsaturated carbon."""
    return any(symbols[j] == "C" and len(covalent[j]) == 3 for j in covalent[atom])


def _charge_of_centre(symbols: Sequence[str], covalent: dict[int, list[int]], atom: int) -> int:
    """The charge that an atom's bonds give it and its terminal oxygens."""
    symbol = symbols[atom]
    bonded = covalent[atom]
    if symbol in CATIONS:
        return CATIONS[symbol]
    terminal = [symbols[j] for j in bonded if len(covalent[j]) == 1]
    if symbol in HALOGENS and len(bonded) == 2 and sum(element in HALOGENS for element in terminal) == 2:
        return -1  # triiodide
    if (symbol, len(bonded)) in CENTRES:
        return CENTRES[symbol, len(bonded)] - terminal.count("O") - terminal.count("S")
    return OXOANIONS.get((symbol, len(bonded), terminal.count("O")), 0)
