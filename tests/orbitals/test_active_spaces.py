"""Active spaces: their choice, their CASSCF and its reuse, and the integrals of large systems."""

import numpy as np
import pytest
import scipy.linalg
from commands import json_of, signalled_at, xrsolve_command
from pyscf import gto, mcscf, scf
from systems import ETHYLENE, FORMALDEHYDE, INPUTS, MICRO, REFERENCE, deck_of, placed, warned

import xrsolve
from xrsolve.calculation.plan import bases
from xrsolve.calculation.preparation import active_spaces
from xrsolve.integrals import psi4_backend, pyscf_backend
from xrsolve.integrals.fitting import LowRankFitting
from xrsolve.orbitals import casscf
from xrsolve.orbitals.fitted_casscf import FittedCASSCF

NITROGEN = "N 0 0 0; N 0 0 1.1"
WATER = "O 0 0 0; H 1.05 0.1 0; H -0.24 0.92 0"  # with one long bond, which ONE_BOND takes
ONE_BOND = {"electrons": 2, "orbitals": 2}
FIXED_PI = {"select": "pi", "optimize": False}
ALLYL = REFERENCE["molecules"]["allyl_dimer"]["deck"]["fragments"][0]["geometry"]
BUTADIENE = REFERENCE["molecules"]["butadiene_dimer"]["deck"]["fragments"][0]["geometry"]
PROPENE = ETHYLENE.rpartition(";")[0] + "; C -1.45 -1.29 0; H -2.52 -1.08 0; H -1.21 -1.88 0.88; H -1.21 -1.88 -0.88"


def active(geometry, space="pi", **keys):
    """The keys of a fragment with an active space."""
    return {"geometry": geometry, "active_space": space, **keys}


def alone(geometry, space="pi", basis="sto-3g", **keys):
    """The result for one fragment with an active space."""
    return xrsolve.run(deck_of(basis, active(geometry, space, **keys)))


@pytest.fixture(scope="module")
def unlike_pair():
    """The deck of HF and formaldehyde, and its results with exact integrals in memory and with fitted ones."""
    fluoride = active("F 0 0 0; H 0 0 -0.95", {"select": [3, 6], "optimize": False})
    formaldehyde = active(placed(FORMALDEHYDE, 2, (0.3, 0.2, 3.6)))
    deck = deck_of({"O": "6-31g*", "default": "sto-3g"}, fluoride, formaldehyde)
    return deck, *(xrsolve.run(deck | {"density_fitting": fitting}) for fitting in (False, True))


@pytest.fixture
def optimized(monkeypatch):
    """The names of the fragments that have got a CASSCF so far."""
    names = []
    original = active_spaces.active_orbitals

    def recorded(molecule, fragment, *arguments):
        names.append(fragment.name)
        return original(molecule, fragment, *arguments)

    monkeypatch.setattr(active_spaces, "active_orbitals", recorded)
    return names


@pytest.mark.parametrize("name", ["ethylene_dimer", "o2_dimer"])
def test_reference_molecules(name, optimized):
    reference = REFERENCE["molecules"][name]
    xr = {"multiplicity": list(reference["energies"]), "roots": len(reference["energies"]["1"])}
    result = xrsolve.run(reference["deck"] | {"xr": xr}, threads=2)
    fragment_energies = [fragment.energy for fragment in result.fragments]
    assert fragment_energies == pytest.approx(reference["fragment_energies"], abs=1e-8, rel=0)
    for spin, energies in reference["energies"].items():
        roots = [root for root in result.roots if root.multiplicity == int(spin)][: len(energies)]
        assert [root.energy for root in roots] == pytest.approx(energies, abs=MICRO, rel=0)
        strengths = reference["oscillator_strengths"].get(spin, [0])
        assert [root.oscillator_strength or 0 for root in roots] == pytest.approx(strengths, abs=1e-4)
    assert len(optimized) == 1


@pytest.mark.parametrize(
    ("geometry", "keys", "size"),
    [
        (placed(FORMALDEHYDE, 4), {}, (2, 2)),
        (placed(PROPENE, 6), {"space": FIXED_PI}, (2, 2)),
        (ETHYLENE.replace("0.93 0;", "0.92 0.15;"), {"space": FIXED_PI}, (2, 2)),
        (placed(NITROGEN, 8), {"space": FIXED_PI}, (4, 4)),
        (ALLYL, {"charge": 1}, (2, 3)),
        (ALLYL, {"charge": -1}, (4, 3)),
        (ETHYLENE, {"multiplicity": 3}, (2, 2)),
        (BUTADIENE, {"space": FIXED_PI | {"orbitals": 2}}, (2, 2)),
        (FORMALDEHYDE, {"space": ["O 2pz", "c 2pz"]}, (2, 2)),
        (NITROGEN, {"space": {"select": "N 2p", "optimize": False}}, (6, 6)),
    ],
)
def test_what_is_selected(geometry, keys, size):
    space = alone(geometry, **keys).fragments[0].active_space
    assert (space["electrons"], space["orbitals"]) == size
    assert sum(space["occupations"]) == pytest.approx(size[0])


@pytest.mark.parametrize("average", [1, 3])
def test_the_casscf_is_pyscf_s_own(average):
    field = scf.RHF(gto.M(atom=ETHYLENE, basis="6-31g", verbose=0)).run()
    solver = mcscf.CASSCF(field, 2, 2).fix_spin_(ss=0, shift=1).set(conv_tol=1e-12)
    if average > 1:
        solver = solver.state_average_([1 / average] * average)
    solver.run()
    result = alone(placed(ETHYLENE, 2), {"select": "pi", "average": average}, "6-31g")
    assert result.fragments[0].energy == pytest.approx(solver.e_states[0] if average > 1 else solver.e_tot, abs=MICRO)


def test_numbered_orbitals_without_optimization_are_a_casci():
    field = scf.RHF(gto.M(atom=FORMALDEHYDE, basis="sto-3g", verbose=0)).run(conv_tol=1e-13)
    solver = mcscf.CASCI(field, 4, 4)
    result = alone(FORMALDEHYDE, {"select": [6, 7, "9-10"], "optimize": False})
    assert result.fragments[0].energy == pytest.approx(solver.kernel(solver.sort_mo([6, 7, 9, 10]))[0], abs=1e-7)


@pytest.mark.parametrize(("seed", "cartesian"), [(2, False), (3, True)])
def test_congruent_fragments_share_one_casscf(optimized, monkeypatch, seed, cartesian):
    bent = f"{WATER}; He 0.5 -1 2"
    copy = placed(bent, seed, (0, 1, 7), [2, 0, 3, 1])
    fragments = (active(geometry, ONE_BOND) for geometry in (bent, copy))
    deck = deck_of({"O": "6-31g*", "default": "sto-3g"}, *fragments, cartesian=cartesian)
    shared = xrsolve.run(deck)
    assert len(optimized) == 1
    monkeypatch.setattr("xrsolve.orbitals.congruent.SAME_PLACE", 1e-12)
    assert shared.energy == pytest.approx(xrsolve.run(deck).energy, abs=1e-7, rel=0)
    assert len(optimized) == 3


def test_a_scan_reuses_the_orbitals(optimized):
    smaller = {"basis": "sto-3g", "xr.roots": 1, "xr.couplings": False}
    points = xrsolve.scan(INPUTS / "ethylene_dimer.yaml", "R", [4, 5], overrides=smaller)
    assert all(point.converged for point in points)
    assert optimized == ["C2H4"]


@pytest.mark.slow
def test_the_orbitals_are_checkpointed(folder):
    space = "--set=fragments.0.active_space={electrons: 2, orbitals: 2}"
    stopped = signalled_at("xrsolve.calculation.point._systems", 1)
    xrsolve_command(folder, "run", "deck.yaml", space, status=-9, prefix=stopped)
    no_casscf = signalled_at("xrsolve.calculation.preparation.active_spaces.active_orbitals", 1)
    resumed = json_of(folder, "run", "deck.yaml", space, "--resume", prefix=no_casscf)
    assert resumed["energy"] == pytest.approx(xrsolve.run(folder / "deck.yaml", overrides=space[6:]).energy, abs=1e-9)


def test_doubtful_spaces_are_named():
    assert warned(alone(NITROGEN, {"electrons": 2, "orbitals": 2, "optimize": False}), "N2", "degenerate shell")
    assert warned(alone(NITROGEN, {"select": [7, 8], "optimize": False}), "degenerate shell")
    assert warned(alone("Li 0 0 0; H 0 0 1.6", [1, 3], "6-31g"), "drifted")


@pytest.mark.parametrize(
    ("geometry", "space", "cause"),
    [
        ("O 0 0 0; H 0.96 0 0; H -0.24 0.93 0", "pi", "no π system"),
        (ETHYLENE, {"select": "pi", "electrons": 6, "orbitals": 6}, "offers only"),
        (ETHYLENE, {"electrons": 3, "orbitals": 3}, "multiplicity 1"),
        (ETHYLENE, {"electrons": 6, "orbitals": 2}, "do not fit"),
        (ETHYLENE, {"electrons": 2, "orbitals": 40}, "more than the 14 orbitals"),
        (ETHYLENE, {"electrons": 2}, "give `electrons` and `orbitals`"),
        (ETHYLENE, {"select": "pi", "average": 4}, "only 3"),
        (ETHYLENE, {"select": [8, 9], "electrons": 4}, "hold 2 electrons"),
        (ETHYLENE, {"select": [0, 1]}, "count from 1"),
        (ETHYLENE, {"select": "pi", "averaged": 2}, "did you mean 'average'"),
        (ETHYLENE, "O 2p", "no atomic orbital matches"),
        (ETHYLENE, "pie", "did you mean 'pi'"),
        (ALLYL, [11, 13], "singly occupied orbital 12"),
    ],
)
def test_impossible_spaces_are_refused(geometry, space, cause):
    with pytest.raises(xrsolve.InputError, match=cause):
        alone(geometry, space)


def test_an_unconverged_casscf_is_an_error(monkeypatch):
    monkeypatch.setattr(casscf, "MOST_CYCLES", 1)
    with pytest.raises(xrsolve.XRError, match=r"C2H4: the CASSCF\(2, 2\) did not converge"):
        alone(ETHYLENE, basis="6-31g")


def test_increments_add_up_to_the_trimer(optimized):
    fragments = [active(placed(WATER, seed, (0, seed / 4, 2.5 * seed)), ONE_BOND) for seed in (0, 2, 4)]
    deck = deck_of("sto-3g", *fragments, references=["fci"])
    direct = xrsolve.run(deck)
    pairs = xrsolve.run(deck | {"many_body": {"method": "increments", "bodies": 2}})
    assert direct.energy == pytest.approx(direct.references["fci"], abs=MICRO, rel=0)
    assert pairs.energy == pytest.approx(direct.energy, abs=2 * MICRO, rel=0)
    assert len(optimized) == 2


def test_counterpoise_and_the_correction():
    """Two electrons in the active space make CCSD exact there, so the sum is the supermolecular CCSD."""
    partner = {"geometry": "Li 0.3 0.2 2.6", "charge": 1, "frozen_core": 1, "active_orbitals": 1}
    deck = deck_of("sto-3g", active(WATER, ONE_BOND), partner, counterpoise=True, correction="ccsd")
    result = xrsolve.run(deck)
    assert result.interaction_terms["counterpoise"] > MICRO
    assert result.interaction_energy == pytest.approx(result.correction["large"], abs=MICRO)


@pytest.mark.parametrize("integrals", ["pyscf", pytest.param("psi4", marks=pytest.mark.psi4)])
def test_direct_and_fitted_integrals(monkeypatch, unlike_pair, integrals):
    deck, held, fitted = unlike_pair
    monkeypatch.setattr(pyscf_backend, "HELD_FUNCTIONS", 0)
    monkeypatch.setattr(psi4_backend, "holds_ao_integrals", lambda *_: False)
    assert xrsolve.run(deck | {"integrals": integrals}).energy == pytest.approx(held.energy, abs=1e-9, rel=0)
    monkeypatch.setattr(bases, "EXACT_UP_TO", 20)
    automatic = xrsolve.run(deck | {"integrals": integrals})
    assert (held.density_fitting, automatic.density_fitting) == (False, True)
    assert automatic.energy == pytest.approx(fitted.energy, abs=1e-7, rel=0)
    assert 0 < np.abs(fitted.interaction_energy - held.interaction_energy) < 20 * MICRO


def test_the_shortcut_of_density_fitting_gives_pyscf_s_own_numbers():
    field = scf.RHF(gto.M(atom=FORMALDEHYDE, basis="sto-3g", verbose=0)).density_fit().run()
    turn = np.random.default_rng(0).normal(size=(12, 12))
    low_rank = LowRankFitting(field.mol, field.with_df.auxbasis)
    np.testing.assert_allclose(low_rank.get_jk(turn + turn.T), field.with_df.get_jk(turn + turn.T), atol=1e-10)
    cation = scf.ROHF(gto.M(atom=FORMALDEHYDE, basis="sto-3g", charge=1, spin=1, verbose=0)).density_fit().run()
    for density in (field.make_rdm1(), cation.make_rdm1()):
        np.testing.assert_allclose(low_rank.get_jk(density), field.with_df.get_jk(density), atol=1e-10)


@pytest.mark.parametrize("states", [1, 2])
def test_the_fitted_casscf_has_pyscf_s_energy_and_gradient(states):
    mole = gto.M(atom=FORMALDEHYDE, basis="6-31g", verbose=0)
    field = scf.RHF(mole).density_fit(with_df=LowRankFitting(mole, "def2-svp-jkfit")).run()
    turn = np.random.default_rng(0).normal(size=(mole.nao,) * 2)
    orbitals = field.mo_coeff @ scipy.linalg.expm(0.02 * (turn - turn.T))
    solver = mcscf.CASSCF(field, 4, 4)
    solver = solver.state_average_([0.5, 0.5]) if states > 1 else solver
    energy, vectors, gradient, _ = FittedCASSCF(solver).evaluated(orbitals, None)
    integrals = solver.ao2mo(orbitals)
    assert energy == pytest.approx(solver.casci(orbitals, None, integrals)[0], abs=1e-9)
    densities = solver.fcisolver.make_rdm12(vectors, 4, 4)
    np.testing.assert_allclose(gradient, solver.gen_g_hop(orbitals, 1, *densities, integrals)[0], atol=1e-9)


def test_check_needs_no_scf(tmp_path):
    deck = INPUTS / "naphthalene_dimer.yaml"
    no_scf = signalled_at("xrsolve.orbitals.mean_field.first_solution", 1)
    printed = xrsolve_command(tmp_path, "check", deck, "--set=basis=6-31g*", "--memory=8GB", prefix=no_scf).stdout
    assert "Basis functions: 312, with density-fitted integrals" in printed
    assert "3.413e+10" in printed
