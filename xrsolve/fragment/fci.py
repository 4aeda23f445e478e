"""The full configuration interaction (FCI) of one isolated fragment, in any of its sectors.

    H = constant + sum h[p, q] c_p a_q + 1/2 sum g[p, q, r, s] c_p c_r a_s a_q        (summed over spins)

h is `one_body`, and g is `two_body`, in chemists' order. Energies are in hartree. XR starts from these eigenstates,
looks among their products for low roots, and names its roots by them.
"""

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
from xrsolve.numerics.arrays import Array, count_with_degenerate, transform_axes
from xrsolve.numerics.parallel import parallel_ranges

# Hartree. Energies this close are one level, which is never cut, since that would break a symmetry. It must exceed the
# error of a converged energy.
DEGENERATE = 1e-7

# Determinants, of the fragment's own sector or of the one that is solved, from which states are first found roughly.
# In smaller sectors, converging every state costs too little to be worth a second solve for those that are needed.
ROUGH_FROM = 20_000

# The largest element by which a rotation of the orbitals may differ from the unit matrix for the states to be reused.
# They serve only as a start and for naming roots, where so small an error does not show.
SAME_ORBITALS = 1e-3


def one_fragment_operator(orbitals: Irreps, one_body: Array, two_body: Array, symmetric: bool) -> Contracted:
    """H without its constant, as a family with one label, for `orbitals` of these irreps.

    `symmetric` says that H is its own transpose, which biorthogonal integrals are not.
    """
    low, high = occupied_orbitals(len(orbitals), 2).T  # the orbitals of each pair of electrons of one spin
    same_spin = two_body[low[:, None], low, high[:, None], high] - two_body[low[:, None], high, high[:, None], low]
    tensors = {((1, 1), (1, 1)): two_body}  # by the alpha and beta ranks
    for rank, tensor in (((1, 1), one_body), ((2, 2), same_spin)):
        tensors[rank, (0, 0)] = tensors[(0, 0), rank] = tensor
    parts = tuple(Part(ladder(orbitals, *ranks), tensor.reshape(-1, 1)) for ranks, tensor in tensors.items())
    return Contracted(parts, (0,), spin_free=True, symmetric=symmetric)


def determinant_energies(one_body: Array, two_body: Array, sector: Sector) -> Array:
    """The diagonal elements of H without its constant, as [alpha string, beta string]."""
    coulomb, exchange = np.einsum("ppqq->pq", two_body), np.einsum("pqqp->pq", two_body)
    alpha, beta = (occupations(len(one_body), electrons) for electrons in sector)
    alpha_energies, beta_energies = (
        spin @ np.diag(one_body) + ((spin @ (coulomb - exchange)) * spin).sum(axis=1) / 2 for spin in (alpha, beta)
    )
    return alpha_energies[:, None] + beta_energies + alpha @ coulomb @ beta.T


@dataclass(frozen=True)
class Levels:
    """Eigenstates of one sector: their ascending total energies, and CI vectors [alpha string, beta string, state]."""

    energies: Array
    states: Array

    def first(self, count: int) -> "Levels":
        """The lowest `count` of the levels."""
        return Levels(self.energies[:count], self.states[:, :, :count].copy())


class FragmentFCI:
    """The eigenstates of an isolated fragment over orthonormal orbitals, found on demand and remembered.

    `sector` is the fragment's own: that of its ground state, from which charges are counted.
    """

    def __init__(self, constant: float, one_body: Array, two_body: Array, sector: Sector) -> None:
        self.constant = constant
        self.one_body = one_body
        self.two_body = two_body
        self.sector = sector
        self.orbitals = len(one_body)
        self.operator = one_fragment_operator(unsymmetric(self.orbitals), one_body, two_body, symmetric=True)
        self._by_spin: dict[Sector, OneSpin] = {}  # by the sector with M = S

    @cached_property
    def energy(self) -> float:
        """The lowest total energy in the fragment's sector, of any total spin."""
        return float(self.lowest(self.sector, 1).energies[0])

    @cached_property
    def density(self) -> Array:
        """The one-particle density D[p, q] = <c_p a_q>, summed over spins and averaged over the ground level."""
        return one_particle_density(States.of(self.orbitals, self.sector, self.lowest(self.sector, 1).states))

    @property
    def gap(self) -> float:
        """The energy from the lowest state of the fragment's sector to the next; infinite if there is no other."""
        lowest = self.spectrum(self.sector)[0]
        energies = self.spectrum(self.sector, lowest)
        return float(energies[1] - energies[0]) if len(energies) > 1 else np.inf

    def over(self, orbitals: Array) -> "FragmentFCI":
        """The fragment in new orthonormal orbitals[old, new], or itself if they are nearly the old ones."""
        if (
            orbitals.shape[1] == self.orbitals
            and np.abs(orbitals - np.eye(self.orbitals)).max(initial=0.0) < SAME_ORBITALS
        ):
            return self
        one_body = orbitals.T @ self.one_body @ orbitals
        two_body = transform_axes(self.two_body, [orbitals] * 4)
        return FragmentFCI(self.constant, one_body, two_body, self.sector)

    def in_sector(self, sector: Sector) -> "FragmentFCI":
        """The same fragment with another sector as its own. The two share the states that they find."""
        fragment = FragmentFCI(self.constant, self.one_body, self.two_body, sector)
        fragment._by_spin = self._by_spin
        return fragment

    def charge(self, sector: Sector) -> int:
        """The charge of a sector relative to the fragment's own."""
        return sum(self.sector) - sum(sector)

    def sectors(self, charge: int) -> list[Sector]:
        """The sectors of a relative charge, one for each spin projection."""
        electrons = sum(self.sector) - charge
        splits = [(alpha, electrons - alpha) for alpha in range(electrons + 1)]
        return [sector for sector in splits if sector_size(self.orbitals, sector)]

    def diagonal(self, sector: Sector) -> Array:
        """The total energies of a sector's determinants, as [alpha string, beta string]."""
        return self.constant + determinant_energies(self.one_body, self.two_body, sector)

    def lowest(self, sector: Sector, count: int) -> Levels:
        """The `count` lowest states of a sector, and the rest of the last degenerate set; fewer if fewer exist."""
        energies = self.spectrum(sector)
        while len(energies) < min(count, sector_size(self.orbitals, sector)):
            energies = self.spectrum(sector, energies[-1] + DEGENERATE)
        last = energies[min(count, len(energies)) - 1]
        levels = self._converged_up_to(sector, last + 2 * DEGENERATE)
        return levels.first(count_with_degenerate(levels.energies, count, DEGENERATE))

    def below(self, sector: Sector, energy: float) -> Levels:
        """All states of a sector up to a total `energy`."""
        levels = self._converged_up_to(sector, energy)
        return levels.first(int(np.count_nonzero(levels.energies <= energy)))

    def spectrum(self, sector: Sector, energy: float = -np.inf) -> Array:
        """The lowest total energies of a sector: all up to `energy`, and at least one more if there is one.

        In a large fragment or ion they are rough, but they never change and are equal for all members of a multiplet.
        """
        spins = self._spins(sector)
        for spin in spins:
            spin.find(energy=energy - self.constant)
        complete_to = min((spin.energies[-1] for spin in spins if len(spin.energies) < spin.count), default=np.inf)
        energies = np.sort(np.concatenate([spin.energies for spin in spins]))
        return self.constant + energies[energies <= complete_to]

    def roughly_below(self, sector: Sector, energy: float) -> Array:
        """The CI vectors [alpha string, beta string, state] of a sector's states up to a total `energy`.

        They belong to the energies of `spectrum`, so in a large sector they are only roughly converged. `below` gives
        converged ones.
        """
        spins = self._spins(sector)
        limit = energy - self.constant + DEGENERATE / 100  # so that rounding loses no state that is at `energy`
        counts = [_count_up_to(spin, limit) for spin in spins]
        return self._merged(sector, [(spin.energies[:n], spin.rows[:n]) for spin, n in zip(spins, counts)]).states

    @cached_property
    def multiplicity(self) -> int:
        """The multiplicity 2 S + 1 of the lowest state of the fragment's sector, in which S may be above |M|."""
        ground_level = States.of(self.orbitals, self.sector, self.lowest(self.sector, 1).states)
        spin_square = np.linalg.eigvalsh(spin_matrix(ground_level))[0]
        return round(np.sqrt(1 + 4 * spin_square))

    def lowest_of_spin(self, pure: bool) -> float:
        """The lowest total energy in the fragment's sector: of the total spin S = |M| if `pure`, or else of any."""
        if not pure:
            return self.energy
        energies, _ = self._spins(self.sector)[0].exact(1)
        return self.constant + float(energies[0])

    def lowest_pure(self, sector: Sector, count: int) -> States:
        """The `count` lowest states of a sector with the total spin S = |M|, and the rest of the last level."""
        spin = self._spins(sector)[0]
        spin.find(count)
        last = spin.energies[min(count, spin.count) - 1]
        energies, rows = spin.exact(_count_up_to(spin, last + spin.margin + 2 * DEGENERATE))
        states = spin.states(rows[: count_with_degenerate(energies, count, DEGENERATE)].copy())
        return states if states.sector == sector else states.mirrored()

    def refined(self, count: int, tolerance: float, guesses: Array | None = None) -> tuple[Array, Array]:
        """The energies, less the constant, and the CI vectors of the lowest states of the fragment's sector with S = M.

        See `OneSpin.refined` for the arguments.
        """
        return self._spins(self.sector)[0].refined(count, tolerance, guesses)

    def apply(self, rows: Array, sector: Sector) -> Array:
        """H without its constant, times each of the CI vectors rows[state, determinant]."""
        return _applied(self.operator, sector, rows)

    def _spins(self, sector: Sector) -> list[OneSpin]:
        """The solvers of all total spins that have a member in the sector, by ascending spin."""
        # The top of a spin S is the sector that holds its members with M = S.
        tops = [(max(sector) + step, min(sector) - step) for step in range(self.orbitals + 1)]
        tops = [top for top in tops if sector_size(self.orbitals, top)]
        for top in tops:
            if top not in self._by_spin:
                integrals = self.one_body, self.two_body
                diagonal = determinant_energies(*integrals, top)
                rough = max(sector_size(self.orbitals, self.sector), diagonal.size) >= ROUGH_FROM
                self._by_spin[top] = OneSpin(partial(_applied, self.operator, top), integrals, diagonal, top, rough)
        return [self._by_spin[top] for top in tops]

    def _converged_up_to(self, sector: Sector, energy: float) -> Levels:
        """The converged states of a sector up to a total `energy`, and perhaps a few just above it."""
        spins = self._spins(sector)
        counts = [_count_up_to(spin, energy - self.constant + spin.margin) for spin in spins]
        return self._merged(sector, [spin.exact(count) for spin, count in zip(spins, counts)])

    def _merged(self, sector: Sector, parts: list[tuple[Array, Array]]) -> Levels:
        """The levels of a sector, from the energies and the rows with M = S of each of its `_spins`."""
        members = [
            stepped_down(spin.states(rows), steps).rows
            for steps, (spin, (_, rows)) in enumerate(zip(self._spins(sector), parts))
            if len(rows) or not steps  # the lowest spin always takes part, so that there is an array to stack
        ]
        energies = np.concatenate([spin_energies for spin_energies, _ in parts])
        order = np.argsort(energies, kind="stable")
        shape = sector_shape(self.orbitals, (max(sector), min(sector)))
        states = np.vstack(members)[order].T.reshape(*shape, len(order))
        if sector[0] < sector[1]:
            states = states.transpose(1, 0, 2)
        return Levels(self.constant + energies[order], np.ascontiguousarray(states))


def _count_up_to(spin: OneSpin, limit: float) -> int:
    """Find the states of one spin up to an energy `limit`, without the constant, and return their number."""
    spin.find(energy=limit)
    return int(np.count_nonzero(spin.energies <= limit))


def _applied(operator: Contracted, sector: Sector, rows: Array) -> Array:
    """An operator with one label times each of the CI vectors rows[state, determinant], threaded over the states."""
    layout = layout_of(operator.parts[0].family.orbitals, sector)
    states = States(layout, rows, np.zeros(len(rows), np.int64))
    flops = operator.flops(sector, len(rows), len(rows))
    return np.vstack(parallel_ranges(lambda start, stop: operator.images(states[start:stop]).rows, len(rows), flops))
