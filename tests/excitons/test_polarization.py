"""The polarization: responses against finite fields, the classical model against formulas, and the subtraction."""

import numpy as np
import pytest
from pyscf import gto, scf
from systems import ETHYLENE, FORMALDEHYDE, MICRO, deck_of, placed

import xrsolve
from xrsolve.calculation.methods import polarization
from xrsolve.deck.geometry import BOHR
from xrsolve.errors import InputError
from xrsolve.results.units import ELECTRONVOLTS, KCAL_PER_MOL

WATER = "O 0 0 0; H 0.96 0.05 0; H -0.26 0.92 0.1"
SMALL = {"basis": "6-31g"}


def empty(geometry):
    return {"geometry": geometry, "active_space": "empty"}


def fixed(geometry, select="pi", **keys):
    return {"geometry": geometry, "active_space": {"select": select, "optimize": False}, **keys}


def aggregate(*fragments, roots=2, dressing=True, basis="6-31g", **many_body):
    many_body = {"method": "excitons", "polarization": SMALL} | many_body
    keys = {"dynamic_correlation": dressing, "xr": {"multiplicity": 1, "roots": roots}}
    return xrsolve.run(deck_of(basis, *fragments, many_body=many_body, **keys))


def finite_field_polarizability(geometry, basis, spin=0, step=2e-3):
    mole = gto.M(atom=geometry, basis=basis, spin=spin, verbose=0)

    def dipole(field):
        solver = scf.RHF(mole)
        one_body = solver.get_hcore() + np.tensordot(field, mole.intor("int1e_r"), 1)
        solver.get_hcore = lambda *_: one_body
        return solver.run(conv_tol=1e-12).dip_moment(unit="au", verbose=0)

    return np.array([(dipole(field) - dipole(-field)) / (2 * step) for field in step * np.eye(3)])


@pytest.mark.parametrize(
    ("fragment", "spin", "basis"),
    [
        (empty(placed(FORMALDEHYDE, 3)), 0, "6-31g"),
        (fixed(placed("N 0 0 0; H 1.02 0.05 0; H -0.24 0.99 0.1", 2), "open"), 1, "6-31g"),
        pytest.param(empty(placed(FORMALDEHYDE, 3)), 0, "def2-svpd", marks=pytest.mark.slow),
    ],
    ids=["closed", "radical", "default basis"],
)
def test_polarizabilities_are_those_of_a_finite_field(fragment, spin, basis):
    many_body = {"method": "increments", "polarization": {"basis": basis}}
    result = xrsolve.run(deck_of("sto-3g", fragment | {"name": "it"}, empty("H 0 0 9; H 0 0 9.7"), many_body=many_body))
    expected = finite_field_polarizability(fragment["geometry"], basis, spin)
    assert result.many_body.polarization.polarizability["it"] == pytest.approx(expected, abs=0.01 * expected.max())


def test_a_hole_gains_what_a_point_charge_does_from_distant_molecules():
    places = np.array([[0, 0, 25.0], [20, 0, -9.0]])
    waters = [placed(WATER, seed, place) for seed, place in enumerate(places)]
    result = aggregate(fixed("H 0 0 -0.37; H 0 0 0.37", [1, 2]), *map(empty, waters), cutoff=4)
    expected = 0.0
    for water in waters:
        offset = gto.M(atom=water).atom_coords()[0]
        field = offset / np.linalg.norm(offset) ** 3
        expected -= field @ finite_field_polarizability(water, "6-31g") @ field / 2
    report = result.many_body.polarization
    assert [report.hole, report.electron] == pytest.approx([expected] * 2, rel=0.05)


@pytest.mark.parametrize(
    ("neighbour", "dressing"),
    [
        (fixed(placed(ETHYLENE, 4, (4.0, 3.5, 3.0))), True),
        (fixed(placed(ETHYLENE, 4, (4.0, 3.5, 3.0))), False),
        (empty(placed(ETHYLENE, 4, (4.0, 3.5, 3.0))), True),
    ],
    ids=["dressed", "plain", "relaxed"],
)
def test_an_ion_s_energy_does_not_jump_as_a_neighbour_crosses_the_cutoff(neighbour, dressing):
    """The sum of the hole's and the electron's energies has no electrostatics, and so shows the polarization alone."""

    def gap(cutoff, polarization):
        keys = {"dressing": dressing, "cutoff": cutoff, "polarization": polarization}
        energies = aggregate(fixed(ETHYLENE), neighbour, **keys).many_body.site_energies
        return energies["hole"][0] + energies["electron"][0]

    larger = {"basis": "6-31+g*"}
    whole_effect = gap(2, larger) - gap(2, False)
    assert whole_effect < -1e-3
    assert gap(9, larger) == pytest.approx(gap(2, larger), abs=0.06 * abs(whole_effect))


def test_a_polar_state_s_energy_does_not_jump_either():
    solute = {"geometry": FORMALDEHYDE, "active_space": {"select": ["pi", "lone pairs"], "average": 2}}
    water = empty(placed(WATER, 2, (5.0, 4.0, 0.0)))
    within, beyond = (aggregate(solute, water, cutoff=cutoff).roots[1].excitation_energy for cutoff in (9, 2))
    keys = {"dynamic_correlation": True, "xr": {"multiplicity": 1, "roots": 2}}
    alone = xrsolve.run(deck_of("6-31g", solute, **keys)).roots[1].excitation_energy
    assert beyond - alone == pytest.approx(within - alone, rel=0.1)


def test_a_third_molecule_screens_the_transfer_of_singlets_as_a_point_polarizability_does(tmp_path):
    places = np.array([[0, 0, 0], [22.0, 0, 0], [11.0, 9, 12]])
    geometries = [placed("H 0 0 -0.37; H 0 0 0.37", seed, place) for seed, place in zip((1, 2), places)]
    between = placed(ETHYLENE, 6, places[2])

    def model(polarization):
        many_body = {"method": "excitons", "cutoff": 3, "polarization": polarization, "states": {"singlets": 1}}
        fragments = *(fixed(geometry, [1, 2]) for geometry in geometries), empty(between)
        deck = deck_of("6-31g", *fragments, many_body=many_body, xr={"multiplicity": 1, "roots": 2})
        xrsolve.run(deck, tmp_path / "model.h5", force=True)
        xrsolve.export(tmp_path / "model.h5", hamiltonian=tmp_path / "model.npz")
        with np.load(tmp_path / "model.npz") as arrays:
            return arrays["matrix"][1, 2], arrays["transition_dipoles"][1:3]

    (bare, dipoles), (screened, _) = model(False), model(SMALL)
    offsets = gto.M(atom=between).atom_coords().mean(axis=0) - places[:2] / BOHR
    fields = [
        3 * r * (r @ mu) / np.linalg.norm(r) ** 5 - mu / np.linalg.norm(r) ** 3 for r, mu in zip(offsets, dipoles)
    ]
    assert screened - bare == pytest.approx(
        -fields[0] @ finite_field_polarizability(between, "6-31g") @ fields[1], rel=0.1
    )


def test_pairs_with_polarization_have_most_of_a_water_ring_s_three_body_energy():
    ring = [
        "O -1.62 -0.21 0.05; H -0.92 -0.88 0.02; H -2.20 -0.38 -0.70",
        "O 0.98 -1.30 -0.07; H 1.23 -0.36 -0.03; H 1.47 -1.75 0.63",
        "O 0.63 1.50 0.06; H -0.31 1.24 0.05; H 0.74 2.15 -0.64",
    ]

    def energy(**many_body):
        return xrsolve.run(deck_of("6-31g", *map(empty, ring), dynamic_correlation=True, many_body=many_body)).energy

    whole, pairs = energy(method="direct"), energy(method="increments", bodies=2, polarization=False)
    assert (pairs - whole) * KCAL_PER_MOL > 1
    assert abs(energy(method="increments", bodies=2) - whole) < 0.5 * (pairs - whole)
    assert energy(method="increments", bodies=3) == pytest.approx(whole, abs=MICRO, rel=0)


def test_like_molecules_of_other_shapes_share_one_response(monkeypatch):
    solved = []
    original = polarization.coupled_modes
    monkeypatch.setattr(polarization, "coupled_modes", lambda *args: solved.append(1) or original(*args))
    shapes = WATER, "O 0 0 0; H 0.99 0.05 0; H -0.21 0.93 0.1", "O 0 0 0; H 0.94 0.05 0; H -0.3 0.9 0.1"
    waters = [empty(placed(shape, 2 * k, (4.0 * k, 0, 0))) | {"name": f"w{k}"} for k, shape in enumerate(shapes)]
    result = xrsolve.run(deck_of("sto-3g", *waters, many_body={"method": "increments", "polarization": SMALL}))
    assert len(solved) == 1
    for water in waters:
        expected = finite_field_polarizability(water["geometry"], "6-31g")
        tensor = result.many_body.polarization.polarizability[water["name"]]
        assert tensor == pytest.approx(expected, abs=0.1 * expected.max())


def test_a_response_that_diverges_names_the_molecules():
    fragments = empty("He 0 0 12"), empty("Li 0 0 0; Li 0 0 2.7"), empty("Li 0.4 0 4.2; Li 0.4 0 6.9")
    deck = deck_of("sto-3g", *fragments, many_body={"method": "increments", "polarization": SMALL})
    with pytest.raises(InputError, match=r"fragments Li2 \(1\) and Li2 \(2\) to each other diverges"):
        xrsolve.run(deck)


def test_levels_move_the_molecule_s_own_energies_and_keep_what_the_neighbour_adds():
    levels = {"S1": 7.9, "t1": 4.5, "hole": 10.5, "electron": 1.8}

    def energies(distance, **many_body):
        pair = fixed(ETHYLENE), fixed(placed(ETHYLENE, 2, (distance, 0, 0)))
        report = aggregate(*pair, basis="sto-3g", polarization=False, **many_body).many_body
        named = {name: by_molecule[0] for name, by_molecule in report.site_energies.items()} | report.pairs[0].energies
        return {name: energy * ELECTRONVOLTS for name, energy in named.items()}

    alone, computed, measured = energies(900), energies(4.5), energies(4.5, levels=levels)
    shifts = {name: levels[name.replace("T", "t")] - alone[name] for name in ("S1", "T1", "hole", "electron")}
    shifts |= {"CT": shifts["hole"] + shifts["electron"], "TT": 2 * shifts["T1"]}
    assert {name: measured[name] - computed[name] for name in shifts} == pytest.approx(shifts, abs=1e-4)


@pytest.mark.parametrize("levels", [{"hole": 10.5}, {"electron": 1.8}, {"hole": 10.5, "electron": 1.8}])
def test_the_level_of_only_one_ion_gets_a_warning(levels):
    pair = fixed(ETHYLENE), fixed(placed(ETHYLENE, 2, (9, 0, 0)))
    result = aggregate(*pair, basis="sto-3g", polarization=False, levels=levels)
    assert any("give both or neither" in warning for warning in result.warnings) == (len(levels) == 1)


@pytest.mark.parametrize(
    ("many_body", "cause"),
    [
        ({"levels": {"X1": 1}}, "no state of a molecule"),
        ({"levels": {"S1": 4}}, "one kind of molecule, and the deck has C2H4 and CH2O"),
        ({"method": "direct", "polarization": True}, "use many_body.method excitons or increments"),
        ({"polarization": {"basis": "no-such-basis"}}, "many_body.polarization"),
    ],
)
def test_refusals(many_body, cause):
    with pytest.raises(InputError, match=cause):
        xrsolve.run(deck_of("sto-3g", fixed(ETHYLENE), fixed(placed(FORMALDEHYDE, 1, (5, 0, 0))), many_body=many_body))
