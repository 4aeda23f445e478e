"""The determinants that the paper's sweep offers each fragment, picked by the size of the XR[0] integrals.

Each candidate is an excitation of the ground state's leading determinant: electrons are added in some orbitals, its
particles, and removed from others, its holes. Its strength for a term of H is the size of that term's integrals which
make those changes, as a fraction of the term's largest. It passes if that reaches the threshold for its number of
particles: `singles` (also for none), `doubles` or `triples`.

    Term                               (particles, holes)                   Strength
    h and g within the fragment        (1,1) (2,2)                          the integral from holes to particles
    h between the fragments            (1,1) (1,0) (2,1) (3,2)              the product of each particle's largest
    Coulomb and exchange               (1,1)                                the largest over the partner's orbitals
    one electron hops, one is excited  (0,1) (1,2) (1,1) (2,2) (1,0) (2,1)  likewise
    two electrons hop                  (1,0) (2,1) (2,0) (0,2)              likewise

Only Coulomb and exchange may flip a spin, at the threshold `spin_flips`. The determinants come in the order of this
table, alpha before beta. The paper leaves the details of its rule open, so these are xrsolve's own.
"""

from collections.abc import Callable, Iterator
from itertools import combinations, permutations, product
from typing import NamedTuple

import numpy as np

from xrsolve.fragment.determinants import Sector
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.fragment.strings import strings
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.problem import Problem, Thresholds

Determinant = tuple[int, int]  # the alpha and the beta string, as bit masks of the occupied orbitals
OrbitalNumbers = tuple[int, ...]

# Values that are equal by symmetry differ in their last digits. These margins keep that from deciding anything.
ROUNDING = 1e-7  # of a strength, so that equal integrals fall on the same side of a threshold
SAME_WEIGHT = 1e-5  # of the determinants this near to the largest weight, the first is the leading one
ENERGY_DECIMALS = 5  # unscreened determinants whose energies in hartree agree to these go by their strings
NOISE = 1e-12  # hartree; if a term has no larger integral, as between distant fragments, nothing passes for it


class _Rule(NamedTuple):
    """One line of the table above. `strength` takes the orbitals of the particles and those of the holes."""

    strength: Callable[[OrbitalNumbers, OrbitalNumbers], float]
    kinds: list[tuple[int, int]]
    may_flip_spins: bool = False


class _Excitation(NamedTuple):
    """A determinant, with the orbitals in which it differs from the reference."""

    determinant: Determinant
    particles: OrbitalNumbers
    holes: OrbitalNumbers
    flips_a_spin: bool


def screened_determinants(problem: Problem, fragment: int) -> dict[int, list[Determinant]]:
    """One fragment's determinants by relative charge, in the order in which the sweep takes them."""
    fci = problem.fragments[fragment]
    thresholds = problem.settings.screening
    charges = problem.settings.charges or (2, 1, 0, -1, -2)
    candidates = _all_by_energy(fci, charges) if thresholds is None else _passing(problem, fragment, thresholds)
    by_charge: dict[int, list[Determinant]] = {charge: [] for charge in sorted(charges, reverse=True)}
    for determinant in dict.fromkeys(candidates):  # each once, where it first comes
        sector = sector_of(determinant)
        if fci.charge(sector) in by_charge and problem.allows(fragment, sector):
            by_charge[fci.charge(sector)].append(determinant)
    return {charge: determinants for charge, determinants in by_charge.items() if determinants}


def sector_of(determinant: Determinant) -> Sector:
    """The numbers of alpha and of beta electrons in a determinant."""
    return determinant[0].bit_count(), determinant[1].bit_count()


def _all_by_energy(fci: FragmentFCI, charges: tuple[int, ...]) -> list[Determinant]:
    """Every determinant of these relative charges, by ascending diagonal energy."""
    ranked: list[tuple[float, Determinant]] = []
    for charge in charges:
        for sector in fci.sectors(charge):
            determinants = product(*(strings(fci.orbitals, count).tolist() for count in sector))
            ranked += zip(fci.diagonal(sector).ravel().round(ENERGY_DECIMALS), determinants)
    return [(alpha, beta) for _, (alpha, beta) in sorted(ranked)]


def _passing(problem: Problem, fragment: int, thresholds: Thresholds) -> Iterator[Determinant]:
    """Yield the reference determinant and then those that pass, term by term. A determinant may come several times."""
    fci = problem.fragments[fragment]
    reference = _leading_determinant(fci)
    by_particles = [thresholds.singles, thresholds.singles, thresholds.doubles, thresholds.triples]
    yield reference
    for rule in _rules(problem, fragment):
        for particles, holes in rule.kinds:
            for excitation in _excitations(reference, fci.orbitals, particles, holes):
                if excitation.flips_a_spin and not rule.may_flip_spins:
                    continue
                threshold = thresholds.spin_flips if excitation.flips_a_spin else by_particles[particles]
                if rule.strength(excitation.particles, excitation.holes) >= threshold - ROUNDING:
                    yield excitation.determinant


def _leading_determinant(fci: FragmentFCI) -> Determinant:
    """The determinant with the most weight in a fragment's lowest level."""
    weights = (fci.lowest(fci.sector, 1).states ** 2).sum(axis=2)
    alpha, beta = np.unravel_index(np.argmax(weights > weights.max() - SAME_WEIGHT), weights.shape)
    return int(strings(fci.orbitals, fci.sector[0])[alpha]), int(strings(fci.orbitals, fci.sector[1])[beta])


def _rules(problem: Problem, fragment: int) -> list[_Rule]:
    """The rules for one fragment, in the paper's order.

    The arrays are named as the paper's terms are, with 1 for an index on this fragment and 2 for one on its partner.
    They run over this fragment's orbitals, and hold the largest value over the partner's.
    """
    hamiltonian = problem.hamiltonian
    a, b = hamiltonian.spans[fragment], hamiltonian.spans[1 - fragment]
    # A large integral counts whichever way the electrons move.
    h = np.maximum(np.abs(hamiltonian.one_body), np.abs(hamiltonian.one_body.T))
    g = np.maximum(np.abs(hamiltonian.two_body), np.abs(hamiltonian.two_body.transpose(1, 0, 3, 2)))
    off_diagonal = 1 - np.eye(hamiltonian.orbitals[fragment])  # an electron that stays put excites nothing
    h11 = _relative(h[a, a] * off_diagonal)
    v1111 = _relative(g[a, a, a, a] * off_diagonal[:, :, None, None] * off_diagonal)
    h12 = _relative(h[a, b].max(axis=1))
    v1212 = _relative(np.maximum(g[a, a, b, b].max(axis=(2, 3)), g[a, b, b, a].max(axis=(1, 2))) * off_diagonal)
    v1121 = _relative(g[a, a, a, b].max(axis=3) * off_diagonal[:, :, None])
    v1122 = _relative(g[a, b, a, b].max(axis=(1, 3)))

    def local(particles: OrbitalNumbers, holes: OrbitalNumbers) -> float:
        if len(particles) == 1:
            return h11[particles[0], holes[0]]
        return max(v1111[particles[0], i, particles[1], j] for i, j in permutations(holes))

    def hop(particles: OrbitalNumbers, holes: OrbitalNumbers) -> float:
        return h12[list(particles)].prod()

    def coulomb(particles: OrbitalNumbers, holes: OrbitalNumbers) -> float:
        return v1212[particles[0], holes[0]]

    def assisted_hop(particles: OrbitalNumbers, holes: OrbitalNumbers) -> float:
        if not particles or not holes:
            return v1121[:, :, (particles + holes)[0]].max()
        if len(particles) == 1:
            return v1121[particles[0], list(holes)].max()
        return max(v1121[p, i, q] for p, q in permutations(particles) for i in holes)

    def double_hop(particles: OrbitalNumbers, holes: OrbitalNumbers) -> float:
        moved = particles if len(particles) > len(holes) else holes
        return v1122[moved[:2]].max()

    return [
        _Rule(local, [(1, 1), (2, 2)]),
        _Rule(hop, [(1, 1), (1, 0), (2, 1), (3, 2)]),
        _Rule(coulomb, [(1, 1)], may_flip_spins=True),
        _Rule(assisted_hop, [(0, 1), (1, 2), (1, 1), (2, 2), (1, 0), (2, 1)]),
        _Rule(double_hop, [(1, 0), (2, 1), (2, 0), (0, 2)]),
    ]


def _relative(magnitudes: Array) -> Array:
    """The magnitudes as fractions of the largest, or zeros if all are rounding noise."""
    return magnitudes / magnitudes.max() if magnitudes.max() > NOISE else np.zeros_like(magnitudes)


def _excitations(reference: Determinant, orbitals: int, particles: int, holes: int) -> Iterator[_Excitation]:
    """Yield all excitations of the reference with so many particles and holes, alpha before beta."""
    spin_orbitals = [(spin, orbital) for spin in (0, 1) for orbital in range(orbitals)]
    filled = [(spin, orbital) for spin, orbital in spin_orbitals if reference[spin] >> orbital & 1]
    empty = [pair for pair in spin_orbitals if pair not in filled]
    for removed, added in product(combinations(filled, holes), combinations(empty, particles)):
        masks = list(reference)
        for spin, orbital in removed + added:
            masks[spin] ^= 1 << orbital
        alpha_gain, beta_gain = (new.bit_count() - old.bit_count() for new, old in zip(masks, reference))
        yield _Excitation(
            determinant=(masks[0], masks[1]),
            particles=tuple(orbital for _, orbital in added),
            holes=tuple(orbital for _, orbital in removed),
            flips_a_spin=alpha_gain * beta_gain < 0,
        )
