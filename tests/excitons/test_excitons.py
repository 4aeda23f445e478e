"""Aggregates, against the whole system's roots: by brute force, or from PySCF's FCI."""

import json

import numpy as np
import pytest
from commands import json_of, signalled_at, xrsolve_command
from pyscf import ao2mo, fci, gto, scf
from random_systems import dense_energies
from scipy.optimize import linear_sum_assignment
from scipy.sparse import diags_array
from systems import ETHYLENE, FORMALDEHYDE, INPUTS, MICRO, REFERENCE, deck_of, placed, warned

import xrsolve
from xrsolve.calculation.methods.excitons import congruent
from xrsolve.deck.reader import read_deck
from xrsolve.excitons import aggregate
from xrsolve.results.units import ELECTRONVOLTS, ROTATORY_CGS

MEV = 1e-3 / ELECTRONVOLTS
TETRAMER = REFERENCE["dressed"]["ethylene_tetramer"]
CORNERS = [(0, 0, 0), (3.1, 0.3, 0.2), (1.3, 2.9, -0.4), (1.6, 1.0, 3.2)]
TWISTED = "C 0.67 0 0; C -0.67 0 0; H 1.23 0.9 0.2; H 1.2 -0.93 -0.3; H -1.23 0.9 -0.1; H -1.25 -0.93 0.15"
PI = {"select": "pi", "optimize": False}


def hydrogens(count, spread=1.0, lengths=(0.74, 0.77, 0.8, 0.83), **keys):
    """Unlike H2 on the corners of a tetrahedron, so that every three form a loop."""
    places = np.multiply(CORNERS[:count], spread)
    molecules = (
        placed(f"H 0 0 {-r / 2}; H 0 0 {r / 2}", k, place) for k, (r, place) in enumerate(zip(lengths, places))
    )
    return deck_of("sto-3g", *molecules, **keys)


def excitons(deck, path=None, **keys):
    return xrsolve.run(deck | {"many_body": {"method": "excitons", **keys}}, path)


def of_spin(result, multiplicity):
    return np.array([root.energy for root in result.roots if root.multiplicity == multiplicity])


def misses(energies, exact):
    """The distance of each energy from an exact one of its own. The exact ones have states outside the model too."""
    distances = np.abs(np.subtract.outer(energies, exact))
    return distances[linear_sum_assignment(distances)]


def test_a_doubled_root_misses():
    assert misses([1.0, 1.0], [1.0, 1.5, 3.0]).max() == 0.5


@pytest.fixture(scope="module")
def loop():
    """Three nearly resonant molecules with all their model's states, and the whole system's by spin."""
    deck = hydrogens(3, 1.1, (0.74, 0.7405, 0.741), xr={"multiplicity": [1, 3, 5], "roots": 13})
    return deck, {m: dense_energies(deck | {"xr": {"multiplicity": m, "roots": 30}}) for m in (1, 3, 5)}


@pytest.mark.slow
def test_with_all_bodies_it_is_exact(loop):
    deck, exact = loop
    result = excitons(deck, bodies=3)
    assert [len(of_spin(result, m)) for m in exact] == [13, 12, 3]
    assert max(misses(of_spin(result, m), exact[m]).max() for m in exact) < MICRO


def test_pairs_have_the_right_signs_around_a_loop(loop):
    """A wrong sign moves the states of a loop by about their coupling, which is far more than what pairs leave out."""
    deck, exact = loop
    result = excitons(deck)
    for m, energies in exact.items():
        roots = [root for root in result.roots if root.multiplicity == m]
        allowed = [20 * MEV if root.character["charge_transfer"] > 0.05 else 2 * MEV for root in roots]
        assert np.all(misses(of_spin(result, m), energies) < allowed)


def ionic_loop(charge):
    """Three like molecules, of which the second has this charge."""
    deck = hydrogens(3, lengths=[0.74] * 3, xr={"roots": 3})
    deck["fragments"][1] |= {"charge": charge}
    return deck


def test_with_all_bodies_a_hole_is_exact():
    deck = ionic_loop(1)
    assert excitons(deck, bodies=3).energies == pytest.approx(dense_energies(deck), abs=MICRO, rel=0)


@pytest.mark.parametrize("charge", [1, -1])
def test_a_hole_or_an_electron_moves_around_a_loop(charge):
    exact = dense_energies(ionic_loop(charge))
    by_key = excitons(ionic_loop(0), charge=charge)
    assert by_key.energies == pytest.approx(exact, abs=15 * MEV, rel=0)  # in this basis, the ion has the same orbitals
    integrals = [abs(pair["couplings"]["hole" if charge > 0 else "electron"]) for pair in by_key.many_body["pairs"]]
    assert min(integrals) > 30 * MEV
    assert sum(root.participation for root in by_key.roots) > 5


@pytest.mark.slow
@pytest.mark.parametrize(("dressed", "bodies", "error"), [(False, 2, 8), (True, 3, 1.5)])
def test_the_ethylene_tetramer(dressed, bodies, error):
    """The sum over triples has every pair in it too, so the dressed pairs need no run of their own."""
    dressing = TETRAMER["deck"]["dynamic_correlation"] | {"dipoles": False}  # the reference has plain dipoles
    deck = TETRAMER["deck"] | {"xr": {"multiplicity": [1, 3], "roots": 11}, "dynamic_correlation": dressed and dressing}
    result, exact = excitons(deck, bodies=bodies), TETRAMER["energies" if dressed else "bare_energies"]
    for m, energies in exact.items():
        gaps = of_spin(result, int(m))[: len(energies)] - result.energy
        assert gaps == pytest.approx(np.subtract(energies, exact["1"][0]), abs=error * MEV, rel=0)
    assert all("a lower state" in warning for warning in result.warnings)  # σπ* lies among the ππ* states
    if dressed:
        strengths = [root.oscillator_strength or 0.0 for root in result.roots if root.multiplicity == 1]
        assert strengths == pytest.approx(TETRAMER["oscillator_strengths"]["1"], abs=1e-3)


def mirrored_stack():
    """A chiral molecule and its mirror image in turn, with their atoms in other orders. Each pair is like the next."""
    rows = [line.split() for line in placed(TWISTED, 2).split(";")]
    fragments = []
    for k, order in enumerate(([0, 1, 2, 3, 4, 5], [3, 1, 5, 0, 2, 4], [5, 4, 3, 2, 1, 0])):
        atoms = (
            f"{rows[j][0]} {(-1) ** k * float(rows[j][1])} {rows[j][2]} {float(rows[j][3]) + 4 * k}" for j in order
        )
        fragments.append({"geometry": "; ".join(atoms), "active_space": PI})
    return deck_of("sto-3g", *fragments, xr={"multiplicity": [1, 3], "roots": 13, "couplings": True})


@pytest.mark.slow
def test_mirror_images_are_solved_once_and_keep_their_phases(monkeypatch):
    shared = excitons(mirrored_stack())
    monkeypatch.setattr(congruent, "_image", lambda *_: None)
    apart = excitons(mirrored_stack())
    assert [result.many_body["groups"]["2"]["computed"] for result in (shared, apart)] == [2, 3]
    np.testing.assert_allclose(shared.couplings["matrix"], apart.couplings["matrix"], atol=MICRO, rtol=0)
    for key in ("oscillator_strength", "rotatory_strength"):
        carried_over, solved = ([getattr(root, key) or 0.0 for root in result.roots] for result in (shared, apart))
        assert carried_over == pytest.approx(solved, abs=1e-4)
    for_fci = {"xr": {"multiplicity": 3, "roots": 3}, "solver": {"filter": 1e-3}, "references": ["fci"]}
    direct = xrsolve.run(mirrored_stack() | for_fci)
    exact = [root.references["fci"] for root in direct.roots]
    assert of_spin(shared, 3)[:3] == pytest.approx(exact, abs=2 * MEV, rel=0)


def test_beyond_the_cutoff_the_coulomb_terms_are_enough():
    """Polar molecules, so that the site energies shift too."""
    places = [(0, 0, 0), (7, 1, 2), (2, -8, 3)]
    geometries = (
        placed(geometry, k, place)
        for k, (geometry, place) in enumerate(zip((FORMALDEHYDE, TWISTED, FORMALDEHYDE), places))
    )
    fragments = [{"geometry": geometry, "active_space": PI} for geometry in geometries]
    deck = deck_of("sto-3g", *fragments, xr={"multiplicity": [1, 3], "roots": 13, "couplings": True})
    solved, distant = excitons(deck), excitons(deck, cutoff=3)
    assert not distant.many_body["groups"]
    assert distant.interaction_energy == pytest.approx(solved.interaction_energy, abs=3 * MICRO)
    coulomb, exact = (np.array(result.couplings["matrix"]) for result in (distant, solved))
    ionic = np.array(["+" in label for label in solved.couplings["labels"]])
    assert np.abs(exact - np.diag(np.diag(exact)))[1:4, 1:4].max() > 10 * MEV
    np.testing.assert_allclose(coulomb[~ionic][:, ~ionic], exact[~ionic][:, ~ionic], atol=0.6 * MEV, rtol=0)
    np.testing.assert_allclose(np.diag(coulomb)[ionic], np.diag(exact)[ionic], atol=12 * MEV, rtol=0)  # polarization


def test_dressed_transitions_are_screened_beyond_the_cutoff():
    fragments = [{"geometry": placed(ETHYLENE, k, (3 * k, 4 * k, 6 * k)), "active_space": PI} for k in (0, 1)]
    deck = deck_of("6-31g", *fragments, xr={"multiplicity": 1, "roots": 3, "couplings": True})
    deck |= {"dynamic_correlation": True}
    only = {"triplets": 0, "ions": 0}
    solved, distant = (excitons(deck, states=only, **keys).couplings["matrix"][1][2] for keys in ({}, {"cutoff": 3}))
    assert abs(solved) > 5 * MEV
    assert distant == pytest.approx(solved, rel=0.02)


def test_a_file_s_groups_are_solved_in_the_field_of_the_rest(loop, tmp_path):
    deck, exact = loop
    xrsolve.run(deck | {"xr": {}}, tmp_path / "whole.h5")
    xrsolve.export(tmp_path / "whole.h5", fcidump=tmp_path / "dump")
    fragments = [{"orbitals": [k, k + 1], "electrons": 2} for k in (1, 3, 5)]
    from_file = {"fcidump": tmp_path / "dump", "fragments": fragments, "xr": {"roots": 4}}
    lowest = np.sort(np.concatenate(list(exact.values())))[:4]
    bare = {"singlets": 0, "ions": 0, "triplet_pairs": False}
    assert excitons(from_file, bodies=3, states=bare).energies[:4] == pytest.approx(lowest, abs=MICRO, rel=0)
    assert excitons(from_file, states=bare).energies[:4] == pytest.approx(lowest, abs=0.3 * MEV, rel=0)


@pytest.mark.slow
def test_a_second_triplet_is_folded_in_beside_a_spectator():
    chains = [
        placed("H 0 0 0; H 0 0 0.95; H 0 0.2 2.1; H 0 0 3", 0, (0, 0, 0)),
        "H 0 3.6 0; H 0.9 3.6 0",
        "H 3.6 0 0; H 3.6 0 0.85",
    ]
    deck = deck_of("sto-3g", *chains, xr={"multiplicity": 5, "roots": 3})
    one, two = (excitons(deck, states={"triplets": count, "ions": 0}).energies for count in (1, 2))
    assert two == pytest.approx(one, abs=MICRO, rel=0)
    assert misses(two, dense_energies(deck | {"xr": {"multiplicity": 5, "roots": 12}})).max() < 2 * MEV


def test_an_intruder_is_named():
    """Here the ion pairs are resonant with the singlets, so they cannot be folded in."""
    deck = deck_of("6-31g", "H 0 0 0; H 0 0 0.74", "H 2 0 0.3; H 2 0.2 1.04", xr={"multiplicity": 1, "roots": 3})
    assert warned(excitons(deck, states={"ions": 0}), "an intruder: A(S1)", "A+(D0) B-(D0)", "`ions: 1`")
    assert not warned(excitons(deck), "intruder: A(S1)")


def test_states_that_the_model_lacks_are_owned_up_to():
    deck = deck_of("sto-3g", "H 0 0 0; H 0 0 0.74", "H 5 0 0; H 5 0.5 0.6", xr={"multiplicity": 1, "roots": 9})
    result = excitons(deck, states={"ions": 2, "triplet_pairs": False})
    assert warned(result, "leave out", "triplet pairs")
    assert warned(excitons(deck), "more than the 6 states of multiplicity 1")


@pytest.fixture(scope="module")
def chiral(tmp_path_factory):
    deck, path = hydrogens(2, 1.6, xr={"multiplicity": 1, "roots": 6}), tmp_path_factory.mktemp("chiral") / "out.h5"
    return deck, excitons(deck, path), path


def test_intensities_and_the_handedness_are_those_of_the_whole_system(chiral):
    """R = -<0|r|n> . <n|r x nabla|0> / 2. Its velocity form has no origin, but must be rescaled here."""
    deck, result, _ = chiral
    mole = gto.M(atom="; ".join(fragment["geometry"] for fragment in deck["fragments"]), basis="sto-3g", verbose=0)
    field = scf.RHF(mole).run()
    orbitals = field.mo_coeff
    solver = fci.direct_spin0.FCI()
    energies, vectors = solver.kernel(
        orbitals.T @ field.get_hcore() @ orbitals, ao2mo.full(mole, orbitals), 4, 4, nroots=20
    )
    _, matches = linear_sum_assignment(np.abs(np.subtract.outer(result.energies, energies + mole.energy_nuc())))
    for root, n in zip(result.roots[1:], matches[1:]):
        density = orbitals @ solver.trans_rdm1(vectors[n], vectors[0], 4, 4).T @ orbitals.T  # <n| c_p a_q |0>
        length, circulation = (np.tensordot(mole.intor(name), density) for name in ("int1e_r", "int1e_cg_irxp"))
        assert root.oscillator_strength == pytest.approx(2 / 3 * root.excitation_energy * length @ length, abs=1e-5)
        if root.oscillator_strength > 0.05:
            velocity = -np.tensordot(mole.intor("int1e_ipovlp"), density)  # <n| nabla |0> is -E <n| r |0> if exact
            scale = np.linalg.norm(length) * root.excitation_energy / np.linalg.norm(velocity)
            expected = velocity @ circulation / (2 * root.excitation_energy) * scale**2
            assert root.rotatory_strength == pytest.approx(expected, rel=0.05)
            assert abs(expected) > 1e-3


def test_the_spectrum_is_the_roots_spread_out(chiral):
    _, result, path = chiral
    spectrum = xrsolve.spectrum(path, width=0.05, polarization=["x", "1,1,0"])
    sigma = 0.05 / 2.35482
    gaps = np.array([root.excitation_energy for root in result.roots[1:]])
    bands = np.exp(-(((spectrum.energies[:, None] - gaps * ELECTRONVOLTS) / sigma) ** 2) / 2) / (
        sigma * np.sqrt(2 * np.pi)
    )
    dipoles = np.array([root.transition_dipole for root in result.roots[1:]])
    assert spectrum.absorption == pytest.approx(
        bands @ [root.oscillator_strength for root in result.roots[1:]], abs=2e-3
    )
    assert spectrum.polarized["1_1_0"] == pytest.approx(bands @ (gaps * (dipoles @ [1, 1, 0]) ** 2), abs=5e-3)
    rotatory = [root.rotatory_strength for root in result.roots[1:]]
    assert spectrum.circular_dichroism / ROTATORY_CGS == pytest.approx(bands @ rotatory, abs=2e-3)


def test_direct_has_the_same_polarized_spectrum(chiral, tmp_path):
    deck, _, path = chiral
    xrsolve.run(deck, tmp_path / "direct.h5")
    model, direct = (xrsolve.spectrum(file, width=0.3, polarization="z") for file in (path, tmp_path / "direct.h5"))
    expected = np.interp(model.energies, direct.energies, direct.polarized["z"])
    assert model.polarized["z"] == pytest.approx(expected, abs=2e-3)
    assert direct.circular_dichroism is None


@pytest.mark.parametrize("suffix", ["npz", "json", "txt"])
def test_the_exported_hamiltonian_has_the_roots(chiral, tmp_path, suffix):
    _, result, path = chiral
    target = tmp_path / f"out.{suffix}"
    xrsolve.export(path, hamiltonian=target)
    if suffix == "txt":
        matrix, (rows, columns, values) = np.zeros((6, 6)), np.loadtxt(target).T
        matrix[rows.astype(int), columns.astype(int)] = values
    else:
        fields = np.load(target) if suffix == "npz" else json.loads(target.read_text())
        assert list(fields["labels"][:2]) == ["A(S0) B(S0)", "A(S1) B(S0)"]
        assert np.shape(fields["transition_dipoles"]) == np.shape(fields["positions"]) == (6, 3)
        matrix = fields["matrix"]
    assert np.linalg.eigvalsh(matrix) + result.energy == pytest.approx(result.energies, abs=1e-10, rel=0)


@pytest.mark.slow
def test_the_commands(chiral):
    folder = chiral[2].parent
    assert all(
        word in xrsolve_command(folder, "show", "out.h5").stdout for word in ("Site energies", "Molecules", "hole")
    )
    assert "Peak" in xrsolve_command(folder, "spectrum", "out.h5", "--polarization", "z", "-o", "spectrum.png").stdout
    assert xrsolve_command(folder, "spectrum", "out.h5", "--csv").stdout.startswith("energy_ev,absorption,circular")
    xrsolve_command(folder, "plot", "out.h5")
    xrsolve_command(folder, "plot", "out.h5", "--root", "2", "-o", "root.png")
    xrsolve_command(folder, "export", "out.h5", "--hamiltonian", "matrix.h5")
    assert all((folder / name).stat().st_size > 2000 for name in ("spectrum.png", "out.png", "root.png", "matrix.h5"))
    assert "1,1,0" in xrsolve_command(folder, "spectrum", "out.h5", "--polarization", "q", status=2).stderr


@pytest.mark.slow
def test_groups_are_resumed_and_spread_over_workers(tmp_path):
    """The two pairs of neighbours in this row of H2 are alike, so two groups are solved."""
    row = (placed("H 0 0 0; H 0 0 0.74", 2, (3 * k, 0, 0)) for k in range(3))
    many_body = {"method": "excitons", "states": {"ions": 0, "triplet_pairs": False}}
    deck = deck_of("sto-3g", *row, xr={"multiplicity": 3, "roots": 3, "couplings": True}, many_body=many_body)
    expected = xrsolve.run(deck).couplings["matrix"]
    (tmp_path / "deck.yaml").write_text(json.dumps(deck))
    killed = signalled_at("xrsolve.calculation.methods.excitons.run.solve_group", 2)
    xrsolve_command(tmp_path, "run", "deck.yaml", prefix=killed, status=-9)
    assert len(list(tmp_path.glob("deck.h5.parts/*groups*"))) == 1
    for options in (["--resume"], ["--force", "--jobs", "2"]):
        printed = json_of(tmp_path, "run", "deck.yaml", *options)
        np.testing.assert_allclose(printed["couplings"]["matrix"], expected, atol=MICRO, rtol=0)


def test_a_long_chain_has_a_cosine_band(monkeypatch):
    """Sixty molecules need one pair, and their triplets hop only to their neighbours."""
    monkeypatch.setattr(aggregate, "DENSE_UP_TO", 0)
    chain = (f"H {3.3 * k:.1f} 0 0; H {3.3 * k:.1f} 0 0.74" for k in range(60))
    result = xrsolve.run(
        deck_of("sto-3g", *chain, xr={"multiplicity": 3, "roots": 5}, many_body={"states": {"ions": 0}})
    )
    assert result.many_body["groups"] == {"2": {"count": 59, "computed": 1}}
    assert result.many_body["products"]["3"] < 60 + 1300 < 60 + 60 * 59 / 2
    sites, hopping = result.many_body["site_energies"]["T1"], result.many_body["pairs"][0]["couplings"]["T1"]
    band = np.linalg.eigvalsh(diags_array([[hopping] * 59, sites, [hopping] * 59], offsets=[-1, 0, 1]).toarray())
    assert np.subtract(result.energies, result.many_body["ground_energy"]) == pytest.approx(band[:5], abs=1e-8)
    assert max(root.participation for root in result.roots) > 30


def test_a_large_hamiltonian_keeps_its_degenerate_states():
    levels = np.concatenate([np.full(6, 0.1), np.linspace(0.11, 0.3, 3000)])
    values, vectors = aggregate.lowest_states(diags_array(levels).tocsr(), 8)
    assert values == pytest.approx(levels[:8], abs=1e-10)
    assert vectors.T @ vectors == pytest.approx(np.eye(8), abs=1e-6)


@pytest.mark.slow
def test_a_crystal_s_pairs_are_those_of_its_space_group():
    smaller = {"basis": "sto-3g", "dynamic_correlation": False, "fragments.0.cells": [3, 2, 3]}
    smaller |= {"many_body.states": {"ions": 0, "triplet_pairs": False}}
    result = xrsolve.run(INPUTS / "ethylene_crystal.yaml", overrides=smaller)
    assert len(result.fragments) == 36
    assert result.many_body["groups"]["2"]["computed"] == len(
        {round(p["distance"], 4) for p in result.many_body["pairs"]}
    )


@pytest.mark.parametrize(
    ("fragment", "keys", "phrase"),
    [
        ({"multiplicity": 3}, {}, "closed shells"),
        ({"charge": 1}, {"many_body": {"charge": 1}}, "only one hole"),
        ({"charge": 1}, {"many_body": {"states": {"ions": 0}}}, "at least one state of the ion"),
        ({}, {"xr": {"multiplicity": 7}}, "make only 1, 3, 5"),
        ({}, {"xr": {"roots": 2, "order": 1}}, "default solver"),
        ({}, {"many_body": {"method": "increments", "states": {}}, "xr": {}}, "for the method excitons"),
    ],
)
def test_refusals(fragment, keys, phrase):
    deck = hydrogens(4, xr={"roots": 2}) | keys
    deck["fragments"][0] |= fragment
    with pytest.raises(xrsolve.InputError, match=phrase):
        read_deck(deck)


def test_too_many_molecules_are_refused():
    with pytest.raises(xrsolve.InputError, match="limit of 2000"):
        read_deck(deck_of("6-31g", *(f"He 0 0 {3 * k}" for k in range(2001)), xr={"roots": 2}))


def test_the_defaults():
    many = [f"He 0 0 {3 * k}" for k in range(9)]
    for count, xr, expected in [
        (4, {}, ("increments", 3, None)),
        (4, {"roots": 2}, ("excitons", 2, None)),
        (9, {"multiplicity": 3}, ("excitons", 2, 5)),
    ]:
        keys = read_deck(deck_of("6-31g", *many[:count], xr=xr)).keys.many_body
        assert (keys.method, keys.bodies, keys.cutoff) == expected
