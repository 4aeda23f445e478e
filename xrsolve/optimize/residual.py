"""The residual solver: enlarge by the residual, solve, filter on both vectors, until the energy settles."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from xrsolve.fragment.matrices import Matrices
from xrsolve.fragment.space import Space
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.enlarge import enlarged_spaces
from xrsolve.optimize.filter import BySector, filtered, in_natural_states, merged_space
from xrsolve.optimize.problem import Iteration, Observer, Problem, Snapshot, Solution, state_totals, unobserved
from xrsolve.optimize.start import requested_spaces, with_competing_states
from xrsolve.xr.eigen import Roots, lowest_roots, refine_roots
from xrsolve.xr.meanfield import MeanField
from xrsolve.xr.model import Model

import os
EARLY_FILTER = float(os.environ.get("EF", 1e-4))  # per hartree of estimated error: weights far below the error are not yet worth carrying
DEBUG = os.environ.get("DEBUG")

def solve_residual(problem: Problem, observe: Observer = unobserved, start: Snapshot | None = None) -> Solution:
    """`start` is a checkpoint of this problem or, if it has no history, the solution of a neighbouring geometry."""
    settings = problem.settings
    history = start.history if start else ()
    model, roots, unseen, warnings = _starting_point(problem, start)
    error = history[-1].error_estimate if history else None
    if start is not None and error is None:
        error = 0.0
    converged = False
    while not converged and len(history) < settings.max_iterations:
        threshold = max(settings.filter, EARLY_FILTER * (1e-2 if error is None else error))
        spaces, missing = enlarged_spaces(problem, model, roots, threshold)
        larger = model.extended(spaces)
        guesses = [larger.basis.embedded(vectors, model.basis) for vectors in (roots.right, roots.left)]
        before = roots.energies[: settings.roots]
        del model, spaces
        trial = _competing(refine_roots(larger, *guesses, _residual_norm(threshold)), settings.roots, missing)
        model, *guesses = filtered(larger, trial, threshold, settings.both_vectors)
        enlarged = state_totals(larger)
        del larger
        roots = refine_roots(model, *guesses, _residual_norm(threshold))
        energies = roots.energies[: settings.roots]
        change = float(np.abs(energies - before).max())
        if DEBUG: print(f"   thr {threshold:.1e} missing {missing.max():.2e} change {change:.2e} enl-filt {np.abs(trial.energies-roots.energies).max():.2e} tracked {len(roots.energies)}")
        estimate = float(missing[: settings.roots].max() + np.abs(trial.energies - roots.energies)[: settings.roots].max())
        error = min(estimate, change) / 10
        converged = threshold == settings.filter and change < settings.tolerance
        history += (Iteration(energies, state_totals(model), enlarged, estimate + unseen),)
        observe(Snapshot(model.spaces, roots.right, roots.left, history))
    return Solution(model, roots.first(settings.roots), history, converged and roots.converged, history[-1].error_estimate, None, warnings)


def _residual_norm(threshold: float) -> float:
    """Amplitudes must be good to well below the square root of the filter for the weights to be trusted."""
    return min(1e-4, 0.1 * np.sqrt(threshold))


def _competing(roots: Roots, wanted: int, missing: Array) -> Roots:
    """Drop the roots that lie too high to overtake a wanted one with the energy that they may still gain."""
    return roots.first(int(np.count_nonzero(roots.energies <= roots.energies[wanted - 1] + 2 * missing.max())))


def _starting_point(problem: Problem, start: Snapshot | None) -> tuple[Model, Roots, float, tuple[str, ...]]:
    hamiltonian, settings = problem.hamiltonian, problem.settings
    mean_field, tolerance = MeanField(hamiltonian), _residual_norm(settings.filter)

    def model_on(spaces: list[Space]) -> Model:
        return Model(mean_field, [Matrices(space, space) for space in spaces])

    spaces, warnings = requested_spaces(problem, mirrored=hamiltonian.total[0] == hamiltonian.total[1])
    model = model_on(with_competing_states(problem, mean_field, spaces))
    # A neighbour's root could have been overtaken by one of another symmetry, unless no other is near.
    if start is not None and (start.history or len(model.lowest_products(settings.roots, 0.05)) == len(start.right) == 1):
        model = model_on(list(start.spaces))
        return model, refine_roots(model, start.right, start.left, tolerance), 0.0, warnings
    roots, unseen = lowest_roots(model, settings.roots, tolerance), 0.0
    if len(spaces) > 2:
        spaces, unseen = _with_pair_states(problem, mean_field, model.spaces)
        larger = model.extended(spaces)
        guesses = [larger.basis.embedded(vectors, model.basis) for vectors in (roots.right, roots.left)]
        model, roots = larger, refine_roots(larger, *guesses, tolerance)
    return model, roots, unseen, warnings


def _with_pair_states(problem: Problem, mean_field: MeanField, spaces: list[Space]) -> tuple[list[Space], float]:
    """Add the states of each pair, solved in the field of the other fragments, and return the pairs' summed error.

    These supply the directions that need two fragments at once, which no monomer gradient finds.
    """
    weighted: list[list[tuple[Space, BySector]]] = [[] for _ in spaces]
    error = 0.0
    for pair in combinations(range(len(spaces)), 2):
        fragments = [problem.fragments[m] for m in pair]
        solution = solve_residual(Problem(mean_field.embedded(pair), fragments, problem.settings))
        error += solution.error_estimate or 0.0
        for m, space, weights in zip(pair, *in_natural_states(solution.model, solution.roots, True)[:2]):
            weighted[m].append((space, weights))
    return [merged_space(space, own, problem.settings.filter) for space, own in zip(spaces, weighted)], error
