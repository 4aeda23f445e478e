"""The built cell, checked against all that its file says of itself. This catches misreadings that nobody foresaw.

A crystal file states more than it must: the volume, the density, the formula of a formula unit, the number Z of those
in the cell, and the moiety formula, which lists the unit's molecules and ions. Each check returns a warning or None.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import gemmi
import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import pdist

from xrsolve.deck.fragment import formula
from xrsolve.deck.structures.formulas import Composition, elements_in, moieties_in
from xrsolve.deck.structures.frame import Description, abridged
from xrsolve.deck.structures.lattice import Contents, periodic_pairs, volume_of
from xrsolve.deck.text import quoted

DALTON_PER_CUBIC_ANGSTROM = 1.66054  # in g/cm³
VOLUME_ERROR = 0.01  # relative; allows for the rounding of the cell's lengths and angles
DENSITY_ERROR = 0.03  # relative; old files give the density at another temperature than the cell
COUNT_ERROR = 0.3  # atoms of one element in the cell; formulas round the shares of solvents
Z_ERROR = 0.02  # relative, in the number of formula units; likewise
DEFORMED = 1e-3  # Å by which a distance may differ between two copies of a molecule; true symmetry leaves no difference
LARGEST_COMPARED = 2000  # atoms in a molecule whose copies are compared; the distances grow with the square of that
# The shortest plausible distances in Å between atoms of two molecules, if none, one or both of them are hydrogen.
CLOSEST_CONTACT = (2.0, 1.15, 1.2)
MOST_BONDS = {"H": 2, "C": 4, "N": 4, "O": 3}  # counting only bonds to H, C, N and O
SMALL_IONS = {"Li", "Be", "Mg"}  # they may lie closer than CLOSEST_CONTACT to their ligands
NEAR_STATED_Z = 0.4  # relative; a count of formula units this near to the stated Z means that Z, with atoms missing


def disagreements(contents: Contents, description: Description, origins: NDArray) -> list[str]:
    """A warning for each way in which the cell is not what the file describes. Atom k is of the site origins[k]."""
    # One wrong count makes the others wrong too, so only the first that fails is told.
    of_counts = (check(contents, description) for check in (_formula, _formula_units, _density, _moieties))
    warnings = [
        _volume(contents, description),
        next(filter(None, of_counts), None),
        _copies(contents, origins),
        next(_packing(contents), None),
    ]
    return [warning for warning in warnings if warning]


def _composition(contents: Contents, atoms: Sequence[int]) -> Composition:
    """The number of atoms of each element among these atoms of the cell."""
    return dict(Counter(contents.atoms[k].symbol for k in atoms))


def _stated_composition(description: Description) -> Composition | None:
    """The elements of one formula unit: the sum formula, or else the sum of the moieties, if none is ambiguous."""
    if stated := elements_in(description.formula):
        return stated
    total: Composition = defaultdict(float)
    for moiety in moieties_in(description.moieties):
        if len({str(composition) for composition, _ in moiety.readings}) > 1:
            return None
        composition, _ = moiety.readings[0]
        for symbol, count in composition.items():
            total[symbol] += moiety.multiplier * count
    return dict(total) or None


def _volume(contents: Contents, description: Description) -> str | None:
    """A warning if the cell does not have the stated volume."""
    volume = volume_of(contents.cell)
    stated = description.volume
    if stated is None or abs(volume / stated - 1) <= VOLUME_ERROR:
        return None
    return f"its cell's lengths and angles make {volume:.1f} Å³, and it states a volume of {stated:g}; one is wrong"


def _units_in(contents: Contents, stated: Composition) -> float:
    """The number of `stated` formula units in the cell. Hydrogens, which files often lack, count only if alone."""
    ignored = "H" if set(stated) != {"H"} else ""
    in_cell = sum(atom.symbol != ignored for atom in contents.atoms)
    return in_cell / sum(count for symbol, count in stated.items() if symbol != ignored)


def _formula(contents: Contents, description: Description) -> str | None:
    """A warning if the cell does not hold the elements in the stated proportions."""
    stated = _stated_composition(description)
    if stated is None:
        has_bare_oxygen = any(formula(contents.atoms_of(molecule)) == "O" for molecule in contents.molecules)
        return "the hydrogens of its water are missing; add them" if has_bare_oxygen else None
    counts = _composition(contents, range(len(contents.atoms)))
    units = _units_in(contents, stated)
    if description.formula_units and abs(units / description.formula_units - 1) < NEAR_STATED_Z:
        units = description.formula_units
    expected = {symbol: units * stated.get(symbol, 0) for symbol in stated | counts}
    wrong = [symbol for symbol in expected if abs(counts.get(symbol, 0) - expected[symbol]) > COUNT_ERROR]
    if not wrong:
        return None
    held, made = (" ".join(f"{symbol}{table.get(symbol, 0):g}" for symbol in wrong) for table in (counts, expected))
    if wrong == ["H"] and counts.get("H", 0) < expected["H"]:
        return f"its cell holds {held}, and its formula makes {made}: hydrogens are missing"
    return f"its cell holds {held}, and its formula makes {made}: atoms are missing, misnamed or disordered"


def _formula_units(contents: Contents, description: Description) -> str | None:
    """A warning if the cell does not hold Z formula units; or, without a formula, a multiple of Z molecules."""
    stated_units = description.formula_units
    if stated_units is None:
        return None
    cause = f"and it states Z = {stated_units:g}: its symmetry or its list of sites is incomplete, or Z is wrong"
    if stated := elements_in(description.formula):
        units = _units_in(contents, stated)
        return None if abs(units / stated_units - 1) < Z_ERROR else f"its cell holds {units:.3g} formula units, {cause}"
    kinds = Counter(formula(contents.atoms_of(molecule)) for molecule in contents.molecules)
    if any(count % stated_units == 0 for count in kinds.values()):
        return None
    return f"its cell holds {abridged(f'{count} {kind}' for kind, count in kinds.items())}, {cause}"


def _density(contents: Contents, description: Description) -> str | None:
    """A warning if the cell does not have the stated density, whether that is in g/cm³ or in kg/m³."""
    mass = sum(atom.mass or gemmi.Element(atom.symbol).weight for atom in contents.atoms)
    density = DALTON_PER_CUBIC_ANGSTROM * mass / volume_of(contents.cell)
    stated = description.density
    if stated is None or min(abs(density * unit / stated - 1) for unit in (1, 1000)) <= DENSITY_ERROR:
        return None
    return f"its cell has a density of {density:.3f} g/cm³, and it states {stated:g}: atoms are missing or doubled"


def _moieties(contents: Contents, description: Description) -> str | None:
    """A warning if the molecules are not those of the moiety formula."""
    moieties = moieties_in(description.moieties)
    stated = [composition for moiety in moieties for composition, _ in moiety.readings]
    strangers = [molecule for molecule in contents.molecules if _composition(contents, molecule) not in stated]
    kinds = {formula(contents.atoms_of(molecule)) for molecule in contents.molecules}
    # Many a file repeats its sum formula here, whatever molecules that is made of.
    is_sum = len(moieties) == 1 and len(kinds) > 1 and max(map(len, contents.molecules)) < sum(stated[0].values())
    if not moieties or not strangers or is_sum:
        return None
    names = abridged(formula(contents.atoms_of(molecule)) for molecule in strangers)
    return f"its bonds make {names}, and its moiety formula is {quoted(description.moieties)}: check the fragments"


def _copies(contents: Contents, origins: NDArray) -> str | None:
    """A warning if molecules that symmetry makes of the same sites differ in shape."""
    first_distances: dict[bytes, NDArray] = {}
    for molecule in contents.molecules:
        if 1 < len(molecule) <= LARGEST_COMPARED:
            distances = np.sort(pdist(contents.positions[molecule]))
            sites = np.sort(origins[molecule]).tobytes()
            error = np.abs(distances - first_distances.setdefault(sites, distances)).max()
            if error > DEFORMED:
                return f"the copies of its {formula(contents.atoms_of(molecule))} differ by {error:.3f} Å in shape"
    return None


def _packing(contents: Contents) -> Iterator[str]:
    """Warnings that molecules run into each other, as they do when the symmetry is wrong."""
    symbols = [atom.symbol for atom in contents.atoms]
    cause = "is its symmetry right, or is it disordered?"
    for symbol, bonds in zip(symbols, contents.bonds):
        count = sum(symbols[bond.atom] in MOST_BONDS for bond in bonds)
        if count > MOST_BONDS.get(symbol, count):
            yield f"one of its {symbol} atoms has {count} bonds; {cause}"
    molecule_of = {k: m for m, molecule in enumerate(contents.molecules) for k in molecule}
    pairs, cells = periodic_pairs(contents.positions, contents.cell, max(CLOSEST_CONTACT))
    for (i, j, distance), shift in zip(pairs, cells):
        is_between_two = molecule_of[i] != molecule_of[j] or shift.any()
        limit = CLOSEST_CONTACT[[symbols[i], symbols[j]].count("H")]
        if is_between_two and distance < limit and not SMALL_IONS & {symbols[i], symbols[j]}:
            yield f"{symbols[i]} and {symbols[j]} of two of its molecules are only {distance:.2f} Å apart; {cause}"
