"""Dynamic correlation. REFERENCE["dressed"] is from a determinant-space program that shares no code with xrsolve."""

import json

import numpy as np
import plain_dressing
import pytest
from brute_force import hamiltonian_matrix
from commands import json_of, patched, xrsolve_command
from pyscf import fci, gto, mcscf, mp, scf
from scipy.sparse.linalg import LinearOperator, eigsh
from systems import ETHYLENE, FORMALDEHYDE, MICRO, REFERENCE, deck_of, independent_fci, placed, warned

import xrsolve
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.preparation import active_spaces
from xrsolve.calculation.sites import molecule_of
from xrsolve.calculation.steps import dressing as step
from xrsolve.deck.reader import read_deck
from xrsolve.dressing import amplitudes
from xrsolve.dressing.ensemble import Ensemble
from xrsolve.fragment.states import States
from xrsolve.integrals import exact_repulsion, fitted_repulsion
from xrsolve.integrals.exact_repulsion import ExactRepulsion
from xrsolve.integrals.excitations import OrbitalsByRole
from xrsolve.integrals.fcidump import read_fcidump
from xrsolve.integrals.pyscf_backend import PySCFBackend
from xrsolve.orbitals.spaces import OrbitalSpaces

FIVE = "H 0 0 0; H 0.1 0.1 0.8; H 0.3 1.1 1.7; H 1.2 1.3 2.2; H 1.5 2 2.5"
FOUR = "H 2.4 0 0; H 2.6 -0.2 0.8; H 3.1 -1.3 1.6; H 3.8 -1.4 2.1"
WATER = "O 0 0 0.1174; H 0 0.757 -0.4696; H 0 -0.757 -0.4696"


def fixed(geometry, select="pi", average=1, **keys):
    """A fragment with active orbitals straight from its SCF."""
    return {"geometry": geometry, "active_space": {"select": select, "optimize": False, "average": average}, **keys}


def dressed_deck(basis, *fragments, **keys):
    return deck_of(basis, *fragments, **({"dynamic_correlation": True} | keys))


def hydrogens(**keys):
    return dressed_deck("sto-3g", fixed(FIVE, [2, 3, 4], multiplicity=2), fixed(FOUR, [2, 3], 2), **keys)


def unlike_pair(**keys):
    """Formaldehyde's π bond, beside a water with one full orbital as its active space."""
    return dressed_deck("sto-3g", fixed(WATER, [5]), fixed(placed(FORMALDEHYDE, 2, (0.3, 0.2, 3.6))), **keys)


@pytest.fixture(scope="module")
def hydrogen_roots(tmp_path_factory):
    """The four lowest roots of the hydrogens with their references, and the path of that result."""
    path = tmp_path_factory.mktemp("hydrogens") / "out.h5"
    return xrsolve.run(hydrogens(references=["fci", "ccsd(t)"], xr={"roots": 4}), path), path


@pytest.fixture(scope="module")
def hydrogen_energy():
    """The energy of the hydrogens' ground state, solved on its own."""
    return xrsolve.run(hydrogens()).energy


@pytest.fixture(scope="module")
def pair_energies():
    """The three lowest energies of the unlike pair, from PySCF's exact integrals."""
    return np.array(xrsolve.run(unlike_pair(xr={"roots": 3})).energies)


@pytest.fixture(scope="module")
def casscfs():
    """The active orbitals found so far, by the molecule's coordinates, its basis and the fragment's kind."""
    return {}


@pytest.fixture
def shared_casscfs(monkeypatch, casscfs):
    """Let runs on the same molecule share its CASSCF."""
    original = active_spaces.active_orbitals

    def shared(molecule, fragment, *arguments):
        key = molecule.coordinates.tobytes(), repr(molecule.shells), repr(fragment.kind)
        if key not in casscfs:
            casscfs[key] = original(molecule, fragment, *arguments)
        return casscfs[key]

    monkeypatch.setattr(active_spaces, "active_orbitals", shared)


@pytest.mark.usefixtures("shared_casscfs")
@pytest.mark.parametrize(
    ("name", "multiplicities", "roots"),
    [
        ("ethylene_dimer_skew", [1, 3], 6),
        pytest.param("butadiene", [1], 4, marks=pytest.mark.slow),
        pytest.param("butadiene", [3], 2, marks=pytest.mark.slow),  # on its own, for the intensity of T1 -> T2
        pytest.param("ethylene_dimer", [1, 3], 6, marks=pytest.mark.slow),
        pytest.param("allyl_dimer", [1, 3], 3, marks=pytest.mark.slow),
        pytest.param("butadiene_dimer", [1, 3, 5], 2, marks=pytest.mark.slow),
        pytest.param("butadiene_ethylene_cation", [2], 4, marks=pytest.mark.slow),
        pytest.param("o2_dimer", [1, 3, 5], 1, marks=pytest.mark.slow),
    ],
)
def test_reference_values(name, multiplicities, roots):
    reference = REFERENCE["dressed"][name]
    ghosts = "counterpoise_energies" in reference
    keys = {"xr": {"multiplicity": multiplicities, "roots": roots}, "many_body": {"method": "direct"}}
    plain_dipoles = {"dynamic_correlation.dipoles": False}
    result = xrsolve.run(reference["deck"] | keys | {"counterpoise": ghosts}, overrides=plain_dipoles)
    for multiplicity in map(str, multiplicities):
        energies = reference["energies"][multiplicity]
        of_spin = [root for root in result.roots if root.multiplicity == int(multiplicity)][: len(energies)]
        assert [root.energy for root in of_spin] == pytest.approx(energies[:roots], abs=MICRO, rel=0)
        # The reference's intensities are from the lowest root of each spin, and the run's from the lowest of all.
        if of_spin[0] is result.roots[0]:
            strengths = [root.oscillator_strength or 0 for root in of_spin]
            assert strengths == pytest.approx(reference["oscillator_strengths"][multiplicity][:roots], abs=1e-4)
    if ghosts:
        for field, key in (("energy", "fragment_energies"), ("counterpoise_energy", "counterpoise_energies")):
            energies = [getattr(fragment, field) for fragment in result.fragments]
            assert energies == pytest.approx(reference[key], abs=1e-7, rel=0)


@pytest.mark.slow
def test_the_reference_values_of_four_fragments(tmp_path):
    """`direct` takes minutes for these roots, so the dressed Hamiltonian is exported, and solved with PySCF."""
    reference = REFERENCE["dressed"]["ethylene_tetramer"]
    no_pairs = {"many_body": {"method": "increments", "bodies": 2, "cutoff": 0.1}}
    xrsolve.run(reference["deck"] | no_pairs, tmp_path / "out.h5")
    xrsolve.export(tmp_path / "out.h5", fcidump=tmp_path / "dump")
    integrals = read_fcidump(tmp_path / "dump").integrals
    sizes, strings = (8, (4, 4)), 70
    operator = fci.direct_nosym.absorb_h1e(integrals.one_body, integrals.two_body, *sizes, 0.5)

    def lowest(count, parity):
        """The lowest states of even spin, or of odd spin for a `parity` of -1. The other states are moved to 0."""

        def product(vector):
            image = fci.direct_nosym.contract_2e(operator, vector, *sizes).reshape(strings, strings)
            return (image + parity * image.T).ravel() / 2

        matrix = LinearOperator((strings**2,) * 2, product, dtype=float)
        return eigsh(matrix, count, which="SA", v0=np.random.default_rng(0).normal(size=strings**2), tol=1e-9)

    for multiplicity, count, parity in (("1", 17, 1), ("3", 4, -1)):  # six quintets lie among the singlets
        expected = reference["energies"][multiplicity]
        energies, vectors = lowest(count, parity)
        multiplicities = np.round([fci.spin_square(vector.copy(), *sizes)[1] for vector in vectors.T])
        of_spin = integrals.constant + energies[multiplicities == int(multiplicity)]
        assert of_spin[: len(expected)] == pytest.approx(expected, abs=MICRO, rel=0)


@pytest.mark.slow
def test_against_the_plain_twin(monkeypatch):
    deck = hydrogens(dynamic_correlation={"flow": 0.6}, xr={"multiplicity": [2, 4], "roots": 4})
    twin = plain_dressing.dressed_hamiltonian("sto-3g", deck["fragments"], 0.6)
    expected = sorted(energy for m in (2, 4) for energy in plain_dressing.multiplets(twin, 5, m)[0][: 4 * m : m])
    assert xrsolve.run(deck).energies == pytest.approx(expected, abs=2e-7, rel=0)
    monkeypatch.setattr(amplitudes, "BLOCK_ELEMENTS", 1)
    assert xrsolve.run(deck).energies == pytest.approx(expected, abs=2e-7, rel=0)


def dressed_directly(field, inactive, count, vectors):
    """The integrals over a PySCF calculation's active orbitals, dressed for an ensemble of its CI `vectors`."""
    mole, sector = field.mol, (field.mol.nelec[0] - inactive,) * 2
    sites = Plan.of(read_deck(deck_of(mole.basis, mole.atom))).sites
    molecule, orbitals = molecule_of(sites), field.mo_coeff[:, : inactive + count]
    spaces = OrbitalSpaces.of_fragments(mole.intor("int1e_ovlp"), [orbitals], [inactive])
    ensemble = Ensemble.of([States.of(count, sector, np.stack(vectors, axis=2))])
    repulsion = ExactRepulsion(molecule, OrbitalsByRole(spaces.inactive, spaces.active, spaces.virtual), np.inf, print)
    added = step.dress(molecule, repulsion, spaces.active, ensemble, 0.5, orbitals[:, :0]).added
    return PySCFBackend().integrals(molecule, spaces.inactive, spaces.active) + added, ensemble.densities


def test_the_nitrogen_of_forte():
    """Forte is the program of the method's authors. It has -108.995383, and PySCF-forge -108.995388."""
    plain = mcscf.CASCI(scf.RHF(gto.M(atom="N 0 0 0; N 0 0 1.4", basis="6-31g", verbose=0)).run(conv_tol=1e-12), 6, 6)
    plain.canonicalization = False
    total, densities = dressed_directly(plain.run(), 4, 6, [plain.ci])
    energy = total.constant + densities.expectation(total.one_body, total.two_body)
    assert energy == pytest.approx(-108.995388, abs=MICRO)


def test_the_water_of_forte():
    """Its two lowest 1A1 states, in two a1, one b1 and one b2 orbital."""
    field = scf.RHF(gto.M(atom=WATER, basis="6-31g", symmetry=True, verbose=0)).run(conv_tol=1e-12)
    plain = mcscf.CASSCF(field, 4, 4).fix_spin_(ss=0).set(conv_tol=1e-11, wfnsym="A1").state_average_([0.5, 0.5])
    plain.run(plain.sort_mo_by_irrep({"A1": 2, "B1": 1, "B2": 1}, {"A1": 2, "B1": 1}))
    total, _ = dressed_directly(plain, 3, 4, plain.ci)
    energies = total.constant + np.linalg.eigvalsh(hamiltonian_matrix(total.one_body, total.two_body, (2, 2)))
    assert energies[0] == pytest.approx(-76.116867, abs=2 * MICRO)
    assert np.abs(energies + 75.713943).min() < 2 * MICRO


def test_one_empty_orbital_at_a_long_flow_is_mp2():
    """With nothing to do in the active space, the dressing is MP2."""
    field = scf.RHF(gto.M(atom=WATER, basis="6-31g", verbose=0)).run(conv_tol=1e-12)
    for frozen in (0, 1):
        section = {"flow": 1000, "frozen_core": bool(frozen)}
        result = xrsolve.run(dressed_deck("6-31g", fixed(WATER, [5]), dynamic_correlation=section))
        assert result.energy == pytest.approx(mp.MP2(field, frozen=frozen).run().e_tot, abs=1e-8, rel=0)


@pytest.mark.parametrize(
    ("basis", "first", "second"),
    [
        ("sto-3g", fixed(ETHYLENE), fixed(placed(FORMALDEHYDE, 2, (0, 0, 100)), average=2)),
        ("3-21g", fixed("Be 0 0 0", [2, 3, 4, 5]), fixed("Si 0 0 100; H 0 0.9 101.1; H 0 -1.2 101", [8, 9])),
        ({"I": "def2-svp", "default": "6-31g"}, fixed("I 0 0 0; H 0 0 1.6", [11, 14]), {"geometry": "He 0 100 0"}),
    ],
    ids=["molecules", "a frozen core above a correlated one", "a core potential and a whole atom"],
)
def test_distant_fragments_add_up(basis, first, second):
    result = xrsolve.run(dressed_deck(basis, first, second))
    alone = xrsolve.run(dressed_deck(basis, first))
    assert result.interaction_energy == pytest.approx(0, abs=1e-8)
    assert (alone.energy, alone.interaction_energy) == pytest.approx((result.fragments[0].energy, 0), abs=1e-9, rel=0)


def test_fitting_errs_little_and_the_disk_changes_nothing(pair_energies, monkeypatch):
    exact = pair_energies
    fitted = np.array(xrsolve.run(unlike_pair(density_fitting=True, xr={"roots": 3})).energies)
    assert 1e-7 < np.abs(exact - fitted).max() < 1e-3
    assert exact - exact[0] == pytest.approx(fitted - fitted[0], abs=1e-4)
    for module in (exact_repulsion, fitted_repulsion):
        monkeypatch.setattr(module, "HELD_SHARE", 2e-5)
    for fitting, energies in ((False, exact), (True, fitted)):
        on_disk = xrsolve.run(unlike_pair(density_fitting=fitting, xr={"roots": 3}), memory="2GB")
        assert on_disk.energies == pytest.approx(energies, abs=1e-9, rel=0)


@pytest.mark.psi4
def test_psi4_gives_the_same(pair_energies):
    result = xrsolve.run(unlike_pair(integrals="psi4", xr={"roots": 3}))
    assert result.energies == pytest.approx(pair_energies, abs=1e-8, rel=0)


def test_the_overlap_series_ends_at_the_same_energy(hydrogen_energy):
    exact = xrsolve.run(hydrogens(xr={"order": "exact"}, solver={"filter": 1e-12}))
    assert exact.energy == pytest.approx(hydrogen_energy, abs=1e-7, rel=0)


def test_references_are_those_of_the_dressed_hamiltonian(hydrogen_roots):
    result, _ = hydrogen_roots
    assert [root.references["fci"] for root in result.roots] == pytest.approx(result.energies, abs=MICRO, rel=0)
    assert result.references["ccsd(t)"] == pytest.approx(result.energy, abs=1e-4, rel=0)
    two = xrsolve.run(dressed_deck("6-31g", fixed(FOUR, [2, 3, 4]), references=["fci", "ccsd"]))
    assert list(two.references.values()) == pytest.approx([two.energy] * 2, abs=1e-8, rel=0)


def test_symmetry_changes_nothing():
    fragments = fixed(ETHYLENE, average=2), fixed(placed(ETHYLENE, None, (0, 0, 3.5)), average=2)
    used, unused = (xrsolve.run(dressed_deck("sto-3g", *fragments, symmetry=s, xr={"roots": 6})) for s in (True, False))
    assert used.symmetry["used"] == "D2h"
    assert used.energies == pytest.approx(unused.energies, abs=1e-7, rel=0)


def test_an_exported_file_reads_back(hydrogen_roots, tmp_path):
    original, path = hydrogen_roots
    xrsolve.export(path, fcidump=tmp_path / "out", molden=tmp_path / "orbitals")
    fragments = [{"orbitals": "1-3", "electrons": 3}, {"orbitals": "4-5", "electrons": 2}]
    deck = {"fcidump": tmp_path / "out", "fragments": fragments, "xr": {"roots": 4}, "references": ["fci"]}
    result = xrsolve.run(deck)
    assert result.energies == pytest.approx(original.energies, abs=1e-7, rel=0)
    assert result.references["fci"] == pytest.approx(original.energy, abs=1e-7, rel=0)


def test_increments_are_dressed_group_by_group():
    spaces = [1, 2], [1], [1]
    fragments = [fixed(placed("H 0 0 0; H 0 0 0.75", k, (2.6 * k, k**2 / 3, 0)), spaces[k]) for k in range(3)]

    def interaction(*chosen, **many_body):
        return xrsolve.run(dressed_deck("6-31g", *chosen, counterpoise=True, many_body=many_body)).interaction_energy

    pairs = sum(interaction(fragments[k - 1], fragments[k]) for k in range(3))
    assert interaction(*fragments, method="increments", bodies=2) == pytest.approx(pairs, abs=1e-8)
    assert interaction(*fragments, method="increments") == pytest.approx(interaction(*fragments), abs=1e-8)


def test_the_correction_is_the_change_of_basis():
    geometries = "H 0 0 0; H 0 0 0.75", "H 2.5 0.3 0; H 3.1 0 0.4"

    def interaction(basis):
        fields = (scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0)) for atoms in (";".join(geometries), *geometries))
        pair, *parts = (mp.MP2(field.run(conv_tol=1e-12)).run().e_tot for field in fields)
        return pair - sum(parts)

    deck = dressed_deck("6-31g", *(fixed(geometry, [1, 2]) for geometry in geometries))
    result = xrsolve.run(deck | {"correction": {"method": "mp2", "basis": "cc-pvdz"}})
    expected = interaction("cc-pvdz") - interaction("6-31g")
    assert result.interaction_terms["correction"] == pytest.approx(expected, abs=1e-8)
    idle = xrsolve.run(deck | {"correction": "mp2"})
    assert idle.interaction_terms["correction"] == 0
    assert warned(idle, "larger `correction.basis`")


def test_a_scan_dresses_each_fragment_once(hydrogen_energy, monkeypatch):
    calls, original = [], step.dress
    monkeypatch.setattr(step, "dress", lambda *given: calls.append(len(given[0].symbols)) or original(*given))
    deck = hydrogens(variables={"R": 0})
    deck["fragments"][1]["translate"] = ["R", 0, 0]
    points = xrsolve.scan(deck, "R", [1, 0])
    assert sorted(calls) == [4, 5, 9, 9]
    assert points[1].energy == pytest.approx(hydrogen_energy, abs=1e-7, rel=0)


@pytest.mark.slow
def test_a_long_dressing_reports_and_is_not_done_again(hydrogen_energy, tmp_path):
    (tmp_path / "deck.yaml").write_text(json.dumps(hydrogens()))
    long = "from xrsolve.calculation.steps import dressing as step"
    long += "\nfrom xrsolve.calculation.systems import full_basis\nfull_basis.REPORT_SECONDS = 0"
    long += "\nfrom xrsolve.calculation import checkpoints\ncheckpoints.QUICK_SECONDS = 0"
    stopped = patched(f"{long}\nfrom xrsolve.calculation.methods import direct\ndirect.solve_system = None")
    assert "amplitudes, 100%" in xrsolve_command(tmp_path, "run", "deck.yaml", prefix=stopped, status=1).stderr
    result = json_of(tmp_path, "run", "deck.yaml", "--resume", prefix=patched(f"{long}\nstep.dress = None"))
    assert result["energy"] == pytest.approx(hydrogen_energy, abs=1e-9, rel=0)
    refusal = xrsolve_command(
        tmp_path, "run", "deck.yaml", "--resume", "--set", "dynamic_correlation={flow: 1}", status=2
    )
    assert "dynamic_correlation" in refusal.stderr


@pytest.mark.slow
def test_the_output_tells_the_two_errors_apart(tmp_path):
    (tmp_path / "deck.yaml").write_text(json.dumps(dressed_deck("sto-3g", fixed(ETHYLENE), xr={"roots": 3})))
    shown = xrsolve_command(tmp_path, "run", "deck.yaml").stdout
    assert all(text in shown for text in ("the solver's error estimate", "The model's error", "DSRG-PT2"))
    result = xrsolve.load(tmp_path / "deck.h5")
    assert result.dynamic_correlation == {
        "method": "dsrg-pt2",
        "flow": 0.75,
        "frozen_core": True,
        "ensemble": "average",
        "dipoles": True,
        "relax": False,
    }
    assert 0 < result.seconds["dynamic_correlation"] < result.seconds["total"]
    assert [root.multiplicity for root in result.roots] == [1, 3, 1]
    assert "Dynamic correlation: " in xrsolve_command(tmp_path, "check", "deck.yaml").stdout
    xrsolve_command(tmp_path, "plot", "deck.h5")


def test_excited_roots_without_it_get_a_note():
    deck = deck_of("sto-3g", fixed(FOUR, [2, 3]))
    ground_only = xrsolve.run(deck)
    assert (ground_only.notes, ground_only.dynamic_correlation) == ([], None)
    assert "dynamic_correlation" in xrsolve.run(deck | {"xr": {"roots": 2}}).notes[0]
    assert not xrsolve.run(deck | {"xr": {"roots": 2}, "dynamic_correlation": False}).notes


def test_the_triplet_joins_the_ensemble():
    decks = (
        dressed_deck(
            "cc-pvdz", fixed("H 0 0 0; H 0 0 0.74", [1, 2]), dynamic_correlation={"ensemble": name}, xr={"roots": 2}
        )
        for name in ("average", "with-triplet")
    )
    exact = independent_fci(deck_of("cc-pvdz", "H 0 0 0; H 0 0 0.74"), 2)[1]
    ground_only, both = (xrsolve.run(deck).energies[1] for deck in decks)
    assert abs(both - exact) < abs(ground_only - exact)


def test_an_orbital_that_belongs_in_the_active_space_is_named():
    stretched = "H 0 0 0; H 0 0 0.75; H 4 0 0; H 4 0 2.2"
    assert warned(xrsolve.run(dressed_deck("sto-3g", fixed(stretched, [1, 4]))), "belong in the active", "50% H3 s")
    assert not xrsolve.run(dressed_deck("sto-3g", fixed(stretched, [2, 3]))).warnings


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"solver": {"method": "covariant"}}, "covariant is the paper's"),
        ({"many_body": {"method": "xr2-ccsd"}}, "xr2-ccsd joins all pairs"),
        ({"fragments": [{"geometry": "He 0 0 0"}]}, "no fragment has an active_space"),
        ({"fcidump": "file", "basis": None}, "FCIDUMP file does not have"),
        ({"dynamic_correlation": {"flow": 0}}, "flow"),
        ({"dynamic_correlation": "caspt2"}, "dsrg-pt2"),
        ({"dynamic_correlation": {"flows": 1}}, "did you mean 'flow'"),
        ({"fragments": [fixed(FOUR, [2, 3])], "xr": {"order": 1}}, "at least two fragments"),
        ({"fragments": [fixed(FOUR, [2, 3], 4)]}, "only 3 of this multiplicity"),
    ],
)
def test_what_cannot_be_dressed_is_refused(keys, cause):
    with pytest.raises(xrsolve.InputError, match=cause):
        xrsolve.run(hydrogens() | keys)
