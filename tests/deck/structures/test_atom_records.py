"""PDB, mmCIF, MOL2 and .gro files as simulation programs write them: frames, labels, and sites that are no atoms."""

from functools import partial

import numpy as np
import pytest
from structure_files import (
    CHLOROMETHANE,
    ETHYLENE,
    FORMALDEHYDE,
    MONOCLINIC,
    TETRAHEDRON,
    WATER,
    angstroms,
    atom,
    centred,
    contents,
    cryst1,
    deck_from,
    is_warned,
    mol2,
    moved,
    pdb,
    shape,
    sites,
    typed_cif,
    vectors_of,
    xyz,
)

from xrsolve.errors import InputError


@pytest.fixture
def read(tmp_path):
    return partial(deck_from, tmp_path)


def positions_of(atoms):
    return np.array([position for _, position in atoms])


@pytest.mark.parametrize(
    ("atoms", "names", "formula"),
    [
        (FORMALDEHYDE, ["CA", "OS", "HE1", "HG"], "CH2O"),
        (FORMALDEHYDE, ["CD", "OG", "1HD", "HO2"], "CH2O"),
        (FORMALDEHYDE, ["CL", "O", "HF", "H"], "CH2O"),
        (CHLOROMETHANE, [" C1", " H1", " H2", " H3", " CL1"], "CH3Cl"),
        (centred("Si", "H", 1.48 * TETRAHEDRON), ["SI", "H1", "H2", "H3", "H4"], "SiH4"),
        (centred("Co", "Cl", 2.25 * TETRAHEDRON), ["CO", "CL1", "CL2", "CL3", "CL4"], "CoCl4"),
        (atom("Ne"), ["NE"], "Ne"),
        (atom("Ca") + moved(WATER, [0, 0, 2.4]), ["CA", "OW", "HW1", "HW2"], "CaH2O"),
        (atom("Na") + moved(atom("Cl"), [0, 0, 2.4]), ["SOD", "CLA"], "NaCl"),
    ],
)
def test_elements_come_from_labels_and_bond_lengths(read, atoms, names, formula):
    deck = read(pdb(atoms, names))
    assert deck.fragments[0].name == formula and not deck.warnings()
    assert "elements are read from labels" in deck.notes[0]
    rows = [f"{name} ? {row.split(maxsplit=2)[2]}" for name, row in zip(names, sites(atoms, (0.2, 0.3, 0.4)))]
    assert [fragment.name for fragment in read(typed_cif(rows, "P 1")).fragments] == [formula]


def test_an_element_that_its_bonds_do_not_confirm_is_named(read):
    assert is_warned(read(pdb([("C", np.zeros(3)), ("O", np.array([0, 0, 1.0]))], ["CA", "O"])), "CA as C")
    assert is_warned(read(xyz([("Ca", FORMALDEHYDE[0][1]), *FORMALDEHYDE[1:]])), "the wrong element")


def test_deuterium_keeps_its_mass(read):
    deck = read(
        typed_cif([row.replace("H", "D") for row in sites(WATER, (0.2, 0.1, 0.3))], chemical_formula_sum="D2 O")
    )
    assert [a.mass for a in deck.fragments[0].atoms] == [None, *[pytest.approx(2.0141, abs=1e-4)] * 2]
    assert not deck.warnings()


@pytest.mark.parametrize("name", ["MW", "EPW", "OM", "LP1"])
def test_the_charge_site_of_a_water_model_is_dropped(read, name):
    deck = read(pdb([*WATER, ("X", np.array([0, 0, 0.15]))], ["OW", "HW1", "HW2", name], residue_name="SOL"))
    assert contents(deck) == {"H2O": 1} and not deck.warnings() and name in deck.notes[0]


@pytest.mark.parametrize(
    "layout",
    ["{box}MODEL {k}\n{atoms}TER\nENDMDL\n", "MODEL {k}\n{box}{atoms}ENDMDL\n", "{box}{atoms}END\n", "{box}{atoms}"],
)
def test_each_frame_is_made_whole_with_its_own_box(read, layout):
    text = ""
    for k, side in enumerate((12.0, 12.1, 12.3)):
        wrapped = [(symbol, position % side) for symbol, position in moved(WATER, [0.2, 4, 5 + k])]
        text += layout.format(k=k + 1, box=cryst1((side, side, side, 90, 90, 90)), atoms=pdb(wrapped))
    for k in range(3):
        assert angstroms(read(text, frame=k + 1))[0] == pytest.approx(positions_of(moved(WATER, [0.2, 4, 5 + k])))
    assert is_warned(read(text), "it has 3 structures")


@pytest.mark.parametrize("decimals", [3, 5])
def test_a_gro_file_with_a_slanted_box(read, decimals):
    text, atoms = "", [*moved(WATER, [3, 3, 0]), ("M", np.array([3, 3, 0.15]))]
    for side in (1.2, 1.3):
        positions = positions_of(atoms) / 10
        positions[1] += [0.4, 0.5, side]
        text += "water t= 0\n    4\n"
        for k, (name, place) in enumerate(zip(["OW", "HW1", "HW2", "MW"], positions)):
            text += f"    1SOL  {name:>5}{k + 1:5}" + "".join(f"{x:{decimals + 5}.{decimals}f}" for x in place) + "\n"
        text += f"1.5 1.4 {side} 0 0 0.3 0 0.4 0.5\n"
    deck = read(text, frame=2)
    assert angstroms(deck)[0] == pytest.approx(positions_of(atoms[:3])) and not deck.warnings()
    with pytest.raises(InputError, match="line 8: .*truncated"):
        read(text[:-60])


def test_atoms_count_in_the_order_of_the_file(read):
    first, second = WATER, moved(WATER, [0, 0, 3])
    text = pdb(first[:1]) + pdb(second[:1], residue=2) + pdb(first[1:]) + pdb(second[1:], residue=2)
    deck = read(text, {"atoms": [1, 3, 4]}, {"atoms": [2, 5, 6]})
    assert np.vstack(angstroms(deck)) == pytest.approx(positions_of(first + second))


def test_each_residue_keeps_its_first_location(read):
    text = "".join(
        pdb(moved(WATER, [0, shift, height]), residue=residue, location=location)
        for residue, location, height, shift in (
            (1, "A", 0, 0),
            (1, "B", 0, 0.3),
            (2, "B", 4, 0),
            (2, "C", 4, 0.3),
            (3, "A", 8, 0),
            (4, "B", 8, 0.3),  # the alternative of residue 3
        )
    )
    assert np.array([p[0] for p in angstroms(read(text, split=True))]) == pytest.approx(np.outer([0, 4, 8], [0, 0, 1]))


def test_the_scale_records_turn_the_cell(read):
    turn = positions_of(moved([("", row) for row in np.eye(3)], seed=4))
    atoms = moved(FORMALDEHYDE, [2.5, 1.6, 3.0], seed=1)
    rows = np.linalg.inv(vectors_of(MONOCLINIC) @ turn).T
    scale = "".join(f"SCALE{k}    {x:10.6f}{y:10.6f}{z:10.6f}        0.00000\n" for k, (x, y, z) in enumerate(rows, 1))
    plain = read(cryst1(MONOCLINIC, "P2(1)/n") + pdb(atoms), cells=[1, 1, 1])
    turned = read(cryst1(MONOCLINIC, "P 21/n") + scale + pdb([(s, x @ turn) for s, x in atoms]), cells=[1, 1, 1])
    assert contents(plain) == {"CH2O": 4}
    assert np.vstack(angstroms(turned)) == pytest.approx(np.vstack(angstroms(plain)) @ turn, abs=2e-3)


def table(category, names, rows):
    return "\n".join(["loop_", *(f"_{category}{name}" for name in names.split()), *rows, ""])


def test_cifs_with_cartesian_coordinates(read):
    rows = [f"{symbol} {symbol}{k} {x} {y} {z}" for k, (symbol, (x, y, z)) in enumerate(WATER[:2])]
    columns = "type_symbol label_atom_id Cartn_x Cartn_y Cartn_z label_comp_id pdbx_formal_charge pdbx_PDB_model_num"
    models = [f"{row} OH {charge} {model}" for model in (1, 2) for row, charge in zip(rows, ("-1", "?"))]
    ligand = "type_symbol atom_id model_Cartn_x model_Cartn_y model_Cartn_z charge"
    for text, keys in (
        ("data_list\n_chem_comp.id OH\ndata_b\n" + table("atom_site.", columns, models), {"frame": 2}),
        ("data_a\n" + table("atom_site_", "type_symbol label Cartn_x Cartn_y Cartn_z", rows), {"charge": -1}),
        ("data_OH\n" + table("chem_comp_atom.", ligand, [f"{rows[0]} -1", f"{rows[1]} 0"]), {}),
    ):
        deck = read(text, **keys)
        assert contents(deck) == {"HO -1": 1} and not deck.warnings()
        assert angstroms(deck)[0] == pytest.approx(positions_of(WATER[:2]))


@pytest.mark.parametrize(
    ("atoms", "types", "formula"),
    [
        (ETHYLENE, "c2 ha ha c2 ha ha", "C2H4"),
        (ETHYLENE, "CA HA HA ca ho h4", "C2H4"),
        (CHLOROMETHANE, "c3 h1 h1 h1 cl", "CH3Cl"),
        (CHLOROMETHANE, "C.3 H H H Cl", "CH3Cl"),
    ],
)
def test_mol2_types_of_force_fields(read, atoms, types, formula):
    deck = read(mol2(atoms, types.split()))
    assert contents(deck) == {formula: 1} and not deck.warnings()
    assert shape(angstroms(deck)[0]) == pytest.approx(shape(positions_of(atoms)))


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        (pdb(WATER)[:-45], "line 3: .*columns 31 to 54"),
        (" ".join(pdb(WATER[:1]).split()), "line 1: .*columns 31 to 54"),
        (pdb(WATER, ["O", "H", "J1"]), "element of its atom 'J1'"),
        (mol2(WATER).replace("\n3 0", "\n4 0"), "has 3 atoms, and announces 4"),
        ("data_a\n_cell_length_a 5\n", "no block has _atom_site_fract_x"),
    ],
)
def test_refusals_name_the_cause(read, text, phrase):
    with pytest.raises(InputError, match=phrase):
        read(text)
