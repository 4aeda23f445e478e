"""Geometries as people have them: XYZ files of other programs, Z-matrices, expressions, moved fragments."""

import math
from itertools import combinations

import numpy as np
import pytest
from commands import xrsolve_command
from pyscf import gto
from qcelemental.molparse import from_string
from qcelemental.util import compute_dihedral
from sample_decks import meaning
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation
from systems import deck_of, independent_fci, warned

import xrsolve
from xrsolve.calculation.plan import Plan
from xrsolve.deck.expressions import evaluated, parse_value
from xrsolve.deck.geometry import BOHR
from xrsolve.deck.reader import parse_deck, read_deck
from xrsolve.errors import InputError

OH = [(0.1, 0.2, 0.3), (0.5, -0.4, 0.9)]
DIMER = "6\n{}\nO 0 0 0\nO 2.9 0 0\nH 0.96 0 0\nH 3.2 0.5 0.76\nH -0.24 0.93 0\nH 3.2 0.5 -0.76\n"


@pytest.fixture
def from_xyz(tmp_path):
    """A reader of a deck with an XYZ `text` under some `keys`, the same file under `more` keys, and a helium atom."""

    def read(text, *more, **keys):
        (tmp_path / "a.xyz").write_text(text)
        entries = [{"xyz": str(tmp_path / "a.xyz")} | entry for entry in (keys, *more)]
        return read_deck(deck_of("sto-3g", *entries, "He 0 0 -9"))

    return read


def angstroms(deck):
    """Each fragment's positions [atom, axis] in ångström."""
    return [np.array(positions) * BOHR for positions in deck.positions()]


def block(*lines, more=""):
    """The deck of a Psi4 molecule block with these lines, followed by `more` YAML."""
    return parse_deck("basis: sto-3g\nmolecule: |\n" + "".join(f"  {line}\n" for line in lines) + more)


def same_when_resolved(deck):
    """Whether the deck that `xrsolve check` prints means the same as this one."""
    plan = Plan.of(deck)
    return meaning(parse_deck(plan.resolved_text())) == plan.identity()


@pytest.mark.parametrize(
    ("comment", "first", "second"),
    [
        ("Properties=species:S:1:Z:I:1:pos:R:3", "O 8 {}", "H 1 {}"),
        ('energy=-1.2 Properties="forces:R:3:pos:R:3:species:S:1"', "1.5 2 3 {} O", "0 0 0 {} H"),
        ("Properties=Z:I:1:pos:R:3:charge:R:1", "8 {} -0.4", "1 {} 0.4"),
        ("GAMESS", "O 8.0 {}", "H 1.0 {}"),
        ("Gaussian", "O -1 {}", "H 0 {}"),
        ("partly frozen", "O -1 {}", "H {}"),
        ("masses", "O 15.999 {}", "H 1.008 {}"),
        ("charges last", "O {} -0.4", "H {} 0.4"),
    ],
)
def test_columns_of_other_programs(from_xyz, comment, first, second):
    lines = [form.format(" ".join(map(str, position))) for form, position in zip((first, second), OH)]
    deck = from_xyz("\n".join(["2", comment, *lines]))
    assert deck.fragments[0].name == "HO"
    assert angstroms(deck)[0] == pytest.approx(np.array(OH))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2\n\nN 7.0 0 0 0\nN 7.0 0 0 1.1", "line 3: .*columns 2 to 4.*nuclear charges"),
        ("2\n\nO 1 0.0 0.0 0.0\nH 2 0.0 0.0 1.0", "atom numbers"),
        ("2\n\nO 0 0 0 0\nH 0 0 0 1", "freeze codes"),
        ("2\n\n1 8 0 0.0 0.0 0.0\n2 1 0 0.0 0.0 1.0", "columns 2 to 4"),
        ("1\nProperties=species:S:1:velo:R:3\nO 0 0 0", "line 2: the columns are 'species, velo'"),
        ("1\nProperties=species:S:1:Z:I:1:pos:R:3\nO 0 0 0", "line 3: there are 4 columns"),
        ("", "there are no atoms"),
        ("1\n\nO 0 1.5-3 0", "'1.5-3' is not a finite number"),
    ],
)
def test_ambiguous_columns_are_refused(from_xyz, text, cause):
    with pytest.raises(InputError, match=cause):
        from_xyz(text)


@pytest.mark.parametrize(
    ("comment", "state", "noted"),
    [
        ("1 2", (1, 2), True),
        ("0 3 oxygen, triplet", (0, 3), True),
        ("charge=-1", (-1, 2), True),
        ('Charge = "2" Multiplicity: 3', (2, 3), True),
        ("charge=1 spin=2", (1, 2), True),
        ("spin=2", (0, 3), True),
        ("0 1", (0, 1), False),
        ("1 2 3", (0, 1), False),
        ("partial_charge=1 charge=0.35 E = -74.8 au", (0, 1), False),
    ],
)
def test_charge_and_spin_from_the_comment(from_xyz, comment, state, noted):
    deck = from_xyz(f"1\n{comment}\nO 0 0 0")
    assert (deck.fragments[0].charge, deck.fragments[0].multiplicity) == state
    assert (bool(deck.notes), deck.warnings()) == (noted, [])
    assert same_when_resolved(deck)


def test_the_deck_overrules_a_comment_with_a_warning(from_xyz):
    deck = from_xyz("1\n1 2\nO 0 0 0", charge=0)
    assert (deck.fragments[0].charge, deck.fragments[0].multiplicity) == (0, 1)
    assert "has the charge 1, and the deck's 0 is used" in deck.warnings()[0]
    assert "multiplicity 3" in from_xyz("1\n0 3\nO 0 0 0", multiplicity=1).warnings()[0]
    assert "impossible" in from_xyz("1\n0 2\nO 0 0 0").warnings()[0]


def test_a_comment_s_charge_is_computed_with_and_said(tmp_path):
    (tmp_path / "be.xyz").write_text("1\ncharge=2\nBe 0 0 0\n")
    (tmp_path / "deck.yaml").write_text("basis: sto-3g\nintegrals: pyscf\nfragments: [xyz: be.xyz, geometry: He 0 0 2]")
    result = xrsolve.run(tmp_path / "deck.yaml")
    assert result.energy == xrsolve.run(deck_of("sto-3g", {"geometry": "Be 0 0 0", "charge": 2}, "He 0 0 2")).energy
    assert result.notes == ["be.xyz: charge 2 from its comment line"]
    assert "note: be.xyz: charge 2" in xrsolve_command(tmp_path, "check", "deck.yaml").stderr


def test_bohr_counts_after_the_number_and_is_warned_of_in_the_comment(from_xyz):
    for header in ("2 au", "2 Bohr"):
        assert from_xyz(f"{header}\n\nH 0 0 0\nH 0 0 1.4").positions()[0][1] == pytest.approx((0, 0, 1.4))
    for comment in ("H2 (Bohr)", "coordinates in a.u."):
        deck = from_xyz(f"2\n{comment}\nH 0 0 0\nH 0 0 1.4")
        assert angstroms(deck)[0][1] == pytest.approx([0, 0, 1.4])
        assert "speaks of bohr" in deck.warnings()[0]


def test_one_file_by_atom_numbers_or_by_connectivity(from_xyz):
    numbered = from_xyz(DIMER.format(""), {"atoms": "2, 4, 6"}, atoms=[1, 3, 5])
    split = from_xyz(DIMER.format(""), split=True, frozen_core=0)
    cores = [(fragment.name, fragment.frozen_core) for fragment in split.fragments]
    assert cores == [("H2O", 0), ("H2O", 0), ("He", 0)]
    assert split.positions() == numbered.positions()
    assert angstroms(split)[1][0] == pytest.approx([2.9, 0, 0])
    assert same_when_resolved(split)
    assert "add up to 0" in from_xyz(DIMER.format("1 2"), split=True).warnings()[0]
    assert not from_xyz(DIMER.format("1 2"), {"atoms": "2,4,6"}, atoms="1,3,5", charge=1).warnings()
    with pytest.raises(InputError, match="has only 6 atoms"):
        from_xyz(DIMER.format(""), atoms="5-7")


def test_an_error_after_a_split_names_its_own_line(tmp_path):
    (tmp_path / "a.xyz").write_text(DIMER.format(""))
    text = "basis: sto-3g\nfragments:\n  - {xyz: a.xyz, split: true}\n  - geometry: He 2.9 0 0\n"
    with pytest.raises(InputError, match="line 4: .*on top of each other"):
        parse_deck(text, folder=tmp_path)


def test_a_fragment_that_has_fallen_apart_is_warned_of():
    assert warned(
        xrsolve.run(deck_of("sto-3g", "Li 0 0 0; H 0 0 159", "He 0 3 0")), "H (atom 1) is 159 Å from the rest"
    )
    assert not read_deck(deck_of("sto-3g", "H 0 0 0; H 0 0 4; H 0 0 8", "He 0 3 0")).warnings()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("R/2", 1.5),
        ("2*R+1", 7),
        ("R*cos(30)", 3 * math.sqrt(0.75)),
        ("-R^2", -9),
        ("2**-1**2", 0.5),
        ("R-1-1", 1),
        ("R/2/3", 0.5),
        ("-(R+1.0D-1)*SQRT(4)", -6.2),
        ("acos(-1/R)", 109.47122063449),
    ],
)
def test_expressions(text, value):
    assert evaluated(parse_value(text), {"R": 3.0}) == pytest.approx(value)


@pytest.mark.parametrize(
    "text", ["2R", "R(2)", "__import__('os')", "R.real", "1/0", "9^9^9", "(-8)^0.5", "(R", "R*", "1..2", "(" * 199]
)
def test_what_is_no_expression_is_refused(text):
    with pytest.raises(InputError, match="fragments.1.geometry"):
        read_deck(deck_of("sto-3g", "He 0 0 0", f"He 0 3 {text}", variables={"R": 3}))


def test_spaces_in_an_expression():
    deck = read_deck(deck_of("sto-3g", "He 0 0 0", "He -R  2 * ( R - 1 )  +R", variables={"R": 3}))
    assert angstroms(deck)[1][0] == pytest.approx([-3, 4, 3])
    assert same_when_resolved(deck)


def test_a_z_matrix_against_pyscf():
    lines = ["O", "H 1 0.96", "H 1 0.97 2 104.5", "N 1 2.9 2 110 3 125", "H 4 1.0 1 100 2 -40", "H 4 1.1 5 105 1 70"]
    with_variables = [line.replace("2.9", "R").replace("-40", "-D") for line in lines[3:]]
    deck = block(*lines[:3], "--", *with_variables, "R=2.9", "D = 40")
    positions = np.vstack(angstroms(deck))
    expected = gto.M(atom="\n".join(lines), spin=1).atom_coords("angstrom")
    assert pdist(positions) == pytest.approx(pdist(expected))
    assert compute_dihedral(*positions[[4, 3, 0, 1]], degrees=True) == pytest.approx(-40)
    assert (positions[1, 2], positions[2, 1], positions[2, 0] > 0) == (pytest.approx(0.96), pytest.approx(0), True)
    assert same_when_resolved(deck)


def test_dummy_atoms_labels_and_cartesian_lines_in_a_z_matrix():
    deck = block("H1 0 0 -0.4", "H2 0 0 0.4", "X 0 0 0", "X2 1 0 0", "--", "He X 3 H2 90 X2 0")
    assert [fragment.name for fragment in deck.fragments] == ["H2", "He"]
    assert angstroms(deck)[1][0] == pytest.approx([3, 0, 0])
    in_a_line = block("He", "--", "He 1 3", "--", "He 2 3 1 180", "--", "He 3 3 2 180 1 0")
    assert angstroms(in_a_line)[3][0, 2] == pytest.approx(9)
    assert same_when_resolved(deck)


@pytest.mark.parametrize(
    ("last", "cause"),
    [
        ("He 3 3 2 90 1 0", "three atoms in a line"),
        ("He 4 3 2 90 1 0", "line 9: .*'4' is not the number"),
        ("He 3 3 3 90 1 0", "one atom twice"),
        ("He 3 3", "would be `element atom distance atom angle atom dihedral`"),
        ("He 3 -1 2 180 1 0", "must be above 0"),
    ],
)
def test_bad_z_matrices(last, cause):
    with pytest.raises(InputError, match=cause):
        block("He", "--", "He 1 3", "--", "He 2 3 1 180", "--", last)


@pytest.mark.parametrize("line", ["He 0 0 4.0.2", "Qq 0 0 4", "He 0.5 4"])
def test_other_faults_are_not_blamed_on_z_matrices(line):
    with pytest.raises(InputError) as caught:
        block("He 0 0 0", "--", line)
    assert "Z-matri" not in str(caught.value)


def test_a_fragment_turned_and_moved_as_a_whole():
    atoms = np.array([[0.1, 0.2, 0.3], [1.0, 0.4, 0.2], [-0.3, 1.0, 0.5]])
    lines = "; ".join(f"{symbol} {x} {y} {z}" for symbol, (x, y, z) in zip("OHH", atoms))
    turns = [{"axis": "z", "angle": "T"}, {"axis": [1, 2, 2], "angle": "T/2", "about": 2}]
    entry = {"geometry": lines, "rotate": turns, "translate": [0, 1, "2*R"]}
    deck = read_deck(deck_of("sto-3g", "He 0 0 0", entry, variables={"R": 2, "T": 60}))
    atoms = Rotation.from_euler("z", 60, degrees=True).apply(atoms - atoms.mean(axis=0)) + atoms.mean(axis=0)
    atoms = Rotation.from_rotvec([10, 20, 20], degrees=True).apply(atoms - atoms[1]) + atoms[1]
    assert angstroms(deck)[1] == pytest.approx(atoms + [0, 1, 4])
    assert same_when_resolved(deck)


def test_a_scan_over_a_distance_and_an_angle(tmp_path):
    entry = "{geometry: H 0 0 -0.37; H 0 0 0.37, rotate: {axis: y, angle: T}, translate: [0, 0, R]}"
    (tmp_path / "deck.yaml").write_text(f"basis: 6-31g\nintegrals: pyscf\nfragments: [geometry: He 0 0 0, {entry}]")
    shown = xrsolve_command(tmp_path, "scan", "deck.yaml", "T=0,90", "R=2.5:3.5:0.5").stdout
    assert (shown.count("T / deg"), shown.count("R = ")) == (3, 3)
    results = xrsolve.load(tmp_path / "deck.h5")
    assert (results.planned, results[3].variables) == (6, {"T": 90, "R": 3})
    (exact,) = independent_fci(deck_of("6-31g", "He 0 0 0", "H -0.37 0 3; H 0.37 0 3"))
    assert results[3].energy == pytest.approx(exact, abs=1e-7)
    again = xrsolve.scan(
        tmp_path / "deck.yaml", "T", [0, 90], tmp_path / "deck.h5", across={"R": [2.5, 3, 3.5]}, resume=True
    )
    assert again.points == results.points


def test_a_point_where_an_expression_has_no_value_fails_alone():
    first, second = xrsolve.scan(deck_of("sto-3g", "He 0 0 0", "He 0 0 6/k"), "k", [0, 2])
    assert "'6/k' has no value at k = 0" in first.error
    assert second.converged


def test_isotopes_change_the_masses_alone():
    deck = block("D 0 0 0", "T1 0 0 1", "--", "H@2.5 0 3 0", "13C 0 4 0", "O(Iso=18) 0 5 0", "H 0 6 0")
    masses = [atom.mass for fragment in deck.fragments for atom in fragment.atoms]
    # The masses of 2H, 3H, 13C and 18O are those of NIST's table of isotopes.
    assert masses[:5] == pytest.approx([2.014102, 3.016049, 2.5, 13.003355, 17.99916], abs=1e-5)
    assert [fragment.name for fragment in deck.fragments] == ["H2", "CH2O"]
    assert same_when_resolved(deck)
    with pytest.raises(InputError, match="unknown isotope"):
        block("99H 0 0 0", "--", "He 0 0 3")


def test_levels_take_the_isotopes_of_a_z_matrix():
    deck = {"basis": "6-31g", "integrals": "pyscf", "molecule": "1 1\nD\n--\n0 1\n3He 1 R"}
    results = xrsolve.scan(deck, "R", [0.5, 0.6, 0.7, 0.8, 0.9, 1.1, 1.4, 1.8, 2.3, 3])
    assert xrsolve.levels(results).masses == pytest.approx([2.014102, 3.016029], abs=1e-5)  # NIST: 2H, 3He


@pytest.mark.parametrize("overall", ["0 3", "1 2", "-1 4", "2 5"])
def test_charge_and_spin_are_shared_out_as_in_psi4(overall):
    for first, last in combinations(["Be", "O", "Ne"], 2):
        lines = [overall, "--", f"{first} 0 0 0", "--", "0 1", "He 0 3 0", "--", f"{last} 0 0 3"]
        by_psi4 = from_string("\n".join(lines), dtype="psi4", verbose=0)["qm"]
        expected = list(zip(by_psi4["fragment_charges"], by_psi4["fragment_multiplicities"]))
        assert [(fragment.charge, fragment.multiplicity) for fragment in block(*lines).fragments] == expected


def test_a_block_of_many_open_shells():
    deck = block(
        "0 1", *(line for k in range(60) for line in ("--", f"H 0 0 {2 * k}")), more="many_body: {method: direct}"
    )
    assert {fragment.multiplicity for fragment in deck.fragments} == {2}
    assert deck.keys.xr.multiplicity == (1,)
