"""The model space of `excitons`: degenerate levels, the states that it takes, and those that it leaves out."""

import io
import shutil

import numpy as np
import pytest
from random_aggregates import compared, random_aggregate, turned
from random_systems import dense_energies
from rich.console import Console
from systems import DATA, ETHYLENE, MICRO, deck_of, placed, warned

import xrsolve
from xrsolve.excitons.resonance import reduced_to_products
from xrsolve.results.exciton_tables import peak_table
from xrsolve.results.units import ELECTRONVOLTS, ROTATORY_CGS

MEV = 1e-3 / ELECTRONVOLTS
PI = {"select": "pi", "optimize": False}
ACETYLENE = "C 0 0 0.6; C 0 0 -0.6; H 0 0 1.66; H 0 0 -1.66"


def aggregate(basis, *fragments, multiplicity=1, roots=2, **keys):
    xr = {"multiplicity": multiplicity, "roots": roots}
    return deck_of(basis, *fragments, xr=xr, dynamic_correlation=False, many_body={"method": "excitons", **keys})


def pi_system(geometry, shift=(0, 0, 0)):
    return {"geometry": placed(geometry, None, shift), "active_space": PI}


def test_triplet_pairs_of_a_degenerate_triplet_stay_above_the_ground_state():
    """The ground state's energy is PySCF's CASCI(6, 12). A degenerate pair of states follows, near twice T1."""
    deck = aggregate("sto-3g", "Be 0 0 0", "Be 4.5 0 0", "Be 2.25 3.897114317 0", roots=3, states={"ions": 0})
    result = xrsolve.run(turned(deck, 4))
    assert result.energy == pytest.approx(-43.210390, abs=10 * MICRO)
    assert result.energies[1] == pytest.approx(result.energies[2], abs=MICRO)
    assert result.roots[1].excitation_energy == pytest.approx(2 * result.many_body["site_energies"]["T1"][0], rel=0.01)
    assert result.many_body["products"] == {"1": 3 * 3 + 3 * 9}
    assert not result.warnings


@pytest.mark.parametrize("angle", [0.5, np.pi / 4])
def test_a_degenerate_hole_has_the_same_couplings_and_character_in_any_direction(angle):
    """In a symmetric dimer, each of the two orbitals splits into two roots by twice its coupling."""
    pair = pi_system(ACETYLENE), pi_system(ACETYLENE, (3.5 * np.cos(angle), 3.5 * np.sin(angle), 0))
    result = xrsolve.run(aggregate("sto-3g", *pair, multiplicity=2, roots=4, charge=1))
    assert [root.character["ground"] for root in result.roots] == pytest.approx([1] * 4)
    assert [list(root.leading.values()) for root in result.roots] == [pytest.approx([0.5, 0.5], abs=1e-4)] * 4
    couplings, (lowest, second, third, highest) = result.many_body["pairs"][0]["couplings"], result.energies
    splittings = [(highest - lowest) / 2, (third - second) / 2]
    assert [couplings["hole"], couplings["hole D1"]] == pytest.approx(splittings, abs=MICRO)
    assert splittings == pytest.approx([296.8 * MEV, 36.7 * MEV], abs=0.1 * MEV)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2, 6, 12, 14])
def test_random_aggregates_with_degenerate_states(seed):
    """Rings of HF, Be and acetylene with degenerate triplets, singlets and ions, and a pair."""
    deck = random_aggregate(seed)
    comparison = compared(deck, seed)
    assert not comparison.warned
    assert comparison.error < (MICRO if len(deck["fragments"]) == 2 else 10 * MEV)
    assert comparison.turned < MICRO
    assert comparison.character < 1e-4


def test_a_degenerate_ground_state_is_refused():
    carbon = {"geometry": "C 0 0 5", "multiplicity": 1}
    with pytest.raises(xrsolve.InputError, match="lowest singlet of C is degenerate"):
        xrsolve.run(aggregate("sto-3g", "H 0 0 0; H 0 0 0.74", carbon))


def test_a_second_hole_is_taken_along_or_missed_aloud():
    """Bending splits acetylene's hole by less than the couplings of two molecules."""
    bent = "C 0 0 0.6; C 0 0 -0.6; H 0.35 0 1.6; H 0.35 0 -1.6"
    space = {"active_space": {"select": [6, 7, 8, 9], "optimize": False}}
    pair = [{"geometry": placed(bent, k, (3.8 * k, 0, 0))} | space for k in (0, 1)]
    chosen, cut = (
        xrsolve.run(aggregate("sto-3g", *pair, multiplicity=2, charge=1, states={"ions": count}))
        for count in ("auto", 1)
    )
    first, second = (chosen.many_body["site_energies"][name][0] for name in ("hole", "hole D1"))
    assert 30 * MEV < second - first < 500 * MEV
    assert not chosen.warnings
    assert warned(cut, "lacks its D1 of the cation", "many_body.states.ions")


def test_a_bright_singlet_is_taken_along_or_missed_aloud(tmp_path):
    """Most of LiH's intensity is in its second level. Far apart, two molecules absorb twice as much as one."""
    alone = xrsolve.run(deck_of("sto-3g", "Li 0 0 0; H 0 0 1.6", xr={"multiplicity": 1, "roots": 4}))
    pair = [placed("Li 0 0 0; H 0 0 1.6", k, (0, 25 * k, 0)) for k in (0, 1)]
    chosen = xrsolve.run(aggregate("sto-3g", *pair, cutoff=5), tmp_path / "out.h5")
    spectrum = xrsolve.spectrum(tmp_path / "out.h5")
    assert not chosen.warnings
    strongest = spectrum.energies[np.argmax(spectrum.absorption)]
    assert strongest == pytest.approx(alone.roots[2].excitation_energy * ELECTRONVOLTS, abs=0.02)
    area = np.trapezoid(spectrum.absorption, spectrum.energies)
    assert area == pytest.approx(2 * sum(root.oscillator_strength for root in alone.roots[1:]), rel=0.01)
    assert warned(xrsolve.run(aggregate("sto-3g", *pair, cutoff=5, states={"singlets": 1})), "lacks its S3", "bright")


def test_enough_states_are_taken_for_the_roots():
    """A chain of four H has a second triplet far above its first, and below any pair of excitations."""
    chain = "H 0 0 0; H 0 0 0.95; H 0 0.2 2.1; H 0 0 3"
    few, many = (aggregate("sto-3g", chain, "He 0 4 0", multiplicity=3, roots=count) for count in (1, 2))
    assert "T2" not in xrsolve.run(few).many_body["site_energies"]
    assert xrsolve.run(many).energies == pytest.approx(dense_energies(many), abs=MICRO, rel=0)


def test_an_omitted_singlet_lends_no_intensity(tmp_path):
    """An ion pair has the same small dipole whether the bright S1 is in the model or not. It would borrow as much."""
    stack = [pi_system(ETHYLENE, (0.9 * k, 0.5 * k, 3.3 * k)) for k in range(3)]
    dipoles = []
    for singlets in (1, 0):
        path = tmp_path / f"{singlets}.h5"
        xrsolve.run(aggregate("sto-3g", *stack, cutoff=4.5, states={"singlets": singlets}), path)
        stored = xrsolve.load_arrays(path)["excitons"]
        dipoles.append(np.linalg.norm(stored["transition_dipoles"][1 + 3 * singlets :], axis=1))
    assert dipoles[0].max() > 0.05
    assert dipoles[1] == pytest.approx(dipoles[0], abs=0.005)


def test_a_resonant_product_keeps_its_own_energy():
    """A product at 0 couples by 1 to a state that sweeps past it. Another lies far below, and couples to nothing."""
    detunings, shifts = np.linspace(-4, 4, 161), []
    for detuning in detunings:
        energies, vectors = np.linalg.eigh([[-50, 0, 0], [0, 0, 1], [0, 1, detuning]])
        matrix = reduced_to_products(vectors[:2], energies, joining=True).matrix
        assert matrix[0] == pytest.approx([-50, 0], abs=1e-12)
        shifts.append(matrix[1, 1])
    far = np.abs(detunings) >= 1.5
    exact = (detunings - np.sign(detunings) * np.hypot(detunings, 2)) / 2
    assert np.array(shifts)[far] == pytest.approx(exact[far], abs=1e-12)
    assert shifts[80] == pytest.approx(0, abs=1e-12)
    assert np.abs(np.diff(shifts)).max() < 0.1  # for steps of 0.05; one root alone would jump by 2


def test_two_resonant_products_each_keep_a_root():
    """Both roots of the first product are heavier than any of the second, which is shared among three."""
    overlaps = np.sqrt([[0.52, 0.48, 0, 0, 0], [0, 0, 0.4, 0.3, 0.3]])
    energies = np.array([1.0, 1.1, 2.0, 2.1, 2.2])
    assert np.diag(reduced_to_products(overlaps, energies, joining=False).matrix) == pytest.approx([1.0, 2.0])
    means = overlaps**2 @ energies
    assert np.diag(reduced_to_products(overlaps, energies, joining=True).matrix) == pytest.approx(means, abs=0.01)


@pytest.mark.slow
def test_a_resonance_far_above_the_roots_needs_no_warning():
    """At this bond length, the omitted triplet pairs are resonant with the ion pairs."""
    corners = [(0, 0, 0), (2.8, 0.3, 0.2), (1.2, 2.6, -0.4)]
    molecules = [placed("H 0 0 -0.425; H 0 0 0.425", k, place) for k, place in enumerate(corners)]
    low, high = (aggregate("sto-3g", *molecules, roots=count, states={"triplet_pairs": False}) for count in (4, 10))
    result = xrsolve.run(low)
    assert any("(T1)" in intruder for intruder in result.many_body["intruders"])
    assert not result.warnings
    assert result.energies == pytest.approx(dense_energies(low), abs=10 * MEV, rel=0)
    assert warned(xrsolve.run(high), "an intruder", "`triplet_pairs: true`")


def test_tables_give_the_bulk_and_not_an_end():
    """In a chain of dipoles, an ion pair's energy at an end is far from that in the middle."""
    space = {"active_space": {"select": [2, 3], "optimize": False}}
    chain = [{"geometry": f"Li 0 0 {5.5 * k:.1f}; H 0 0 {5.5 * k + 1.6:.1f}"} | space for k in range(8)]
    result = xrsolve.run(aggregate("sto-3g", *chain, cutoff=4.5), overrides={"xr.couplings": True})
    diagonal = dict(zip(result.couplings["labels"], np.diag(result.couplings["matrix"]) - result.energy))
    end, middle = (min(diagonal[f"{a}+(D0) {b}-(D0)"], diagonal[f"{a}-(D0) {b}+(D0)"]) for a, b in ("AB", "DE"))
    (pair,) = result.many_body["pairs"]
    assert (pair["fragments"], result.many_body["innermost"]) == ([3, 4], [3])
    assert pair["energies"]["CT"] == pytest.approx(middle, abs=1e-10)
    assert abs(end - middle) > 100 * MEV


def test_a_dichroic_band_that_hardly_absorbs_is_in_the_spectrum(tmp_path):
    bent = "C 0 0 0; O 0 0 1.21; H 0.94 0.025 -0.58; H -1.04 0 -0.48"
    space = {"active_space": {"select": [7, 8, 9], "optimize": False}}
    pair = [{"geometry": placed(bent, 2 * k, (0.3 * k, 4.2 * k, 0))} | space for k in (0, 1)]
    states = {"singlets": 3, "ions": 0, "triplet_pairs": False}
    result = xrsolve.run(aggregate("sto-3g", *pair, roots=3, states=states), tmp_path / "out.h5")
    spectrum = xrsolve.spectrum(tmp_path / "out.h5")
    band = spectrum.energies < result.roots[2].excitation_energy * ELECTRONVOLTS + 1
    assert spectrum.absorption[band].max() < 1e-4 * spectrum.absorption.max()
    area = np.trapezoid(spectrum.circular_dichroism[band], spectrum.energies[band])
    assert area == pytest.approx(ROTATORY_CGS * sum(root.rotatory_strength for root in result.roots[1:]), rel=0.05)
    text = io.StringIO()
    Console(file=text).print(peak_table(spectrum.to_dict()))
    assert float(text.getvalue().splitlines()[2].split()[0]) < spectrum.energies[band][-1]


@pytest.mark.slow
def test_a_version_3_aggregate_resumes_with_the_new_default_states(tmp_path):
    """The file has the checkpoints of its molecules and of one group, from when each kind had one state by default."""
    path = shutil.copy(DATA / "version3_aggregate_unfinished.h5", tmp_path / "old.h5")
    (tmp_path / "deck.yaml").write_text(xrsolve.load(path).deck)
    with pytest.raises(xrsolve.InputError, match="singlets was 1 and is now 2"):
        xrsolve.run(tmp_path / "deck.yaml", path, resume=True, overrides={"many_body.states.singlets": 2})
    resumed = xrsolve.run(tmp_path / "deck.yaml", path, resume=True)
    assert resumed.energies == pytest.approx(xrsolve.run(tmp_path / "deck.yaml").energies, abs=1e-9, rel=0)
    with pytest.raises(xrsolve.InputError, match="singlets was null and is now 1"):
        xrsolve.run(tmp_path / "deck.yaml", path, resume=True, overrides={"many_body.states.singlets": 1})
