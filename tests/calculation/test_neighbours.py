"""Empty fragments, the relaxation of a group's orbitals, and the components of an interaction energy."""

import numpy as np
import pytest
from pyscf import gto, mp, scf
from systems import ETHYLENE, FORMALDEHYDE, MICRO, deck_of, placed, warned

import xrsolve
from xrsolve.errors import InputError, LimitError
from xrsolve.results.units import ELECTRONVOLTS, KCAL_PER_MOL

FIRST, SECOND, THIRD = "H 0 0 0; H 0 0.1 0.75", "H 2.6 0 0.2; H 3.2 0.4 0.1", "H 0.3 2.7 0; H 0.1 2.9 0.7"
WATER = "O 0 0 0; H 0.96 0.05 0; H -0.26 0.92 0.1"
FLUORIDE = "F 2.85 0.3 0.2; H 3.3 1.0 0.6"
SOLUTE = "C 0 0 -0.603; O 0 0 0.605; H 0 0.9347 -1.182; H 0 -0.9347 -1.182"
BOUND_WATER = "O 0 2.646419 1.839045; H 0 1.776363 1.433332; H 0.929422 2.864263 1.940628"
LONG_FLOW = {"flow": 1000}


def empty(geometry, **keys):
    return {"geometry": geometry, "active_space": "empty", **keys}


def fixed(geometry, select=(1, 2), **keys):
    space = {"select": select if isinstance(select, str) else list(select), "optimize": False}
    return {"geometry": geometry, "active_space": space, **keys}


def hartree_fock(*geometries, basis="6-31g"):
    return scf.RHF(gto.M(atom=";".join(geometries), basis=basis, verbose=0)).run(conv_tol=1e-12)


def mp2(*geometries, frozen):
    return mp.MP2(hartree_fock(*geometries), frozen=frozen).run().e_tot


def ghost(geometry):
    return ";".join(f"ghost-{atom.strip()}" for atom in geometry.split(";"))


@pytest.mark.parametrize("method", ["direct", "increments"])
def test_an_empty_fragment_acts_as_a_frozen_core_on_the_others(method):
    keys = {"many_body": {"method": method}, "references": ["fci"]}
    result = xrsolve.run(deck_of("6-31g", fixed(FIRST), empty(SECOND), fixed(THIRD), **keys))
    assert result.energy == pytest.approx(result.references["fci"], abs=MICRO, rel=0)
    assert result.fragments[1].energy == pytest.approx(hartree_fock(SECOND).e_tot, abs=1e-8, rel=0)
    assert result.fragments[1].states == {"0": 1}


@pytest.mark.parametrize("method", ["direct", "increments", "excitons"])
def test_empty_fragments_with_a_long_flow_are_mp2_with_its_counterpoise(method):
    keys = {"dynamic_correlation": LONG_FLOW, "counterpoise": True, "many_body": {"method": method}}
    result = xrsolve.run(deck_of("6-31g", empty(WATER), empty(FLUORIDE), **keys))
    dimer = mp2(WATER, FLUORIDE, frozen=2)
    apart = mp2(WATER, ghost(FLUORIDE), frozen=1) + mp2(ghost(WATER), FLUORIDE, frozen=1)
    assert result.energy == pytest.approx(dimer, abs=MICRO, rel=0)
    assert result.interaction_energy == pytest.approx(dimer - apart, abs=MICRO, rel=0)
    assert result.dynamic_correlation.relax and not result.warnings


def test_an_empty_fragment_adds_no_state_to_an_exciton_model():
    def roots(method):
        keys = {"dynamic_correlation": True, "xr": {"multiplicity": [1, 3], "roots": 2}}
        many_body = {"method": method, "polarization": False} | ({"bodies": 3} if method == "excitons" else {})
        return xrsolve.run(deck_of("6-31g", fixed(FIRST), empty(SECOND), fixed(THIRD), many_body=many_body, **keys))

    model, exact = roots("excitons"), roots("direct")
    assert model.energies == pytest.approx(exact.energies, abs=MICRO, rel=0)
    assert all("B(S0)" in name for root in model.roots for name in root.leading)


@pytest.mark.parametrize(
    ("fragment", "cause"),
    [
        (empty("O 0 0 0; H 0 0 1"), "`empty` is for closed shells"),
        ({"geometry": WATER, "active_space": {"select": "empty", "orbitals": 2}}, "no electrons and no orbitals"),
    ],
)
def test_refusals(fragment, cause):
    with pytest.raises(InputError, match=cause):
        xrsolve.run(deck_of("6-31g", fragment))


@pytest.mark.parametrize("basis", ["6-31g*", "aug-cc-pvtz"])
def test_a_solvent_that_is_too_large_for_fci_is_told_of_empty(basis):
    with pytest.raises(LimitError, match="`(active_space: )?empty`"):
        xrsolve.run(deck_of(basis, fixed(SOLUTE, "pi"), BOUND_WATER, dynamic_correlation=True), memory="2GB")


@pytest.mark.parametrize(
    ("partner", "is_relaxed"),
    [
        (fixed(placed(ETHYLENE, 1, (0, 0, 5)), "pi"), False),
        (fixed(placed(FORMALDEHYDE, 1, (0, 0, 5)), "pi"), True),
        (fixed("H 0 0 5", [1], charge=-1), True),
        (fixed("Li 0 0 5; H 0 1.9 5.5", "open", charge=1, multiplicity=2), True),
    ],
    ids=["nonpolar", "polar", "ion", "polar open shell"],
)
def test_relax_auto(partner, is_relaxed):
    def solved(relax):
        return xrsolve.run(deck_of("6-31g", fixed(FIRST), partner, dynamic_correlation={"relax": relax}))

    result = solved("auto")
    assert result.dynamic_correlation.relax is is_relaxed
    assert result.energy == pytest.approx(solved(is_relaxed).energy, abs=1e-9, rel=0)
    assert warned(solved(False), "too weak") is is_relaxed


def test_distant_fragments_add_up_although_their_orbitals_are_not_stationary():
    """The formaldehyde is dressed for two states on its SCF's orbitals, and the other fragment is an open shell."""
    averaged = {
        "geometry": FORMALDEHYDE,
        "active_space": {"select": ["pi", "lone pairs"], "optimize": False, "average": 2},
    }
    radical = fixed("Li 0 0 300; H 0 0.3 301.7", "open", charge=0, multiplicity=3)
    result = xrsolve.run(deck_of("6-31g", averaged, radical, dynamic_correlation={"relax": True}))
    assert abs(result.interaction_energy) < 1e-7


def test_the_shift_of_formaldehyde_by_a_water():
    """Frozen-core EOM-CCSD in this basis has 0.151 eV. The turned system lists its fragments in the other order."""

    def excitation(*fragments):
        deck = deck_of("6-31g*", *fragments, dynamic_correlation=True, xr={"multiplicity": 1, "roots": 2})
        return xrsolve.run(deck).roots[1]

    def solute(geometry):
        return {"geometry": geometry, "active_space": {"select": ["pi", "lone pairs"], "average": 2}}

    alone, bound = excitation(solute(SOLUTE)), excitation(solute(SOLUTE), empty(BOUND_WATER))
    assert (bound.excitation_energy - alone.excitation_energy) * ELECTRONVOLTS == pytest.approx(0.151, abs=0.04)
    assert bound.leading["A(S1) B(S0)"] > 0.99
    turned = excitation(empty(placed(BOUND_WATER, 3)), solute(placed(SOLUTE, 3)))
    assert turned.energy == pytest.approx(bound.energy, abs=MICRO, rel=0)


def test_a_relaxed_curve_is_smooth_and_keeps_its_couplings():
    def scanned(relax):
        fragments = fixed("Li 0 0 0; H 0.1 0 1.6", [2, 3]), fixed("Li 0.4 R 0.3; H 0.2 R 1.9", [2, 3])
        keys = {"dynamic_correlation": {"relax": relax}, "many_body": {"method": "excitons"}}
        deck = deck_of("sto-3g", *fragments, xr={"multiplicity": 1, "roots": 2}, **keys)
        return xrsolve.scan(deck, "R", np.linspace(6.0, 6.5, 6))

    relaxed, frozen = scanned(True), scanned(False)
    assert np.abs(np.diff([point.energy for point in relaxed], 4)).max() < MICRO
    couplings = [[point.many_body.pairs[0].couplings["S1"] for point in points] for points in (relaxed, frozen)]
    assert couplings[0] == pytest.approx(couplings[1], rel=0.15)


def test_the_components_of_empty_fragments_are_those_of_hartree_fock():
    keys = {"dynamic_correlation": LONG_FLOW, "counterpoise": True, "components": True}
    result = xrsolve.run(deck_of("6-31g", empty(WATER), empty(FLUORIDE), **keys))
    first, second, both = hartree_fock(WATER), hartree_fock(FLUORIDE), hartree_fock(WATER, FLUORIDE)
    size = first.mol.nao
    densities = np.pad(first.make_rdm1(), (0, second.mol.nao)), np.pad(second.make_rdm1(), (size, 0))
    one_body = np.vdot(both.get_hcore(), sum(densities)) + both.energy_nuc()
    one_body -= sum(np.vdot(own.get_hcore(), own.make_rdm1()) + own.energy_nuc() for own in (first, second))
    electrostatics = one_body + np.vdot(both.get_j(dm=densities[0]), densities[1])
    filled = np.hstack(
        [
            np.pad(first.mo_coeff[:, :5], [(0, second.mol.nao), (0, 0)]),
            np.pad(second.mo_coeff[:, :5], [(size, 0), (0, 0)]),
        ]
    )
    product = both.energy_tot(2 * filled @ np.linalg.solve(filled.T @ both.get_ovlp() @ filled, filled.T))
    among_ghosts = hartree_fock(WATER, ghost(FLUORIDE)).e_tot + hartree_fock(ghost(WATER), FLUORIDE).e_tot
    parts = result.components
    assert parts["electrostatics"] == pytest.approx(electrostatics, abs=1e-7)
    assert parts["exchange"] == pytest.approx(product - first.e_tot - second.e_tot - electrostatics, abs=1e-7)
    assert result.interaction_energy - parts["dispersion"] == pytest.approx(both.e_tot - among_ghosts, abs=1e-7)
    assert sum(parts.values()) == pytest.approx(result.interaction_energy, abs=1e-12)


def test_the_components_of_open_shells_count_the_spin_coupling_as_exchange():
    def components(multiplicity):
        fragments = fixed("Li 0 0 0", "open"), fixed("H 0 0.4 4.5", "open")
        keys = {"dynamic_correlation": True, "components": True, "xr": {"multiplicity": multiplicity}}
        result = xrsolve.run(deck_of("6-31g", *fragments, **keys))
        return result.components, np.ptp(result.energies)

    (high_spin, _), (low_spin, gap) = components(3), components([1, 3])
    assert high_spin["exchange"] > 0 > high_spin["electrostatics"] and gap > 1e-4
    assert low_spin == pytest.approx(high_spin | {"exchange": high_spin["exchange"] - gap}, abs=1e-7)


def test_the_components_of_a_sum_over_groups_are_near_those_of_the_whole():
    def components(**many_body):
        fragments = empty(WATER), empty(FLUORIDE), empty(placed(WATER, 2, (-1.0, 2.9, 0.4)))
        keys = {"dynamic_correlation": True, "components": True, "many_body": many_body}
        return xrsolve.run(deck_of("6-31g", *fragments, **keys)).components

    whole = components(method="direct")
    assert components(method="increments", bodies=3) == pytest.approx(whole, abs=MICRO)
    pairs = components(method="increments", bodies=2, polarization={"basis": "6-31g"})
    assert pairs["electrostatics"] == pytest.approx(whole["electrostatics"], abs=MICRO)
    assert pairs["induction"] * KCAL_PER_MOL == pytest.approx(whole["induction"] * KCAL_PER_MOL, abs=0.25)
