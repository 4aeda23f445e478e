"""Heisenberg's H = -2 sum over A < B of J[A, B] S_A . S_B for any number of open shells, and its magnetism."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from xrsolve.fragment.spin import stepped_down
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.problem import Problem
from xrsolve.optimize.solve import solve
from xrsolve.optimize.targets import component_of, target_vectors
from xrsolve.properties.couplings import Effective

MOST_STATES = 6000  # of one spin projection

SpinLevel = tuple[int, float]  # a multiplet's multiplicity and energy


def exchange_matrix(problem: Problem) -> tuple[Array, float, bool]:
    """J over all fragments, the least weight of the spin products in their roots, and whether those converged.

    One step down from the aligned state, there is one product for each open shell. Their effective Hamiltonian has
    the elements -2 J[A, B] sqrt(S_A S_B).
    """
    hamiltonian, tops = problem.hamiltonian, [fci.lowest_pure(fci.sector, 1)[:1] for fci in problem.fragments]
    spins = np.array([(alpha - beta) / 2 for alpha, beta in hamiltonian.sectors])
    shells, targets = np.flatnonzero(spins), []
    for flipped in shells:
        members = [stepped_down(top, int(m == flipped)) for m, top in enumerate(tops)]
        targets.append([component_of(1.0, [(member.sector, member.dense) for member in members])])
    settings = replace(problem.settings, roots=len(shells), multiplicity=None)
    lowered = replace(hamiltonian, unpaired=round(2 * spins.sum()) - 2)
    solution = solve(replace(problem, hamiltonian=lowered, settings=settings, targets=targets))
    energies = solution.roots.energies - solution.roots.energies[0]
    effective = Effective.of(target_vectors(solution.model, targets) @ solution.roots.right.T, energies)
    couplings = np.zeros((len(spins), len(spins)))
    couplings[np.ix_(shells, shells)] = -effective.matrix / (2 * np.sqrt(np.outer(spins[shells], spins[shells])))
    np.fill_diagonal(couplings, 0.0)
    return couplings, effective.spanned, solution.converged


def heisenberg_levels(multiplicities: Sequence[int], couplings: Array) -> list[SpinLevel]:
    """All multiplets by ascending energy, from the lowest; none if they are too many."""
    spins = (np.array(multiplicities) - 1) / 2
    states = [m for m in product(*(np.arange(-s, s + 1).tolist() for s in spins)) if 0 <= sum(m) < 1]
    if len(states) > MOST_STATES:
        return []
    numbers, (matrix, square) = {state: k for k, state in enumerate(states)}, np.zeros((2, len(states), len(states)))
    for (k, state), (a, b) in product(enumerate(states), combinations(np.flatnonzero(spins).tolist(), 2)):
        elements = {k: state[a] * state[b]}
        for up, down in ((a, b), (b, a)):
            if state[up] < spins[up] and state[down] > -spins[down]:
                flipped = tuple(m + (j == up) - (j == down) for j, m in enumerate(state))
                raising = spins[up] * (spins[up] + 1) - state[up] * (state[up] + 1)
                lowering = spins[down] * (spins[down] + 1) - state[down] * (state[down] - 1)
                elements[numbers[flipped]] = np.sqrt(raising * lowering) / 2
        for j, element in elements.items():
            matrix[j, k] -= 2 * couplings[a, b] * element
            square[j, k] += 2 * element
    squares, pure = np.linalg.eigh(square + spins @ (spins + 1) * np.eye(len(states)))
    totals = np.sqrt(1 + 4 * squares.clip(0)).round().astype(int)
    blocks = {int(total): pure[:, totals == total] for total in np.unique(totals)}
    levels = [(m, float(e)) for m, block in blocks.items() for e in np.linalg.eigvalsh(block.T @ matrix @ block)]
    lowest = min(energy for _, energy in levels)
    return sorted(((m, energy - lowest) for m, energy in levels), key=lambda level: level[1])


def with_roots(levels: Sequence[SpinLevel], roots: Sequence[SpinLevel]) -> tuple[list[SpinLevel], float | None]:
    """The levels with the ascending `roots` in the place of the lowest of each spin, and how far those are off.

    That is the largest difference, once the mean is taken out, as a share of the ladder's height.
    """
    places: dict[int, float] = {}
    for multiplicity in {m for m, _ in roots}:
        alike = (k for k, (m, _) in enumerate(levels) if m == multiplicity)
        places |= dict(zip(alike, (energy for m, energy in roots if m == multiplicity)))
    if len(places) < 2:
        return list(levels), None
    differences = {k: energy - levels[k][1] for k, energy in places.items()}
    mean = float(np.mean(list(differences.values())))
    moved = [(m, energy + differences.get(k, mean)) for k, (m, energy) in enumerate(levels)]
    lowest, misfit = min(energy for _, energy in moved), max(abs(d - mean) for d in differences.values())
    ladder = sorted(((m, energy - lowest) for m, energy in moved), key=lambda level: level[1])
    return ladder, misfit / max(levels[-1][1], 1e-12)
