"""From the sites that a crystal file lists to the molecules of one cell, with their charges.

Each step has a file: the symmetry operations (`space_groups`), all images of the sites (`images`), one choice among
disordered sites (`disorder`), the molecules (`lattice`), their charges (`ions`), the checks against what the file says
of itself (`consistency`), and the removal of rounding from copies of a molecule (`copies`).
"""

from collections import Counter
from dataclasses import dataclass, replace

from xrsolve.deck.elements import CATIONS
from xrsolve.deck.geometry import Atom
from xrsolve.deck.structures.consistency import disagreements
from xrsolve.deck.structures.copies import with_exact_copies
from xrsolve.deck.structures.disorder import ROUNDING, WHOLE, ordered
from xrsolve.deck.structures.formulas import moieties_in
from xrsolve.deck.structures.frame import AtomRecord, Cell, Frame
from xrsolve.deck.structures.images import filled_cell
from xrsolve.deck.structures.ions import Charge, charges_of, stated_charges
from xrsolve.deck.structures.lattice import Contents, NetworkError
from xrsolve.deck.structures.space_groups import Setting, settings_of, site_symmetry_orders

NEUTRAL = 0.1  # the charges of a cell's atoms are believed only if their sum is within this of zero


@dataclass(frozen=True)
class Crystal:
    """One cell's molecules with their `charges`. `faults` counts the ways in which it disagrees with its file."""

    contents: Contents
    charges: list[Charge]
    notes: list[str]
    warnings: list[str]
    faults: int


def built_crystal(frame: Frame) -> Crystal:
    """The crystal of a frame in ångström. Raises ValueError if there is none.

    If the file leaves the setting of its space group open, the first setting with the fewest `faults` is taken.
    """
    assert frame.cell is not None
    crystals, errors = [], []
    for setting in settings_of(frame.cell):
        try:
            crystals.append(_built(frame, setting))
        except ValueError as error:
            errors.append(error)
        if crystals and not crystals[-1].faults:
            break
    if not crystals:
        raise errors[0]
    return min(crystals, key=lambda crystal: crystal.faults)


def _built(frame: Frame, setting: Setting) -> Crystal:
    """The crystal with the operations of one setting."""
    sites = _sites(frame, setting)
    all_images = filled_cell(frame, sites, setting.operations)
    images, warnings = ordered(all_images, sites, [atom.symbol for atom in frame.atoms])
    if not len(images.origins):
        raise ValueError("there are no atoms")
    atoms = [replace(frame.atoms[k], coordinates=tuple(x)) for k, x in zip(images.origins, images.positions.tolist())]
    atom_charges = [frame.atom_charges[k] for k in images.origins] if frame.atom_charges else []
    contents, charges = _molecules_and_ions(frame, atoms, images.cell, atom_charges)
    faults = disagreements(contents, frame.description, images.origins)
    notes = list(setting.notes)
    if frame.description.rounding:
        contents, moved = with_exact_copies(contents, frame.description.rounding)
        if moved > 0:
            notes.append(f"atoms are moved by up to {moved:.1g} Å, to undo the rounding of congruent molecules")
    if total := sum(charge.value for charge in charges):
        warnings.append(f"the charges in its cell add up to {total:+}, and a crystal is neutral; are ions missing?")
    return Crystal(contents, charges, notes, [*setting.warnings, *warnings, *faults], len(faults))


def _sites(frame: Frame, setting: Setting) -> tuple[AtomRecord, ...]:
    """The frame's sites. Old files divide the occupancy on a symmetry element by its order, which is no disorder."""
    assert frame.cell is not None
    sites = frame.sites or tuple(AtomRecord(atom.symbol, ()) for atom in frame.atoms)
    partial = [site for site in sites if site.occupancy < WHOLE]
    orders = site_symmetry_orders([site.position for site in partial], setting.operations, frame.cell.vectors)
    is_divided = all(not site.group and abs(site.occupancy * n - 1) < ROUNDING for site, n in zip(partial, orders))
    # A lone water on an axis may truly be half there. A formula would tell, so without one the warning stays.
    if partial and is_divided and frame.description.formula:
        return tuple(replace(site, occupancy=1.0) for site in sites)
    return sites


def _molecules_and_ions(
    frame: Frame, atoms: list[Atom], cell: Cell, atom_charges: list[float]
) -> tuple[Contents, list[Charge]]:
    """The cell's molecules and their charges.

    An alkali or alkaline-earth ion stands alone if the moiety formula says so, or if its bonds would make a network.
    """
    moieties = moieties_in(frame.description.moieties)
    lone_atoms = (elements for moiety in moieties for elements, _ in moiety.readings if list(elements.values()) == [1])
    free_ions = {symbol for elements in lone_atoms for symbol in elements if symbol in CATIONS}
    try:
        contents = Contents.of(atoms, cell, free_ions)
        return contents, _charges(frame, contents, atom_charges)
    except NetworkError:
        contents = Contents.of(atoms, cell, CATIONS)
        charges = _charges(frame, contents, atom_charges)
        if any(charge.doubt for charge in charges) or not any(charge.value for charge in charges):
            raise
        return contents, charges


def _charges(frame: Frame, contents: Contents, atom_charges: list[float]) -> list[Charge]:
    """Each molecule's charge: from the moiety formula, or else from its atoms, or else from its bonds."""
    symbols = [atom.symbol for atom in contents.atoms]
    if frame.is_crystal and abs(sum(atom_charges)) > NEUTRAL:
        atom_charges = []  # type symbols such as O2- often name no more than a scattering factor
    readings = [reading for moiety in moieties_in(frame.description.moieties) for reading in moiety.readings]
    compositions = [dict(Counter(symbols[k] for k in molecule)) for molecule in contents.molecules]
    in_formula = [  # for each molecule, the charges with which the moiety formula lists it
        {charge for elements, charge in readings if elements == composition} for composition in compositions
    ]

    stated = stated_charges(contents.molecules, atom_charges)
    for m, values in enumerate(in_formula):
        if len(values) == 1 and any(values):
            stated[m] = Charge(next(iter(values)), "moiety formula")
    neighbours = [[bond.atom for bond in bonds] for bonds in contents.bonds]
    total = 0 if frame.atom_charges else frame.charge or 0
    charges = charges_of(symbols, neighbours, contents.molecules, stated, [total], in_crystal=True)

    ambiguity = "has several charges in the moiety formula, which does not say which copy has which; all are neutral"
    for m, values in enumerate(in_formula):
        if len(values) > 1 and not charges[m].value:
            charges[m] = replace(charges[m], doubt=ambiguity)
    is_confirmed = bool(frame.description.formula or readings) and len(contents.molecules[0]) > 1
    has_one_kind = all(composition == compositions[0] for composition in compositions) and len(readings) < 2
    if is_confirmed and has_one_kind:
        return [replace(charge, doubt="") for charge in charges]  # the only molecule of a crystal is neutral
    return charges
