"""The XR2 Hamiltonian: isolated fragments plus the interactions of isolated pairs, over each fragment's states.

    H = sum_m H_m + sum_(m<n) V_mn,        V_mn = <S>^-1 <S H>_mn - H_m - H_n

A fragment's states are numbered by sector, its own sector first, and diagonalize H_m; state 0 is its ground state.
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
    """A fragment's states and their total energies by sector."""

    space: Space
    sector: Sector
    levels: dict[Sector, Array]

    @classmethod
    def of(cls, fragment: FragmentFCI, space: Space) -> Monomer:
        levels, rotations = {}, {}
        for sector, states in space.stored.items():
            matrix = states.rows @ fragment.apply(states.rows, sector).T
            values, rotations[sector] = space.eigenbasis(sector, matrix)
            levels[sector] = fragment.constant + values
        return cls(space.rotated(rotations), fragment.sector, {s: levels[space.stored_as(s)] for s in space.counts})

    @cached_property
    def numbers(self) -> dict[Sector, Array]:
        """The numbers of each sector's states."""
        order = sorted(self.levels, key=lambda sector: (sector != self.sector, sector))
        ends = np.cumsum([len(self.levels[sector]) for sector in order])
        return {sector: np.arange(end - len(self.levels[sector]), end) for sector, end in zip(order, ends)}

    @cached_property
    def energies(self) -> Array:
        return np.concatenate([self.levels[sector] for sector in self.numbers])

    @cached_property
    def electrons(self) -> Array:
        """[state, spin]"""
        return np.array([sector for sector, own in self.numbers.items() for _ in own])


@dataclass(frozen=True)
class PairBlock:
    """V over the pair's products (first[k], second[k]) with one total of electrons, in ascending order."""

    first: Array
    second: Array
    matrix: Array


Interaction = dict[Sector, PairBlock]  # by the pair's total


@dataclass(frozen=True)
class XR2Hamiltonian:
    """`pairs` has keys (m, n) with m < n; a pair that is left out does not interact."""

    monomers: list[Monomer]
    pairs: dict[tuple[int, int], Interaction]


@dataclass(frozen=True)
class XR2Solution:
    energy: float
    converged: bool
    history: list[float]
    amplitudes: dict[str, Array]


def pair_interaction(
    hamiltonian: Hamiltonian, first: Monomer, second: Monomer, order: Order, memory: int
) -> tuple[Interaction, float]:
    """V for every total of electrons that the two spaces can hold, and the lowest eigenvalue of any <S>."""
    spaces = [first.space, second.space]
    series = OverlapSeries(hamiltonian, spaces)
    interaction, lowest = {}, 1.0
    for total in sorted({(a + c, b + d) for (a, b), (c, d) in product(first.levels, second.levels)}):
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
