"""More than two fragments."""

from functools import reduce
from itertools import combinations, product

import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.transform import Rotation
from systems import INPUTS, MICRO, REFERENCE, beryllium, deck_of, independent_fci

import xrsolve
from xrsolve.congruence import group_fingerprint
from xrsolve.expansion import groups_within_reach
from xrsolve.fragment.determinants import layout_of
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.optimize.paper.xr2.ccsd import ClusterEquations
from xrsolve.optimize.paper.xr2.fci import solve_xr2_fci
from xrsolve.optimize.paper.xr2.hamiltonian import Monomer, PairBlock, XR2Hamiltonian

PYSCF = {"integrals": "pyscf"}
UNLIKE = ["H 0 0 0\nH 0.1 0.2 0.72", "He 2.3 0.2 0.1", {"geometry": "H 1 2.9 0.4", "multiplicity": 2}]


@pytest.mark.parametrize("name", ["h2_trimer", "he4"])
def test_direct_reference_clusters(name):
    result = xrsolve.run(INPUTS / f"{name}.yaml", overrides=PYSCF | {"many_body.method": "direct"})
    assert result.converged
    assert result.energy == pytest.approx(REFERENCE["systems"][name]["energies"][0], abs=MICRO, rel=0)


@pytest.mark.parametrize(
    ("fragments", "roots"),
    [
        (UNLIKE, 1),
        (UNLIKE, 3),
        (["He 0 0 0", {"geometry": "He 0 0 2.2", "charge": 1, "multiplicity": 2}, "He 0 1 4.2"], 1),
    ],
)
def test_direct_unlike_charged_and_excited_trimers(fragments, roots):
    deck = deck_of("6-31g", *fragments, xr={"roots": roots})
    assert xrsolve.run(deck).energies == pytest.approx(independent_fci(deck, roots), abs=MICRO, rel=0)


def test_direct_refuses_what_does_not_fit_and_names_increments():
    for count, keys in ((5, {"charges": [-1, 0, 1]}), (12, {"charges": [-1, 0, 1]}), (21, {})):
        with pytest.raises(xrsolve.LimitError, match="increments"):
            xrsolve.run(beryllium(*range(0, 5 * count, 5), many_body={"method": "direct"}, xr=keys), memory="16GB")


@pytest.mark.parametrize("bodies", ["2", "3", "4"])
@pytest.mark.slow
def test_increments_of_helium(bodies):
    result = xrsolve.run(INPUTS / "he4.yaml", overrides=PYSCF | {"many_body.bodies": bodies})
    assert result.energy == pytest.approx(REFERENCE["he4_increments"][bodies], abs=MICRO, rel=0)
    orders = result.many_body["increments"]
    assert list(orders) == ["2", "3", "4"][: int(bodies) - 1]
    assert sum(own["sum"] for own in orders.values()) == pytest.approx(result.interaction_energy, abs=1e-12)


def test_a_chain_computes_congruent_groups_once_and_keeps_to_the_cutoff():
    def chain(count):
        return xrsolve.run(deck_of("6-31g", *(f"He 0 0 {2.5 * k}" for k in range(count)), many_body={"cutoff": 5}))

    short, long = chain(5), chain(40)
    assert {n: (own["count"], own["computed"]) for n, own in long.many_body["increments"].items()} == {
        "2": (77, 2),
        "3": (38, 1),
    }
    step = chain(6).energy - short.energy
    assert long.energy == pytest.approx(short.energy + 35 * step, abs=1e-9, rel=0)


def test_congruence_sees_through_motion_and_order_but_not_shape():
    random = np.random.default_rng(0)
    kinds, elements = [(0,), (0,), (1,)], [["H", "H"], ["O", "H"], ["He"]]
    positions = [random.normal(size=(len(own), 3)) for own in elements]
    moved = [-Rotation.random(random_state=1).apply(own)[::-1] + 3 for own in positions]
    key = group_fingerprint(kinds, elements, positions)[0]
    assert group_fingerprint(kinds[::-1], [own[::-1] for own in elements[::-1]], moved[::-1])[0] == key
    assert group_fingerprint(kinds, elements, [*positions[:2], positions[2] + 1e-4])[0] != key
    assert group_fingerprint([(0,)] * 3, elements, positions)[0] != key
    assert groups_within_reach(4, [(0, 1), (0, 2), (1, 2), (2, 3)], 4) == [(0, 1), (0, 2), (1, 2), (2, 3), (0, 1, 2)]


def xr2_energies(deck):
    results = [xrsolve.run(deck, overrides={"many_body.method": method}) for method in ("xr2-ccsd", "xr2-fci")]
    assert all(result.converged for result in results)
    return [result.energy for result in results]


@pytest.mark.parametrize(
    "deck",
    [
        deck_of("6-31g", *UNLIKE[:2]),
        deck_of("6-31g", *UNLIKE[1:], xr={"order": "exact"}),
        beryllium(0, 4.5, solver={"method": "optimal"}),
        deck_of("6-31g", UNLIKE[0], "He 0 0 400", UNLIKE[1], "He 0 2.1 400"),
    ],
)
def test_ccsd_is_exact_for_a_pair_and_for_distant_pairs(deck):
    ccsd, fci = xr2_energies(deck)
    assert ccsd == pytest.approx(fci, abs=1e-8, rel=0)


def test_xr2_of_a_pair_is_its_fci():
    deck = deck_of("6-31g", *UNLIKE[:2], many_body={"filter": 1e-10})
    assert xr2_energies(deck)[1] == pytest.approx(independent_fci(deck)[0], abs=0.1 * MICRO, rel=0)


@pytest.mark.xfail(
    strict=True, reason="triple fluctuations, which CCSD leaves out, are worth 78 µEh: docs/reference/accuracy.md"
)
def test_ccsd_is_near_xr2_fci_on_linear_beryllium():
    ccsd, fci = xr2_energies(beryllium(0, 4.5, 9))
    assert ccsd == pytest.approx(fci, abs=20 * MICRO, rel=0)


@pytest.mark.slow
def test_xr2_on_linear_beryllium_has_the_errors_known_from_other_programs():
    """Published XR2-CCSD is 100 µEh above FCI, and a dense XR2 with the whole overlap series 44."""
    deck = beryllium(0, 4.5, 9, solver={"method": "optimal"}, xr={"order": 2})
    errors = np.subtract(xr2_energies(deck), REFERENCE["be3_fci"]["4.5"])
    assert errors == pytest.approx([100 * MICRO, 44 * MICRO], abs=5 * MICRO)


@pytest.mark.parametrize("method", ["direct", "increments", "xr2-ccsd", "xr2-fci"])
def test_the_order_of_the_fragments_does_not_matter(method):
    first, second = (
        xrsolve.run(deck_of("6-31g", *own, many_body={"method": method})) for own in (UNLIKE, UNLIKE[::-1])
    )
    assert first.energy == pytest.approx(second.energy, abs=1e-10, rel=0)
    assert [own.states for own in first.fragments] == [own.states for own in second.fragments][::-1]


class DenseXR2:
    """Four random fragments with charge transfer, and their operators as matrices with Jordan-Wigner strings."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        changes = [[(1, 0), (-1, 0), (0, 0)], [(-1, 0), (0, 1), (1, 0), (1, -1)], [(0, -1), (1, 0), (0, 0), (-1, 1)]]
        changes.append([(-1, 0), (0, 1), (0, -1), (0, 0)])
        self.monomers = []
        for (a, b), own in zip([(1, 1), (2, 1), (1, 2), (2, 2)], changes):
            levels = {(a, b): [0.0]}
            for up, down in own:
                levels.setdefault((a + up, b + down), []).append(random.uniform(1, 2))
            space = Space(
                (0,) * 4,
                {s: States.zeros(layout_of((0,) * 4, s), np.zeros(len(own), int)) for s, own in levels.items()},
            )
            self.monomers.append(Monomer(space, (a, b), {sector: np.array(own) for sector, own in levels.items()}))
        self.sizes = [len(own.energies) for own in self.monomers]
        self.matrix = sum(
            own.energies[i] * self.tau(m, i, i) for m, own in enumerate(self.monomers) for i in range(self.sizes[m])
        )
        pairs = {pair: self.random_pair(*pair, random) for pair in combinations(range(4), 2)}
        self.hamiltonian = XR2Hamiltonian(self.monomers, pairs)

    def tau(self, m, i, k):
        change = self.monomers[m].electrons[i] - self.monomers[m].electrons[k]
        factors = [scipy.sparse.diags((-1.0) ** (own.electrons @ change)) for own in self.monomers[:m]]
        factors.append(scipy.sparse.coo_matrix(([1.0], ([i], [k])), (self.sizes[m],) * 2))
        return reduce(scipy.sparse.kron, factors + [scipy.sparse.eye(n) for n in self.sizes[m + 1 :]]).tocsr()

    def random_pair(self, m, n, random):
        first, second, by_total, blocks = self.monomers[m].electrons, self.monomers[n].electrons, {}, {}
        for i, j in product(range(self.sizes[m]), range(self.sizes[n])):
            by_total.setdefault(tuple((first[i] + second[j]).tolist()), []).append((i, j))
        for total, states in by_total.items():
            matrix = 0.05 * random.normal(size=(len(states),) * 2)
            blocks[total] = PairBlock(*np.array(states).T, matrix)
            for (row, (i, j)), (column, (k, q)) in product(enumerate(states), repeat=2):
                sign = (-1.0) ** (first[k] @ (second[j] - second[q]))
                self.matrix = self.matrix + sign * matrix[row, column] * self.tau(m, i, k) @ self.tau(n, j, q)
        return blocks


def test_ccsd_residual_against_the_dense_similarity_transform():
    dense = DenseXR2(seed=1)
    equations = ClusterEquations(dense.hamiltonian)
    singles, doubles = equations.unpacked(0.3 * np.random.default_rng(2).normal(size=len(equations.denominators())))
    raising = [dense.tau(m, u, 0) for m, size in enumerate(dense.sizes) for u in range(1, size)]
    operators = [raising[a] for a in np.flatnonzero(equations.free_singles)]
    operators += [raising[a] @ raising[b] for a, b in np.argwhere(equations.free_doubles)]
    cluster = sum(t * own for t, own in zip(equations.packed(singles, doubles), operators)).toarray()
    image = scipy.linalg.expm(-cluster) @ (dense.matrix @ scipy.linalg.expm(cluster)[:, 0])
    energy, *residuals = equations.residuals(singles, doubles)
    assert (equations.signs < 0).any()
    assert energy == pytest.approx(image[0], abs=1e-12)
    np.testing.assert_allclose(equations.packed(*residuals), [(own.T @ image)[0] for own in operators], atol=1e-12)


def test_xr2_fci_against_the_dense_matrix():
    dense = DenseXR2(seed=3)
    totals = [sum(own) for own in product(*(monomer.electrons for monomer in dense.monomers))]
    sector = np.flatnonzero((totals == totals[0]).all(axis=1))
    expected = np.linalg.eigvals(dense.matrix.toarray()[np.ix_(sector, sector)]).real.min()
    assert solve_xr2_fci(dense.hamiltonian, 10**9).energy == pytest.approx(expected, abs=1e-9)
