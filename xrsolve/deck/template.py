"""A commented deck for a structure file, which runs as it is: what `xrsolve init` prints."""

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from xrsolve.deck.connectivity import bonds_of, neighbour_lists
from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.fragment import Fragment, formula, high_spin
from xrsolve.deck.placement import placed
from xrsolve.deck.reader import parse_deck
from xrsolve.deck.resolved import Deck
from xrsolve.deck.structures.formats import LARGEST_STRUCTURE, parse_structure
from xrsolve.deck.text import read_text
from xrsolve.errors import InputError

# The active space of a molecule that has neighbours. A pair's cost grows steeply with its orbitals.
AMONG_NEIGHBOURS = "{select: states, singlets: 1, triplets: 1}"
# That of a hydrocarbon with a large π system, whose frontier SCF orbitals give better states than a CASSCF of a few
LARGE_PI_SYSTEM = "{select: pi, electrons: 6, orbitals: 6, optimize: false}"
FEWEST_PI_CARBONS = 10
MOST_SOLVENT_ATOMS = 6  # other than hydrogen, of a molecule that is taken for a solvent or a counter-ion
MOST_OPEN_SHELLS = 12  # molecules that are solved together


def deck_for(path: Path) -> tuple[str, Deck]:
    """The text of a deck for this structure file, and that deck as it is read."""
    try:
        frame = parse_structure(read_text(path, LARGEST_STRUCTURE))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    file = json.dumps(str(path), ensure_ascii=False)
    plain = f"basis: sto-3g\nfragments: [{{structure: {file}, split: true}}]"
    molecules = parse_deck(plain, str(path), Path.cwd()).fragments
    open_shells = [molecule for molecule in molecules if molecule.multiplicity > 1]
    is_periodic = frame.is_crystal and not open_shells and not sum(molecule.charge for molecule in molecules)

    lines = [
        f"title: {json.dumps(path.stem, ensure_ascii=False)}",
        f"basis: {_basis_for(molecules)}",
        "dynamic_correlation: true   # dsrg-pt3 is slower, and better for intensities and n-pi* states",
        "fragments:                  # the file's path counts from the folder of this deck",
    ]
    spaces = _spaces(molecules, has_neighbours=is_periodic or len(molecules) > 1)
    for name, space in spaces.items():
        keys = (
            ["periodic: true          # the infinite crystal"]
            if is_periodic
            else ["split: true"] * (len(molecules) > 1)
        )
        if frame.cell and not frame.is_crystal:  # as likely a simulation's box, or a protein's cell, as a crystal's
            keys.append("# periodic: true        # if the file's cell is that of a crystal")
        keys += [f"only: {name}"] * (len(spaces) > 1)
        lines += [f"  - structure: {file}", *(f"    {key}" for key in keys), f"    active_space: {space}"]
    lines += (
        _for_open_shells(open_shells, len(molecules)) if open_shells else _for_closed_shells(molecules, is_periodic)
    )
    text = "\n".join(lines) + "\n"
    return text, parse_deck(text, str(path), Path.cwd())


def _basis_for(molecules: Sequence[Fragment]) -> str:
    """6-31G* for the main-group elements up to argon, and else def2-SVP."""
    is_light = all(NUCLEAR_CHARGES[atom.symbol] <= 18 for molecule in molecules for atom in molecule.atoms)
    return "6-31g*" if is_light else "def2-svp"


def _spaces(molecules: Sequence[Fragment], has_neighbours: bool) -> dict[str, str]:
    """The active space of each formula. A small closed shell beside a larger or a rarer molecule is empty."""
    counts, by_formula = (
        Counter(formula(one.atoms) for one in molecules),
        {formula(one.atoms): one for one in molecules},
    )
    sizes = {name: sum(atom.symbol != "H" for atom in one.atoms) for name, one in by_formula.items()}
    solute = max(sizes, key=lambda name: (sizes[name] > MOST_SOLVENT_ATOMS, -counts[name], sizes[name]))
    has_open_shells = any(one.multiplicity > 1 for one in molecules)
    spaces = {}
    for name, molecule in by_formula.items():
        if molecule.multiplicity > 1:
            spaces[name] = "open     # the singly occupied orbitals"
        elif has_open_shells or (name != solute and sizes[name] <= MOST_SOLVENT_ATOMS):
            spaces[name] = "empty    # no states of its own"
        elif _is_large_pi_system(molecule):
            spaces[name] = LARGE_PI_SYSTEM
        else:
            spaces[name] = AMONG_NEIGHBOURS if has_neighbours else "auto"
    return spaces


def _is_large_pi_system(molecule: Fragment) -> bool:
    """Whether a molecule is a neutral hydrocarbon with many carbons that have three neighbours or fewer."""
    symbols = [atom.symbol for atom in molecule.atoms]
    if set(symbols) != {"C", "H"} or molecule.charge:
        return False
    neighbours = neighbour_lists(len(symbols), bonds_of(symbols, next(placed([molecule.body], {}))))
    return sum(symbol == "C" and len(own) < 4 for symbol, own in zip(symbols, neighbours)) >= FEWEST_PI_CARBONS


def _for_closed_shells(molecules: Sequence[Fragment], is_periodic: bool) -> list[str]:
    """The lines that ask for the lowest singlets and triplets, with their vibrations."""
    lines = ["vibrations: true            # or measured: {frequency: 1400, huang_rhys: {S1: 1.1}}"]
    if is_periodic or len(molecules) > 2:
        lines += [
            "many_body:",
            "  cutoff: 3.5               # Å; pairs in closer contact are solved, and the others are classical",
            "  polarization: true",
            "  states: {singlets: 2}     # of each molecule; drop this line for the higher bands too",
            "  # levels: {S1: 3.6, hole: 7.4, electron: -0.5}   # the lone molecule's measured energies, in eV",
        ]
    return [*lines, "xr: {multiplicity: [1, 3], roots: 3}"]


def _for_open_shells(open_shells: Sequence[Fragment], molecules: int) -> list[str]:
    """The lines that ask for the spin ladder of a few radicals, or else for the state with aligned spins."""
    if len(open_shells) == 1 or molecules > MOST_OPEN_SHELLS:
        return ["# This gives the ground state. For excited states, take `active_space: pi` and set xr.roots."]
    aligned = high_spin(open_shells)
    return [
        "many_body: {method: direct}",
        f"xr: {{multiplicity: [{aligned - 2}, {aligned}]}}   # for the spin couplings J",
    ]
