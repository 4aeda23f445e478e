"""Crystal files: their symmetry, their disorder, and the checks of the built cell against what they say."""

from functools import partial

import gemmi
import numpy as np
import pytest
from structure_files import (
    CHLOROMETHANE,
    ETHYLENE,
    FORMALDEHYDE,
    MONOCLINIC,
    P21N,
    TRICLINIC,
    WATER,
    angstroms,
    atom,
    centred,
    contents,
    cryst1,
    deck_from,
    is_warned,
    molecule,
    moved,
    pdb,
    ring,
    shape,
    sites,
    typed_cif,
    vectors_of,
)
from systems import deck_of

from xrsolve.deck.geometry import BOHR
from xrsolve.deck.reader import read_deck
from xrsolve.errors import InputError

PLACE = (0.23, 0.12, 0.27)
ELSEWHERE = (0.62, 0.2, 0.12)
GENERAL = sites(FORMALDEHYDE, PLACE)
TETRAGONAL, HEXAGONAL = (22, 22, 19, 90, 90, 90), (31, 31, 29, 90, 90, 120)
ORTHORHOMBIC, CUBIC = (21, 23, 25, 90, 90, 90), (61, 61, 61, 90, 90, 90)
DISORDER = "occupancy disorder_assembly disorder_group"


@pytest.fixture
def read(tmp_path):
    return partial(deck_from, tmp_path)


def assert_same_crystal(deck, reference, cell=MONOCLINIC, tolerance=1e-6):
    """Each atom of one deck is at an atom of the other, give or take whole cells."""
    assert contents(deck) == contents(reference)
    first, second = (np.vstack(angstroms(built)) @ np.linalg.inv(vectors_of(cell)) for built in (deck, reference))
    gaps = (first[:, None] - second + 0.5) % 1 - 0.5
    assert np.abs(gaps).max(axis=2).min(axis=1).max() < tolerance


def assert_congruent(deck):
    shapes = [shape(positions) for positions in angstroms(deck)]
    assert np.ptp(shapes, axis=0).max() < 2e-6


@pytest.mark.parametrize("decimals", [6, 3])
@pytest.mark.parametrize("operations", [(), P21N])
def test_a_whole_molecule_on_a_special_position_is_the_same_as_its_half(read, operations, decimals):
    rows = sites(ETHYLENE, (0.5, 0, 0.5), decimals=decimals)
    rows[4] = sites(moved(ETHYLENE, [0.01, 0, 0]), (0.5, 0, 0.5), decimals=decimals)[4]
    deck = read(typed_cif(rows, operations=operations, cell_formula_units_Z=2), cells=[2, 1, 1])
    assert contents(deck) == {"C2H4": 4} and not deck.warnings()
    assert_same_crystal(deck, read(typed_cif(rows[:3]), cells=[2, 1, 1]))
    assert_congruent(deck)


def test_a_whole_molecule_on_a_threefold_axis_with_rounded_coordinates(read):
    ammonia = centred("N", "H", ring(3, 0.95, 17, 0.38))
    deck = read(typed_cif(sites(ammonia, (1 / 3, 2 / 3, 0.2), HEXAGONAL, None, decimals=4), "P 63", HEXAGONAL))
    assert contents(deck) == {"NH3": 2} and not deck.warnings()
    assert np.ptp(shape(angstroms(deck)[0])[:3]) < 1e-9
    assert_congruent(deck)


def test_a_whole_cell_that_also_names_its_group_is_not_doubled(read):
    reference = read(typed_cif(GENERAL))
    atoms = [(a.symbol, np.array(a.coordinates)) for fragment in reference.fragments for a in fragment.atoms]
    assert_same_crystal(read(typed_cif(sites(atoms, (0, 0, 0), seed=None))), reference, tolerance=2e-6)
    assert_same_crystal(read(cryst1(MONOCLINIC, "P 21/n") + pdb(atoms), cells=[1, 1, 1]), reference, tolerance=2e-4)


def test_the_rounded_copies_of_a_file_without_symmetry_are_made_congruent(read):
    cell = (9.1, 9.1, 12.3, 90, 90, 120)
    exact = read(typed_cif(sites(CHLOROMETHANE, (0.4, 0.1, 0.2), cell), "P 31", cell))
    atoms = [(a.symbol, np.array(a.coordinates)) for fragment in exact.fragments for a in fragment.atoms]
    deck = read(typed_cif(sites(atoms, (0, 0, 0), cell, None, decimals=4), "P 1", cell))
    assert_congruent(deck)
    assert_same_crystal(deck, exact, cell, 2e-4)
    atoms[4] = "Cl", atoms[4][1] + 0.01
    unlike = angstroms(read(typed_cif(sites(atoms, (0, 0, 0), cell, None, decimals=4), "P 1", cell)))
    assert np.abs(shape(unlike[0]) - shape(unlike[1])).max() > 0.003


def test_a_freely_measured_cell_still_gives_congruent_copies(read):
    assert_congruent(read(typed_cif(GENERAL, cell=(12.9, 13.6, 11.1, 90.03, 98.5, 89.96))))


@pytest.mark.parametrize(
    ("group", "items", "cell", "meant"),
    [
        *(
            (name, {}, MONOCLINIC, "P 1 21/n 1")
            for name in ("P2_1/n", "P2(1)/n", "P2~1~/n", "P2₁/n", "p 21/N", "P 21/n (No. 14)", "P 1 21/n 1", "P2_{1}/n")
        ),
        ("P 21/n", {}, (12.9, 13.6, 11.1, 90, 90, 98.5), "P 1 1 21/n"),
        ("P 21/n", {}, (12.9, 13.6, 11.1, 90, 90, 90), "P 1 21/n 1"),
        ("P21/b", {}, (12.9, 13.6, 11.1, 98.5, 90, 90), "P 21/b 1 1"),
        ("I2/a", {}, (22, 23, 21, 90, 98, 90), "I 1 2/a 1"),
        ("", {"space_group_name_Hall": "-P 2yn"}, MONOCLINIC, "P 1 21/n 1"),
        ("P 21/c", {"symmetry_space_group_name_Hall": "-P 2yn"}, MONOCLINIC, "P 1 21/n 1"),
        ("", {"space_group_IT_number": 14, "space_group_IT_coordinate_system_code": "b2"}, MONOCLINIC, "P 1 21/n 1"),
        ("", {"space_group_IT_number": 2}, TRICLINIC, "P -1"),
        ("P 1bar", {}, TRICLINIC, "P -1"),
        ("P 21/b 21/c 21/a", {}, ORTHORHOMBIC, "P b c a"),
        ("Cmce", {}, ORTHORHOMBIC, "C m c a"),
        ("P 42/n", {"space_group_IT_coordinate_system_code": 1}, TETRAGONAL, "P 42/n:1"),
        ("P 42/n (origin choice 2)", {}, TETRAGONAL, "P 42/n:2"),
        ("P 42/n :1", {}, TETRAGONAL, "P 42/n:1"),
        ("P 42/n S", {}, TETRAGONAL, "P 42/n:1"),
        ("P 42/m 21/n 2/m", {}, TETRAGONAL, "P 42/m n m"),
        ("R -3", {}, HEXAGONAL, "R -3:H"),
        ("H 3", {}, HEXAGONAL, "R 3:H"),
        ("R -3", {}, (21, 21, 21, 77, 77, 77), "R -3:R"),
        ("", {"symmetry_Int_Tables_number": 148}, (21, 21, 21, 77, 77, 77), "R -3:R"),
        ("R -3 2/c", {}, HEXAGONAL, "R -3 c:H"),
        ("P 21/a -3", {}, CUBIC, "P a -3"),
    ],
)
def test_a_named_group_gives_the_crystal_of_its_operations(read, group, items, cell, meant):
    rows = sites(WATER, (0.11, 0.32, 0.17), cell)
    deck, operations = read(typed_cif(rows, group, cell, **items)), gemmi.SpaceGroup(meant).operations()
    assert contents(deck) == {"H2O": len(operations)} and not deck.warnings()
    assert_same_crystal(deck, read(typed_cif(rows, "", cell, [operation.triplet() for operation in operations])), cell)
    assert_congruent(deck)


@pytest.mark.parametrize(
    ("group", "operations"),
    [
        ("P 21/n", P21N[:1]),
        ("P 21/n", P21N[:2]),
        ("", P21N[1:3]),
        ("P 1", P21N),
        ("", ["-X, -Y, -Z", ".5-X, .5+Y, .5-Z"]),
    ],
)
def test_a_short_list_of_operations_is_completed(read, group, operations):
    deck = read(typed_cif(GENERAL, group, operations=operations, cell_formula_units_Z=4, chemical_formula_sum="C H2 O"))
    assert_same_crystal(deck, read(typed_cif(GENERAL, operations=P21N)))
    assert not deck.warnings()


def test_of_two_origins_the_one_that_suits_the_formula_is_taken_and_named(read):
    rows = sites(ETHYLENE, (0.25, 0.25, 0.25), TETRAGONAL)[:3]  # an inversion centre of origin choice 1 only
    deck = read(typed_cif(rows, "P 42/n", TETRAGONAL, chemical_formula_moiety="C2 H4"))
    assert contents(deck) == {"C2H4": 4} and is_warned(deck, "P 42/n:1 is assumed")


TRUE = {
    "chemical_formula_sum": "C H2 O",
    "chemical_formula_moiety": "C1 H2 O1",
    "cell_formula_units_Z": 4,
    "cell_volume": "1926.0(3)",
    "exptl_crystal_density_diffrn": 0.1036,
}


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        (typed_cif(GENERAL, "", space_group_IT_number=14), "P 1 21/c 1 is assumed, and not P 1 21/n 1"),
        (typed_cif(GENERAL, "P 21", **TRUE), "2 formula units, and it states Z = 4"),
        (typed_cif(GENERAL, "P 21", cell_formula_units_Z=4), "2 CH2O, and it states Z = 4"),
        (typed_cif(GENERAL, "P 21", exptl_crystal_density_diffrn=0.1036), "density of 0.052"),
        (typed_cif(GENERAL, **TRUE | {"cell_volume": 1826}), "volume of 1826"),
        (typed_cif(GENERAL, **TRUE | {"chemical_formula_sum": "C H2 S"}), "formula makes S4 O0"),
        (typed_cif(GENERAL[:3], chemical_formula_moiety="C H2 O"), "hydrogens are missing"),
        (typed_cif(GENERAL, **TRUE | {"chemical_formula_moiety": "0.5(C2 H4 O2)"}), "its bonds make CH2O"),
        (typed_cif(sites(WATER, (0.075, 0, 0), seed=None), "P -1"), "is its symmetry right"),
        (typed_cif(GENERAL + sites(atom("O"), ELSEWHERE)), "hydrogens of its water"),
        (typed_cif(GENERAL, operations=["x,y,z", "-x+1/4,-y,-z"]), "only 2 of the 4 operations"),
    ],
)
def test_a_cell_that_is_not_what_its_file_says_gets_a_warning(read, text, phrase):
    assert is_warned(read(text), phrase)


@pytest.mark.parametrize(
    "items",
    [
        TRUE,
        TRUE | {"chemical_formula_sum": "C2 H4 O2", "chemical_formula_moiety": "2(C H2 O)", "cell_formula_units_Z": 2},
        TRUE | {"chemical_formula_sum": "C~1~H~2~O", "chemical_formula_moiety": "see text"},
        {"chemical_formula_sum": "C4 H8 O4", "chemical_formula_structural": "H2CO", "cell_formula_units_Z": 4},
    ],
)
def test_a_cell_that_is_what_its_file_says_gets_none(read, items):
    assert not read(typed_cif(GENERAL, **items)).warnings()


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        (
            typed_cif(GENERAL, cell=(12.9, 13.6, 11.1, 90, 90, 98.5), operations=P21N),
            "do not fit the shape of its cell",
        ),
        (typed_cif(GENERAL, "P b c a"), "P b c a do not fit"),
        (typed_cif(GENERAL, "B 21/c", space_group_IT_number=14), "'B 21/c' is unknown"),
        (typed_cif(GENERAL, operations=["x,y,z", "x,x,z"]), "'x,x,z' is not a symmetry operation"),
        (typed_cif(GENERAL, cell=(9, 9, 9, 130, 130, 130)), "make no unit cell"),
        (typed_cif([*GENERAL, "H9 H 0.1 ? 0.2"]), "'H9': a coordinate is missing"),
        (cryst1(MONOCLINIC, "Q 9") + pdb(WATER), "'Q 9' is unknown"),
    ],
)
def test_a_crystal_that_cannot_be_built_is_refused(read, text, phrase):
    with pytest.raises(InputError, match=phrase):
        read(text, cells=[1, 1, 1])


def test_other_ways_to_write_a_cif(read):
    reference, plain = read(typed_cif(GENERAL)), typed_cif(GENERAL)
    dotted = plain.replace("_atom_site_", "_atom_site.").replace("_cell_", "_cell.")
    dotted = dotted.replace("_symmetry_space_group_name_H-M", "_space_group.name_H-M_alt")
    unlabelled = typed_cif([row.partition(" ")[2] for row in GENERAL]).replace("_atom_site_label\n", "")
    with_dummy = typed_cif([f"{row} d" for row in GENERAL] + ["C9 C .6 .1 .1 dum"], columns="calc_flag")
    with_suppressed = typed_cif([*GENERAL, "O2A? O .25 .17 .2"])
    cartesian = [f"{s} {s} {x} {y} {z}" for s, (x, y, z) in moved(FORMALDEHYDE, PLACE @ vectors_of(MONOCLINIC), 1)]
    cartesian = typed_cif(cartesian).replace("fract_", "Cartn_")
    for text in (dotted, unlabelled, with_dummy, with_suppressed, cartesian, plain.upper(), "data_global\n" + plain):
        assert_same_crystal(read(text), reference)


def test_slips_of_syntax_with_one_meaning_are_forgiven(read):
    reference, plain = read(typed_cif(GENERAL)), typed_cif(GENERAL)
    for text in (
        plain.replace("'P 21/n'", "P 21/n").replace("data_test", "data_my crystal"),
        plain + "_publ_author_name Müller\n_vector [1 2 3]\n_journal_year 1\n_journal_year 2\n",
        typed_cif(GENERAL, "", operations=[triplet.replace(",", ", ") for triplet in P21N]).replace("'", ""),
    ):
        assert_same_crystal(read(text), reference)
    assert_same_crystal(read(typed_cif(sites(WATER, PLACE)) + plain, frame=2), reference)
    with pytest.raises(InputError, match="_cell_length_a twice"):
        read(plain + "_cell_length_a 9\n")


def test_a_long_bond_to_hydrogen_stays_in_its_molecule(read):
    stretched = [*FORMALDEHYDE[:3], ("H", FORMALDEHYDE[3][1] * 1.34 / np.linalg.norm(FORMALDEHYDE[3][1]))]
    for keys, length in (({}, 1.083), ({"standard_hydrogens": False}, 1.34)):
        deck = read(typed_cif(sites(stretched, PLACE)), **keys)
        assert contents(deck) == {"CH2O": 4} and not deck.warnings()
        assert np.linalg.norm(angstroms(deck)[0][3] - angstroms(deck)[0][0]) == pytest.approx(length, abs=1e-4)
    assert contents(read(pdb(stretched + moved(WATER, [5, 0, 0])), split=True)) == {"CH2O": 1, "H2O": 1}


def alternatives(atoms, place, *descriptions):
    """The rows of one molecule in several orientations, of which the first has the seed 1."""
    return [row for seed, more in enumerate(descriptions, 1) for row in sites(atoms, place, seed=seed, more=more)]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (["1 . ."], [".45 . 1", ".35 . 2", ".2 . 3"]),
        (["1 . ."], [".45 . .", ".35 . .", ".2 . ."]),
        (["1 . ."], [".3 . ."]),
        (["1 . ."], [".5 . ."]),
        ([".5 . A", ".5 . B"], ["1 . ."]),
        ([".5 A 1", ".5 A 2"], [".5 B 3", ".5 B 4"]),
        ([".5 A 1", ".5 A 2"], [".5 A 3", ".5 A 4"]),
        ([".5 . 1", ".5 . 2"], [".5 . 2", ".5 . 3"]),
        ([".7 A 1", ".3 A 2"], [".6 A 2", ".4 A 1"]),
        ([". . 1", ". . 2"], [". . ."]),
    ],
)
def test_disorder_leaves_the_major_component_of_every_molecule(read, first, second):
    rows = alternatives(FORMALDEHYDE, PLACE, *first) + alternatives(ETHYLENE, ELSEWHERE, *second)
    deck = read(typed_cif(rows, columns=DISORDER))
    assert_same_crystal(deck, read(typed_cif(GENERAL + sites(ETHYLENE, ELSEWHERE))))
    assert len(deck.warnings()) == 1 and is_warned(deck, "disordered")


@pytest.mark.parametrize(("major", "minor"), [(".6 . .", ".4 . ."), (".5 . 1", ".5 . 2"), (".5 A 1", ".5 A 2")])
def test_alternatives_that_do_not_touch_are_not_both_taken(read, major, minor):
    deck = read(typed_cif(sites(WATER, PLACE, more=major) + sites(WATER, ELSEWHERE, more=minor), columns=DISORDER))
    assert_same_crystal(deck, read(typed_cif(sites(WATER, PLACE))))


@pytest.mark.parametrize("group", ["-1", "1", "."])
@pytest.mark.parametrize("offset", [0.03, 0.0])
def test_a_molecule_across_an_inversion_centre_is_there_once(read, group, offset):
    guest = moved(FORMALDEHYDE, [0, 0, -0.3]) if group != "-1" else FORMALDEHYDE
    rows = sites(ETHYLENE, PLACE, TRICLINIC, more="1 . .")
    rows += sites(guest, (0.5, 0.5, offset), TRICLINIC, more=f".5 . {group}")
    deck = read(
        typed_cif(rows, "P -1", TRICLINIC, columns=DISORDER, chemical_formula_sum="C5 H10 O", cell_formula_units_Z=1)
    )
    assert contents(deck) == {"C2H4": 2, "CH2O": 1} and len(deck.warnings()) == 1
    guest = next(positions for positions in angstroms(deck) if len(positions) == 4)
    assert shape(guest) == pytest.approx(shape([position for _, position in FORMALDEHYDE]), abs=1e-4)


def test_a_half_occupied_molecule_that_obeys_its_site_is_whole(read):
    assert contents(read(typed_cif(sites(ETHYLENE, (0, 0, 0), more=".5 . .")[:3], columns=DISORDER))) == {"C2H4": 2}


def test_a_methyl_group_with_six_half_hydrogens_keeps_three(read):
    core = sites(molecule("C Cl", [[0, 0, 0], [0, 0, -1.78]]), PLACE, more="1 . .")
    first, second = (sites(centred("C", "H", ring(3, 0.92, x, 0.33))[1:], PLACE, more=".5 . .") for x in (0, 60))
    assert_same_crystal(
        read(typed_cif(core + first + second, columns=DISORDER)),
        read(typed_cif(core + first, columns=DISORDER).replace(".5 . .", "1 . .")),
    )


def test_each_acid_of_a_dimer_with_half_hydrogens_keeps_one(read):
    acid = molecule(
        "C H O O H H", [[1.9, 0, 0], [3, 0, 0], [1.32, 1.12, 0], [1.32, -1.12, 0], [0.36, 1.12, 0], [0.36, -1.12, 0]]
    )
    rows = [row + (".5" if k > 3 else "1") for k, row in enumerate(sites(acid, (0, 0, 0)))]
    deck = read(typed_cif(rows, columns="occupancy"))
    assert contents(deck) == {"CH2O2": 4}
    assert_congruent(deck)


def shelx(rows, instructions="LATT 1\nSYMM 1/2-X, 1/2+Y, 1/2-Z\nUNIT 4 8 4", units=4, cell=MONOCLINIC):
    """A SHELX file of a CIF's rows, whose sixth field is the code of the occupancy."""
    lines = []
    for label, symbol, *numbers in map(str.split, rows):
        is_atom = label != "PART"
        atom_line = f"{label} {' CHO'.find(symbol)} {' '.join(numbers)} 0.05 0.04 =\n   0.03 0.0 0.01 0.0"
        lines.append(atom_line if is_atom else " ".join([label, symbol, *numbers]))
    head = f"TITL a = b\n  a comment\nCELL 0.71073 {' '.join(map(str, cell))}\nZERR {units} 0 0 0 0 0 0\nSFAC C H O"
    middle = "L.S. 4 ! cycles\nREM C9 1 0 0 0 =\nOMIT 1 2 3 4\nSADI_CCF3 0.02 C1 O2\nFVAR 1.2 0.3\nAFIX 43"
    return "\n".join([head, instructions, middle, *lines, "HKLF 4", "END", "WGHT 0.1", "Q1 1 .1 .2 .3 11 .05 .2", ""])


def test_a_shelx_file_is_the_crystal_of_its_cif(read):
    reference = read(typed_cif(GENERAL))
    deck = read(shelx(sites(FORMALDEHYDE, PLACE, more="11.0")))
    assert_same_crystal(deck, reference)
    assert not deck.warnings()
    minor, major = (sites(FORMALDEHYDE, PLACE, seed=seed, more=code) for seed, code in ((2, "21.0"), (1, "-21.0")))
    assert_same_crystal(read(shelx(["PART 1", *minor, "PART 2", *major, "PART 0"])), reference)
    minor, major = (sites(FORMALDEHYDE, PLACE, seed=seed, more="11.0") for seed in (2, 1))
    assert_same_crystal(read(shelx(["PART 1 21", *minor, "PART 2 -21", *major])), reference)
    assert is_warned(read(shelx(major, "LATT -1\nSYMM -X,1/2+Y,-Z\nUNIT 4 8 4")), "Z = 4")
    with pytest.raises(InputError, match="line 15: .*'C1' is neither an instruction nor an atom"):
        read(shelx(major).replace("C1 1", "C1 7"))


def test_a_centred_shelx_file_with_a_molecule_on_an_axis(read):
    water = molecule("O H", [[0, 0, 0], [0.78, 0.6, 0]])
    oxygen, hydrogen = sites(water, (0, 0.1, 0.25), seed=None)
    rows = [oxygen.replace("0.000000", "10.00000") + "10.5", hydrogen + "11.0"]
    deck = read(shelx(rows, "LATT 7\nSYMM -X, Y, 0.5-Z\nUNIT 0 8 4"))
    assert_same_crystal(deck, read(typed_cif([oxygen, hydrogen], "C 2/c")))
    assert contents(deck) == {"H2O": 4} and not deck.warnings()


@pytest.mark.parametrize(("units", "extent"), [("angstrom", {"cells": [2, 1, 1]}), ("bohr", {"radius": 18})])
def test_each_molecule_keeps_its_place_in_the_cell(tmp_path, units, extent):
    (tmp_path / "file").write_text(typed_cif(GENERAL))
    entry = {"structure": str(tmp_path / "file"), **extent}
    entries = [entry, "He 0 0 -90", entry | {"translate": ["R", 1, 2]}]
    deck = read_deck(deck_of("sto-3g", *entries, variables={"R": 70}) | {"units": units})
    deck = deck.at({"R": 80}).with_potentials({})
    assert [lattice.entry for lattice in deck.lattices] == [0, 2]
    assert np.array(deck.lattices[1].vectors) * BOHR == pytest.approx(vectors_of(MONOCLINIC))
    in_first_cell = {}
    for fragment, positions in zip(deck.fragments, deck.positions()):
        place = fragment.place
        assert (place is None) == (fragment.name == "He")
        if place:
            moved_back = np.array(positions) - np.dot(place.cell, place.lattice.vectors)
            assert moved_back == pytest.approx(in_first_cell.setdefault((place.lattice, place.molecule), moved_back))
            if place.lattice.entry == 0:
                assert not np.floor(moved_back.mean(axis=0) @ np.linalg.inv(place.lattice.vectors)).any()
    assert len(in_first_cell) < len(deck.fragments) - 1  # some molecules are repeated
    listed = read_deck(deck.resolved())
    assert not listed.lattices and listed.fragments == deck.fragments
    assert repr(listed.fragments) == repr(deck.fragments)
