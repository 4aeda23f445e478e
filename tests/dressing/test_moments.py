"""The dressed dipole and circulation: against commutators in spin orbitals, against Forte, and in groups."""

import numpy as np
import plain_dressing
import pytest
import scipy.linalg
from plain_third_order import generator, wedged
from pyscf import gto, scf
from systems import ETHYLENE, FORMALDEHYDE, deck_of, placed

import xrsolve
from xrsolve.calculation.methods.excitons import molecules
from xrsolve.dressing import amplitudes
from xrsolve.dressing.dress import dress
from xrsolve.dressing.ensemble import Ensemble
from xrsolve.errors import InputError
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.integrals import basis
from xrsolve.integrals.exact_repulsion import ExactRepulsion
from xrsolve.integrals.excitations import OrbitalsByRole
from xrsolve.integrals.molecule import Molecule

SIX = "H 0 0 0; H 0.1 0.1 0.8; H 0.3 1.1 1.7; H 1.2 1.3 2.2; H 1.5 2 2.9; H 2.3 2.2 3.1"
FORTE_ETHENE = (
    "C 0 0 0; H 0 0.92892558653431 0.56257733217922; H 0 -0.92892558653431 0.56257733217922; C 0 0 -1.339; "
    "H 0 0.92892558653431 -1.90157733217922; H 0 -0.92892558653431 -1.90157733217922"
)
# A formaldehyde with no symmetry, whose ππ* state so has an electric and a magnetic dipole that are not at right angles
TWISTED = "C 0 0 0; O 0.05 0.02 1.22; H 0.25 0.94 -0.55; H 0.1 -0.9 -0.68"


def fixed(geometry, select="pi"):
    return {"geometry": geometry, "active_space": {"select": select, "optimize": False}}


def one_body_commutator(operator, generator, gamma, pairs):
    """The mean and the one-body part, in the ensemble's normal order, of a one-body operator's commutator."""
    singles, doubles = generator
    left, right = np.einsum("px,xqrs->pqrs", operator, doubles), np.einsum("pqxs,xr->pqrs", doubles, operator)
    one, two = operator @ singles - singles @ operator, left - left.swapaxes(0, 1) - right + right.swapaxes(2, 3)
    return np.vdot(one, gamma) + np.vdot(two, pairs) / 4, one + np.einsum("prqs,rs->pq", two, gamma)


def test_the_second_order_is_the_commutator_in_spin_orbitals(monkeypatch, tmp_path):
    monkeypatch.setattr(amplitudes, "BLOCK_ELEMENTS", 1)
    mole = gto.M(atom=SIX, basis="sto-3g", verbose=0)
    inactive, active, virtual = np.hsplit(scf.RHF(mole).run().mo_coeff, [1, 4])
    active = active @ np.linalg.qr(np.random.default_rng(3).normal(size=(3, 3)))[0]
    states = plain_dressing.multiplets(plain_dressing.active_hamiltonian(mole, inactive, active), 4, 1)[1][:, :2]
    mixture = states @ states.T / 2

    kinds = np.repeat(range(3), [2, 6, 4])
    inner = np.flatnonzero(kinds == 1)
    gamma = np.diag(1.0 * (kinds == 0))
    gamma[np.ix_(inner, inner)] = plain_dressing.density(mixture, 1)
    pairs = wedged(gamma)
    pairs[np.ix_(*[inner] * 4)] = plain_dressing.density(mixture, 2)
    orbitals = np.hstack([inactive, active, virtual])
    one, two = plain_dressing.spin_integrals(mole, orbitals)
    fock = one + np.einsum("prqs,rs->pq", two, gamma)
    turn = scipy.linalg.block_diag(*(np.linalg.eigh(fock[np.ix_(kinds == k, kinds == k)])[1] for k in range(3)))

    def turned(tensor, matrix):
        for _ in range(tensor.ndim):
            tensor = np.tensordot(tensor, matrix, (0, 0))
        return tensor

    same_space = kinds[:, None] == kinds
    semicanonical = [turned(tensor, turn) for tensor in (one - fock * same_space, two)]
    excitations = generator(semicanonical, kinds, np.diag(turned(fock, turn)), turned(gamma, turn), 0.9)
    excitations = [turned(tensor, turn.T) for tensor in excitations]
    with mole.with_common_origin(mole.atom_coords().mean(axis=0)):
        circulation = mole.intor("int1e_cg_irxp")
    constants, matrices = [], []
    for integrals in (*-mole.intor("int1e_r"), *circulation):
        operator = np.kron(orbitals.T @ integrals @ orbitals, np.eye(2))
        within = one_body_commutator(operator * same_space, excitations, gamma, pairs)[1]
        mean, added = one_body_commutator(operator * ~same_space + within / 2, excitations, gamma, pairs)
        constants.append(mean - np.vdot(added[np.ix_(inner, inner)], gamma[np.ix_(inner, inner)]))
        matrices.append(added[np.ix_(inner[::2], inner[::2])])

    shells = {"H": basis.load_basis("sto-3g", "H", tmp_path)[0]}
    molecule = Molecule(("H",) * 6, (1,) * 6, mole.atom_coords(), shells, cartesian=False)
    repulsion = ExactRepulsion(molecule, OrbitalsByRole(inactive, active, virtual), np.inf, lambda *_: None)
    core_field = scf.RHF(mole).get_veff(dm=2 * inactive @ inactive.T)
    one_body = active.T @ (scf.hf.get_hcore(mole) + core_field) @ active
    fci = FragmentFCI(0.0, one_body, turned(mole.intor("int2e"), active), (2, 2))
    ensemble = Ensemble.of([fci.lowest_pure((2, 2), 2)])
    moments = dress(molecule, repulsion, active, ensemble, 0.9, inactive[:, :0]).moments
    assert np.abs(matrices).max(axis=(1, 2)).min() > 1e-4
    assert moments.fixed == pytest.approx(constants[:3], abs=1e-9)
    assert np.concatenate([moments.electric, moments.magnetic]) == pytest.approx(np.array(matrices), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "flow", "dressed", "plain"),
    [
        ("dsrg-pt2", 0.35, [1.44585584, 0.51144971], [1.53221223, 0.56665333]),
        ("dsrg-pt3", 2.0, [1.35506186, 0.40372524], [1.52799621, 0.52451069]),
    ],
)
def test_the_transition_dipoles_of_forte(monkeypatch, tmp_path, method, flow, dressed, plain):
    """They are from the tests of github.com/evangelistalab/forte at a6fa5f02, by C. Li and F. A. Evangelista."""
    monkeypatch.setattr(basis, "FITTING_BASIS", "aug-cc-pvdz-jkfit")
    monkeypatch.setattr("xrsolve.integrals.natural_auxiliary.FADING", (1e-9, 2e-9))
    fragment = {"geometry": FORTE_ETHENE, "active_space": {"select": [8, 13, 20], "average": 3}}
    file = tmp_path / "ethene.h5"
    for dipoles, expected in ((True, dressed), (False, plain)):
        keys = {"dynamic_correlation": {"method": method, "flow": flow, "dipoles": dipoles}, "density_fitting": True}
        deck = deck_of("aug-cc-pvdz", fragment, xr={"multiplicity": 1, "roots": 3}, **keys)
        roots = xrsolve.run(deck, file, force=True, reuse=file).roots
        assert [np.linalg.norm(root.transition_dipole) for root in roots[1:]] == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("method", ["dsrg-pt2", "dsrg-pt3"])
def test_distant_molecules_keep_their_own_dressed_dipoles(method):
    """The second formaldehyde is a mirror image of the first, and so takes over its dressing."""
    geometries = TWISTED, placed(TWISTED, 3, (0, 40, 90))
    keys = {"dynamic_correlation": method, "xr": {"multiplicity": 1, "roots": 2}}
    lone = [xrsolve.run(deck_of("sto-3g", fixed(geometry, [7, 9]), **keys)).roots for geometry in geometries]
    keys["xr"]["roots"] = 4  # the pair of triplets, which is dark, lies below the two singlets
    pair = xrsolve.run(deck_of("sto-3g", *(fixed(geometry, [7, 9]) for geometry in geometries), **keys)).roots
    assert pair[0].dipole == pytest.approx(np.add(lone[0][0].dipole, lone[1][0].dipole), abs=2e-5)
    in_pair, alone = ([root.transition_dipole for root in roots] for roots in (pair[1:], [lone[0][1], lone[1][1]]))
    assert np.transpose(in_pair) @ in_pair == pytest.approx(np.transpose(alone) @ alone, abs=2e-5)


def test_an_aggregate_has_the_dressed_intensities_and_dichroism_of_its_molecules():
    def bright_roots(*geometries, dipoles=True):
        many_body = {"method": "excitons", "cutoff": 5, "states": {"singlets": 1, "triplets": 0, "ions": 0}}
        keys = {"dynamic_correlation": {"dipoles": dipoles}, "xr": {"multiplicity": 1, "roots": 3}}
        fragments = (fixed(geometry, [7, 9]) for geometry in geometries)
        return xrsolve.run(deck_of("sto-3g", *fragments, many_body=many_body, **keys)).roots[1:]

    def totals(roots):
        return [sum(getattr(root, name) for root in roots) for name in ("oscillator_strength", "rotatory_strength")]

    copies, images = ((TWISTED, placed(TWISTED, seed, (0, 40, 90))) for seed in (2, 3))
    strength, dichroism = totals(bright_roots(*copies))
    keys = {"dynamic_correlation": True, "xr": {"multiplicity": 1, "roots": 2}}
    lone = xrsolve.run(deck_of("sto-3g", fixed(TWISTED, [7, 9]), **keys)).roots[1]
    assert strength == pytest.approx(2 * lone.oscillator_strength, rel=1e-4)
    plain_strength, plain_dichroism = totals(bright_roots(*copies, dipoles=False))
    assert strength < 0.97 * plain_strength
    assert abs(dichroism / plain_dichroism - 1) > 0.01
    assert totals(bright_roots(*images)) == pytest.approx([strength, 0], abs=1e-3 * abs(dichroism) + 1e-5)


def test_one_molecule_in_parts_has_the_dipoles_of_the_uncut_one():
    molecule, keys = fixed(SIX, [2, 3, 4, 5]), {"dynamic_correlation": True, "xr": {"multiplicity": 1, "roots": 3}}
    uncut = xrsolve.run(deck_of("6-31g", molecule, **keys)).roots
    parts = xrsolve.run(deck_of("6-31g", {"atoms": [1, 2, 3, 4]}, {"atoms": [5, 6]}, whole=molecule, **keys)).roots
    for cut, whole in zip(parts, uncut, strict=True):
        assert cut.dipole == pytest.approx(whole.dipole, abs=2e-4)
        assert cut.oscillator_strength == pytest.approx(whole.oscillator_strength, abs=2e-4)


@pytest.mark.parametrize("second", [ETHYLENE, FORMALDEHYDE], ids=["like", "unlike"])
def test_a_coupling_does_not_jump_at_the_cutoff(monkeypatch, tmp_path, second):
    def coupling(cutoff):
        many_body = {"method": "excitons", "cutoff": cutoff, "states": {"singlets": 1, "triplets": 0, "ions": 0}}
        fragments = fixed(ETHYLENE), fixed(placed(second, 4, (5.0, 3.0, 4.0)))
        keys = {"dynamic_correlation": True, "xr": {"multiplicity": 1, "roots": 3}}
        xrsolve.run(deck_of("6-31g", *fragments, many_body=many_body, **keys), tmp_path / "pair.h5", force=True)
        xrsolve.export(tmp_path / "pair.h5", hamiltonian=tmp_path / "pair.npz")
        with np.load(tmp_path / "pair.npz") as matrix:
            return abs(matrix["values"][(matrix["rows"] == 1) & (matrix["columns"] == 2)].item())

    within = coupling(20)
    assert coupling(3) == pytest.approx(within, rel=0.005)
    monkeypatch.setattr(molecules, "screened", lambda workspace, site, step, relaxed, cloud, states: cloud)
    assert coupling(3) > 1.1 * within


def test_a_file_with_plain_dipoles_is_resumed_with_them_unless_the_deck_objects(tmp_path):
    """Its identity is then that of the releases which had neither key."""

    def scanned(dressing, **options):
        geometry = "H 0 0 0; H 0 0 R"
        deck = deck_of(
            "6-31g", fixed(geometry, [1, 2]), dynamic_correlation=dressing, xr={"multiplicity": 1, "roots": 2}
        )
        return xrsolve.scan(deck, "R", [0.7, 0.8], tmp_path / "scan.h5", **options)

    begun = scanned({"dipoles": False, "relax": False}, index=0)
    assert set(begun.identity["dynamic_correlation"]) == {"method", "flow", "frozen_core", "ensemble"}
    assert [point.dynamic_correlation.dipoles for point in scanned(True, resume=True)] == [False, False]
    with pytest.raises(InputError, match="dynamic_correlation.dipoles was null and is now true"):
        scanned({"dipoles": True}, resume=True)
