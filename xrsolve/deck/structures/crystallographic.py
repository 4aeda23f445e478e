"""CIF, mmCIF and PDB files, read by gemmi, which is imported only then."""

import re
from typing import Any

from xrsolve.deck.elements import mass_of
from xrsolve.deck.geometry import Atom
from xrsolve.deck.structures.frame import Cell, Frame, Matrix, atom_at, chosen_frame

WHOLE = 0.99  # the occupancy from which a site is not disordered
TIED = 0.005  # how near to a half the occupancies of two equal components are


def parse_pdb(text: str, number: int | None) -> Frame:
    import gemmi

    try:
        return _of_residues(gemmi.read_pdb_string(text), number)
    except RuntimeError as error:
        raise ValueError(f"it looks like a PDB file, but: {' '.join(str(error).split())[:200]}") from None


def parse_cif(text: str, number: int | None) -> Frame:
    """The sites of the asymmetric unit. Of disordered ones, the major component."""
    import gemmi

    try:
        document = gemmi.cif.read_string(text)
        if any(block.find_values("_atom_site.Cartn_x") for block in document):
            return _of_residues(gemmi.make_structure_from_block(document[0]), number)
        block, warnings = chosen_frame([part for part in document if part.find_values("_atom_site_fract_x")], number)
        structure = gemmi.make_small_structure_from_block(block)
        operations = _operations(structure)
    except (RuntimeError, ValueError) as error:
        cause = re.sub(r"^(string|data):(\d+)\S*", r"line \2:", " ".join(str(error).split()))
        raise ValueError(f"as a CIF: {cause[:200]}") from None
    if not structure.cell.is_crystal() or not structure.cell.volume > 1:
        raise ValueError("it has fractional coordinates, but no whole unit cell (_cell_length_a and the rest)")
    if not operations:
        warnings += ("it names no space group and lists no symmetry operations, so P1 is assumed",)
    sites = _major_component(structure.sites)
    if disordered := [site.label for site in structure.sites if site.occ < WHOLE]:
        listed = ", ".join(disordered[:6]) + ", ..." * (len(disordered) > 6)
        warnings += (f"the sites {listed} are disordered, and only the major component is used",)
    atoms = [_atom(site.element, site.orth(structure.cell).tolist(), site.label) for site in sites]
    if not atoms:
        raise ValueError("it is disordered, and no site is more than half occupied; edit it down to one component")
    stated = gemmi.cif.as_string(block.find_value("_chemical_formula_sum") or "")
    terms = re.findall(r"([A-Z][a-z]?)([0-9]+\.?[0-9]*)?", stated)
    formula = tuple(("H" if symbol == "D" else symbol, float(count or 1)) for symbol, count in terms)
    cell = Cell(_vectors(structure.cell), operations=operations, formula=formula)
    return Frame(atoms, "angstrom", warnings=warnings, cell=cell, is_crystal=True)


def _operations(structure: Any) -> tuple[Matrix, ...]:
    """Those that the file lists, or else those of the group that it names."""
    import gemmi

    if not structure.symops and not structure.spacegroup and structure.spacegroup_hm.strip("?. "):
        raise ValueError(f"its space group {structure.spacegroup_hm!r} is unknown, and it lists no operations")
    group = structure.spacegroup or gemmi.find_spacegroup_by_number(structure.spacegroup_number or -1)
    return _matrices(map(gemmi.Op, structure.symops) if structure.symops else group.operations() if group else ())


def _matrices(operations: Any) -> tuple[Matrix, ...]:
    return tuple(tuple(map(tuple, operation.float_seitz()[:3])) for operation in operations)


def _vectors(cell: Any) -> Matrix:
    return tuple(zip(*cell.orth.mat.tolist()))


def _major_component(sites: Any) -> list[Any]:
    """Of two equal components, the first disorder group. Without groups they cannot be told apart."""
    tied = [site for site in sites if abs(site.occ - 0.5) <= TIED]
    if unsorted := [site.label for site in tied if site.disorder_group <= 0]:
        raise ValueError(
            f"it is disordered: {', '.join(unsorted[:6])} are half occupied, and no disorder groups say which belong "
            "together; edit it down to one component"
        )
    first = min((site.disorder_group for site in tied), default=0)
    return [site for site in sites if site.occ > 0.5 + TIED or site.occ >= 0.5 - TIED and site.disorder_group == first]


def _atom(element: Any, position: list[float], label: str) -> Atom:
    if not element.atomic_number:
        raise ValueError(f"the element of its atom {label!r} is not known")
    return atom_at("H", position, mass_of("H2")) if element.name == "D" else atom_at(element.name, position)


def _of_residues(structure: Any, number: int | None) -> Frame:
    """Of alternative locations, the first."""
    model, warnings = chosen_frame([model for model in structure if model.count_atom_sites()], number)
    places = [(place.residue, place.atom) for place in model.all()]
    if labels := sorted({atom.altloc for _, atom in places if atom.has_altloc()}):
        warnings += (f"it has disordered sites, and only the alternative location {labels[0]} is used",)
        places = [(residue, atom) for residue, atom in places if not atom.has_altloc() or atom.altloc == labels[0]]
    if any(residue.is_water() and len(residue) == 1 for residue, _ in places):
        warnings += ("the hydrogens of its water are missing; add them",)
    atoms = [_atom(atom.element, atom.pos.tolist(), atom.name) for _, atom in places]
    charges, group, cell = tuple(atom.charge for _, atom in places), structure.find_spacegroup(), None
    if structure.cell.is_crystal() and structure.cell.volume > 1:
        cell = Cell(_vectors(structure.cell), operations=_matrices(group.operations()) if group else ())
    charges = charges if any(charges) else ()
    return Frame(atoms, "angstrom", sum(charges) or None, None, (), warnings, charges, cell)
