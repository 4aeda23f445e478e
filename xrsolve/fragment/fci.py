"""Full configuration interaction of one fragment, sector by sector."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from xrsolve.fragment.densities import one_particle_density
from xrsolve.fragment.determinants import Irreps, Sector, layout_of, sector_shape, sector_size, unsymmetric
from xrsolve.fragment.eigenstates import OneSpin
from xrsolve.fragment.operators import Contracted, Part, ladder
from xrsolve.fragment.spin import spin_matrix, stepped_down
from xrsolve.fragment.states import States
from xrsolve.fragment.strings import occupations, occupied_orbitals
from xrsolve.numerics.arrays import Array, transform_axes, whole_count
from xrsolve.numerics.parallel import parallel_ranges

DEGENERATE = 1e-7  # hartree
ROUGH_FROM = 20_000  # determinants, from which states are first found roughly
SAME_ORBITALS = 1e-3  # as a start and for naming roots, states are still good in orbitals turned by this much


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
        self._by_spin: dict[Sector, OneSpin] = {}  # by the sector with M = S

    @cached_property
    def energy(self) -> float:
        return float(self.lowest(self.sector, 1).energies[0])

    @cached_property
    def density(self) -> Array:
        """D[p, q] = <c_p a_q> over both spins, averaged over the ground level."""
        return one_particle_density(States.of(self.orbitals, self.sector, self.lowest(self.sector, 1).states))

    @property
    def gap(self) -> float:
        """From the lowest state of its sector to the next."""
        energies = self.spectrum(self.sector, self.spectrum(self.sector)[0])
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
        other._by_spin = self._by_spin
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
        ceiling = -np.inf
        while len(energies := self.spectrum(sector, ceiling)) < min(count, sector_size(self.orbitals, sector)):
            ceiling = energies[-1] + DEGENERATE
        return self.below(sector, energies[min(count, len(energies)) - 1] + 2 * DEGENERATE, whole=count)

    def below(self, sector: Sector, energy: float, whole: int | None = None) -> Levels:
        """All states up to `energy`, or of those only so many as make `whole` with the rest of its degenerate set."""
        spins, limit = self._spins(sector), energy - self.constant
        counts = [self._count(spin, limit + spin.margin) for spin in spins]
        levels = self._merged(sector, [spin.exact(count) for spin, count in zip(spins, counts)])
        count = int(np.count_nonzero(levels.energies <= energy))
        return levels.first(count if whole is None else whole_count(levels.energies, whole, DEGENERATE))

    def spectrum(self, sector: Sector, energy: float = -np.inf) -> Array:
        """The lowest energies: all up to `energy`, and at least one more if there is one.

        In a large fragment or ion they are rough, but they never change and are alike for all members of a multiplet.
        """
        spins, limit = self._spins(sector), energy - self.constant
        for spin in spins:
            spin.find(energy=limit)
        known = min((spin.energies[-1] for spin in spins if len(spin.energies) < spin.count), default=np.inf)
        energies = np.sort(np.concatenate([spin.energies for spin in spins]))
        return self.constant + energies[energies <= known]

    def roughly_below(self, sector: Sector, energy: float) -> Array:
        """The states [alpha string, beta string, state] of the `spectrum` up to `energy`."""
        spins = self._spins(sector)
        counts = [self._count(spin, energy - self.constant + DEGENERATE / 100) for spin in spins]
        return self._merged(sector, [(spin.energies[:n], spin.rows[:n]) for spin, n in zip(spins, counts)]).states

    @cached_property
    def multiplicity(self) -> int:
        """That of the lowest state of the fragment's sector, which may be higher than the projection implies."""
        square = self._spin_squares(self.lowest(self.sector, 1).states)[0]
        return round(np.sqrt(1 + 4 * square))

    def lowest_of_spin(self, pure: bool) -> float:
        """The `energy` or, if `pure`, the lowest one whose total spin is the projection of the fragment's sector."""
        return self.constant + float(self._spins(self.sector)[0].exact(1)[0][0]) if pure else self.energy

    def lowest_pure(self, sector: Sector, count: int) -> States:
        """The `count` lowest states whose total spin is the projection of `sector`, and the rest of the last level."""
        (spin := self._spins(sector)[0]).find(count)
        last = spin.energies[min(count, spin.count) - 1]
        energies, rows = spin.exact(self._count(spin, last + spin.margin + 2 * DEGENERATE))
        states = spin.states(rows[: whole_count(energies, count, DEGENERATE)].copy())
        return states if states.sector == sector else states.mirrored()

    def _spin_squares(self, states: Array) -> Array:
        """The ascending eigenvalues of S^2 among states of the fragment's sector."""
        return np.linalg.eigvalsh(spin_matrix(States.of(self.orbitals, self.sector, states)))

    def apply(self, rows: Array, sector: Sector) -> Array:
        """H times each row [state, determinant], without the constant."""
        return _applied(self.operator, sector, rows)

    def _spins(self, sector: Sector) -> list[OneSpin]:
        """Those that have a member in the sector, ascending."""
        tops = [(max(sector) + step, min(sector) - step) for step in range(self.orbitals + 1)]
        for top in (tops := [top for top in tops if sector_size(self.orbitals, top)]):
            if top not in self._by_spin:
                integrals = self.one_body, self.two_body
                apply, diagonal = partial(_applied, self.operator, top), determinant_energies(*integrals, top)
                rough = max(sector_size(self.orbitals, self.sector), diagonal.size) >= ROUGH_FROM
                self._by_spin[top] = OneSpin(apply, integrals, diagonal, top, rough)
        return [self._by_spin[top] for top in tops]

    @staticmethod
    def _count(spin: OneSpin, limit: float) -> int:
        spin.find(energy=limit)
        return int(np.count_nonzero(spin.energies <= limit))

    def _merged(self, sector: Sector, parts: list[tuple[Array, Array]]) -> Levels:
        """From the energies and rows of each of the sector's spins."""
        members = [
            stepped_down(spin.states(rows), steps).rows
            for steps, (spin, (_, rows)) in enumerate(zip(self._spins(sector), parts))
            if len(rows) or not steps
        ]
        order = np.argsort(energies := np.concatenate([own for own, _ in parts]), kind="stable")
        states = np.vstack(members)[order].T.reshape(
            *sector_shape(self.orbitals, (max(sector), min(sector))), len(order)
        )
        states = states if sector[0] >= sector[1] else states.transpose(1, 0, 2)
        return Levels(self.constant + energies[order], np.ascontiguousarray(states))


def _applied(operator: Contracted, sector: Sector, rows: Array) -> Array:
    states = States(layout_of(operator.parts[0].family.orbitals, sector), rows, np.zeros(len(rows), np.int64))
    flops = operator.flops(sector, len(rows), len(rows))
    return np.vstack(parallel_ranges(lambda a, b: operator.images(states[a:b]).rows, len(rows), flops))
