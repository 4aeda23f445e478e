"""Seeded random decks, leaning towards hard ones, and their energies by dense diagonalization."""

from math import comb

import numpy as np
import scipy.linalg
import scipy.spatial
from pyscf import fci
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.spatial.transform import Rotation

from xrsolve.calculation.plan import Plan
from xrsolve.calculation.systems.molecules import SeparateMolecules
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.reader import read_deck
from xrsolve.errors import InputError

MOST_DETERMINANTS = 2800
ROUNDING = 2e-10  # hartree; of total energies, which an error estimate is not asked to cover
BASES = ["sto-3g", "sto-3g", "6-31g", "6-31g", "6-31+g", "6-31++g", "cc-pvdz", "aug-cc-pvdz"]
NUCLEI = {"H": 1, "He": 2, "Li": 3, "Be": 4, "B": 5, "C": 6, "N": 7, "O": 8, "F": 9}
ATOMS = [[symbol] for symbol in ("H", "H", "He", "He", "Li", "Li", "Be", "Be", "B", "C", "N", "O", "F")]
MOLECULES = [["H", "H"], ["H", "H"], ["H", "H"], ["He", "H"], ["Li", "H"], ["H", "H", "H"], ["F", "H"], ["O", "H"]]
WORKSPACE = Workspace("pyscf", 2**30)


def random_deck(seed):
    """A deck of two or three atoms and small molecules, 1.5 to 20 Å apart.

    Half of the decks lie on one axis, so that the start lacks whole symmetries. Seeds stand for regression cases, so
    the order in which random numbers are drawn must not change.
    """
    random = np.random.default_rng(seed)
    count = random.choice([2, 2, 2, 3])
    aligned = random.random() < 0.5
    while True:
        origin = np.zeros(3)
        fragments = []
        for _ in range(count):
            fragment, end = _random_fragment(random, origin, aligned)
            fragments.append(fragment)
            origin = end + _direction(random, aligned) * 1.5 * (20 / 1.5) ** random.random() ** 1.5
        xr = {"roots": int(random.choice([1, 1, 1, 2, 2, 3, 4, 5, 6, 8, 10, 12]))}
        if random.random() < 0.25:
            xr["multiplicity"] = int(random.integers(1, 6))
        deck = {"basis": str(random.choice(BASES)), "integrals": "pyscf", "fragments": fragments, "xr": xr}
        if _is_fit(deck):
            return deck


def dense_energies(deck):
    """The total energies of the roots that a deck asks for, from PySCF's FCI matrix over its valence integrals."""
    hamiltonian, xr = _hamiltonian_and_xr(deck)
    integrals = hamiltonian.one_body, hamiltonian.two_body
    return hamiltonian.constant + dense_roots(*integrals, hamiltonian.total, xr.roots, xr.multiplicity)


def lanczos_energy(deck):
    """A deck's lowest total energy, by Lanczos on PySCF's H from a random start, which has every symmetry."""
    hamiltonian, _ = _hamiltonian_and_xr(deck)
    sizes = sum(hamiltonian.orbitals), hamiltonian.total
    operator = fci.direct_spin1.absorb_h1e(hamiltonian.one_body, hamiltonian.two_body, *sizes, 0.5)
    start = np.random.default_rng(0).normal(size=np.prod([comb(sizes[0], count) for count in hamiltonian.total]))
    product = LinearOperator(
        (len(start),) * 2, lambda v: fci.direct_spin1.contract_2e(operator, v, *sizes).ravel(), dtype=float
    )
    return hamiltonian.constant + eigsh(product, 1, which="SA", v0=start, tol=1e-10)[0][0]


def dense_roots(one_body, two_body, electrons, roots, multiplicities):
    """The lowest eigenvalues of H for (alpha, beta) `electrons`: so many `roots`, or so many of each multiplicity.

    The states of spin S are those with the projection S that have no partner with the projection S + 1.
    """
    orbitals = len(one_body)

    def spectrum(unpaired):
        total = (sum(electrons) + unpaired) // 2, (sum(electrons) - unpaired) // 2
        if total[0] > orbitals or total[1] < 0:
            return []
        strings = comb(orbitals, total[0]), comb(orbitals, total[1])
        addresses, matrix = fci.direct_spin1.pspace(one_body, two_body, orbitals, total, np=strings[0] * strings[1])
        blocks = [matrix] if unpaired else _by_spin_parity(matrix, np.argsort(addresses).reshape(strings))
        return sorted(energy for block in blocks for energy in scipy.linalg.eigvalsh(block, overwrite_a=True))

    lowest = [] if multiplicities else spectrum(electrons[0] - electrons[1])[:roots]
    for multiplicity in multiplicities:
        energies = spectrum(multiplicity - 1)
        for higher in spectrum(multiplicity + 1):
            del energies[np.argmin(np.abs(np.subtract(energies, higher)))]
        lowest += energies[:roots]
    return np.sort(lowest)


def _by_spin_parity(matrix, places):
    """The blocks of H that are even and odd under the exchange of alpha and beta, which take a quarter of the time.

    places[alpha string, beta string] is the row of each determinant.
    """
    for sign, offset in ((1, 0), (-1, 1)):
        alpha, beta = np.triu_indices(len(places), offset)
        rows, exchanged = places[alpha, beta], places[beta, alpha]
        norms = np.where(alpha == beta, np.sqrt(0.5), 1.0)
        if len(rows):
            yield np.outer(norms, norms) * (matrix[np.ix_(rows, rows)] + sign * matrix[np.ix_(rows, exchanged)])


def _hamiltonian_and_xr(deck):
    plan = Plan.of(read_deck(deck))
    return SeparateMolecules().system(WORKSPACE, plan.sites, orthonormal=True).hamiltonian, plan.deck.keys.xr


def _direction(random, aligned):
    return np.array([0.0, 0.0, 1.0]) if aligned else Rotation.random(random_state=random).apply([0, 0, 1])


def _random_fragment(random, origin, aligned):
    """A fragment's keys, often for an ion, a high spin or a stretched bond, and the position of its last atom."""
    kinds = ATOMS + MOLECULES
    symbols = kinds[random.integers(len(kinds))]
    positions = [origin]
    for symbol in symbols[:-1]:
        stretch = random.choice([1, 1, 1.6, 2.5, 3.5]) * random.uniform(0.95, 1.05)
        positions.append(positions[-1] + _direction(random, aligned) * stretch * (1.6 if symbol == "Li" else 0.85))
    charge = int(random.choice([0, 0, 0, 0, 0, 1, 1, -1, -1, 2, -2]))
    multiplicity = 1 + (sum(NUCLEI[symbol] for symbol in symbols) - charge) % 2 + 2 * int(random.random() < 0.2)
    lines = ["{} {:.5f} {:.5f} {:.5f}".format(symbol, *position) for symbol, position in zip(symbols, positions)]
    return {"geometry": "; ".join(lines), "charge": charge, "multiplicity": multiplicity}, positions[-1]


def _is_fit(deck):
    """Whether the deck is valid, has no two fragments closer than 1.5 Å, and is small enough but not trivial."""
    try:
        plan = Plan.of(read_deck(deck))
        sites = plan.sites
    except InputError:
        return False
    for k, site in enumerate(sites):
        if any(scipy.spatial.distance.cdist(site.positions, other.positions).min() < 2.834 for other in sites[:k]):
            return False
    orbitals = sum(site.orbitals for site in sites)
    alpha, beta = np.sum([site.fragment.sector for site in sites], axis=0)
    unpaired = deck["xr"].get("multiplicity", 1 + alpha - beta) - 1
    if (alpha + beta - unpaired) % 2 or unpaired > alpha + beta:
        return False
    alpha, beta = (alpha + beta + unpaired) // 2, (alpha + beta - unpaired) // 2
    size = comb(orbitals, alpha) * comb(orbitals, beta)
    return 4 * deck["xr"]["roots"] + 10 < size <= MOST_DETERMINANTS
