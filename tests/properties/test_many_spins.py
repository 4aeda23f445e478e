"""The couplings and the ladder of many open shells, against brute force."""

from functools import reduce
from itertools import combinations, product

import numpy as np
import pytest
import scipy.linalg
from brute_force import hamiltonian_matrix, string_list
from pyscf.tools import fcidump
from strategies import iterating
from systems import warned

import xrsolve
from xrsolve.properties.heisenberg import heisenberg_levels


def hund_model(sizes, seed, path, bonds=None):
    """A deck of centres with so many half-filled orbitals each, and its integrals, which are random and go to `path`.

    Electrons hop between the pairs of centres in `bonds`, or between all. The deck asks for the two highest spins.
    """
    random = np.random.default_rng(seed)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    unit, same_centre = np.eye(len(owners)), owners[:, None] == owners
    hopping = np.zeros(unit.shape)
    for m, n in bonds or combinations(range(len(sizes)), 2):
        hopping[np.ix_(owners == m, owners == n)] = random.normal(0, 0.004, (sizes[m], sizes[n]))
    exchange = (same_centre - unit) * 0.03
    coulomb = same_centre * random.uniform(0.4, 0.6, len(sizes))[owners] - 2 * exchange
    one_body = hopping + hopping.T - np.diag(coulomb.sum(axis=1))
    two_body = np.einsum("pr,pq,rs->pqrs", coulomb, unit, unit)
    two_body += np.einsum("pq,pr,qs->pqrs", exchange, unit, unit) + np.einsum("pq,ps,qr->pqrs", exchange, unit, unit)
    fcidump.from_integrals(path, one_body, two_body, len(unit), (len(unit), 0))
    fragments = [
        {"orbitals": (np.flatnonzero(owners == m) + 1).tolist(), "electrons": size, "multiplicity": size + 1}
        for m, size in enumerate(sizes)
    ]
    deck = {"fcidump": str(path), "fragments": fragments, "xr": {"multiplicity": [len(unit) - 1, len(unit) + 1]}}
    return deck, (one_body, two_body)


def dense_couplings(sizes, one_body, two_body):
    """J[A, B] from all eigenvectors of H with one electron flipped, by des Cloizeaux's effective Hamiltonian."""
    count = sum(sizes)
    energies, vectors = np.linalg.eigh(hamiltonian_matrix(one_body, two_body, (count - 1, 1)))
    flips = np.zeros((len(sizes), count, count))
    for p, centre in enumerate(np.repeat(np.arange(len(sizes)), sizes)):
        flips[centre, string_list(count, count - 1).index(2**count - 1 - 2**p), p] = (-1) ** p / np.sqrt(sizes[centre])
    rotation, _ = scipy.linalg.polar(flips.reshape(len(sizes), -1) @ vectors[:, : len(sizes)])
    effective = rotation * energies[: len(sizes)] @ rotation.T
    return -(effective - np.diag(np.diag(effective))) / np.sqrt(np.outer(sizes, sizes))


@pytest.mark.parametrize("sizes", [(3, 1, 2), (1, 2, 1, 3, 1, 1, 2)])
def test_unlike_centres_have_the_couplings_of_brute_force(sizes, tmp_path):
    deck, integrals = hund_model(sizes, 1, tmp_path / "fcidump")
    expected = dense_couplings(sizes, *integrals)
    np.testing.assert_allclose(xrsolve.run(deck).exchange_couplings, expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("sizes", [(3, 1, 2), pytest.param((1, 2, 1, 1, 2, 1, 1), marks=pytest.mark.slow)])
def test_the_iteration_has_them_too(sizes, tmp_path):
    deck, integrals = hund_model(sizes, 2, tmp_path / "fcidump")
    with iterating():
        result = xrsolve.run(deck)
    np.testing.assert_allclose(result.exchange_couplings, dense_couplings(sizes, *integrals), atol=5e-8, rtol=0)


def test_a_ladder_that_cannot_be_listed_is_said_to_be_left_out(tmp_path):
    """In a ring of nine spins 3/2, only neighbours are coupled in second order, by -2 sum(t^2) / 9 (U + 2 K)."""
    bonds = [(m, (m + 1) % 9) for m in range(9)]
    deck, (one_body, two_body) = hund_model([3] * 9, 3, tmp_path / "fcidump", bonds)
    result = xrsolve.run(deck)
    assert not result.spin_ladder and warned(result, "ladder is left out", "30276 multiplets")
    squares = (np.triu(one_body, 1) ** 2).reshape(9, 3, 9, 3).sum(axis=(1, 3))
    repulsions = np.einsum("pppp->p", two_body)[::3]
    expected = -2 * (squares + squares.T) / 9 / (repulsions + 0.06)
    np.testing.assert_allclose(result.exchange_couplings, (expected + expected.T) / 2, atol=2e-7, rtol=0.02)


@pytest.mark.parametrize("multiplicities", [(2, 4, 1, 3, 2), (3, 2, 4, 2, 2)])
def test_the_ladder_has_the_eigenvalues_of_the_spin_matrices(multiplicities):
    couplings = np.random.default_rng(4).normal(size=(5, 5))
    couplings += couplings.T

    def components(m):
        projections = np.arange(multiplicities[m])[::-1] - (multiplicities[m] - 1) / 2
        raising = np.diag(np.sqrt(projections[0] * (projections[0] + 1) - projections[1:] * projections[:-1]), 1)
        for matrix in ((raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(projections)):
            yield reduce(np.kron, [matrix if k == m else np.eye(size) for k, size in enumerate(multiplicities)])

    spins = [list(components(m)) for m in range(5)]
    pairs = product(combinations(range(5), 2), range(3))
    exact = np.linalg.eigvalsh(sum(-2 * couplings[a, b] * spins[a][x] @ spins[b][x] for (a, b), x in pairs))
    degeneracies, energies = zip(*heisenberg_levels(multiplicities, couplings))
    assert np.repeat(energies, degeneracies) == pytest.approx(exact - exact[0], abs=1e-9)
