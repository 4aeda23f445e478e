"""Vibronic spectra against Poisson's formula and exact solutions, and computed factors against PySCF's curves."""

from functools import reduce
from itertools import combinations_with_replacement, product
from math import factorial
from types import SimpleNamespace

import numpy as np
import pytest
from crystals import CELL, GIVEN, VECTORS, crystal_deck, hydrogen
from pyscf import fci, gto, mcscf, scf
from scipy.linalg import null_space
from scipy.sparse.linalg import eigsh
from scipy.spatial.transform import Rotation
from systems import FORMALDEHYDE, deck_of, placed

import xrsolve
from xrsolve.calculation.methods.excitons import displaced, vibrations
from xrsolve.calculation.plan import bases
from xrsolve.deck.geometry import BOHR
from xrsolve.errors import InputError, XRError
from xrsolve.excitons import distortion
from xrsolve.observables.holstein import Holstein
from xrsolve.results.exciton_files import stored_model
from xrsolve.results.units import DALTON, ELECTRONVOLTS, KELVIN, WAVENUMBERS

FREQUENCY = GIVEN["frequency"] / WAVENUMBERS
SINGLETS = {"multiplicity": 1, "roots": 2}


def broadened(grid, energies, strengths, width):
    sigma = width / 2.35482
    return (
        np.exp(-(((grid[:, None] - energies * ELECTRONVOLTS) / sigma) ** 2) / 2)
        @ strengths
        / sigma
        / np.sqrt(2 * np.pi)
    )


def test_one_molecule_has_poisson_s_progression_in_absorption_and_emission(tmp_path):
    deck = deck_of("6-31g", hydrogen(CELL[0]), xr=SINGLETS)
    electronic = xrsolve.run(deck).roots[1]
    result = xrsolve.run(deck | {"vibrations": GIVEN, "many_body": {"states": {"singlets": 1}}}, tmp_path / "one.h5")
    assert result.roots[1].excitation_energy == pytest.approx(electronic.excitation_energy)
    quanta = np.arange(14)
    shares = np.exp(-0.8) * 0.8**quanta / [factorial(n) for n in quanta]
    origin = electronic.excitation_energy - 0.8 * FREQUENCY

    spectrum, lines = xrsolve.spectrum(tmp_path / "one.h5", width=0.05), origin + quanta * FREQUENCY
    strengths = shares * electronic.oscillator_strength * lines / electronic.excitation_energy
    expected = broadened(spectrum.energies, lines, strengths, 0.05)
    assert spectrum.absorption == pytest.approx(expected, abs=2e-3 * expected.max())
    assert np.trapezoid(spectrum.absorption, spectrum.energies) == pytest.approx(
        electronic.oscillator_strength, rel=1e-3
    )

    emitted, lines = xrsolve.spectrum(tmp_path / "one.h5", width=0.05, emission=True), origin - quanta * FREQUENCY
    expected = broadened(emitted.energies, lines, shares * lines**3 / (shares @ lines**3), 0.05)
    assert emitted.emission == pytest.approx(expected, abs=1e-4 * expected.max())


def exact_vibronic(file, molecules, levels):
    """The eigenstates over all oscillators at once, built from the exported Hamiltonian and the products' names."""
    xrsolve.export(file, hamiltonian=file.with_suffix(".npz"))
    with np.load(file.with_suffix(".npz")) as arrays:
        excited = np.flatnonzero(arrays["multiplicities"] == 1)[1:]
        matrix, dipoles, labels = (
            arrays["matrix"][np.ix_(excited, excited)],
            arrays["transition_dipoles"][excited],
            arrays["labels"][excited],
        )
    factors = {"(S1)": 0.8, "(T1)": 0.6, "+(D0)": 0.3, "-(D0)": 0.5, "(S0)": 0.0}
    lowering, total = np.diag(np.sqrt(np.arange(1, levels)), 1), np.kron(matrix, np.eye(levels**molecules))
    for m in range(molecules):
        own = reduce(np.kron, [lowering if k == m else np.eye(levels) for k in range(molecules)])
        shifts = np.sqrt([factors[label.split()[m][1:]] for label in labels])
        total += FREQUENCY * (np.kron(np.eye(len(matrix)), own.T @ own) + np.kron(np.diag(shifts), own + own.T))
    energies, vectors = np.linalg.eigh(total)
    return energies, np.einsum("pvs,px->svx", vectors.reshape(len(matrix), -1, len(total)), dipoles)


@pytest.mark.parametrize("triplets", [0, 1])
def test_a_dimer_equals_its_exact_vibronic_solution(tmp_path, triplets):
    file, states = tmp_path / "two.h5", {"singlets": 1, "triplets": triplets, "ions": 1}
    second = CELL[1] - [0.3, 0.3, 0.3]
    xrsolve.run(
        crystal_deck([CELL[0], second], None, {"states": states, "polarization": False}, vibrations=GIVEN), file
    )
    energies, dipoles = exact_vibronic(file, 2, 14)
    spectrum = xrsolve.spectrum(file, polarization="1,2,0")
    expected = broadened(spectrum.energies, energies, 2 * energies * (dipoles[:, 0] @ [1, 2, 0]) ** 2 / 5, 0.1)
    assert spectrum.polarized["1_2_0"] == pytest.approx(expected, abs=3e-3 * expected.max())
    if triplets:  # emission leaves the triplet pairs out
        return

    emitted = xrsolve.spectrum(file, emission=True, temperature=150)
    lines = energies[:2, None] - FREQUENCY * np.array([sum(quanta) for quanta in product(range(14), repeat=2)])
    rates = np.exp((energies[0] - energies[:2, None]) * KELVIN / 150) * lines**3 * np.sum(dipoles[:2] ** 2, axis=2)
    expected = broadened(emitted.energies, lines.ravel(), rates.ravel() / rates.sum(), 0.1)
    assert emitted.emission == pytest.approx(expected, abs=3e-3 * expected.max())


def test_two_vibrating_sites_nearly_suffice_for_a_trimer(tmp_path):
    file, states = tmp_path / "three.h5", {"singlets": 1, "triplets": 0, "ions": 0}
    molecules = [*CELL, CELL[0] + 1.5 * VECTORS[0]]
    xrsolve.run(
        crystal_deck(
            molecules, None, {"states": states, "cutoff": 9, "polarization": False}, vibrations=GIVEN, xr=SINGLETS
        ),
        file,
    )
    energies, dipoles = exact_vibronic(file, 3, 8)
    spectrum = xrsolve.spectrum(file)
    expected = broadened(spectrum.energies, energies, 2 / 3 * energies * np.sum(dipoles[:, 0] ** 2, axis=1), 0.1)
    assert spectrum.absorption == pytest.approx(expected, abs=0.04 * expected.max())


@pytest.fixture(scope="module")
def crystal(tmp_path_factory):
    file = tmp_path_factory.mktemp("vibrating") / "crystal.h5"
    return xrsolve.run(crystal_deck(vibrations=GIVEN, many_body={"polarization": False}), file), file


def test_a_crystal_s_origins_are_its_lowest_vibronic_states_and_its_intensity_is_kept(crystal):
    result, model = crystal[0], stored_model(crystal[1], 0)
    holstein = Holstein(model.blocks["triplet"], 2, model.vibration)
    lowest = eigsh(holstein.at(), 2, which="SA", v0=np.ones(len(holstein)))[0]
    assert [one.energy for one in result.crystal.davydov["T1"].components] == pytest.approx(lowest, abs=1e-6)

    electronic = Holstein(model.blocks["singlet"], 2, None).at()
    spectrum = xrsolve.spectrum(crystal[1])
    total = 2 / 3 * np.vdot(model.dipoles, electronic @ model.dipoles)
    assert np.trapezoid(spectrum.absorption, spectrum.energies) == pytest.approx(total, rel=2e-3)
    assert spectrum.circular_dichroism is None


def test_the_ions_of_distant_molecules_relax_in_full():
    keys = {"many_body": {"polarization": False}, "xr": SINGLETS}
    rigid, soft = (
        xrsolve.run(crystal_deck(CELL[:1], 3 * VECTORS, vibrations=v, **keys)).crystal for v in (False, GIVEN)
    )
    assert rigid.transport_gap - soft.transport_gap == pytest.approx((0.3 + 0.5) * FREQUENCY, rel=1e-4)


def test_a_crystal_of_distant_molecules_emits_as_one_molecule_does(tmp_path):
    keys = {
        "many_body": {"polarization": False, "states": {"singlets": 1, "ions": 0, "triplets": 0}},
        "vibrations": GIVEN,
        "xr": SINGLETS,
    }
    spectra = []
    for name, vectors in (("crystal", 12 * VECTORS), ("alone", None)):
        xrsolve.run(crystal_deck(CELL[:1], vectors, **keys), tmp_path / name)
        spectra.append(xrsolve.spectrum(tmp_path / name, emission=True).emission)
    assert spectra[0] == pytest.approx(spectra[1], abs=0.01 * spectra[1].max())


def test_the_factors_of_hydrogen_are_those_of_its_full_ci_curves():
    def energies(length):
        field = scf.RHF(gto.M(atom=f"H 0 0 0; H 0 0 {length}", unit="bohr", basis="6-31g", verbose=0)).run()
        return np.array([fci.FCI(field).kernel(nelec=sector)[0] for sector in ((1, 1), (2, 0), (1, 0))])

    behind, here, ahead = (energies(0.74 / BOHR + step) for step in (-0.01, 0, 0.01))
    curvature, slopes = (ahead + behind - 2 * here)[0] / 1e-4, (ahead - behind) / 0.02
    result = xrsolve.run(deck_of("6-31g", "H 0 0 0; H 0.3 0.4 0.545527", vibrations=True, xr=SINGLETS))
    (found,) = result.vibrations.values()
    assert found["T1"].frequency == pytest.approx(np.sqrt(curvature / (1.007825 / 2 * DALTON)), rel=0.005)
    gains = (slopes[1:] - slopes[0]) ** 2 / (2 * curvature)
    assert [found["T1"].relaxation_energy, found["hole"].relaxation_energy] == pytest.approx(gains, rel=0.02)


def computed(geometry, space="pi"):
    deck = deck_of("sto-3g", {"geometry": geometry, "active_space": space}, vibrations=True, xr=SINGLETS)
    (found,) = xrsolve.run(deck | {"many_body": {"states": {"singlets": 1, "triplets": 1}}}).vibrations.values()
    return found


def gains(found):
    return {name: own.relaxation_energy for name, own in found.items()}


def test_states_relax_as_far_if_heavy_atoms_make_the_stiff_mode_a_soft_one():
    hydrogens = "; ".join(f"H 0 {y} {z}" for y in (0.923, -0.923) for z in (1.232, -1.232))
    light, heavy = (computed(f"{carbon} 0 0 0.667; {carbon} 0 0 -0.667; {hydrogens}") for carbon in ("C", "C@100.0"))
    assert heavy["T1"].frequency * WAVENUMBERS < 900
    assert gains(heavy) == pytest.approx(gains(light), rel=0.15)


HALF_OF_BUTADIENE = np.array([(0.64, -0.34), (1.83, 0.29), (2.76, -0.27), (1.88, 1.38), (0.64, -1.43)])


def butadiene(half=HALF_OF_BUTADIENE):
    return "; ".join(f"{symbol} {s * x} {s * y} 0" for symbol, (x, y) in zip("CCHHH", half) for s in (1, -1))


def test_only_an_ion_gains_from_the_soft_modes(monkeypatch):
    geometry, space = butadiene(), {"select": "pi", "optimize": False}
    both = gains(computed(geometry, space))
    monkeypatch.setattr(distortion, "FLOPPY", distortion.STIFF)
    stiff = gains(computed(geometry, space))
    assert both["T1"] == pytest.approx(stiff["T1"], rel=1e-4)
    assert both["electron"] > 1.05 * stiff["electron"]


@pytest.mark.slow
def test_two_directions_hold_most_of_an_ion_s_relaxation_in_all_modes():
    def energies(move):
        field = scf.RHF(gto.M(atom=butadiene(HALF_OF_BUTADIENE + move.reshape(5, 2)), basis="sto-3g", verbose=0))
        field.run(conv_tol=1e-12)
        pi = 1 + np.flatnonzero(np.abs(field.mo_coeff[field.mol.search_ao_label("C 2pz")]).max(axis=0) > 0.1)
        solver = mcscf.CASCI(field, 4, 4)
        orbitals = solver.sort_mo(pi)
        (one, core), two = solver.get_h1eff(orbitals), solver.get_h2eff(orbitals)
        return np.array([core + fci.direct_spin1.kernel(one, two, 4, n)[0] for n in ((2, 2), (2, 1), (3, 2))])

    # All moves that keep the symmetry, but for the turn of the whole molecule
    steps = 0.003 * null_space((HALF_OF_BUTADIENE[:, ::-1] * [-1, 1]).reshape(1, -1)).T
    here, count = energies(np.zeros(10))[0], len(steps)
    sums = np.zeros((count, count))
    for k, m in combinations_with_replacement(range(count), 2):
        sums[k, m] = sums[m, k] = (energies(steps[k] + steps[m]) + energies(-steps[k] - steps[m]))[0] - 2 * here
    hessian = (sums - (np.diag(sums) + np.diag(sums)[:, None]) / 4) / 2
    slopes = np.array([energies(step) - energies(-step) for step in steps]) / 2
    found = gains(computed(butadiene(), {"select": "pi", "optimize": False}))
    for name, slope in zip(("hole", "electron"), (slopes[:, 1:] - slopes[:, :1]).T):
        assert found[name] == pytest.approx(slope @ np.linalg.solve(hessian, slope) / 2, rel=0.15)


def test_a_direction_s_share_is_that_of_the_relaxation_energy():
    molecule = SimpleNamespace(symbols=["C", "O", "S"], coordinates=np.array([[0, 0, 0], [0, 0, 2.2], [0, 0, -2.9]]))
    field = distortion.ForceField(molecule, np.array([12.0, 16.0, 32.0]) * DALTON)
    # The bonds are alike in stiffness, so stretching one holds half of the relaxation of a state that stretches both.
    one, both = (np.outer(moves, [0, 0, 1]).ravel() / field.weights for moves in ([0, 1, 0], [0, 1, -1]))
    assert field.share(one / np.linalg.norm(one), both / np.linalg.norm(both)) == pytest.approx(0.5)


def test_a_lone_molecule_counts_twice_towards_fitting_if_its_vibrations_are_computed(monkeypatch):
    monkeypatch.setattr(bases, "EXACT_UP_TO", 3)
    deck = deck_of("sto-3g", {"geometry": "H 0 0 0; H 0 0 0.74", "active_space": {"electrons": 2, "orbitals": 2}})
    assert not xrsolve.run(deck | {"vibrations": GIVEN, "xr": SINGLETS}).density_fitting
    assert xrsolve.run(deck | {"vibrations": True, "xr": SINGLETS}).density_fitting


@pytest.mark.slow
def test_benzene_s_band_is_a_progression_in_the_breathing_of_its_ring():
    def ring(radius):
        places = [(np.cos(k * np.pi / 3), np.sin(k * np.pi / 3)) for k in range(6)]
        return "; ".join(f"{s} {r * x} {r * y} 0" for x, y in places for s, r in (("C", radius), ("H", radius + 1.08)))

    def energies(radius):
        field = scf.RHF(gto.M(atom=ring(radius), basis="sto-3g", verbose=0)).run()
        pi = 1 + np.flatnonzero(np.abs(field.mo_coeff[field.mol.search_ao_label("C 2pz")]).max(axis=0) > 0.1)
        solver = mcscf.CASCI(field, 6, 6).fix_spin_(ss=0)
        solver.fcisolver.nroots = 2
        return solver.kernel(solver.sort_mo(pi))[0]

    behind, here, ahead = (energies(1.39 + step) for step in (-0.005, 0, 0.005))
    gain = np.diff(ahead - behind)[0] ** 2 / 4 / (2 * (ahead + behind - 2 * here)[0])
    found = computed(ring(1.39), {"select": "pi", "optimize": False})["S1"]
    assert found.relaxation_energy == pytest.approx(gain, rel=0.05)
    assert 1000 < found.frequency * WAVENUMBERS < 1250


def test_degenerate_states_are_told_that_they_lack_a_distortion():
    acetylene = {"geometry": "C 0 0 0.6; C 0 0 -0.6; H 0 0 1.66; H 0 0 -1.66", "active_space": "pi"}
    result = xrsolve.run(deck_of("sto-3g", acetylene, vibrations=True, xr=SINGLETS))
    assert any("Jahn-Teller" in warning and "hole" in warning for warning in result.warnings)


def test_a_space_that_changes_on_one_side_is_displaced_to_the_other(monkeypatch):
    geometry, space, solved = "H 0 0 0; H 0 0 0.74", {"select": [1, 2]}, displaced._displaced
    expected = gains(computed(geometry, space))
    monkeypatch.setattr(vibrations, "STEP", 0.03)
    for sign in (1, -1):
        one_sided = lambda *given, s=sign: solved(*given) if s * given[-1][2] >= 0 else None  # noqa: E731
        monkeypatch.setattr(displaced, "_displaced", one_sided)
        assert gains(computed(geometry, space)) == pytest.approx(expected, rel=0.05)
    monkeypatch.setattr(displaced, "_displaced", lambda *_: None)
    with pytest.raises(XRError, match="changes as it vibrates"):
        computed(geometry, space)


def test_a_state_whose_own_direction_fails_takes_another_with_a_warning(monkeypatch):
    working = [displaced.derivatives_along]
    monkeypatch.setattr(vibrations, "derivatives_along", lambda *given: working.pop()(*given) if working else None)
    monkeypatch.setattr(vibrations, "SHARED", 1.1)
    result = xrsolve.run(deck_of("sto-3g", hydrogen(CELL[0]), vibrations=True, xr=SINGLETS))
    assert any("for its state T1, whose" in warning for warning in result.warnings)
    assert result.vibrations["H2"]["T1"].frequency == result.vibrations["H2"]["S1"].frequency


@pytest.mark.slow
def test_computed_factors_do_not_depend_on_the_orientation():
    def factors(seed):
        molecule = {"geometry": placed(FORMALDEHYDE, seed), "active_space": "auto"}
        result = xrsolve.run(deck_of("6-31g", molecule, vibrations=True, dynamic_correlation=True, xr=SINGLETS))
        return {name: own.huang_rhys for name, own in result.vibrations["CH2O"].items()}

    first = factors(1)
    assert first["S1"] > 1  # an n-pi* state stretches the C=O bond
    assert factors(2) == pytest.approx(first, rel=0.01, abs=1e-3)


def test_hopping_follows_marcus_and_diffusion_is_that_of_the_master_equation(crystal):
    result, rates = crystal[0], xrsolve.rates(crystal[1], temperature=250)
    hops, thermal = rates.hopping["hole"].pairs, 250 / KELVIN
    pair = next(pair for pair in result.many_body.pairs if pair.fragments[0] == pair.fragments[1])
    hop = next(hop for hop in hops if (hop.fragments, hop.cell) == (pair.fragments, pair.cell))
    reorganization = 2 * 0.3 * FREQUENCY
    marcus = np.sqrt(np.pi / (reorganization * thermal)) * np.exp(-reorganization / (4 * thermal))
    assert hop.rate == pytest.approx(pair.couplings["hole"] ** 2 * marcus / 2.418884e-17, rel=1e-4)

    # The slowest mode of the master equation at a small wave vector q decays at the rate q . D . q.
    wave, generator = 1e-3 * Rotation.random(random_state=1).as_matrix()[0], np.zeros((2, 2), complex)
    for hop in hops:
        start, end = hop.fragments
        generator[start, start] -= hop.rate
        generator[end, start] += hop.rate * np.exp(1j * wave @ (hop.cell @ VECTORS))
    decay = -np.linalg.eigvals(generator).real.max()
    assert wave @ rates.hopping["hole"].diffusion @ wave * 1e16 == pytest.approx(decay, rel=0.01)
    assert any("too strong for hopping" in warning for warning in rates.warnings)
    for temperature, is_too_slow in ((1, True), (60, True), (250, False)):
        warnings = xrsolve.rates(crystal[1], temperature=temperature).warnings
        assert any(warning.startswith("hole: some rates may be over") for warning in warnings) == is_too_slow


def test_fission_follows_marcus_and_says_how_it_depends_on_the_triplet(tmp_path):
    states = {"singlets": 1, "triplets": 1, "ions": 0, "triplet_pairs": True}
    keys = {"polarization": False, "states": states, "levels": {"S1": 15.0, "T1": 7.5}}
    copy = CELL[0] @ Rotation.from_euler("z", 180, degrees=True).as_matrix() + (2.8, 1.9, 0)  # by a twofold axis
    result = xrsolve.run(crystal_deck([CELL[0], copy], None, keys, vibrations=GIVEN), tmp_path / "pair.h5")
    coupling = result.many_body.pairs[0].couplings["S1-TT"]
    *singlets, pair = stored_model(tmp_path / "pair.h5", 0).blocks["singlet"].matrix.diagonal()
    assert len(singlets) == 2

    def marcus(shift):
        reorganization, thermal = ((0.8**0.5 - 0.6**0.5) ** 2 + 0.6) * FREQUENCY, 300 / KELVIN
        change = pair + shift - singlets[0] - (2 * 0.6 - 0.8) * FREQUENCY
        barrier = (reorganization + change) ** 2 / (4 * reorganization * thermal)
        return coupling**2 * np.sqrt(np.pi / (reorganization * thermal)) * np.exp(-barrier) / 2.418884e-17

    rates = xrsolve.rates(tmp_path / "pair.h5")
    assert rates.fission.rate == pytest.approx(marcus(0), rel=1e-3)
    assert any(f"{marcus(0.2 / ELECTRONVOLTS):.1e} per second" in warning for warning in rates.warnings)


def test_a_lone_molecule_radiates_as_its_oscillator_strength_says(tmp_path):
    given = {"frequency": 1400, "huang_rhys": {"S1": 0}}
    root = xrsolve.run(deck_of("6-31g", hydrogen(CELL[0]), xr=SINGLETS, vibrations=given), tmp_path / "one.h5").roots[1]
    expected = 0.66702 * (root.excitation_energy * WAVENUMBERS) ** 2 * root.oscillator_strength
    assert xrsolve.rates(tmp_path / "one.h5").radiative.rate == pytest.approx(expected, rel=1e-4)


def test_what_a_file_lacks_is_named(crystal, tmp_path):
    xrsolve.run(deck_of("6-31g", hydrogen(CELL[0]), xr=SINGLETS), tmp_path / "plain.h5")
    for call, message in (
        (xrsolve.rates, "vibrations"),
        (xrsolve.bands, "periodic: true"),
        (lambda file: xrsolve.spectrum(file, emission=True), "vibrations"),
        (lambda file: xrsolve.spectrum(file, face="0,0,1"), "infinite crystal"),
        (lambda _: xrsolve.spectrum(crystal[1], face="0,0,1", polarization="c"), "not in that face"),
    ):
        with pytest.raises(InputError, match=message):
            call(tmp_path / "plain.h5")
