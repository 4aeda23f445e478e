"""The roots of one total spin S.

With the projection M = S no lower spin can occur, and a penalty on S^2 - S (S + 1) lifts the higher ones out of the
way. The penalty is spin-free and commutes with H, so the answer does not depend on its size.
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
TRIES = 3


def solve_multiplicity(problem: Problem, multiplicity: int, observe: Observer, start: Snapshot | None) -> Solution:
    hamiltonian = problem.shared.matching(problem.hamiltonian) if problem.shared else problem.hamiltonian
    problem = replace(problem, hamiltonian=hamiltonian.with_spin(multiplicity - 1))
    if problem.targets:  # they have the right spin, so the others need only be moved out of resonance
        lifted = hamiltonian.with_spin(multiplicity - 1, LIFT / (multiplicity + 1))
        return solve_residual(replace(problem, hamiltonian=lifted), observe, start)
    mean_field = MeanField(problem.hamiltonian)
    window = ProductLevels(problem, mean_field).lowest(problem.settings.roots)
    span = window.roots[-1] - window.levels[0]
    penalty = (span + max(LIFT, coupling_fall(mean_field, span))) / (multiplicity + 1)
    for _ in range(TRIES):
        penalized = replace(problem, hamiltonian=hamiltonian.with_spin(multiplicity - 1, penalty))
        solution = solve_residual(penalized, observe, start)
        squares = solution.spin_squares[: problem.settings.roots]
        if not solution.converged or squares.max() < (multiplicity**2 - 1) / 4 + 0.5:
            return _without_penalty(solution)
        penalty, start = 3 * penalty, None
    raise XRError(f"states of a higher spin could not be kept out of multiplicity {multiplicity}")


def _without_penalty(solution: Solution) -> Solution:
    """With the energies of H alone. The filter leaves a trace of the higher spins, which the penalty would count."""
    roots, penalty = solution.roots, solution.model.hamiltonian.spin_penalty
    energies = roots.energies - penalty * np.diag(spin_excesses(solution.model, roots.left, roots.right))
    order = np.argsort(energies, kind="stable")
    ordered = replace(roots, energies=energies[order], right=roots.right[order], left=roots.left[order])
    return replace(solution, roots=ordered)
