"""`active_space: auto`, lone pairs, the kinds of states, and the warning of a state outside the active space."""

import numpy as np
import pytest
from pyscf import gto, scf, tdscf
from systems import ETHYLENE, FORMALDEHYDE, MICRO, deck_of, placed, warned

import xrsolve
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sites import molecule_of
from xrsolve.deck.reader import read_deck
from xrsolve.errors import InputError, LimitError
from xrsolve.orbitals import valence_states
from xrsolve.orbitals.targets import pi_and_lone_pairs
from xrsolve.results.units import ELECTRONVOLTS

OUTSIDE = "a lower state may lie outside"
NITROGEN = "N 0 0 0; N 0 0 1.1"
METHANIMINE = "C 0.057 0 0.588; N 0.057 0 -0.687; H -0.842 0 1.207; H 1.007 0 1.118; H -0.898 0 -1.049"
BUTADIENE = (
    "C 0.607 0 0.399; C -0.607 0 -0.399; C 1.842 0 -0.119; C -1.842 0 0.119; H 0.480 0 1.476; H -0.480 0 -1.476; "
    "H 1.998 0 -1.190; H -1.998 0 1.190; H 2.718 0 0.513; H -2.718 0 -0.513"
)


def ring(symbols, radius=1.39):
    """A regular hexagon of these atoms, with a hydrogen on each carbon."""
    directions = [(np.cos(k * np.pi / 3), np.sin(k * np.pi / 3)) for k in range(6)]
    atoms = [(symbol, radius, xy) for symbol, xy in zip(symbols, directions)]
    atoms += [("H", radius + 1.08, xy) for symbol, _, xy in atoms if symbol == "C"]
    return "; ".join(f"{symbol} {r * x:.8f} {r * y:.8f} 0" for symbol, r, (x, y) in atoms)


def solved(geometry, space="auto", basis="6-31g", roots=3, multiplicity=1, **keys):
    keys = {"dynamic_correlation": True, "xr": {"multiplicity": multiplicity, "roots": roots}} | keys
    return xrsolve.run(deck_of(basis, {"geometry": geometry, "active_space": space}, **keys))


def states_of(result, fragment=0):
    return {state.name: state for state in result.fragments[fragment].active_space.states}


def molecule(geometry):
    return molecule_of(Plan.of(read_deck(deck_of("sto-3g", geometry))).sites)


def test_in_a_minimal_basis_the_valence_states_are_those_of_pyscf_s_cis(monkeypatch):
    monkeypatch.setattr(valence_states, "TOO_HIGH", {1: 0.0, 3: 0.0})
    monkeypatch.setattr(valence_states, "PI_TRIPLETS_TOO_HIGH", 0.0)
    geometry = "C 0 0 0; O 0.05 0.02 1.22; H 0.25 0.94 -0.55; H 0.1 -0.9 -0.68"
    field = scf.RHF(gto.M(atom=geometry, basis="sto-3g", verbose=0)).run(conv_tol=1e-12)
    states = valence_states.valence_states(molecule(geometry), field, 0)
    for multiplicity, found in states.by_multiplicity.items():
        multiply, diagonal = tdscf.TDA(field).set(singlet=multiplicity == 1).gen_vind()
        expected = np.linalg.eigvalsh(multiply(np.eye(diagonal.size)))
        assert [state.energy for state in found[:8]] == pytest.approx(expected[:8], abs=1e-7)


def test_formaldehyde_s_states_have_their_kinds_and_do_not_depend_on_its_orientation():
    result, turned = solved(FORMALDEHYDE), solved(placed(FORMALDEHYDE, 5, (1, 2, 3), [2, 0, 3, 1]))
    states = states_of(result)
    assert [states[name].kind for name in ("S1", "T1", "T2")] == ["n-pi*", "n-pi*", "pi-pi*"]
    assert states["S1"].energy == pytest.approx(result.roots[1].excitation_energy, abs=MICRO)
    assert states["S1"].energy * ELECTRONVOLTS == pytest.approx(3.97, abs=0.3)  # QUEST's best estimate
    assert turned.energies == pytest.approx(result.energies, abs=MICRO, rel=0)
    assert not result.warnings


@pytest.mark.parametrize("geometry", [NITROGEN, pytest.param(ring("CCCCCC"), marks=pytest.mark.slow)])
def test_degenerate_levels_stay_whole(geometry):
    """Benzene in this basis has its B1u state so near to a degenerate level that averaging it alone splits that."""
    basis = "6-31g" if geometry == NITROGEN else "cc-pvdz"
    result = solved(placed(geometry, 2), basis=basis, roots=4, multiplicity=3, density_fitting=True)
    assert np.diff(result.energies).min() < MICRO
    assert not warned(result, "symmetry") and not warned(result, "degenerate")


@pytest.mark.slow
def test_a_diffuse_basis_gives_valence_states():
    """Three Rydberg states of ethylene lie below its ππ* singlet, which QUEST puts at 7.90 eV."""
    states = states_of(solved(ETHYLENE, basis="aug-cc-pvdz"))
    assert states["S1"].kind == states["T1"].kind == "pi-pi*"
    assert 7.7 < states["S1"].energy * ELECTRONVOLTS < 8.5
    assert not any("Rydberg" in state.kind for state in states.values())


def test_a_scan_keeps_the_space_and_the_average_of_its_start():
    geometry = "C 0 0 0; O 0 0 R; H 0 0.94 -0.58; H 0 -0.94 -0.58"
    fragment = {"geometry": geometry, "active_space": {"select": "states", "singlets": 1, "triplets": 1}}
    deck = deck_of("sto-3g", fragment, variables={"R": 1.1}, xr={"multiplicity": 1, "roots": 2})
    points = xrsolve.scan(deck | {"dynamic_correlation": True}, "R", np.linspace(1.1, 1.5, 9))
    spaces = [point.fragments[0].active_space for point in points]
    assert len({(space.electrons, space.orbitals, space.average, space.averaged_triplets) for space in spaces}) == 1
    assert np.abs(np.diff([point.roots[1].excitation_energy for point in points], 3)).max() < 5e-4


def test_distant_molecules_add_up():
    one_each = {"select": "states", "singlets": 1, "triplets": 1}
    geometries = ETHYLENE, placed(FORMALDEHYDE, 2, (0, 0, 100))
    lone = [solved(geometry, one_each, "sto-3g", roots=1) for geometry in geometries]
    fragments = ({"geometry": geometry, "active_space": one_each} for geometry in geometries)
    pair = xrsolve.run(deck_of("sto-3g", *fragments, dynamic_correlation=True))
    assert pair.energy == pytest.approx(lone[0].energy + lone[1].energy, abs=MICRO, rel=0)
    assert [states_of(pair, m)["S1"].kind for m in (0, 1)] == ["pi-pi*", "n-pi*"]


def test_one_molecule_in_parts():
    whole = {"geometry": BUTADIENE, "active_space": {"select": "states", "singlets": 1, "optimize": False}}
    parts = {"atoms": [1, 3, 5, 7, 9]}, {"atoms": [2, 4, 6, 8, 10]}
    result = xrsolve.run(deck_of("sto-3g", *parts, whole=whole, xr={"multiplicity": 1, "roots": 2}))
    uncut = xrsolve.run(deck_of("sto-3g", whole, xr={"multiplicity": 1, "roots": 2}))
    assert result.energies == pytest.approx(uncut.energies, abs=MICRO, rel=0)


def test_orbitals_is_a_limit_and_too_many_are_refused():
    few = {"select": "states", "singlets": 1, "triplets": 1, "optimize": False}
    assert solved(BUTADIENE, few, "sto-3g", 1).fragments[0].active_space.orbitals == 4
    assert solved(BUTADIENE, few | {"orbitals": 2}, "sto-3g", 1).fragments[0].active_space.orbitals == 2
    with pytest.raises(LimitError, match=r"20 singlets.* past the limit of 12 orbitals; ask for fewer"):
        solved(BUTADIENE, {"select": "states", "singlets": 20}, "sto-3g")


@pytest.mark.parametrize(
    ("fragment", "cause"),
    [
        ({"geometry": "O 0 0 0; H 0 0 1", "active_space": "auto"}, "closed shell, and the multiplicity is 2"),
        ({"geometry": ETHYLENE, "active_space": {"select": "states", "electrons": 2}}, "finds the electrons itself"),
        ({"geometry": ETHYLENE, "active_space": {"select": "pi", "singlets": 1}}, "are for `select: states`"),
        ({"geometry": ETHYLENE, "active_space": ["pi", "C 2s"]}, "only `pi` and `lone pairs` go together"),
        ({"geometry": ETHYLENE, "active_space": "lone pairs"}, "no atom has a lone pair"),
        ({"geometry": "He 0 0 0", "active_space": "auto"}, "this fragment has none"),
    ],
)
def test_refusals(fragment, cause):
    with pytest.raises(InputError, match=cause):
        xrsolve.run(deck_of("6-31g", fragment))


@pytest.mark.parametrize(
    ("geometry", "count"),
    [
        (FORMALDEHYDE, 1),
        (METHANIMINE, 1),
        (ring("NCCNCC"), 2),
        ("H 0 0 -1.07; C 0 0 0; N 0 0 1.16", 1),
        ("O 0 0 0; H 0.96 0 0; H -0.24 0.93 0", 2),
        ("S 0 0 0; H 1.34 0 0; H -0.05 1.34 0", 2),
        ("P 0 0 0; H 1.19 0 0.77; H -0.6 1.03 0.77; H -0.6 -1.03 0.77", 1),
        ("Br 0 0 0; H 0 0 1.41", 2),
    ],
)
def test_lone_pairs_are_filled_orbitals(geometry, count):
    geometry = placed(geometry, 7)
    minimal, _, lone_pairs = pi_and_lone_pairs(molecule(geometry))
    field = scf.RHF(gto.M(atom=geometry, basis="3-21g", verbose=0)).run()
    filled = field.mo_coeff[:, field.mo_occ > 0].T @ gto.intor_cross("int1e_ovlp", field.mol, minimal) @ lone_pairs
    assert lone_pairs.shape[1] == count
    assert np.sum(filled**2, axis=0).min() > 0.9


def test_lone_pairs_beside_pi_give_the_n_pi_state():
    with_lone_pairs = solved(placed(METHANIMINE, 3), {"select": ["pi", "lone pairs"], "average": 2}, roots=2)
    space = with_lone_pairs.fragments[0].active_space
    assert (space.electrons, space.orbitals) == (4, 3)
    assert with_lone_pairs.roots[1].excitation_energy * ELECTRONVOLTS == pytest.approx(5.19, abs=0.4)  # QUEST's
    assert not with_lone_pairs.warnings


@pytest.mark.parametrize(
    ("geometry", "roots", "multiplicity", "phrase"),
    [
        (FORMALDEHYDE, 2, 1, "a singlet (n-pi*)"),
        (FORMALDEHYDE, 1, 3, "a triplet (n-pi*)"),
        (FORMALDEHYDE, 1, 1, None),
        (ETHYLENE, 2, 1, None),
        (BUTADIENE, 3, 1, None),
    ],
    ids=["singlet", "triplet", "ground state", "ethylene", "butadiene"],
)
def test_a_lower_state_outside_the_pi_space_gets_a_warning(geometry, roots, multiplicity, phrase):
    result = solved(geometry, {"select": "pi", "optimize": False}, roots=roots, multiplicity=multiplicity)
    assert warned(result, OUTSIDE, phrase) if phrase else not warned(result, OUTSIDE)


def test_the_warning_reaches_aggregates_and_molecules_in_parts_but_no_solvent():
    def warnings(*fragments, **keys):
        keys |= {"dynamic_correlation": True, "xr": {"multiplicity": 1, "roots": 2}}
        return [text for text in xrsolve.run(deck_of("6-31g", *fragments, **keys)).warnings if OUTSIDE in text]

    def fixed(geometry, select):
        return {"geometry": geometry, "active_space": {"select": select, "optimize": False}}

    pair = fixed(FORMALDEHYDE, "pi"), fixed(placed(ETHYLENE, 1, (5, 0, 0)), "pi")
    (warning,) = warnings(*pair, many_body={"method": "excitons"})
    assert "CH2O" in warning
    assert warnings({"atoms": [1, 3, 4]}, {"atoms": [2]}, whole=fixed(FORMALDEHYDE, "pi"))
    water = fixed("O 5 0 0; H 5.96 0 0; H 4.76 0.93 0", [4, 6])
    assert not warnings(fixed(FORMALDEHYDE, ["pi", "lone pairs"]), water)
