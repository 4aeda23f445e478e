"""The residual solver: enlarge by the residual, solve, filter on both vectors, until the energy settles."""

from itertools import combinations

import numpy as np

from xrsolve.errors import LimitError
from xrsolve.fragment.matrices import Matrices
from xrsolve.fragment.space import Space
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.filter import BySector, filtered, in_natural_states, merged_space
from xrsolve.optimize.problem import Iteration, Observer, Problem, Snapshot, Solution, state_totals, unobserved
from xrsolve.optimize.residual.accuracy import TIGHTEST_FILTER, Goal
from xrsolve.optimize.residual.enlarge import enlarged_spaces
from xrsolve.optimize.start import requested_spaces, with_competing_states
from xrsolve.xr.eigen import DEGENERATE, Roots, lowest_roots, refine_roots
from xrsolve.xr.meanfield import MeanField
from xrsolve.xr.model import Model

FIRST_FILTER = 1e-6
EARLY_FILTER = 1e-5  # per hartree of the last change: weights far below the present error are not yet worth carrying
SLOW_RATE = 0.5  # of one change to the last
FASTEST_RATE = 0.2  # the changes are never trusted to shrink faster than this from one iteration to the next


def solve_residual(problem: Problem, observe: Observer = unobserved, start: Snapshot | None = None) -> Solution:
    """`start` is a checkpoint of this problem or, if it has no history, the solution of a neighbouring geometry."""
    settings, wanted = problem.settings, problem.settings.roots
    history = start.history if start else ()
    model, roots, goal, warnings, fresh = _starting_point(problem, start)
    threshold = max(goal.filter(roots.energies), FIRST_FILTER if fresh and len(model.spaces) == 2 else 0.0)
    pair_error, pair_threshold, last_change, converged = 0.0, np.inf, 0.0, False
    estimates = np.zeros(wanted)
    while not converged and len(history) < settings.max_iterations:
        tolerance = _residual_norm(threshold)
        try:
            if len(model.spaces) > 2 and threshold < pair_threshold / 2:
                model, roots, pair_error = _with_pair_states(problem, model, roots, threshold)
                pair_threshold = threshold
            spaces, missing = enlarged_spaces(problem, model, roots, threshold)
        except LimitError:
            if not goal.loosened(threshold):
                raise
            threshold = goal.filter(roots.energies)
            model, right, left = filtered(model, roots, threshold, settings.both_vectors)
            roots = refine_roots(model, right, left, tolerance)
            continue
        before = roots.energies[:wanted]
        model, guesses = _embedded(model, spaces, roots)
        enlarged, trial = state_totals(model), _competing(refine_roots(model, *guesses, tolerance), wanted, missing)
        del spaces
        slow = len(history) > 2 and abs(trial.energies[:wanted] - before).max() > SLOW_RATE * last_change
        step = _last_step(guesses[0], trial) if slow and last_change > 10 * settings.tolerance else None
        model, right, left = filtered(model, trial, threshold, settings.both_vectors, step)
        roots = refine_roots(model, right, left, tolerance)
        energies = roots.energies[:wanted]
        change, discarded = float(np.abs(energies - before).max()), np.abs(trial.energies - roots.energies)[:wanted]
        # Second order sees as little as half of what a variational energy lacked before this iteration's gain.
        beyond = np.maximum(missing[:wanted] - (before - energies), 0.0) if problem.hamiltonian.symmetric else 0.0
        estimates = missing[:wanted] + beyond + discarded + pair_error
        history += (Iteration(energies, state_totals(model), enlarged, float(estimates.max())),)
        settled = goal.reached(threshold, energies) and _still_to_come(change, last_change) < goal.tolerance(energies)
        converged = settled and not goal.tightened(energies, estimates)
        threshold, last_change = max(goal.filter(energies), min(threshold, EARLY_FILTER * change)), change
        observe(Snapshot(model.spaces, roots.right, roots.left, history))
    if roots.imaginary > DEGENERATE:
        warnings += (f"XR[0]: a root is complex (imaginary part {roots.imaginary:.1e} Eh); its real part is shown",)
    if converged and (shortfall := goal.shortfall(roots.energies, estimates)) > 1:
        limit = "memory (raise --memory)" if goal.affordable > TIGHTEST_FILTER else "rounding"
        warnings += (f"the error estimate is {shortfall:.1f} times the goal; a tighter filter is ruled out by {limit}",)
    converged = converged and roots.converged
    return Solution(model, roots.first(wanted), history, converged, history[-1].error_estimate, None, warnings)


def _still_to_come(change: float, last_change: float) -> float:
    """The sum of all further changes if they shrink geometrically; the change itself if they do not shrink."""
    rate = max(change / last_change, FASTEST_RATE) if change < 0.8 * last_change else 0.5
    return change * rate / (1 - rate)


def _last_step(before: Array, roots: Roots) -> Array:
    """What the earlier vectors have outside the roots. Keeping its states turns steepest descent into conjugate."""
    return (before - (before @ roots.left.T) @ roots.right) / np.sqrt(len(before))


def _residual_norm(threshold: float) -> float:
    """Amplitudes must be good to well below the square root of the filter for the weights to be trusted."""
    return float(min(1e-4, 0.1 * np.sqrt(threshold)))


def _competing(roots: Roots, wanted: int, missing: Array) -> Roots:
    """Drop the roots that lie too high to overtake a wanted one with the energy that they may still gain."""
    return roots.first(int(np.count_nonzero(roots.energies <= roots.energies[wanted - 1] + 2 * missing.max())))


def _embedded(model: Model, spaces: list[Space], roots: Roots) -> tuple[Model, tuple[Array, Array]]:
    """The model on extended spaces, with the right and left vectors over it."""
    larger = model.extended(spaces)
    return larger, (larger.basis.embedded(roots.right, model.basis), larger.basis.embedded(roots.left, model.basis))


def _starting_point(problem: Problem, start: Snapshot | None) -> tuple[Model, Roots, Goal, tuple[str, ...], bool]:
    """The first model, its roots, the goal, warnings, and whether it is of isolated eigenstates rather than `start`."""
    hamiltonian, settings = problem.hamiltonian, problem.settings
    mean_field, tolerance = MeanField(hamiltonian), _residual_norm(settings.filter)
    spaces, warnings = requested_spaces(problem, mirrored=hamiltonian.total[0] == hamiltonian.total[1])
    model = Model(mean_field, [Matrices(own, own) for own in with_competing_states(problem, mean_field, spaces)])
    roots = lowest_roots(model, settings.roots, tolerance)
    goal = Goal(problem, float(roots.energies[0]))
    fits = start is not None and tuple(own.orbitals for own in start.spaces) == hamiltonian.orbitals
    # A neighbour's root may have been overtaken by one of another symmetry, unless no other is near.
    if start and fits and (start.history or len(start.right) == len(roots.energies) == 1):
        model = Model(mean_field, [Matrices(own, own) for own in start.spaces])
        return model, refine_roots(model, start.right, start.left, tolerance), goal, warnings, False
    return model, roots, goal, warnings, True


def _with_pair_states(problem: Problem, model: Model, roots: Roots, threshold: float) -> tuple[Model, Roots, float]:
    """Add the states of each pair, solved in the field of the other fragments; also return the pairs' summed error.

    These supply the directions that need two fragments at once, which no monomer gradient finds.
    """
    weighted: list[list[tuple[Space, BySector]]] = [[] for _ in model.spaces]
    error = 0.0
    for pair in combinations(range(len(model.spaces)), 2):
        solution = solve_residual(problem.of_pair(model.mean_field.embedded(pair), pair, threshold))
        error += solution.error_estimate or 0.0
        for m, space, weights in zip(pair, *in_natural_states(solution.model, solution.roots, True)[:2]):
            weighted[m].append((space, weights))
    model, guesses = _embedded(model, [merged_space(*own, threshold) for own in zip(model.spaces, weighted)], roots)
    return model, refine_roots(model, *guesses, _residual_norm(threshold)), error
