"""The charge of each molecule of a file: the stated one, or else that which its bonds and the total charge demand."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod

from xrsolve.deck.structures.frame import whole_charge
from xrsolve.deck.structures.valence import OF_COMPLEXES, OF_METAL_ATOMS, Species, species_of

MOST_COMBINATIONS = 10_000  # of possible charges that are tried; with more, the charges count as open
REMEDY = (
    "if that is meant, set `charge: 0`; if not, give the charges in the file, or each molecule its `atoms` and `charge`"
)


@dataclass(frozen=True)
class Charge:
    """The charge of a molecule, and how far it can be trusted."""

    value: int = 0
    source: str = ""  # the part of the file that it comes from; empty if nothing speaks for it
    multiplicity: int | None = None
    is_deduced: bool = False  # whether it comes from the bonds, and is not stated
    doubt: str = ""  # what follows the molecule's formula in a warning
    is_of_ion: bool = False  # whether the doubt is that it has the bonds of an ion


def stated_charges(
    molecules: Sequence[Sequence[int]], atom_charges: Sequence[float], unpaired: Sequence[int] = ()
) -> list[Charge]:
    """Each molecule's charge and multiplicity, from the charges and `unpaired` electrons that the file gives atoms."""
    charges = []
    for molecule in molecules:
        total = whole_charge(atom_charges[k] for k in molecule) if atom_charges else None
        radicals = sum(unpaired[k] for k in molecule) if unpaired else 0
        charges.append(Charge() if total is None else Charge(total, "atoms", radicals + 1 if radicals else None))
    return charges


def charges_of(
    symbols: Sequence[str],
    neighbours: Sequence[Sequence[int]],
    molecules: Sequence[Sequence[int]],
    stated: Sequence[Charge],
    totals: Sequence[int],
    in_crystal: bool,
) -> list[Charge]:
    """The `stated` charges, completed so that they leave closed shells and add up to one of the `totals`.

    The `totals` are tried in their order. A stated zero may be overridden, since most programs write it where they know
    nothing. Unless exactly one set of charges fits, each molecule that has the bonds of an ion, or an odd number of
    electrons, gets a doubt.
    """
    kinds = [species_of(symbols, neighbours, molecule) for molecule in molecules]
    for m, charge in enumerate(stated):
        if _is_firm(charge):
            kinds[m] = Species(kinds[m].elements, (charge.value,))
    balances = (_only_balance(Counter(kinds), total) for total in totals)
    balanced = next((balance for balance in balances if balance), {})
    ions = [kind for kind, charge in balanced.items() if charge]
    expects_ions = in_crystal or any(totals) or any(map(_is_firm, stated))
    if ions and not expects_ions and all(len(ion.elements) == 1 for ion in ions):
        balanced = {}  # Na and Cl, far apart, may well be meant as atoms
    charges = []
    for kind, charge in zip(kinds, stated):
        if balanced.get(kind, charge.value) != charge.value:
            charge = Charge(balanced[kind], "bonds and total charge", is_deduced=True)
        elif not _is_firm(charge) and (kind.is_odd or not balanced):
            charge = replace(charge, doubt=_doubt_of_neutral(kind), is_of_ion=kind.is_surely_ion)
        charges.append(charge)
    return charges


def _is_firm(charge: Charge) -> bool:
    """Whether a stated charge is more than a default: it is not zero, or comes with unpaired electrons."""
    return bool(charge.value or charge.multiplicity)


def _only_balance(counts: Counter[Species], total: int) -> dict[Species, int]:
    """The charge of each kind of molecule, if all can be neutral or just one choice adds up to `total`; else none."""
    if not total and all(0 in kind.possible_charges for kind in counts):
        return dict.fromkeys(counts, 0)
    if prod(len(kind.possible_charges) for kind in counts) > MOST_COMBINATIONS:
        return {}
    choices = product(*(kind.possible_charges for kind in counts))
    fitting = [choice for choice in choices if sum(q * count for q, count in zip(choice, counts.values())) == total]
    return dict(zip(counts, fitting[0])) if len(fitting) == 1 else {}


def _doubt_of_neutral(kind: Species) -> str:
    """The warning, to follow its formula, for a molecule that is taken as neutral; empty if that is plausible."""
    possible = kind.possible_charges
    taken = f"is taken as a neutral {'radical' if kind.is_odd else 'molecule'}"
    if len(possible) == 1 and possible[0]:
        return f"may be an ion of charge {possible[0]:+}, but {taken}; {REMEDY}"
    if kind.is_odd:
        return f"{taken}; {REMEDY}"
    if possible in (OF_COMPLEXES, OF_METAL_ATOMS):
        return f"{taken}, although it holds a metal and the other charges are open; {REMEDY}"
    return ""
