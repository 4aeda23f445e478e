"""The molecules of a file get their charges, from the file or from their bonds; or else a warning."""

from functools import partial

import numpy as np
import pytest
from structure_files import (
    AMMONIUM,
    FORMATE,
    METHYL,
    NITRATE,
    PYRIDINIUM,
    SULFATE,
    TETRAHEDRON,
    WATER,
    atom,
    centred,
    contents,
    deck_from,
    is_warned,
    mol2,
    molecule,
    moved,
    pdb,
    ring,
    sites,
    typed_cif,
    xyz,
)

from xrsolve.deck.structures.formulas import moieties_in

OCTAHEDRON = np.vstack([np.eye(3), -np.eye(3)])
PAIR = AMMONIUM + moved(atom("Cl"), [0, 0, 3.4])
IONS = {"NH4 +1": 1, "Cl -1": 1}


@pytest.fixture
def read(tmp_path):
    return partial(deck_from, tmp_path)


def in_a_row(*molecules):
    return [entry for k, atoms in enumerate(molecules) for entry in moved(atoms, [7 * k, 0, 0], seed=k)]


def crystal(*molecules, **items):
    cell = (7 * len(molecules), 9, 10, 90, 90, 90)
    return typed_cif(sites(in_a_row(*molecules), (0.1, 0.1, 0.1), cell, None), "P 1", cell, **items)


@pytest.mark.parametrize(
    ("formula", "multiplier", "composition", "charge"),
    [
        ("H4 N 1+", 1, {"H": 4, "N": 1}, 1),
        ("2(H4 N1 +)", 2, {"H": 4, "N": 1}, 1),
        ("(H4 N +1)2", 2, {"H": 4, "N": 1}, 1),
        ("2 NH4+", 2, {"H": 4, "N": 1}, 1),
        ("N D~4~^+^", 1, {"H": 4, "N": 1}, 1),
        ("O4 S2-", 1, {"O": 4, "S": 1}, -2),
        ("[S O4]2-", 1, {"O": 4, "S": 1}, -2),
        ("O4 S(2-)", 1, {"O": 4, "S": 1}, -2),
        ("0.5(N (C H3)4 1+)", 0.5, {"N": 1, "C": 4, "H": 12}, 1),
        ("1/2H2 O", 0.5, {"H": 2, "O": 1}, 0),
    ],
)
def test_moiety_formulas(formula, multiplier, composition, charge):
    first, second = moieties_in(f"{formula}, Cl-")
    assert first.multiplier == multiplier and (composition, charge) in first.readings
    assert ({"Cl": 1}, -1) in second.readings


@pytest.mark.parametrize(
    ("molecules", "expected"),
    [
        ([AMMONIUM, atom("Cl")], IONS),
        ([AMMONIUM, SULFATE, AMMONIUM, WATER], {"NH4 +1": 2, "O4S -2": 1, "H2O": 1}),
        ([atom("Ca"), SULFATE], {"Ca +2": 1, "O4S -2": 1}),
        ([atom("Na"), FORMATE], {"Na +1": 1, "CHO2 -1": 1}),
        ([PYRIDINIUM, NITRATE], {"C5H6N +1": 1, "NO3 -1": 1}),
        (
            [centred("O", "H", ring(3, 0.94, 0, 0.3)), centred("Cl", "O", 1.44 * TETRAHEDRON)],
            {"H3O +1": 1, "ClO4 -1": 1},
        ),
        ([AMMONIUM, centred("P", "F", 1.6 * OCTAHEDRON)], {"NH4 +1": 1, "PF6 -1": 1}),
        ([AMMONIUM, centred("B", "F", 1.4 * TETRAHEDRON)], {"NH4 +1": 1, "BF4 -1": 1}),
        ([AMMONIUM, AMMONIUM, centred("Zn", "Cl", 2.27 * TETRAHEDRON)], {"NH4 +1": 2, "ZnCl4 -2": 1}),
        ([atom("K"), WATER[:2]], {"K +1": 1, "HO -1": 1}),
        ([centred("S", "O", ring(3, 1.42)), WATER], {"O3S": 1, "H2O": 1}),
        (
            [molecule("Li H", [[0, 0, 0], [0, 0, 1.6]]), molecule("Li Li", [[0, 0, 0], [0, 0, 2.7]])],
            {"LiH": 1, "Li2": 1},
        ),
        ([molecule("Mg O", [[0, 0, 0], [0, 0, 1.75]]), atom("He")], {"MgO": 1, "He": 1}),
        ([atom("Mg"), atom("Be"), atom("Ar")], {"Mg": 1, "Be": 1, "Ar": 1}),
        ([molecule("F F", [[0, 0, 0], [0, 0, 1.42]]), molecule("H H", [[0, 0, 0], [0, 0, 0.76]])], {"F2": 1, "H2": 1}),
    ],
)
def test_molecules_whose_file_says_nothing_get_the_charges_of_their_bonds(read, molecules, expected):
    for deck in read(crystal(*molecules)), read(xyz(in_a_row(*molecules)), split=True):
        assert contents(deck) == expected and not deck.warnings()
        assert {fragment.multiplicity for fragment in deck.fragments} == {1}


def test_stated_charges_go_to_their_molecules(read):
    """No rule of bonds makes ions of CH3 and Cl."""
    pair, expected = in_a_row(METHYL, atom("Cl")), {"CH3 +1": 1, "Cl -1": 1}
    attributes = "@<TRIPOS>UNITY_ATOM_ATTR\n1 1\ncharge 1\n5 1\ncharge -1\n"
    for deck in (
        read(crystal(METHYL, atom("Cl"), chemical_formula_moiety="C H3 1+, Cl 1-")),
        read(crystal(METHYL, atom("Cl")).replace(" C ", " C2- ").replace(" H ", " H+ ").replace(" Cl ", " Cl1- ")),
        read(pdb(pair, charges={0: "1+", 4: "1-"}), split=True),
        read(mol2(pair, charges=[0.4, 0.2, 0.2, 0.2, -1]), split=True),
        read(mol2(pair, charges=[0.2, 0.2, 0.2, 0.2, -0.8]), {"atoms": "1-4"}, {"atoms": 5}),
        read(mol2(pair, more=attributes), split=True),
    ):
        assert contents(deck) == expected and not deck.warnings()


def test_a_salt_keeps_its_charges_in_every_cell_and_in_listed_atoms(read):
    assert contents(read(crystal(AMMONIUM, atom("Cl")), cells=[2, 3, 1])) == {"NH4 +1": 6, "Cl -1": 6}
    assert contents(read(crystal(AMMONIUM, atom("Cl"), chemical_formula_moiety="H4 N, Cl"))) == IONS
    assert contents(read(xyz(PAIR), {"atoms": "1-5"}, {"atoms": 6})) == IONS
    assert contents(read(pdb(PAIR, charges={5: "1-"}), split=True)) == IONS
    assert contents(read(xyz(in_a_row(AMMONIUM, WATER), "charge=1"), split=True)) == {"NH4 +1": 1, "H2O": 1}


def test_alkali_ions_do_not_make_a_network(read):
    deck = read(typed_cif(["Na1 Na 0 0 0", "Cl1 Cl .5 .5 .5"], "F m -3 m", (5.64, 5.64, 5.64, 90, 90, 90)))
    assert contents(deck) == {"Na +1": 4, "Cl -1": 4} and not deck.warnings()


@pytest.mark.parametrize(
    ("text", "keys", "phrase"),
    [
        (xyz(in_a_row(AMMONIUM, WATER)), {"split": True}, "NH4 may be an ion of charge +1"),
        (xyz(in_a_row(SULFATE, WATER)), {"split": True}, "O4S may be an ion of charge -2"),
        (xyz(in_a_row(atom("Na"), atom("Cl"))), {"split": True}, "Na may be an ion"),
        (xyz(in_a_row(METHYL, WATER)), {"split": True}, "CH3 is taken as a neutral radical"),
        (xyz(AMMONIUM), {}, "NH4 may be an ion of charge +1"),
        (xyz(in_a_row(AMMONIUM, WATER)), {"atoms": "1-5"}, "NH4 may be an ion of charge +1"),
        (
            crystal(centred("Cu", "Cl", ring(2, 2.1)), centred("Cu", "N", ring(2, 1.9))),
            {},
            "CuCl2 is taken as a neutral",
        ),
        (crystal(METHYL, atom("Cl")), {}, "CH3 is taken as a neutral radical"),
        (crystal(AMMONIUM, WATER, chemical_formula_moiety="H4 N +, H2 O"), {}, "add up to +1"),
        (crystal(WATER, WATER, atom("Cl"), chemical_formula_moiety="H2 O +, H2 O, Cl -"), {}, "several charges"),
    ],
)
def test_charges_that_cannot_be_known_get_a_warning(read, text, keys, phrase):
    assert is_warned(read(text, **keys), phrase)


def test_radicals_that_are_meant_get_none(read):
    for deck in (
        read(xyz(PAIR), split=True, charge=0),
        read(xyz(PAIR), split=True, multiplicity=2),
        read(xyz(in_a_row(METHYL, METHYL), "0 3"), split=True),
        read(xyz(in_a_row(METHYL, METHYL)), {"atoms": "1-4"}, {"atoms": "5-8"}),
        read(crystal(METHYL, METHYL, chemical_formula_sum="C H3")),
    ):
        assert [(f.charge, f.multiplicity) for f in deck.fragments] == [(0, 2)] * 2 and not deck.warnings()
