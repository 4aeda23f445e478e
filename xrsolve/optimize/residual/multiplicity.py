"""The roots of one total spin S.

The fragments' states have a definite spin projection but need not couple to one total spin. With the projection M = S
no lower spin can occur, and the higher ones are lifted out of the way by solving

    H + penalty * (S^2 - S (S + 1)).

The added operator is spin-free and commutes with H, so the answer does not depend on the penalty. It raises the next
higher spin, S + 1, by penalty * (multiplicity + 1).
"""

from dataclasses import replace

import numpy as np

from xrsolve.errors import XRError
from xrsolve.optimize.problem import Observer, Problem, Snapshot, Solution
from xrsolve.optimize.residual.coupling import coupling_fall
from xrsolve.optimize.residual.levels import ProductLevels
from xrsolve.optimize.residual.solver import solve_residual
from xrsolve.xr.meanfield import MeanField
from xrsolve.xr.spin import spin_excesses

LIFT = 0.3  # hartree; how far above the highest root the next higher spin is put. More would slow the iterations.
TRIES = 3  # each with three times the penalty of the last, for a higher spin that falls among the roots even so


def solve_multiplicity(problem: Problem, multiplicity: int, observe: Observer, start: Snapshot | None) -> Solution:
    """Solve for roots of the `multiplicity` 2S + 1 alone. `observe` and `start` are as for `solve_residual`."""
    hamiltonian = problem.shared.matching(problem.hamiltonian) if problem.shared else problem.hamiltonian
    unpaired = multiplicity - 1
    problem = replace(problem, hamiltonian=hamiltonian.with_spin(unpaired))
    if problem.targets:  # they have the right spin, so the others need only be moved out of resonance
        lifted = hamiltonian.with_spin(unpaired, LIFT / (multiplicity + 1))
        return solve_residual(replace(problem, hamiltonian=lifted), observe, start)

    penalty = _needed_lift(problem) / (multiplicity + 1)
    wanted_square = (multiplicity**2 - 1) / 4
    for _ in range(TRIES):
        penalized = replace(problem, hamiltonian=hamiltonian.with_spin(unpaired, penalty))
        solution = solve_residual(penalized, observe, start)
        squares = solution.spin_squares[: problem.settings.roots]
        if not solution.converged or squares.max() < wanted_square + 0.5:
            return _without_penalty(solution)
        penalty *= 3
        start = None
    raise XRError(f"states of a higher spin could not be kept out of multiplicity {multiplicity}")


def _needed_lift(problem: Problem) -> float:
    """The energy that takes the lowest product of any spin to well above the highest wanted root, in hartree."""
    mean_field = MeanField(problem.hamiltonian)
    window = ProductLevels(problem, mean_field).lowest(problem.settings.roots)
    span = window.roots[-1] - window.levels[0]
    return span + max(LIFT, coupling_fall(mean_field, span))


def _without_penalty(solution: Solution) -> Solution:
    """The solution with the energies of H alone.

    The filter leaves a trace of the higher spins in each root, which the penalty would count.
    """
    roots = solution.roots
    excesses = np.diag(spin_excesses(solution.model, roots.left, roots.right))
    energies = roots.energies - solution.model.hamiltonian.spin_penalty * excesses
    order = np.argsort(energies, kind="stable")
    ordered = replace(roots, energies=energies[order], right=roots.right[order], left=roots.left[order])
    return replace(solution, roots=ordered)
