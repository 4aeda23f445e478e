"""More than two fragments."""

from functools import cache, reduce
from itertools import combinations, product
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.transform import Rotation
from systems import INPUTS, MICRO, REFERENCE, beryllium, deck_of, independent_fci

import xrsolve
from xrsolve.calculation.methods import xr2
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
        ([{"geometry": UNLIKE[0], "active_orbitals": 3}, *UNLIKE[1:]], 3),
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


@pytest.mark.parametrize(("bodies", "orders"), [(2, ["2"]), (4, ["2", "3", "4"])])
@pytest.mark.slow
def test_increments_of_helium(bodies, orders):
    result = xrsolve.run(INPUTS / "he4.yaml", overrides=PYSCF | {"many_body.bodies": bodies})
    assert list(result.many_body["increments"]) == orders
    sums = np.cumsum([order["sum"] for order in result.many_body["increments"].values()])
    assert sums[-1] == pytest.approx(result.interaction_energy, abs=1e-12)
    truncated = result.energy - result.interaction_energy + sums
    assert truncated == pytest.approx([REFERENCE["he4_increments"][order] for order in orders], abs=MICRO, rel=0)


def test_a_chain_computes_congruent_groups_once_and_keeps_to_the_cutoff():
    def chain(count):
        atoms = (f"He 0 0 {2.5 * k}" for k in range(count))
        return xrsolve.run(deck_of("6-31g", *atoms, many_body={"method": "increments", "cutoff": 5}))

    short, long = chain(5), chain(40)
    orders = long.many_body["increments"]
    assert {n: (order["count"], order["computed"]) for n, order in orders.items()} == {"2": (77, 2), "3": (38, 1)}
    # Each further atom brings two pairs and one triple, from the third atom on.
    step = (short.energy - chain(2).energy) / 3
    assert long.energy == pytest.approx(short.energy + 35 * step, abs=1e-9, rel=0)


def test_congruence_sees_through_motion_and_order_but_not_shape():
    random = np.random.default_rng(0)
    kinds, elements = [(0,), (0,), (1,)], [["H", "H"], ["O", "H"], ["He"]]
    positions = [random.normal(size=(len(atoms), 3)) for atoms in elements]
    moved = [-Rotation.random(random_state=1).apply(atoms)[::-1] + 3 for atoms in positions]
    key = group_fingerprint(kinds, elements, positions)[0]
    assert group_fingerprint(kinds[::-1], [atoms[::-1] for atoms in elements[::-1]], moved[::-1])[0] == key
    assert group_fingerprint(kinds, elements, [*positions[:2], positions[2] + 1e-4])[0] != key
    assert group_fingerprint([(0,)] * 3, elements, positions)[0] != key
    assert groups_within_reach(4, [(0, 1), (0, 2), (1, 2), (2, 3)], 4) == [(0, 1), (0, 2), (1, 2), (2, 3), (0, 1, 2)]


def ccsd_with_fci(deck):
    """The deck's result by XR2-CCSD, and the XR2-FCI energy of the Hamiltonian that was built for it."""
    with mock.patch.object(xr2, "solve_xr2_ccsd", wraps=xr2.solve_xr2_ccsd) as solve:
        result = xrsolve.run(deck, overrides={"many_body.method": "xr2-ccsd"})
    exact = solve_xr2_fci(solve.call_args.args[0], 2**32)
    assert result.converged
    assert exact.converged
    return result, exact.energy


def xr2_energies(deck):
    result, exact = ccsd_with_fci(deck)
    return [result.energy, exact]


@pytest.mark.parametrize(
    "deck",
    [
        deck_of("6-31g", *UNLIKE[1:], xr={"order": "exact"}),
        beryllium(0, 4.5, solver={"method": "optimal"}),
        deck_of("6-31g", UNLIKE[0], "He 0 0 400", UNLIKE[1], "He 0 2.1 400"),
    ],
)
def test_ccsd_is_exact_for_a_pair_and_for_distant_pairs(deck):
    ccsd, fci = xr2_energies(deck)
    assert ccsd == pytest.approx(fci, abs=1e-8, rel=0)


def test_xr2_of_a_pair_is_its_fci():
    deck = deck_of("6-31g", *UNLIKE[:2], many_body={"method": "xr2-fci", "filter": 1e-10})
    result = xrsolve.run(deck)
    assert result.converged
    assert result.energy == pytest.approx(independent_fci(deck)[0], abs=0.1 * MICRO, rel=0)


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


def assert_the_same_in_reverse(first, second):
    assert first.energy == pytest.approx(second.energy, abs=1e-10, rel=0)
    assert [part.states for part in first.fragments] == [part.states for part in second.fragments][::-1]


@pytest.mark.parametrize(("method", "basis"), [("direct", "6-31g"), ("increments", "sto-3g")])
def test_the_order_of_the_fragments_does_not_matter(method, basis):
    decks = (deck_of(basis, *fragments, many_body={"method": method}) for fragments in (UNLIKE, UNLIKE[::-1]))
    assert_the_same_in_reverse(*map(xrsolve.run, decks))


def test_the_order_of_the_fragments_does_not_matter_to_xr2():
    first, first_fci = ccsd_with_fci(deck_of("6-31g", *UNLIKE))
    second, second_fci = ccsd_with_fci(deck_of("6-31g", *UNLIKE[::-1]))
    assert_the_same_in_reverse(first, second)
    assert first_fci == pytest.approx(second_fci, abs=1e-10, rel=0)


class DenseXR2:
    """Four random fragments with charge transfer, and their operators as matrices with Jordan-Wigner strings."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        changes = [[(1, 0), (-1, 0), (0, 0)], [(-1, 0), (0, 1), (1, 0), (1, -1)], [(0, -1), (1, 0), (0, 0), (-1, 1)]]
        changes.append([(-1, 0), (0, 1), (0, -1), (0, 0)])
        self.tau = cache(self._tau)
        self.monomers = []
        for (a, b), allowed in zip([(1, 1), (2, 1), (1, 2), (2, 2)], changes):
            levels = {(a, b): [0.0]}
            for up, down in allowed:
                levels.setdefault((a + up, b + down), []).append(random.uniform(1, 2))
            space = Space(
                (0,) * 4,
                {s: States.zeros(layout_of((0,) * 4, s), np.zeros(len(values), int)) for s, values in levels.items()},
            )
            self.monomers.append(
                Monomer(space, (a, b), {sector: np.array(values) for sector, values in levels.items()})
            )
        self.sizes = [len(monomer.energies) for monomer in self.monomers]
        self.matrix = sum(
            monomer.energies[i] * self.tau(m, i, i)
            for m, monomer in enumerate(self.monomers)
            for i in range(self.sizes[m])
        )
        pairs = {pair: self.random_pair(*pair, random) for pair in combinations(range(4), 2)}
        self.hamiltonian = XR2Hamiltonian(self.monomers, pairs)

    def _tau(self, m, i, k):
        change = self.monomers[m].electrons[i] - self.monomers[m].electrons[k]
        factors = [scipy.sparse.diags((-1.0) ** (monomer.electrons @ change)) for monomer in self.monomers[:m]]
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
    cluster = sum(t * operator for t, operator in zip(equations.packed(singles, doubles), operators)).toarray()
    image = scipy.linalg.expm(-cluster) @ (dense.matrix @ scipy.linalg.expm(cluster)[:, 0])
    energy, *residuals = equations.residuals(singles, doubles)
    assert (equations.signs < 0).any()
    assert energy == pytest.approx(image[0], abs=1e-12)
    np.testing.assert_allclose(
        equations.packed(*residuals), [(operator.T @ image)[0] for operator in operators], atol=1e-12
    )


def test_xr2_fci_against_the_dense_matrix():
    dense = DenseXR2(seed=3)
    totals = [sum(electrons) for electrons in product(*(monomer.electrons for monomer in dense.monomers))]
    sector = np.flatnonzero((totals == totals[0]).all(axis=1))
    expected = np.linalg.eigvals(dense.matrix.toarray()[np.ix_(sector, sector)]).real.min()
    assert solve_xr2_fci(dense.hamiltonian, 10**9).energy == pytest.approx(expected, abs=1e-9)
