"""Infinite crystals, against direct sums, crystallites, their own supercells and other settings."""

from itertools import product

import numpy as np
import pytest
from crystals import CELL, GIVEN, VECTORS, crystal_deck
from scipy.spatial.distance import cdist, pdist
from scipy.spatial.transform import Rotation
from systems import INPUTS, MICRO, deck_of

import xrsolve
from xrsolve.deck.geometry import BOHR
from xrsolve.deck.reader import parse_deck, read_deck
from xrsolve.errors import InputError
from xrsolve.excitons.ewald import CoulombSums, potential_of_images
from xrsolve.excitons.lattice import cells_within
from xrsolve.results.exciton_files import stored_model
from xrsolve.results.units import ELECTRONVOLTS

MEV = 1e-3 / ELECTRONVOLTS


def test_the_lattice_sums_give_madelung_s_constants():
    vectors = np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0.0]])
    salt = CoulombSums(vectors, [np.zeros((1, 3)), np.array([[1.0, 0, 0]])], [np.ones((1, 1)), -np.ones((1, 1))])
    assert salt.at(np.zeros(3)).real.sum() / 2 == pytest.approx(-1.7475646, abs=1e-6)
    assert potential_of_images(10 * np.eye(3), np.zeros((1, 3)), 2 * np.eye(3)) == pytest.approx(-2.837297 / 20)


def test_a_lattice_sum_at_a_wave_vector_is_the_direct_one():
    random, k = np.random.default_rng(3), np.array([0.21, -0.33, 0.4])
    points = [random.normal(size=(5, 3)) * 0.4 + centre for centre in ([0, 0, 0], [2, 2, 3])]
    charges = [random.normal(size=(2, 5)) for _ in points]
    expected = np.zeros((4, 4), complex)
    for cell in cells_within(VECTORS, 75):
        for m, n in product(range(2), repeat=2):
            if m != n or cell.any():
                distances = cdist(points[m], points[n] + cell @ VECTORS)
                faded = np.exp(-((distances / 55) ** 8)) / distances  # the fading makes the sum converge
                block = charges[m] @ faded @ charges[n].T
                expected[2 * m : 2 * m + 2, 2 * n : 2 * n + 2] += block * np.exp(2j * np.pi * cell @ k)
    assert CoulombSums(VECTORS, points, charges).at(k) == pytest.approx(expected, abs=2e-3)


@pytest.fixture(scope="module")
def crystal(tmp_path_factory):
    file = tmp_path_factory.mktemp("crystal") / "crystal.h5"
    return xrsolve.run(crystal_deck(vibrations=GIVEN), file), file


def excitations(result, multiplicity):
    return np.array([root.excitation_energy for root in result.roots[1:] if root.multiplicity == multiplicity])


def origins(result, state):
    return np.array([component.energy for component in result.crystal.davydov[state].components])


def test_another_setting_origin_and_orientation_give_the_same_crystal(crystal):
    result, turn = crystal[0], Rotation.random(random_state=5).as_matrix()
    molecules = [(atoms + [1.3, -7.1, 0.4]) @ turn for atoms in (CELL[1] + 2 * VECTORS[0], CELL[0][::-1])]
    vectors = np.array([[0, 1, 0], [1, 1, 0], [1, 0, -1]]) @ VECTORS @ turn
    other = xrsolve.run(crystal_deck(molecules, vectors, vibrations=GIVEN))
    assert other.energy == pytest.approx(result.energy, abs=MICRO)
    assert other.energies == pytest.approx(result.energies, abs=0.2 * MEV)
    assert origins(other, "S1") == pytest.approx(origins(result, "S1"), abs=0.2 * MEV)
    assert other.crystal.transport_gap == pytest.approx(result.crystal.transport_gap, abs=0.2 * MEV)
    assert other.crystal.dielectric_tensor == pytest.approx(turn.T @ result.crystal.dielectric_tensor @ turn, abs=1e-5)
    strengths = [[root.oscillator_strength or 0 for root in one.roots] for one in (other, result)]
    assert strengths[0] == pytest.approx(strengths[1], abs=1e-4)


def test_a_doubled_cell_has_the_roots_of_the_centre_and_the_edge_of_the_zone(crystal, tmp_path):
    result, file = crystal
    molecules, vectors = [*CELL, *(atoms + VECTORS[0] for atoms in CELL)], VECTORS * [[2], [1], [1]]
    deck = crystal_deck(molecules, vectors, vibrations=GIVEN, xr={"multiplicity": [1, 3], "roots": 5})
    doubled = xrsolve.run(deck, tmp_path / "doubled.h5")
    assert doubled.energy == pytest.approx(2 * result.energy, abs=MICRO)
    assert doubled.crystal.transport_gap == pytest.approx(result.crystal.transport_gap, abs=0.2 * MEV)

    bands = xrsolve.bands(file)
    at_centre, at_edge = (np.abs(np.abs(bands.wave_vectors) - k).sum(axis=1).argmin() for k in ([0, 0, 0], [0.5, 0, 0]))
    for name, multiplicity in (("singlet", 1), ("triplet", 3)):
        folded = np.sort(bands.energies[name][[at_centre, at_edge], :2].ravel()) / ELECTRONVOLTS
        assert excitations(doubled, multiplicity)[:4] == pytest.approx(folded, abs=0.3 * MEV)

    light = {"polarization": "b", "face": "0,0,1", "between": (10, 18)}
    single, double = xrsolve.spectrum(file, **light), xrsolve.spectrum(tmp_path / "doubled.h5", **light)
    expected = 2 * np.interp(double.energies, single.energies, single.polarized["b"])
    assert double.polarized["b"] == pytest.approx(expected, abs=0.005 * expected.max())
    mobilities = [xrsolve.rates(one).hopping["hole"].mobility for one in (file, tmp_path / "doubled.h5")]
    assert mobilities[1] == pytest.approx(np.array(mobilities[0]), abs=0.01 * np.max(mobilities[0]))


@pytest.mark.slow
def test_ever_larger_spheres_tend_to_the_crystal(crystal):
    result, counts, gaps = crystal[0], [], []
    for radius in (9, 12, 15):
        copies = [atoms + cell @ VECTORS for cell in cells_within(VECTORS, radius + 5) for atoms in CELL]
        distances = np.linalg.norm(np.mean(copies, axis=1) - CELL[0].mean(axis=0), axis=1)
        molecules = [copies[k] for k in np.argsort(distances) if distances[k] < radius]
        sites = xrsolve.run(crystal_deck(molecules, None)).many_body.site_energies
        counts.append(len(molecules))
        gaps.append(sites["hole"][0] + sites["electron"][0])
    bulk = result.many_body.site_energies
    assert np.polyfit(np.power(counts, -1 / 3), gaps, 1)[1] == pytest.approx(
        bulk["hole"][0] + bulk["electron"][0], abs=4 * MEV
    )
    assert [sites["S1"][0], sites["T1"][0]] == pytest.approx([bulk["S1"][0], bulk["T1"][0]], abs=0.3 * MEV)
    assert sites["hole"][0] - sites["electron"][0] == pytest.approx(bulk["hole"][0] - bulk["electron"][0], abs=10 * MEV)


def test_a_sparse_cubic_crystal_follows_clausius_and_mossotti_and_has_its_longitudinal_exciton(tmp_path):
    side, atoms = 7.0, np.array([[0, 0, 0], [0, 0, 0.74]])
    result = xrsolve.run(crystal_deck([atoms], side * np.eye(3), {"states": {"ions": 0}}), tmp_path / "cubic.h5")
    (tensor,) = result.many_body.polarization.polarizability.values()
    density = 4 * np.pi * np.diag(tensor) / (side / BOHR) ** 3
    dielectric = 1 + density / (1 - density / 3)
    assert np.diag(result.crystal.dielectric_tensor) - 1 == pytest.approx(dielectric - 1, rel=2e-3)

    # A wave along the dipoles lies 4 pi mu^2 / V above one across them, which lies a third of that below one molecule.
    model, site = stored_model(tmp_path / "cubic.h5", 0), result.many_body.site_energies["S1"][0]
    along = 4 * np.pi * model.crystal.total_dipoles[0, 2] ** 2 / (side / BOHR) ** 3
    assert excitations(result, 1)[0] - site == pytest.approx(-along / 3, rel=0.05)
    spectrum = xrsolve.spectrum(tmp_path / "cubic.h5", face="1,0,1", width=0.02)
    peak = spectrum.energies @ spectrum.absorption / spectrum.absorption.sum() / ELECTRONVOLTS
    assert peak - excitations(result, 1)[0] == pytest.approx(along / 2, rel=0.05)


def test_pairs_are_named_by_their_lattice_vector(crystal):
    for pair in crystal[0].many_body.pairs:
        first, second = (CELL[m].mean(axis=0) for m in pair.fragments)
        assert pair.distance == pytest.approx(np.linalg.norm(second + pair.cell @ VECTORS - first))
    assert any(any(pair.cell) for pair in crystal[0].many_body.pairs)
    assert xrsolve.load(crystal[1])[0].crystal == crystal[0].crystal


def test_the_components_of_a_monoclinic_crystal_lie_along_and_across_its_axis():
    entry = {"structure": str(INPUTS / "ethylene_crystal.cif"), "periodic": True, "active_space": "pi"}
    keys = {"many_body": {"cutoff": 2.8, "polarization": False}, "xr": {"multiplicity": 1, "roots": 3}}
    result = xrsolve.run(deck_of("sto-3g", entry, **keys))
    components = result.crystal.davydov["S1"].components
    along_b = sorted(abs(one.transition_dipole[1]) / np.linalg.norm(one.transition_dipole) for one in components)
    assert along_b == pytest.approx([0, 1], abs=1e-5)
    assert result.crystal.dielectric_tensor is None


def test_like_molecules_get_one_symmetric_geometry(tmp_path):
    random = np.random.default_rng(8)
    ethylene = np.array([[0.67, 0, 0], [-0.67, 0, 0], *([x, y, 0] for x in (1.23, -1.23) for y in (0.93, -0.93))])
    copies = [ethylene @ Rotation.random(random_state=k).as_matrix() + 1 + 4 * k for k in (0, 1)]
    lines = [
        f"{symbol} {x} {y} {z}"
        for atoms in copies
        for symbol, (x, y, z) in zip("CCHHHH", atoms + random.normal(0, 0.01, (6, 3)))
    ]
    (tmp_path / "cell.xyz").write_text('12\nLattice="8 0 0 0 8 0 0 0 8"\n' + "\n".join(lines))

    def distances(keys):
        deck = parse_deck(f"basis: sto-3g\nfragments: [{{xyz: cell.xyz, periodic: true{keys}}}]", folder=tmp_path)
        return [np.sort(pdist(atoms)) for atoms in deck.positions()], " ".join(deck.notes)

    (first, second), notes = distances("")
    assert first == pytest.approx(second, abs=1e-7)
    assert len(np.unique(first.round(6))) == 6  # as in D2h
    assert "moves atoms by up to 0.0" in notes
    assert np.abs(np.subtract(*distances(", symmetrize: false")[0])).max() > 1e-3


@pytest.mark.parametrize("seed", range(6))
def test_a_ring_of_which_only_some_symmetries_fit_gets_them_all(tmp_path, seed):
    angles = np.arange(6) * np.pi / 3
    ring = np.vstack([r * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]) for r in (1.39, 2.47)])
    noise = np.random.default_rng(seed).normal(0, 1, (12, 3)) * np.repeat([0.01, 0.05], 6)[:, None]
    lines = [f"{symbol} {x} {y} {z}" for symbol, (x, y, z) in zip("C" * 6 + "H" * 6, ring + noise + 4)]
    (tmp_path / "cell.xyz").write_text('12\nLattice="8 0 0 0 8 0 0 0 8"\n' + "\n".join(lines))
    (atoms,) = parse_deck("basis: sto-3g\nfragments: [{xyz: cell.xyz, periodic: true}]", folder=tmp_path).positions()
    assert len(np.unique(pdist(atoms).round(6))) == 10  # as in D6h


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"counterpoise": True}, "not available for an infinite crystal"),
        ({"many_body": {"bodies": 3}}, "not available for an infinite crystal"),
        ({"lattice": [[1, 0, 0], [2, 0, 0], [0, 0, 5]]}, "no volume"),
        ({"fragments": [{"geometry": "Li 0 0 0", "charge": 1, "active_space": "empty"}]}, "must be neutral"),
        ({"vibrations": {"frequency": 1400}}, "both `frequency` and `huang_rhys`"),
    ],
)
def test_what_a_crystal_cannot_have_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        read_deck(crystal_deck() | changes)


def test_molecules_that_run_into_their_copies_are_refused():
    with pytest.raises(InputError, match="run into each other"):
        xrsolve.run(crystal_deck([np.array([[0, 0, 0], [0, 0, 0.74]])], np.diag([5, 5, 0.9]), {"polarization": False}))
