"""The determinants that the paper's sweep offers each fragment, picked by the size of the XR[0] integrals.

Each candidate is an excitation of the ground state's leading determinant. It passes for a term if the integrals of
that term which move electrons into its particles and out of its holes reach a fraction of the term's largest.
"""

from collections.abc import Callable, Iterator
from itertools import combinations, permutations, product

import numpy as np

from xrsolve.fragment.determinants import Sector
from xrsolve.fragment.strings import strings
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.problem import Problem, Thresholds

Determinant = tuple[int, int]  # the alpha and the beta string
OrbitalNumbers = tuple[int, ...]
Strength = Callable[[OrbitalNumbers, OrbitalNumbers], float]  # of the particles and the holes

ROUNDING = 1e-7  # integrals equal by symmetry fall on the same side of a threshold


def screened_determinants(problem: Problem, fragment: int) -> dict[int, list[Determinant]]:
    """By relative charge, in the order in which the sweep takes them."""
    own, thresholds = problem.fragments[fragment], problem.settings.screening
    charges = problem.settings.charges or (2, 1, 0, -1, -2)
    found: dict[int, dict[Determinant, None]] = {charge: {} for charge in sorted(charges, reverse=True)}
    for determinant in (
        _all(problem, fragment, charges) if thresholds is None else _passing(problem, fragment, thresholds)
    ):
        sector = sector_of(determinant)
        if own.charge(sector) in found and problem.allows(fragment, sector):
            found[own.charge(sector)][determinant] = None
    return {charge: list(determinants) for charge, determinants in found.items() if determinants}


def sector_of(determinant: Determinant) -> Sector:
    return determinant[0].bit_count(), determinant[1].bit_count()


def _all(problem: Problem, fragment: int, charges: tuple[int, ...]) -> list[Determinant]:
    own = problem.fragments[fragment]
    ranked: list[tuple[float, Determinant]] = []
    for sector in (sector for charge in charges for sector in own.sectors(charge)):
        determinants = product(*(strings(own.orbitals, count).tolist() for count in sector))
        ranked += zip(own.diagonal(sector).ravel().round(5), determinants)
    return [(alpha, beta) for _, (alpha, beta) in sorted(ranked)]


def _passing(problem: Problem, fragment: int, thresholds: Thresholds) -> Iterator[Determinant]:
    own = problem.fragments[fragment]
    ground = (own.lowest(own.sector, 1).states ** 2).sum(axis=2)
    leading = np.unravel_index(np.argmax(ground > ground.max() - 1e-5), ground.shape)
    reference = (
        int(strings(own.orbitals, own.sector[0])[leading[0]]),
        int(strings(own.orbitals, own.sector[1])[leading[1]]),
    )
    fractions = [0.0, thresholds.singles, thresholds.doubles, thresholds.triples]
    yield reference
    for strength, kinds, flips in _terms(problem, fragment):
        for particles, holes in kinds:
            for determinant, added, removed, flipped in _excitations(reference, own.orbitals, particles, holes):
                if flips or not flipped:
                    fraction = thresholds.spin_flips if flipped else fractions[max(particles, 1)]
                    if strength(added, removed) >= fraction - ROUNDING:
                        yield determinant


def _terms(problem: Problem, fragment: int) -> list[tuple[Strength, list[tuple[int, int]], bool]]:
    """In the paper's order: each term's strength, its kinds of (particles, holes), and whether spins may flip."""
    hamiltonian = problem.hamiltonian
    a, b = hamiltonian.spans[fragment], hamiltonian.spans[1 - fragment]
    # A large integral counts whichever way the electrons move.
    h = np.maximum(np.abs(hamiltonian.one_body), np.abs(hamiltonian.one_body.T))
    g = np.maximum(np.abs(hamiltonian.two_body), np.abs(hamiltonian.two_body.transpose(1, 0, 3, 2)))
    moving = 1 - np.eye(hamiltonian.orbitals[fragment])
    h11 = _relative(h[a, a] * moving)
    v1111 = _relative(g[a, a, a, a] * moving[:, :, None, None] * moving)
    h12 = _relative(h[a, b].max(axis=1))
    v1212 = _relative(np.maximum(g[a, a, b, b].max(axis=(2, 3)), g[a, b, b, a].max(axis=(1, 2))) * moving)
    v1121 = _relative(g[a, a, a, b].max(axis=3) * moving[:, :, None])
    v1122 = _relative(g[a, b, a, b].max(axis=(1, 3)))

    def local(particles: OrbitalNumbers, holes: OrbitalNumbers) -> float:
        if len(particles) == 1:
            return h11[particles[0], holes[0]]
        return max(v1111[particles[0], i, particles[1], j] for i, j in permutations(holes))

    def assisted(particles: OrbitalNumbers, holes: OrbitalNumbers) -> float:
        """One electron leaves or arrives while another is excited."""
        if not particles or not holes:
            return v1121[:, :, (particles + holes)[0]].max()
        if len(particles) == 1:
            return v1121[particles[0], list(holes)].max()
        return max(v1121[p, i, q] for p, q in permutations(particles) for i in holes)

    def paired(particles: OrbitalNumbers, holes: OrbitalNumbers) -> float:
        moved = particles if len(particles) > len(holes) else holes
        return v1122[moved[:2]].max()

    return [
        (local, [(1, 1), (2, 2)], False),
        (lambda particles, _: h12[list(particles)].prod(), [(1, 1), (1, 0), (2, 1), (3, 2)], False),
        (lambda particles, holes: v1212[particles[0], holes[0]], [(1, 1)], True),
        (assisted, [(0, 1), (1, 2), (1, 1), (2, 2), (1, 0), (2, 1)], False),
        (paired, [(1, 0), (2, 1), (2, 0), (0, 2)], False),
    ]


def _relative(magnitudes: Array) -> Array:
    """As fractions of the largest; where all is rounding noise, as between distant fragments, nothing passes."""
    return magnitudes / magnitudes.max() if magnitudes.max() > 1e-12 else np.zeros_like(magnitudes)


def _excitations(
    reference: Determinant, orbitals: int, particles: int, holes: int
) -> Iterator[tuple[Determinant, OrbitalNumbers, OrbitalNumbers, bool]]:
    """(determinant, particle orbitals, hole orbitals, whether a spin flips), alpha before beta."""
    spin_orbitals = [(spin, orbital) for spin in (0, 1) for orbital in range(orbitals)]
    filled = [(spin, orbital) for spin, orbital in spin_orbitals if reference[spin] >> orbital & 1]
    empty = [pair for pair in spin_orbitals if pair not in filled]
    for removed, added in product(combinations(filled, holes), combinations(empty, particles)):
        masks = list(reference)
        for spin, orbital in removed + added:
            masks[spin] ^= 1 << orbital
        changes = [mask.bit_count() - old.bit_count() for mask, old in zip(masks, reference)]
        yield (
            (masks[0], masks[1]),
            tuple(p for _, p in added),
            tuple(i for _, i in removed),
            changes[0] * changes[1] < 0,
        )
