"""The XR2 Hamiltonian: isolated fragments plus the interactions of isolated pairs, over each fragment's states.

    H = sum_m H_m + sum_(m<n) V_mn,        V_mn = <S>^-1 <S H>_mn - H_m - H_n

<S> and <S H> are the pair's matrices at the chosen order (see `xrsolve.xr.orders`). V is not symmetric, and is not made
so. A fragment's states diagonalize H_m. They are numbered by sector, the sector that it has when alone coming first, so
state 0 is its ground state. All energies are in hartree.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import scipy.linalg

from xrsolve.fragment.determinants import Sector
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.fragment.space import Space
from xrsolve.numerics.arrays import Array
from xrsolve.xr.orders import Order, check_reach, last_term
from xrsolve.xr.overlap import OverlapSeries
from xrsolve.xr.products import ProductBasis
from xrsolve.xr.terms import Hamiltonian


@dataclass(frozen=True, eq=False)
class Monomer:
    """One fragment: its `space`, its `sector` when alone, and the total energies levels[sector][state]."""

    space: Space
    sector: Sector
    levels: dict[Sector, Array]

    @classmethod
    def of(cls, fragment: FragmentFCI, space: Space) -> Monomer:
        """The monomer whose states diagonalize the isolated fragment's Hamiltonian within `space`."""
        levels, rotations = {}, {}
        for sector, states in space.stored.items():
            matrix = states.rows @ fragment.apply(states.rows, sector).T
            values, rotations[sector] = space.eigenbasis(sector, matrix)
            levels[sector] = fragment.constant + values
        all_levels = {sector: levels[space.stored_as(sector)] for sector in space.counts}
        return cls(space.rotated(rotations), fragment.sector, all_levels)

    @cached_property
    def numbers(self) -> dict[Sector, Array]:
        """The running numbers of each sector's states."""
        order = sorted(self.levels, key=lambda sector: (sector != self.sector, sector))
        ends = np.cumsum([len(self.levels[sector]) for sector in order])
        return {sector: np.arange(end - len(self.levels[sector]), end) for sector, end in zip(order, ends)}

    @cached_property
    def energies(self) -> Array:
        """The total energy of each state, by its number."""
        return np.concatenate([self.levels[sector] for sector in self.numbers])

    @cached_property
    def electrons(self) -> Array:
        """The alpha and beta electrons of each state, as [state, spin]."""
        return np.array([sector for sector, numbers in self.numbers.items() for _ in numbers])


@dataclass(frozen=True)
class PairBlock:
    """The `matrix` of V over a pair's products with one total of alpha and of beta electrons.

    Product k has the states numbered first[k] and second[k], and those pairs of numbers ascend.
    """

    first: Array
    second: Array
    matrix: Array


Interaction = dict[Sector, PairBlock]  # by the pair's total


@dataclass(frozen=True)
class XR2Hamiltonian:
    """The fragments, and the interactions pairs[m, n] for m < n. A pair that is left out does not interact."""

    monomers: list[Monomer]
    pairs: dict[tuple[int, int], Interaction]


@dataclass(frozen=True)
class XR2Solution:
    """The lowest total `energy`, its `history` over the iterations, and the solver's wave function as named arrays."""

    energy: float
    converged: bool
    history: list[float]
    amplitudes: dict[str, Array]


def pair_interaction(
    hamiltonian: Hamiltonian, first: Monomer, second: Monomer, order: Order, memory: int
) -> tuple[Interaction, float]:
    """The interaction V of a pair with this `hamiltonian`, and the lowest eigenvalue of any of its matrices <S>.

    Among other fragments a pair can gain and lose electrons, so V has a block for every total that its spaces allow.
    """
    spaces = [first.space, second.space]
    series = OverlapSeries(hamiltonian, spaces)
    totals = {(a[0] + b[0], a[1] + b[1]) for a, b in product(first.levels, second.levels)}
    interaction = {}
    lowest = 1.0
    for total in sorted(totals):
        basis = ProductBasis(hamiltonian.orbitals, [space.counts for space in spaces], total)
        check_reach(series, basis, order, memory)
        overlap, matrix = series.matrices(basis, range(last_term(order, sum(total)) + 1))
        if order != 0:
            lowest = min(lowest, scipy.linalg.eigvalsh(overlap)[0])
            matrix = np.linalg.solve(overlap, matrix)
        i, j = np.array([pair for a, b in basis.shapes for pair in product(first.numbers[a], second.numbers[b])]).T
        matrix += np.diag(hamiltonian.constant - first.energies[i] - second.energies[j])
        ascending = np.lexsort((j, i))
        interaction[total] = PairBlock(i[ascending], j[ascending], matrix[np.ix_(ascending, ascending)])
    return interaction, float(lowest)
