"""Active spaces and SCF states that are easy to get wrong: each must come out right, or with a warning."""

import json

import numpy as np
import pytest
from pyscf import gto, scf
from systems import ETHYLENE, FORMALDEHYDE, MICRO, deck_of, placed, warned

import xrsolve
from xrsolve.calculation.checkpoints import Checkpoints
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.preparation import active_spaces, prepare
from xrsolve.calculation.sites import molecule_of
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.reader import read_deck
from xrsolve.deck.schema import ActiveSpaceKeys
from xrsolve.integrals import convergence, stability
from xrsolve.jobs.runner import runner_in_place
from xrsolve.orbitals import selection
from xrsolve.orbitals.active import selection_warnings
from xrsolve.orbitals.mean_field import mean_field_of
from xrsolve.orbitals.ranking import likeness

PYRAZINE = (
    "N 0 1.418 0; N 0 -1.418 0; C 1.132 0.697 0; C 1.132 -0.697 0; C -1.132 0.697 0; C -1.132 -0.697 0; "
    "H 2.062 1.255 0; H 2.062 -1.255 0; H -2.062 1.255 0; H -2.062 -1.255 0"
)
ACRYLONITRILE = "C 0 0 0; C 1.34 0 0; C -0.76 1.21 0; N -1.38 2.19 0; H -0.57 -0.92 0; H 1.91 0.92 0; H 1.9 -0.93 0"
TETRACYANOETHYLENE = "C 0.68 0 0; C -0.68 0 0; " + "; ".join(
    f"C {x * 1.427173} {y * 1.219275} 0; N {x * 2.033271} {y * 2.208338} 0" for x in (1, -1) for y in (1, -1)
)
BUTADIENE = (
    "C 0.61 0.4 0; C -0.61 -0.4 0; C 1.85 -0.11 0; C -1.85 0.11 0; H 0.48 1.48 0; H -0.48 -1.48 0; "
    "H 2.73 0.52 0; H -2.73 -0.52 0; H 2.02 -1.18 0; H -2.02 1.18 0"
)
WATER = "O -1.551007 -0.114520 0; H -1.934259 0.762503 0; H -0.599677 0.040712 0"
NITROGEN = "N 0 0 0; N 0 0 R"
TETRAHEDRON = np.array([(1, 1, 1), (-1, -1, 1), (-1, 1, -1), (1, -1, -1)]) / np.sqrt(3)
SQUARE = np.array([(1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0)])
NO_MATCH = "labels do not match orbitals"
MEAN_FIELDS = {}  # by geometry, basis and keys; a selection does not change its SCF, so tests share those


def chloride(metal, shape, bond):
    """The geometry of a metal with a chlorine `bond` ångström away along each unit vector of `shape`."""
    return f"{metal} 0 0 0; " + "; ".join(f"Cl {x:.6f} {y:.6f} {z:.6f}" for x, y, z in bond * shape)


def selected(geometry, space, basis="sto-3g", **keys):
    """The molecule, its SCF, and what the space selects from that."""
    (site,) = Plan.of(read_deck(deck_of(basis, {"geometry": geometry, "active_space": space, **keys}))).sites
    molecule = molecule_of([site])
    fragment = site.fragment
    system = geometry, basis, repr(keys)
    if system not in MEAN_FIELDS:
        with mean_field_of(molecule, fragment, 2**31, False) as field:
            MEAN_FIELDS[system] = field
    field = MEAN_FIELDS[system]
    return molecule, field, selection.select_orbitals(molecule, field, fragment.active_space, fragment.frozen_core)


def homo_and_lumo(field):
    filled = field.mol.nelec[0]
    return field.mo_coeff[:, filled - 1 : filled + 1]


@pytest.mark.parametrize(
    ("geometry", "select"), [(placed(ACRYLONITRILE, 3), "pi"), (PYRAZINE, "pi"), (PYRAZINE, ["C 2pz", "N 2pz"])]
)
def test_a_space_that_is_cut_down_has_the_frontier_orbitals(geometry, select):
    _, field, chosen = selected(geometry, {"select": select, "electrons": 2, "orbitals": 2, "optimize": False}, "3-21g")
    assert likeness(chosen.active, homo_and_lumo(field), field.get_ovlp()) == pytest.approx(1, abs=1e-6)
    assert not chosen.cuts_shell
    assert not chosen.warnings


@pytest.mark.slow
def test_tetracyanoethylene_has_the_state_of_its_homo_and_lumo():
    space = {"select": "pi", "electrons": 2, "orbitals": 2, "optimize": False}
    keys = {"dynamic_correlation": True, "xr": {"multiplicity": 1, "roots": 2}}
    result = xrsolve.run(deck_of("6-31g", {"geometry": TETRACYANOETHYLENE, "active_space": space}, **keys))
    assert 27.2114 * np.ptp(result.energies) == pytest.approx(5.96, abs=0.01)  # as with `select: [32, 33]`
    assert not result.warnings


def test_natural_orbitals_stay_where_they_are_the_frontier_ones():
    space = {"select": "pi", "electrons": 2, "orbitals": 2, "optimize": False}
    molecule, field, chosen = selected(BUTADIENE, space, "6-31g")
    correlated = selection._targeted(molecule, field, ActiveSpaceKeys(**space), frontier_first=False)
    np.testing.assert_array_equal(chosen.active, correlated.active)


def test_a_shell_stays_whole_rather_than_take_the_frontier():
    """In this basis the HOMO of N2 is σ, so the frontier would have one of the two π orbitals."""
    _, _, chosen = selected(
        NITROGEN.replace("R", "1.1"), {"select": "N 2s, N 2p", "electrons": 4, "orbitals": 4, "optimize": False}
    )
    assert (chosen.cuts_shell, chosen.warnings) == (False, (selection.NO_FRONTIER,))
    assert selected(NITROGEN.replace("R", "1.1"), {"select": "pi", "electrons": 2, "orbitals": 2})[2].cuts_shell


def test_a_casscf_over_whole_shells_keeps_the_bonds():
    """The water's two O-H bonds gain over 50 mEh, and its frontier lone pairs would gain under 20."""
    fragment = {"geometry": WATER, "active_space": {"select": "O 2p, H 1s", "electrons": 4, "orbitals": 4}}
    result = xrsolve.run(deck_of("6-31g", fragment))
    assert result.energy < scf.RHF(gto.M(atom=WATER, basis="6-31g", verbose=0)).kernel() - 0.05
    assert warned(result, "not the frontier ones")


def test_equal_occupations_alone_make_no_degenerate_shell():
    assert not selected(WATER, {"electrons": 2, "orbitals": 1, "optimize": False}, "aug-cc-pvdz")[2].cuts_shell


@pytest.mark.parametrize(
    ("geometry", "labels", "axis", "angle"),
    [
        (PYRAZINE, ["C 2pz", "N 2pz", "N 2py"], [1, 0.3, 0.5], 55),
        (ETHYLENE, ["C 2pz"], [1, 0, 0], 90),
        (ETHYLENE, ["C 2pz"], [0, 1, 0], 15),
        (FORMALDEHYDE, ["C 2pz", "O 2pz", "O 2py"], [0, 1, 0], 90),
        (ACRYLONITRILE, ["C 2pz", "N 2pz"], [1, 1, 0], 30),
    ],
)
def test_labels_on_a_turned_molecule_are_named(geometry, labels, axis, angle):
    assert not selected(geometry, labels)[2].warnings
    (warning,) = selected(geometry, labels, rotate={"axis": axis, "angle": angle})[2].warnings
    assert NO_MATCH in warning


@pytest.mark.parametrize(
    ("geometry", "labels"),
    [
        (placed(WATER, 1), ["O 2p"]),
        ("Li 0 0 0; H 1 1 0.7", ["Li 2s", "H 1s"]),
        ("F 0 0 0; H 0 0 0.92", ["F 2pz", "H 1s"]),
        (NITROGEN.replace("R", "1.1"), ["N 2s", "N 2pz"]),
        (FORMALDEHYDE, ["C 2px", "C 2pz", "O 2p"]),
        (PYRAZINE, ["N 2py"]),
    ],
)
def test_good_labels_get_no_warning(geometry, labels):
    assert not selected(geometry, labels)[2].warnings


def test_the_warning_of_labels_reaches_the_result():
    fragment = {"geometry": placed(ETHYLENE, 2), "active_space": {"select": "C 2pz", "optimize": False}}
    assert warned(xrsolve.run(deck_of("sto-3g", fragment)), "C2H4", NO_MATCH)
    assert "the basis has no Cl 2p" in selected("Cl 0 0 0; H 0 0 1.3", ["Cl 2p", "Cl 3p"], "lanl2dz")[2].warnings[0]


@pytest.fixture(scope="module")
def unguided_casscfs():
    """The orbitals of N2 that were found without a guide, by its coordinates."""
    return {}


@pytest.fixture
def shared_first_point(monkeypatch, unguided_casscfs):
    """Let scans of N2 that start at the same bond length share the CASSCF of that point."""
    original = active_spaces.active_orbitals

    def shared(molecule, fragment, memory, report, guide, keeper):
        if guide is not None:
            return original(molecule, fragment, memory, report, guide, keeper)
        key = molecule.coordinates.tobytes()
        if key not in unguided_casscfs:
            unguided_casscfs[key] = original(molecule, fragment, memory, report)
        return unguided_casscfs[key]

    monkeypatch.setattr(active_spaces, "active_orbitals", shared)


@pytest.mark.slow
@pytest.mark.usefixtures("shared_first_point")
@pytest.mark.parametrize(("bonds", "index"), [([0.9, 1.0], None), ([1.1, 0.9], None), ([0.9, 1.1], 1)])
def test_a_short_bond_gets_its_valence_space(bonds, index):
    """The energies are of PySCF's CASSCF(6, 6), with the valence orbitals chosen by irrep."""
    exact = {0.9: -108.878078, 1.0: -109.044402, 1.1: -109.090227}
    deck = deck_of("cc-pvdz", {"geometry": NITROGEN, "active_space": {"electrons": 6, "orbitals": 6}})
    points = xrsolve.scan(deck, "R", bonds, index=index)
    for point in points if index is None else [points]:
        assert point.energy == pytest.approx(exact[point.variables["R"]], abs=MICRO, rel=0)
        assert not warned(point, "drifted")


def test_a_scan_says_when_it_keeps_a_higher_space():
    """The most correlated pair is at first that of the longer H2, and then that of the one that is stretched."""
    chain = "H 0 0 0; H 0 0 0.9; H 4 0 0; H 4 0 R"
    deck = deck_of("6-31g", {"geometry": chain, "active_space": {"electrons": 2, "orbitals": 2}})
    first, second, last = xrsolve.scan(deck, "R", [0.7, 0.8, 1.2])
    assert not warned(first, "space")
    assert not warned(second, "space")
    assert warned(last, "the scan keeps the active space", "mEh lower")
    assert xrsolve.run(deck | {"variables": {"R": 1.2}}).energy < last.energy - 0.01


def test_tetrachlorocobaltate_has_seven_d_electrons():
    """The energy is that of PySCF's ROHF with a level shift of 0.3, which is the CASCI's for the 4A2 state."""
    ion = {"geometry": chloride("Co", TETRAHEDRON, 1.316 * np.sqrt(3)), "charge": -2, "multiplicity": 4}
    ion["active_space"] = {"select": "Co 3d", "optimize": False}
    result = xrsolve.run(deck_of("lanl2dz", ion, xr={"multiplicity": 4}))
    space = result.fragments[0].active_space
    assert (space["electrons"], space["orbitals"], result.warnings) == (7, 5, [])
    assert result.energy == pytest.approx(-203.275386, abs=MICRO, rel=0)
    assert result.roots[0].dipole == pytest.approx([0, 0, 0], abs=1e-5)


@pytest.mark.parametrize(
    ("geometry", "charge", "spin", "energy"),
    [(chloride("Cu", SQUARE, 2.26), -2, 1, -254.047887), (chloride("V", TETRAHEDRON, 2.14), 0, 1, -129.574291)],
)
def test_metal_complexes_reach_the_lowest_scf(geometry, charge, spin, energy):
    """The energies are PySCF's best of five starts. Its default ends 168 and 38 mEh above them."""
    mole = gto.M(atom=geometry, basis="lanl2dz", ecp="lanl2dz", charge=charge, spin=spin, verbose=0)
    assert stability.lowest_minimum(scf.ROHF(mole), quick=True).e_tot < energy + MICRO


@pytest.mark.slow
def test_a_hole_in_the_ligands_calls_for_more_starts():
    """The first two starts agree on Mn(III) with a hole. The energy is PySCF's best of five starts, for Mn(IV)."""
    geometry = chloride("Mn", np.vstack([np.eye(3), -np.eye(3)]), 2.28)
    mole = gto.M(atom=placed(geometry, 4), basis="lanl2dz", ecp="lanl2dz", charge=-2, spin=3, verbose=0)
    assert stability.lowest_minimum(scf.ROHF(mole), quick=True).e_tot < -191.522474 + MICRO


def test_unpaired_electrons_off_the_metal_are_named():
    """Cu+ has a full d shell, so a triplet must have a hole in a ligand; here the ligands are two H atoms."""
    chosen = selected("Cu 0 0 0; H 0 0 4; H 0 0 -4", ["Cu 3d"], "lanl2dz", charge=1, multiplicity=3)[2]
    assert "2 of its 2 unpaired electrons on the ligands" in chosen.warnings[0]


def test_a_space_with_the_broken_symmetry_of_its_scf_is_named():
    """The hole of a long He2+ sits on one atom in the ROHF."""
    keys = {"space": "open", "basis": "6-31g", "charge": 1}
    assert "less symmetry" in selection_warnings(*selected("He 0 0 0; He 0 0 3", **keys))[0]
    assert not selection_warnings(*selected("He 0 0 0; He 0 0 1.05", **keys))


def test_the_descent_takes_over_as_soon_as_diis_stalls():
    field = scf.RHF(gto.M(atom=WATER, basis="sto-3g", verbose=0))
    cycles = []
    exact = field.copy().kernel()
    field.set(diis=False, damp=0.999, diis_start_cycle=1000, callback=lambda state: cycles.append(state.get("cycle")))
    assert convergence.run_scf(field, None, 1e-7).e_tot == pytest.approx(exact, abs=1e-8, rel=0)
    assert max(filter(None, cycles)) < 2 * convergence.PATIENCE


@pytest.mark.parametrize(("saved_space", "outdated"), [([8, 9], False), ([7, 9], True)])
def test_orbitals_saved_by_an_earlier_release_are_checked(saved_space, outdated):
    def plan_of(select):
        fragment = {"geometry": ETHYLENE, "active_space": {"select": select, "optimize": False}}
        return Plan.of(read_deck(deck_of("sto-3g", fragment)))

    workspace, (site,) = Workspace("pyscf", 2**30), plan_of(saved_space).sites
    solved = active_spaces._solve_molecule(workspace, active_spaces._MoleculePiece((0,), [site], None, None))
    saved = {name: getattr(solved, name) for name in ("coefficients", "energies", "occupations")}
    saved["summary"] = json.dumps({"converged": True, "warnings": [], "states": 1})
    plan = plan_of("pi")
    workspace.checkpoints = Checkpoints({active_spaces.ACTIVE_SPACES.checkpoint_name(plan.sites[0].shape): saved})
    (resumed,) = prepare(workspace, plan, runner_in_place(workspace)).sites
    assert (active_spaces.OUTDATED in resumed.active.warnings) == outdated
    np.testing.assert_allclose(resumed.active.orbitals.coefficients, saved["coefficients"], atol=1e-10)
