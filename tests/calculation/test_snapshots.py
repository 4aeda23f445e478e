"""Scans over the frames of a trajectory: their molecules, the phases of their states, and their mean spectrum."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from systems import ETHYLENE, MICRO, deck_of, placed

import xrsolve
from xrsolve.deck.reader import read_deck
from xrsolve.errors import InputError

HYDROGEN = "H 0 0 0; H 0 0 0.74"
WATER = "O 0 0 0; H 0.96 0.05 0; H -0.26 0.92 0.1"
PI = {"select": "pi", "optimize": False}


def atoms_of(*geometries):
    rows = [atom.split() for geometry in geometries for atom in geometry.split(";")]
    return [row[0] for row in rows], np.array([row[1:] for row in rows], float)


def write_xyz(path, frames, comment=""):
    with path.open("w") as file:
        for symbols, positions in frames:
            print(len(symbols), comment, sep="\n", file=file)
            for symbol, (x, y, z) in zip(symbols, positions):
                print(symbol, x, y, z, file=file)
    return str(path)


def entry(file, only, space):
    return {"structure": file, "frame": "F", "split": True, "only": only, "active_space": space}


@pytest.fixture
def solvated(tmp_path):
    """A deck of three frames, each with a water before a hydrogen molecule."""
    frames = [atoms_of(placed(WATER, 2 * k, (3 + 0.3 * k, 0, 0)), f"H 0 0 0; H 0 0 {0.7 + 0.04 * k}") for k in range(3)]
    file = write_xyz(tmp_path / "md.xyz", frames)
    fragments = entry(file, "H2", {"select": [1, 2], "optimize": False}), entry(file, "OH2", "empty")
    return deck_of("sto-3g", *fragments, dynamic_correlation=True, xr={"multiplicity": 1, "roots": 2})


@pytest.mark.parametrize("method", ["direct", "excitons"])
def test_each_point_is_its_frame_and_the_spectrum_is_their_mean(solvated, tmp_path, method):
    deck = solvated | {"many_body": {"method": method, "polarization": method == "excitons" and "sto-3g"}}
    points = xrsolve.scan(deck, "F", [1, 2, 3], tmp_path / "scan.h5")
    numbered = deck | {"fragments": [fragment | {"frame": 2} for fragment in deck["fragments"]]}
    assert points[1].energies == pytest.approx(xrsolve.run(numbered, tmp_path / "one.h5").energies, abs=MICRO, rel=0)

    mean = xrsolve.spectrum(tmp_path / "scan.h5")
    each = [xrsolve.spectrum(tmp_path / "scan.h5", index=k) for k in range(3)]
    expected = np.mean([np.interp(mean.energies, one.energies, one.absorption, 0, 0) for one in each], axis=0)
    assert mean.absorption == pytest.approx(expected, abs=1e-3 * expected.max())

    for name, index in (("scan", 1), ("one", None)):
        xrsolve.export(tmp_path / f"{name}.h5", molden=tmp_path / f"{name}.molden", index=index)
    atom_blocks = [(tmp_path / f"{name}.molden").read_text().split("[GTO]")[0] for name in ("scan", "one")]
    assert atom_blocks[0] == atom_blocks[1]


def test_a_scan_is_resumed_unless_any_frame_has_changed(solvated, tmp_path):
    file = tmp_path / "scan.h5"
    (first,) = xrsolve.scan(solvated, "F", [1, 2, 3], file, index=0)
    assert xrsolve.scan(solvated, "F", [1, 2, 3], file, resume=True)[0].seconds == first.seconds
    trajectory = tmp_path / "md.xyz"
    trajectory.write_text(trajectory.read_text().replace(" 0.7\n", " 0.71\n"))
    with pytest.raises(InputError, match="frames.files"):
        xrsolve.scan(solvated, "F", [1, 2, 3], file, resume=True)


@pytest.mark.parametrize("jitter", [0.0, 0.015], ids=["rigid", "vibrating"])
def test_couplings_keep_their_signs_as_a_dimer_tumbles(tmp_path, jitter):
    random = np.random.default_rng(8)
    symbols, positions = atoms_of(ETHYLENE, placed(ETHYLENE, 2, (3.9, 1.0, 0.7)))
    turns = Rotation.random(5, random_state=random).as_matrix()
    file = write_xyz(
        tmp_path / "md.xyz", [(symbols, (positions + random.normal(0, jitter, (12, 3))) @ turn) for turn in turns]
    )
    deck = deck_of(
        "sto-3g", entry(file, "C2H4", PI), many_body={"method": "excitons"}, xr={"multiplicity": 1, "roots": 2}
    )
    frames = [1, 2, 3, 4, 5]
    points = [*xrsolve.scan(deck, "F", frames), *xrsolve.scan(deck, "F", frames, index=3)]
    for name in ("S1", "T1", "hole", "electron"):
        couplings = np.array([point.many_body.pairs[0].couplings[name] for point in points])
        assert (couplings / couplings[0] > 0.3).all(), name


def test_the_solvent_of_a_periodic_box_is_put_around_the_solute(tmp_path):
    frames = [atoms_of(placed(WATER, 2, (9.0, 5, 5)), placed(HYDROGEN, 2, (1.5, 5, 5)), "He 5 5 5")]
    file = write_xyz(tmp_path / "box.xyz", frames, 'Lattice="10 0 0 0 10 0 0 0 10"')
    deck = read_deck(deck_of("sto-3g", entry(file, "H2", PI), entry(file, "H2O", "empty"), variables={"F": 1}))
    assert deck.fragments[1].atoms[0].coordinates == pytest.approx((-1, 5, 5))
    assert any("no `only` names its 1 He" in note for note in deck.notes)


@pytest.mark.parametrize(
    ("values", "change", "cause"),
    [
        ([1, 4], {}, "only 3"),
        ([1, 1.5, 2], {}, "whole numbers from 1"),
        ([1, 2], {"only": "CH4"}, "no such molecule, but H2O, H2"),
        ([1, 2], {"only": "h2o"}, "not a formula"),
        ([1, 2], {"split": False}, "add `split: true`"),
        ([1, 2], {"frame": "G"}, "unknown variable 'G'"),
    ],
)
def test_refusals(solvated, values, change, cause):
    solvated["fragments"][1] |= change
    with pytest.raises(InputError, match=cause):
        xrsolve.scan(solvated, "F", values)


def test_a_frame_with_other_molecules_fails_alone(tmp_path):
    frames = [atoms_of(HYDROGEN, f"H 0 3 0; H 0 3 {length}") for length in (0.74, 2.5, 0.8)]
    fragment = {"structure": write_xyz(tmp_path / "md.xyz", frames), "frame": "F", "split": True}
    points = xrsolve.scan(deck_of("sto-3g", fragment), "F", [1, 2, 3])
    assert [point.converged for point in points] == [True, False, True]
    assert "frame 2 has other molecules" in points[1].error
