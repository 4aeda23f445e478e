"""Vibrational levels against potentials whose levels are known."""

from dataclasses import replace

import numpy as np
import pytest
from commands import json_of, xrsolve_command
from systems import deck_of

import xrsolve
from xrsolve.properties.vibration import vibration_of
from xrsolve.results.curves import find_well, merged_curves

DEPTH, RANGE, BOND = 4e-3, 0.9, 4.6  # of the Morse curve, in atomic units
MASS, LIGHT_MASS = 8200.0, 1600.0  # reduced masses for which it holds nine levels, and four
WAVENUMBERS = 219474.63  # in a hartree
BOHR = 0.52917721  # in angstrom
DALTON = 1822.8885  # in electron masses


def morse(distances):
    return DEPTH * ((1 - np.exp(RANGE * (BOND - distances))) ** 2 - 1)


def morse_levels(mass):
    """The exact bound levels of the Morse curve."""
    size = np.sqrt(2 * mass * DEPTH) / RANGE
    return -DEPTH * (1 - np.arange(0.5, size) / size) ** 2


@pytest.fixture(scope="module")
def scan():
    """A real scan's layout, with a Morse curve's energies. The atoms are 2 R apart."""
    template = xrsolve.scan(deck_of("sto-3g", "He 0 0 -R", "He 0 0 R"), "R", [2.0])
    radii = np.r_[np.arange(0.85, 2.5, 0.05), np.arange(2.5, 6, 0.25)]
    points = (replace(template[0], variables={"R": r}, interaction_energy=morse(2 * r / BOHR)) for r in radii)
    return replace(template, points=tuple(points))


@pytest.mark.parametrize("mass", [300.0, MASS, 30000.0])
def test_morse_levels(mass):
    distances = np.r_[np.arange(2.4, 9, 0.15), np.arange(9, 22, 0.5)]
    well = vibration_of(distances, morse(distances), mass, 6)
    assert [level.energy for level in well.levels] == pytest.approx(morse_levels(mass), abs=1e-6 * DEPTH)
    harmonic = RANGE * np.sqrt(2 * DEPTH / mass)
    assert (well.depth, well.distance, well.harmonic) == pytest.approx((DEPTH, BOND, harmonic), rel=2e-5)
    assert not any(level.too_coarse for level in well.levels)


@pytest.mark.parametrize("seed", range(24))
def test_a_level_is_right_or_flagged(seed):
    random = np.random.default_rng(seed)
    distances = np.geomspace(random.uniform(3, 4), random.uniform(6, 16), random.integers(6, 24))
    well = vibration_of(distances, morse(distances), LIGHT_MASS, 6)
    exact = np.pad(morse_levels(LIGHT_MASS), (0, 20))
    for level, energy in zip(well.levels, exact):
        assert level.too_short or level.too_coarse or abs(level.energy - energy) < 1e-3 * DEPTH


def test_a_short_and_a_coarse_scan_say_so():
    short, coarse = np.arange(3, 7, 0.1), np.arange(3.2, 20, 1.3)
    levels = vibration_of(short, morse(short), MASS, 6).levels
    assert (levels[0].too_short, levels[-1].too_short) == (False, True)
    assert vibration_of(coarse, morse(coarse), MASS, 6).levels[0].too_coarse


def test_the_tail_holds_the_last_levels_of_a_lennard_jones_well():
    """Against a sine basis in a large box, on the exact potential."""

    def potential(r):
        return 3e-4 * ((6 / r) ** 12 - 2 * (6 / r) ** 6)

    grid, step = np.linspace(3.5, 120, 1500, retstep=True)
    apart = np.subtract.outer(*[np.arange(len(grid))] * 2)
    kinetic = np.where(apart, 2 * (-1.0) ** apart / np.maximum(apart**2, 1), np.pi**2 / 3) / (2 * MASS * step**2)
    exact = np.linalg.eigvalsh(kinetic + np.diag(potential(grid)))
    distances = np.geomspace(4.6, 14, 25)
    well = vibration_of(distances, potential(distances), MASS, 6)
    assert [level.energy for level in well.levels] == pytest.approx(exact[exact < 0], rel=5e-3)
    assert well.levels[-1].too_short


def test_distances_masses_and_units_come_from_the_file(scan):
    for masses, reduced in ((None, 4.002603 / 2), ([9, 12], 36 / 7)):
        well = xrsolve.levels(scan, masses=masses)
        exact = morse_levels(reduced * DALTON) * WAVENUMBERS
        assert [level.energy for level in well.levels] == pytest.approx(exact, abs=0.01)
        assert (well.De, well.Re, well.D0) == pytest.approx((DEPTH * WAVENUMBERS, BOND * BOHR, -exact[0]), rel=2e-5)


def test_unconverged_points_are_left_out(scan):
    spoiled = (*scan.points[:9], replace(scan[9], converged=False, interaction_energy=-1.0), *scan.points[10:])
    well = xrsolve.levels(replace(scan, points=spoiled))
    assert well.De == pytest.approx(DEPTH * WAVENUMBERS, rel=1e-4)
    assert "1 points failed" in well.warnings[0]


@pytest.mark.slow
def test_the_command_joins_files(folder):
    deck = deck_of("6-31g", {"geometry": "Li 0 0 0", "charge": 1}, "He 0 0 R")
    values = np.geomspace(1.5, 7, 10)
    for k in (0, 1):
        half = xrsolve.scan(deck, "R", values[k::2], folder / f"{k}.h5")
    well = json_of(folder, "levels", "0.h5", "1.h5", "--masses", "6,3")
    assert (well["masses"], well["tail_power"] <= 4) == (pytest.approx([6, 3]), True)
    assert well["De"] > -min(point.interaction_energy for point in half) * WAVENUMBERS > 0.8 * well["De"]
    assert "D₀ =" in xrsolve_command(folder, "levels", "0.h5", "1.h5").stdout
    assert "--masses" in xrsolve_command(folder, "levels", "0.h5", "--masses", "-1,x", status=2).stderr


def test_a_fragments_own_bond_has_no_well_and_no_levels():
    curve = xrsolve.scan(deck_of("sto-3g", "H 0 0 0; H 0 0 r", "He 0 3 0"), "r", [0.5, 0.7, 0.8, 1.5, 3])
    assert find_well(merged_curves([curve])[0]) is None
    with pytest.raises(xrsolve.InputError, match="shape or orientation of fragment 0"):
        xrsolve.levels(curve)


def test_what_has_no_levels_is_refused(scan):
    for points, cause in ((scan[:3], "at least 5"), (scan[:8], "too short"), (scan[:0], "no scan")):
        with pytest.raises(xrsolve.InputError, match=cause):
            xrsolve.levels(replace(scan, points=points))
