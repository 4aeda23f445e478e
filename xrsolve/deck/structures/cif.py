"""CIF files of small molecules and their crystals, and mmCIF files of macromolecules and their ligands."""

from collections import defaultdict
from dataclasses import replace

from xrsolve.deck.structures.cells import cartesian, cell_vectors
from xrsolve.deck.structures.cif_blocks import CifBlock, blocks_of, without_uncertainty
from xrsolve.deck.structures.formulas import elements_in
from xrsolve.deck.structures.frame import (
    AtomRecord,
    Cell,
    Description,
    Frame,
    Matrix,
    StatedSymmetry,
    abridged,
    chosen_frame,
)
from xrsolve.deck.structures.labels import charge_in, frame_of_sites
from xrsolve.deck.structures.residues import frame_of_residues
from xrsolve.deck.text import parse_number, quoted

# The names of the columns of coordinates, with a gap for x, y or z.
FRACTIONAL = "atom_site_fract_{}"
CARTESIAN = ("atom_site_cartn_{}", "chem_comp_atom_pdbx_model_cartn_{}_ideal", "chem_comp_atom_model_cartn_{}")
CELL = [f"cell_length_{axis}" for axis in "abc"] + [f"cell_angle_{angle}" for angle in ("alpha", "beta", "gamma")]


def parse_cif(text: str, number: int | None) -> Frame:
    """The file's structure with this number, from 1. Each block with atoms is one, or each model of such a block."""
    structures = [(block, rows) for block in blocks_of(text) for rows in _models(block)]
    if not structures:
        raise ValueError("as a CIF, there are no atoms: no block has _atom_site_fract_x or _atom_site_Cartn_x")
    (block, rows), warnings = chosen_frame(structures, number)
    has_residues = block.column("atom_site_label_comp_id", "atom_site_auth_comp_id") and _cartesian_tag(block)
    frame = _of_residues(block, rows) if has_residues else _of_small_molecules(block, rows)
    return replace(frame, warnings=warnings + frame.warnings)


def _cartesian_tag(block: CifBlock) -> str | None:
    """The first of the CARTESIAN names under which the block has coordinates, if any."""
    return next((tag for tag in CARTESIAN if block.column(tag.format("x"))), None)


def _models(block: CifBlock) -> list[list[int]]:
    """The rows of the block's table of atoms that belong to each of its models."""
    count = len(block.column(*(tag.format("x") for tag in (FRACTIONAL, *CARTESIAN))))
    models = defaultdict(list)
    for row, model in enumerate(_per_site(block, count, "atom_site_pdbx_pdb_model_num")):
        models[model].append(row)
    return list(models.values())


def _per_site(block: CifBlock, count: int, *names: str) -> list[str]:
    """A column of the table of atoms, which has `count` rows; empty values if the block lacks it."""
    values = block.column(*names) or [""] * count
    if len(values) != count:
        raise ValueError(f"as a CIF: _{names[0]} has {len(values)} values, and there are {count} sites")
    return values


def _numbers(values: list[str], label: str) -> tuple[float, ...]:
    """The values of texts such as 0.123(4) or 1/3. An error names the site with this `label`."""
    try:
        fractions = [[*map(parse_number, without_uncertainty(value).split("/", 1)), 1.0] for value in values]
        return tuple(numerator / denominator for numerator, denominator, *_ in fractions)
    except (ValueError, ZeroDivisionError) as error:
        cause = error if all(values) else "a coordinate is missing"
        raise ValueError(f"as a CIF, at the site {quoted(label)}: {cause}") from None


def _cell(block: CifBlock) -> Cell | None:
    """The block's cell, if it has a real one. An angle that is not given is a right one."""
    parameters = [block.number(name) if block.text(name) or "length" in name else 90.0 for name in CELL]
    if not all(parameters) or parameters[:3] == [1, 1, 1]:
        return None
    number = block.number("space_group_it_number", "symmetry_int_tables_number")
    name_tags = [f"space_group_name_h-m{ending}" for ending in ("_alt", "_full", "_ref", "")]
    symmetry = StatedSymmetry(
        operations=tuple(filter(None, block.column("space_group_symop_operation_xyz", "symmetry_equiv_pos_as_xyz"))),
        hall=block.text("space_group_name_hall", "symmetry_space_group_name_hall"),
        name=block.text(*name_tags) or block.text("symmetry_space_group_name_h-m"),
        number=int(number or 0),
        setting=block.text("space_group_it_coordinate_system_code"),
    )
    return Cell(cell_vectors([x or 0.0 for x in parameters]), symmetry=symmetry)


def _of_residues(block: CifBlock, rows: list[int]) -> Frame:
    """The structure in these `rows` of an mmCIF block, whose atoms belong to residues as in a PDB file."""
    count = len(block.column("atom_site_cartn_x"))

    def column(*names: str) -> list[str]:
        values = _per_site(block, count, *(f"atom_site_{name}" for name in names))
        return [values[row] for row in rows]

    residues = zip(
        column("auth_asym_id", "label_asym_id"), column("auth_seq_id", "label_seq_id"), column("pdbx_pdb_ins_code")
    )
    sites = [
        AtomRecord(
            label,
            _numbers(list(place), label),
            element,
            charge=_numbers([charge or "0"], label)[0],
            assembly=str(residue),
            group=location,
        )
        for label, place, element, charge, residue, location in zip(
            column("label_atom_id", "auth_atom_id", "type_symbol"),
            zip(*(column(f"cartn_{axis}") for axis in "xyz")),
            column("type_symbol"),
            column("pdbx_formal_charge"),
            residues,
            column("label_alt_id"),
        )
    ]
    return replace(frame_of_residues(sites, column("label_comp_id", "auth_comp_id")), cell=_cell(block))


def _of_small_molecules(block: CifBlock, rows: list[int]) -> Frame:
    """The listed sites of a crystal, disordered ones included; or, without a cell, just a molecule."""
    cell = _cell(block)
    is_fractional = bool(block.column(FRACTIONAL.format("x"))) and (cell or not _cartesian_tag(block))
    if is_fractional and cell is None:
        raise ValueError("it has fractional coordinates, but no whole unit cell (_cell_length_a and the rest)")
    tag = FRACTIONAL if is_fractional else _cartesian_tag(block) or ""
    count = len(block.column(tag.format("x")))
    places = list(zip(*(_per_site(block, count, tag.format(axis)) for axis in "xyz")))
    sites, suppressed = _sites(block, rows, places, cell.vectors if cell and is_fractional else None)
    description = _description(block)
    warning = f"the sites {abridged(suppressed)} are disordered, and are left out as the minor component"
    frame = frame_of_sites(sites, (warning,) if suppressed else (), elements_in(description.formula) or ())
    if cell is None:
        return replace(frame, sites=())

    # The rounding counts as that of at least four decimals, since copies that differ by more may truly differ.
    decimals = max(len(without_uncertainty(x).partition(".")[2]) for place in places for x in place)
    unit = max(block.number(name) or 0.0 for name in CELL[:3]) if is_fractional else 1.0
    description = replace(description, rounding=unit * 10.0 ** -max(decimals, 4))
    return replace(frame, charge=None, cell=cell, is_crystal=True, description=description)


def _sites(
    block: CifBlock, rows: list[int], places: list[tuple[str, ...]], vectors: Matrix | None
) -> tuple[list[AtomRecord], list[str]]:
    """The sites in these `rows` of a small molecule's block, and the labels of those that it marks as suppressed.

    `places` has the text of every row's coordinates, which are fractional if the cell's `vectors` are given.
    """

    def column(*names: str) -> list[str]:
        return _per_site(block, len(places), *names)

    elements = column("atom_site_type_symbol", "chem_comp_atom_type_symbol")
    labels = column("atom_site_label", "chem_comp_atom_atom_id", "atom_site_type_symbol")
    if not any(labels):
        raise ValueError("as a CIF: its sites have neither _atom_site_label nor _atom_site_type_symbol")
    charges = column("chem_comp_atom_charge")
    flags = column("atom_site_calc_flag")
    occupancies = column("atom_site_occupancy")
    assemblies = column("atom_site_disorder_assembly")
    groups = column("atom_site_disorder_group")
    sites, suppressed = [], []
    for k in rows:
        occupancy = _numbers([occupancies[k] or "1"], labels[k])[0]
        if labels[k].endswith("?"):  # the Cambridge database's mark of a minor site
            suppressed.append(labels[k])
            continue
        if flags[k].lower() == "dum" or occupancy <= 0:
            sites.append(AtomRecord(labels[k], (0.0, 0.0, 0.0), "dummy"))
            continue
        position = _numbers(list(places[k]), labels[k])
        sites.append(
            AtomRecord(
                labels[k],
                cartesian(position, vectors) if vectors else position,
                elements[k],
                charge=_numbers([charges[k]], labels[k])[0] if charges[k] else charge_in(elements[k]),
                occupancy=occupancy,
                assembly=assemblies[k],
                group="" if groups[k] == "0" else groups[k],
            )
        )
    return sites, suppressed


def _description(block: CifBlock) -> Description:
    """The formulas, Z, volume and density that the block states."""
    formula = block.text("chemical_formula_sum")
    units = block.number("cell_formula_units_z")
    # In pymatgen's files the sum is that of the whole cell, and Z counts the reduced formula.
    reduced = elements_in(block.text("chemical_formula_structural"))
    if units and reduced and {symbol: units * count for symbol, count in reduced.items()} == elements_in(formula):
        units = 1.0
    volume = block.number("cell_volume")
    density = block.number("exptl_crystal_density_diffrn")
    return Description(formula, block.text("chemical_formula_moiety"), units, volume, density)
