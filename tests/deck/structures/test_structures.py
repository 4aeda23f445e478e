"""Structure files of other programs, crystals, and geometries that are no molecule's. All files are made up here."""

import gzip
from itertools import product

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from structure_files import FORMATS, HALF_ETHYLENE, WATER_POSITIONS, WATER_ROWS, angstroms, cif, sdf, water_pdb
from systems import ETHYLENE, MICRO, deck_of, independent_fci, placed

import xrsolve
from xrsolve.deck.reader import read_deck
from xrsolve.errors import InputError


@pytest.fixture
def read(tmp_path):
    def deck_from(text, **keys):
        (tmp_path / "file").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_deck(deck_of("sto-3g", {"structure": str(tmp_path / "file"), **keys}))

    return deck_from


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("saved", [str, lambda text: gzip.compress(text.replace("\n", "\r\n").encode("utf-16"))])
def test_each_format_gives_the_same_water(read, name, saved):
    deck = read(saved(FORMATS[name]))
    assert [fragment.name for fragment in deck.fragments] == ["H2O"]
    assert pdist(angstroms(deck)[0]) == pytest.approx(pdist(WATER_POSITIONS), abs=1e-9)
    assert not deck.warnings()


def test_a_wrapped_molecule_has_the_energy_of_the_whole_one(tmp_path):
    (tmp_path / "cell.xyz").write_text(FORMATS["wrapped"].replace("3", "4", 1) + "\nHe 1.5 2.5 3")
    result = xrsolve.run(deck_of("sto-3g", {"xyz": str(tmp_path / "cell.xyz"), "split": True}))
    unwrapped = deck_of("sto-3g", {"geometry": "; ".join(WATER_ROWS), "frozen_core": 1}, "He 1.5 2.5 3")
    assert result.energy == pytest.approx(independent_fci(unwrapped)[0], abs=MICRO, rel=0)


@pytest.mark.parametrize("comment", ['Lattice="4 0 0 0 4 0 0 0 4"', 'Lattice="3 0 0 0 3 0 0 0 3" pbc="F F F"'])
def test_a_cluster_that_is_larger_than_its_cell_stays_put(read, comment):
    deck = read(f"4\n{comment}\nH 0 0 0\nH 0 0 0.74\nH 4 0 0\nH 4 0 0.74", split=True)
    assert np.vstack(angstroms(deck))[:, 0] == pytest.approx([0, 0, 4, 4])


def test_formal_charges_go_to_their_molecules(read):
    places = [*WATER_POSITIONS[:2], [5, 0, 0]]
    deck = read(sdf(["O", "H", "Li"], places, [(1, 2)], more="M  CHG  2   1  -1   3   1\n"), split=True)
    assert [(fragment.name, fragment.charge) for fragment in deck.fragments] == [("HO", -1), ("Li", 1)]
    assert read(FORMATS["gaussian"].replace("0 1\n", "1 4\n")).fragments[0].electrons == (6, 3)


@pytest.mark.parametrize(
    "text",
    [
        sdf() + sdf(positions=WATER_POSITIONS + 1),
        f"MODEL        1\n{water_pdb()}ENDMDL\nMODEL        2\n{water_pdb(positions=WATER_POSITIONS + 1)}ENDMDL\n",
    ],
)
def test_one_of_several_structures(read, text):
    assert "only the first is read" in read(text).warnings()[0]
    assert angstroms(read(text, frame=2))[0] == pytest.approx(WATER_POSITIONS + 1)
    with pytest.raises(InputError, match="only 2 structures"):
        read(text, frame=3)


def test_a_later_frame_of_a_trajectory(read):
    assert angstroms(read("1\n\nHe 0 0 0\n\n1\n\nHe 0 0 2\n", frame=2))[0][0, 2] == pytest.approx(2)


def test_a_crystal_is_its_molecules_repeated(read):
    """In P21/c, inversion makes the molecule and the screw axis takes (x, y, z) to (-x, y + 1/2, 1/2 - z)."""
    beta = np.radians(100)
    vectors = np.array([[6, 0, 0], [0, 7, 0], [8 * np.cos(beta), 0, 8 * np.sin(beta)]])
    deck = read(cif(HALF_ETHYLENE), cells=[2, 1, 3])
    molecules = angstroms(deck)
    centres = np.array([atoms.mean(axis=0) for atoms in molecules]) @ np.linalg.inv(vectors)
    expected = [np.add(cell, [0, half, half]) for cell in product(range(2), [0], range(3)) for half in (0, 0.5)]
    assert centres == pytest.approx(np.array(expected), abs=1e-9)
    assert {fragment.name for fragment in deck.fragments} == {"C2H4"}
    assert (molecules[1][0] @ np.linalg.inv(vectors)) == pytest.approx([-0.1112, 0.51, 0.5])
    assert np.sort(pdist(molecules[5]))[:5] == pytest.approx([1.083] * 4 + [2 * np.hypot(0.6672, 0.07)])
    assert "standard lengths" in deck.notes[0]
    assert np.sort(pdist(angstroms(read(cif(HALF_ETHYLENE), standard_hydrogens=False))[0]))[0] < 1

    lattice = [np.add(cell, [0, half, half]) @ vectors for cell in product(range(-4, 5), repeat=3) for half in (0, 0.5)]
    distances = np.sort(np.linalg.norm(lattice, axis=1))
    radii = [np.linalg.norm(atoms.mean(axis=0)) for atoms in angstroms(read(cif(HALF_ETHYLENE), radius=11))]
    assert radii == pytest.approx(distances[distances < 11], abs=1e-9)


def test_listed_operations_and_a_periodic_xyz_file_give_the_same_crystal(read):
    listed = "loop_\n_symmetry_equiv_pos_as_xyz\nx,y,z\n-x,1/2+y,1/2-z\n-x,-y,-z\nx,1/2-y,1/2+z"
    deck = read(cif(HALF_ETHYLENE, listed, (6, 7, 8, 90, 90, 90)), cells="2x2x1")
    first = angstroms(deck)
    atoms = [atom for fragment in deck.fragments[:2] for atom in fragment.atoms]
    rows = (f"{a.symbol} " + " ".join(map(str, np.mod(a.coordinates, (6, 7, 8)))) for a in atoms)
    second = angstroms(read('12\nLattice="6 0 0 0 7 0 0 0 8"\n' + "\n".join(rows), cells=[2, 2, 1]))
    assert np.array(second) == pytest.approx(np.array(first), abs=1e-8)


OCCUPIED = [f"{site} 1 ." for site in HALF_ETHYLENE[:2]]


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        (cif(["H1 0 0 0", "H2 0 0 0.09"], ""), "P1 is assumed"),
        (cif(HALF_ETHYLENE[:2], "_space_group_IT_number 14\n_chemical_formula_sum 'C2 H4'"), "hydrogens are missing"),
        (
            cif([*OCCUPIED, "H2 .21 -.09 0 .7 1", "H2B .2 -.08 .05 .3 2"], columns="occupancy disorder_group"),
            "H2, H2B are disordered",
        ),
        (sdf("O", WATER_POSITIONS, ()).replace(" O  ", " He ") + sdf(), "2 structures"),
        (sdf("CO", [[0, 0, 0], [0, 1, 1]], [(1, 2)]), "4 hydrogens missing"),
        (sdf(positions=WATER_POSITIONS[:, [0, 2, 1]] * [1, 1, 0], kind="2D"), "2D drawing"),
        (water_pdb("OHHH", [*WATER_POSITIONS, WATER_POSITIONS[2] + 0.2], "  AB"), "alternative location A"),
        ('1\nLattice="9 9 9"\nHe 0 0 0', "cell is ignored"),
        (water_pdb("O"), "hydrogens of its water"),
        ("C 0 0 0\nC 1.17 0.65 0\nC 2.43 -0.08 0\nC 3.60 0.57 0", "hydrogens seem to be missing"),
        ("C -.75 0 0\nC .75 0 0\nH -1.5 1.3 0\nH -1.5 -1.3 0\nH 1.5 1.3 0\nH 1.5 -1.3 0", "2D drawing"),
        ("C 0 0 0\nH 1.1 0 0\nH -1.1 0 0\nH 0 1.1 0\nH 0 -1.1 0", "2D drawing"),
        (ETHYLENE.replace("; ", "\n") + "\nH 1.23 0.6 0.7", "two sites of one disordered atom"),
    ],
)
def test_doubtful_structures_get_a_warning(read, text, phrase):
    assert any(phrase in warning for warning in read(text).warnings())


@pytest.mark.parametrize(
    "geometry",
    [
        ETHYLENE,
        placed(ETHYLENE, 3),
        "C 0 0 0; O 0 0 1.16; O 0 0 -1.16",
        "C 0 0 0; H 0.99 0 0.43; H -0.99 0 0.43",
        "C 0 0 0; F 1.03 0 0.8; F -1.03 0 0.8",
        "C 0 0 0; H 1.08 0 0; H -0.54 0.935 0; H -0.54 -0.935 0",
        "C 0 0 0; C 0 0 1.29; C 0 0 -1.29",
        "H 0 0 0; H 0 0 0.5; H 0 0 1",
    ],
)
def test_real_molecules_get_none(geometry):
    assert not read_deck(deck_of("sto-3g", geometry)).warnings()


@pytest.mark.parametrize(
    ("text", "keys", "phrase"),
    [
        (cif(["C1 0 0 0"], "_space_group_IT_number 1", (1.4, 9, 9, 90, 90, 90)), {}, "extended network"),
        (cif(HALF_ETHYLENE, "_symmetry_space_group_name_H-M 'Q 9'"), {}, "space group 'Q 9' is unknown"),
        (cif([*OCCUPIED, "H2 .2 -.09 0 .5 .", "H3 .2 -.08 .05 .5 ."], columns="occupancy disorder_group"), {}, "half"),
        (cif([*HALF_ETHYLENE, "H3 0.21 -0.08 0.03"]), {}, "disorder"),
        (cif(HALF_ETHYLENE).replace("_cell_length_b 7", ""), {}, "unit cell"),
        (cif(HALF_ETHYLENE)[:-5], {}, "as a CIF"),
        (cif(["Qq1 0 0 0"]), {}, "element"),
        (cif(HALF_ETHYLENE), {"cells": [99, 99, 99]}, "limits are 5000"),
        (cif(HALF_ETHYLENE), {"radius": 1e5}, "limits are 5000"),
        (cif(HALF_ETHYLENE), {"cells": [2, 2]}, "along a, b and c"),
        (cif(HALF_ETHYLENE), {"cells": [2, 2, 2], "radius": 5}, "either `cells` or `radius`"),
        (sdf(), {"cells": [2, 2, 2]}, "no cell to repeat"),
        (sdf()[:110], {}, "truncated"),
        ("# hf geom=check\n\ntitle\n\n0 1\n", {}, "checkpoint"),
        ("# hf\n\ntitle\n\n0 1\nH\nH 1 r\n", {}, "line 7"),
    ],
)
def test_refusals_name_the_cause(read, text, keys, phrase):
    with pytest.raises(InputError, match=phrase):
        read(text, **keys)
