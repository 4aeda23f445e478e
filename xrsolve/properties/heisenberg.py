"""Heisenberg's model of any number of open shells: its couplings from XR, and its levels.

    H = -2 sum over A < B of J[A, B] S_A . S_B

A *spin ladder* is the list of all its multiplets by ascending energy, counted from the lowest.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations
from math import prod

import numpy as np

from xrsolve.fragment.spin import stepped_down
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.problem import Problem
from xrsolve.optimize.solve import solve
from xrsolve.optimize.targets import target_term, target_vectors
from xrsolve.properties.couplings import EffectiveHamiltonian

MOST_STATES = 6000  # spin products of one projection; the dense matrix over more would take too long to diagonalize

SpinLevel = tuple[int, float]  # a multiplet's multiplicity, and its energy in hartree


def exchange_matrix(problem: Problem) -> tuple[Array, float, bool]:
    """The couplings J[fragment, fragment] in hartree, from one solve for the states with a single spin flip.

    Start from all spins aligned, and let |A> be the product in which open shell A alone is lowered to M = S_A - 1. The
    effective Hamiltonian over these products has the off-diagonal elements <A| H |B> = -2 J[A, B] sqrt(S_A S_B).

    Also returns the least weight of the products in their roots, and whether the roots converged.
    """
    aligned = [fci.lowest_pure(fci.sector, 1)[:1] for fci in problem.fragments]
    spins = np.array([(alpha - beta) / 2 for alpha, beta in problem.hamiltonian.sectors])
    shells = np.flatnonzero(spins)
    targets = []
    for flipped in shells:
        members = [stepped_down(state, int(m == flipped)) for m, state in enumerate(aligned)]
        targets.append([target_term(1.0, [(member.sector, member.dense) for member in members])])
    settings = replace(problem.settings, roots=len(shells), multiplicity=None)
    lowered = replace(problem.hamiltonian, unpaired=round(2 * spins.sum()) - 2)
    solution = solve(replace(problem, hamiltonian=lowered, settings=settings, targets=targets))
    energies = solution.roots.energies - solution.roots.energies[0]
    effective = EffectiveHamiltonian.of(target_vectors(solution.model, targets) @ solution.roots.right.T, energies)
    couplings = np.zeros((len(spins), len(spins)))
    couplings[np.ix_(shells, shells)] = -effective.matrix / (2 * np.sqrt(np.outer(spins[shells], spins[shells])))
    np.fill_diagonal(couplings, 0.0)
    return couplings, effective.spanned, solution.converged


def heisenberg_levels(multiplicities: Sequence[int], couplings: Array) -> list[SpinLevel]:
    """The spin ladder of the model, for the fragments' multiplicities and J[fragment, fragment].

    The list is empty if the model has more than MOST_STATES `spin_products`.
    """
    if spin_products(multiplicities) > MOST_STATES:
        return []
    spins = (np.array(multiplicities) - 1) / 2
    # Every multiplet has a member with M = 0 or 1/2. Adding lift * S^2 to H sorts them by their spin without mixing
    # any, since the lift is above the largest |H|. So one set of eigenvalues gives all spins.
    lift = 2 * spins @ np.abs(couplings) @ (spins + 1) or 1.0
    lifted = np.linalg.eigvalsh(_model_matrix(spins, couplings - lift)) + lift * spins @ (spins + 1)
    counts = np.diff(_products_by_steps(multiplicities)[: int(spins.sum()) + 1], prepend=0)  # from the highest spin
    totals = np.repeat(spins.sum() - np.arange(len(counts)), counts.astype(int))[::-1]
    energies = lifted - lift * totals * (totals + 1)
    return _ladder([(round(2 * total + 1), energy) for total, energy in zip(totals.tolist(), energies.tolist())])


def spin_products(multiplicities: Sequence[int]) -> float:
    """The number of products of the fragments' spins with the lowest projection, which is that of all multiplets."""
    return float(_products_by_steps(multiplicities).max())


def ladder_with_roots(levels: Sequence[SpinLevel], roots: Sequence[SpinLevel]) -> tuple[list[SpinLevel], float | None]:
    """A model's spin ladder with the computed `roots` in the place of its lowest levels of each spin, and the misfit.

    Both lists are ascending. The levels without a root move by the mean difference between roots and levels. The misfit
    is the largest departure from that mean, as a share of the ladder's height. With fewer than two roots to compare, it
    is None and the ladder stays as it is.
    """
    root_energies: dict[int, float] = {}  # by the index of the level that each replaces
    for multiplicity in {m for m, _ in roots}:
        indices = (k for k, (m, _) in enumerate(levels) if m == multiplicity)
        root_energies |= dict(zip(indices, (energy for m, energy in roots if m == multiplicity)))
    if len(root_energies) < 2:
        return list(levels), None
    differences = {k: energy - levels[k][1] for k, energy in root_energies.items()}
    mean = float(np.mean(list(differences.values())))
    moved = [(m, energy + differences.get(k, mean)) for k, (m, energy) in enumerate(levels)]
    misfit = max(abs(difference - mean) for difference in differences.values())
    return _ladder(moved), misfit / max(levels[-1][1], 1e-12)


def _ladder(levels: Sequence[SpinLevel]) -> list[SpinLevel]:
    """The levels in ascending order, with their energies counted from the lowest."""
    lowest = min(energy for _, energy in levels)
    return sorted(((multiplicity, energy - lowest) for multiplicity, energy in levels), key=lambda level: level[1])


def _products_by_steps(multiplicities: Sequence[int]) -> Array:
    """The number of spin products with each total projection, by its steps down from the highest."""
    return reduce(np.convolve, (np.ones(multiplicity) for multiplicity in multiplicities))


def _model_matrix(spins: Array, couplings: Array) -> Array:
    """The matrix of H over the spin products with M = 0 or 1/2. Only the `couplings` [A, B] with A < B count."""
    shape = (2 * spins + 1).round().astype(int)
    steps = np.indices(shape).reshape(len(spins), -1)  # [spin, product]: how far its projection is below the highest
    numbers = np.flatnonzero(steps.sum(axis=0) == int(spins.sum()))
    projections = spins[:, None] - steps[:, numbers]
    strides = [prod(shape[m + 1 :]) for m in range(len(spins))]
    raising, lowering = ((spins * (spins + 1))[:, None] - projections * (projections + step) for step in (1, -1))
    matrix = np.diag(-2 * np.sum(projections * (np.triu(couplings, 1) @ projections), axis=0))
    for a, b in combinations(range(len(spins)), 2):  # S_A . S_B = Sz_A Sz_B + (S+_A S-_B + S-_A S+_B) / 2
        squares = raising[a] * lowering[b]
        kets = np.flatnonzero(squares)
        bras = np.searchsorted(numbers, numbers[kets] - strides[a] + strides[b])
        matrix[bras, kets] = matrix[kets, bras] = -couplings[a, b] * np.sqrt(squares[kets])
    return matrix
