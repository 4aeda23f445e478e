"""Full configuration interaction of one fragment, sector by sector."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xrsolve.errors import XRError
from xrsolve.fragment.densities import one_particle_density
from xrsolve.fragment.determinants import Irreps, Sector, layout_of, sector_shape, sector_size, unsymmetric
from xrsolve.fragment.operators import Contracted, Part, ladder
from xrsolve.fragment.spin import spin_matrix
from xrsolve.fragment.states import States
from xrsolve.fragment.strings import occupations, occupied_orbitals
from xrsolve.numerics.arrays import Array, degenerate_sets, transform_axes, whole_count
from xrsolve.numerics.davidson import davidson, floored
from xrsolve.numerics.parallel import parallel_ranges

DENSE_UP_TO = 400  # determinants
DEGENERATE = 1e-7  # hartree
RESIDUAL_TOLERANCE = 1e-6
SAME_ORBITALS = 1e-3  # as a start and for naming roots, states are still good in orbitals turned by this much
SEED = 2019


def one_fragment_operator(orbitals: Irreps, one_body: Array, two_body: Array, symmetric: bool) -> Contracted:
    """H = sum h[p, q] c_p a_q + 1/2 sum g[p, q, r, s] c_p c_r a_s a_q, summed over spins."""
    low, high = occupied_orbitals(len(orbitals), 2).T
    same_spin = two_body[low[:, None], low, high[:, None], high] - two_body[low[:, None], high, high[:, None], low]
    tensors = {((1, 1), (1, 1)): two_body}
    for rank, tensor in (((1, 1), one_body), ((2, 2), same_spin)):
        tensors[rank, (0, 0)] = tensors[(0, 0), rank] = tensor
    parts = tuple(Part(ladder(orbitals, *ranks), tensor.reshape(-1, 1)) for ranks, tensor in tensors.items())
    return Contracted(parts, (0,), spin_free=True, symmetric=symmetric)


def determinant_energies(one_body: Array, two_body: Array, sector: Sector) -> Array:
    """The diagonal of that operator as [alpha string, beta string]."""
    coulomb, exchange = np.einsum("ppqq->pq", two_body), np.einsum("pqqp->pq", two_body)
    alpha, beta = (occupations(len(one_body), electrons) for electrons in sector)
    own = [spin @ np.diag(one_body) + ((spin @ (coulomb - exchange)) * spin).sum(axis=1) / 2 for spin in (alpha, beta)]
    return own[0][:, None] + own[1] + alpha @ coulomb @ beta.T


@dataclass(frozen=True)
class Levels:
    """Ascending total energies and their states [alpha string, beta string, state]."""

    energies: Array
    states: Array

    def first(self, count: int) -> "Levels":
        return Levels(self.energies[:count], self.states[:, :, :count].copy())


class FragmentFCI:
    """The eigenstates of an isolated fragment, found on demand and remembered. `sector` is the fragment's own."""

    def __init__(self, constant: float, one_body: Array, two_body: Array, sector: Sector) -> None:
        self.constant, self.one_body, self.two_body, self.sector = constant, one_body, two_body, sector
        self.orbitals = len(one_body)
        self.operator = one_fragment_operator(unsymmetric(self.orbitals), one_body, two_body, symmetric=True)
        self._levels: dict[Sector, Levels] = {}

    @property
    def energy(self) -> float:
        return float(self.lowest(self.sector, 1).energies[0])

    @cached_property
    def density(self) -> Array:
        """D[p, q] = <c_p a_q> over both spins, averaged over the ground level."""
        return one_particle_density(States.of(self.orbitals, self.sector, self.lowest(self.sector, 1).states))

    @property
    def gap(self) -> float:
        """From the lowest state of its sector to the next."""
        energies = self.spectrum(self.sector, self.energy)
        return float(energies[1] - energies[0]) if len(energies) > 1 else np.inf

    def over(self, orbitals: Array) -> "FragmentFCI":
        """The fragment in the orthonormal orbitals[old, new], or itself if they are nearly its own."""
        if orbitals.shape[1] == self.orbitals and np.abs(orbitals - np.eye(self.orbitals)).max() < SAME_ORBITALS:
            return self
        one_body, two_body = orbitals.T @ self.one_body @ orbitals, transform_axes(self.two_body, [orbitals] * 4)
        return FragmentFCI(self.constant, one_body, two_body, self.sector)

    def in_sector(self, sector: Sector) -> "FragmentFCI":
        """The same fragment with another sector as its own. The two share the states that they find."""
        other = FragmentFCI(self.constant, self.one_body, self.two_body, sector)
        other._levels = self._levels
        return other

    def charge(self, sector: Sector) -> int:
        """The charge of a sector relative to the fragment's own."""
        return sum(self.sector) - sum(sector)

    def sectors(self, charge: int) -> list[Sector]:
        """Every spin projection of that relative charge."""
        electrons = sum(self.sector) - charge
        splits = [(alpha, electrons - alpha) for alpha in range(electrons + 1)]
        return [sector for sector in splits if sector_size(self.orbitals, sector)]

    def diagonal(self, sector: Sector) -> Array:
        return self.constant + determinant_energies(self.one_body, self.two_body, sector)

    def lowest(self, sector: Sector, count: int) -> Levels:
        """The `count` lowest states, and the rest of the last degenerate set; fewer where fewer exist."""
        if sector[0] < sector[1]:
            mirror = self.lowest(sector[::-1], count)
            return Levels(mirror.energies, np.ascontiguousarray(mirror.states.transpose(1, 0, 2)))
        while True:
            known = self._levels.get(sector)
            found = 0 if known is None else len(known.energies)
            if known is not None:
                whole = whole_count(known.energies, count, DEGENERATE)
                if whole < found or found == sector_size(self.orbitals, sector):
                    return known.first(whole)
            self._levels[sector] = self._solve(sector, max(count + 1, found + 3 if found else 0), known)

    def spectrum(self, sector: Sector, energy: float = -np.inf) -> Array:
        """The lowest energies: all up to `energy`, and at least one more if there is one."""
        stored, size = (max(sector), min(sector)), sector_size(self.orbitals, sector)
        known = self._levels.get(stored)
        while known is None or (known.energies[-1] <= energy and len(known.energies) < size):
            known = self._levels[stored] = self._solve(stored, 2 * len(known.energies) + 1 if known else 1, known)
        return known.energies

    def below(self, sector: Sector, energy: float) -> Levels:
        """All states up to `energy`."""
        return self.lowest(sector, int(np.count_nonzero(self.spectrum(sector, energy) <= energy)))

    @cached_property
    def multiplicity(self) -> int:
        """That of the lowest state of the fragment's sector, which may be higher than the projection implies."""
        square = self._spin_squares(self.lowest(self.sector, 1).states)[0]
        return round(np.sqrt(1 + 4 * square))

    def lowest_of_spin(self, pure: bool) -> float:
        """The `energy` or, if `pure`, the lowest one whose total spin is the projection of the fragment's sector."""
        count, projection = 1, np.subtract(*self.sector) / 2
        while pure:
            levels = self.lowest(self.sector, count)
            if self._spin_squares(levels.states[:, :, count - 1 :].copy())[0] < projection * (projection + 1) + 1:
                return float(levels.energies[count - 1])
            count = len(levels.energies) + 1
        return self.energy

    def lowest_pure(self, sector: Sector, count: int) -> States:
        """The `count` lowest states whose total spin is the projection of `sector`, and the rest of the last level."""
        projection, asked = np.subtract(*sector) / 2, count
        while True:
            levels = self.lowest(sector, asked)
            squares = spin_matrix(States.of(self.orbitals, sector, levels.states))
            columns = []
            for level in degenerate_sets(levels.energies, DEGENERATE):
                values, mixing = np.linalg.eigh(squares[level, level])
                columns.append(levels.states[:, :, level] @ mixing[:, values < projection * (projection + 1) + 1])
                if (states := np.concatenate(columns, axis=2)).shape[2] >= count:
                    break
            if states.shape[2] >= count or len(levels.energies) == sector_size(self.orbitals, sector):
                return States.of(self.orbitals, sector, states)
            asked = 2 * len(levels.energies)

    def _spin_squares(self, states: Array) -> Array:
        """The ascending eigenvalues of S^2 among states of the fragment's sector."""
        return np.linalg.eigvalsh(spin_matrix(States.of(self.orbitals, self.sector, states)))

    def apply(self, rows: Array, sector: Sector) -> Array:
        """H times each row [state, determinant], without the constant."""
        states = States(layout_of(unsymmetric(self.orbitals), sector), rows, np.zeros(len(rows), np.int64))
        flops = self.operator.flops(sector, len(rows), len(rows))
        return np.vstack(parallel_ranges(lambda a, b: self.operator.images(states[a:b]).rows, len(rows), flops))

    def _solve(self, sector: Sector, roots: int, known: Levels | None) -> Levels:
        shape, size = sector_shape(self.orbitals, sector), sector_size(self.orbitals, sector)
        if size <= max(DENSE_UP_TO, 4 * roots):
            energies, vectors = np.linalg.eigh(self.apply(np.eye(size), sector))
            return Levels(self.constant + energies, vectors.reshape(*shape, size))
        diagonal = determinant_energies(self.one_body, self.two_body, sector).ravel()
        lowest = np.argsort(diagonal, kind="stable")[: 2 * roots + 4]
        # The noise gives every guess a part of every symmetry, so no level is missed for its symmetry.
        damping = np.exp(diagonal.min() - diagonal) ** 4
        guesses = np.random.default_rng(SEED).standard_normal((len(lowest), size)) * damping
        guesses *= 0.1 / np.linalg.norm(guesses, axis=1, keepdims=True)
        guesses[np.arange(len(lowest)), lowest] += 1.0
        solution = davidson(
            lambda rows: self.apply(rows, sector),
            lambda residual, energy: residual / floored(diagonal - energy, 1e-2),
            guesses if known is None else np.vstack([known.states.reshape(size, -1).T, guesses]),
            roots,
            RESIDUAL_TOLERANCE,
            symmetric=True,
        )
        if not solution.converged:
            raise XRError(f"the fragment FCI with {sector[0]} alpha and {sector[1]} beta electrons did not converge")
        return Levels(self.constant + solution.values, solution.vectors.T.reshape(*shape, roots))
