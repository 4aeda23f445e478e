"""The residual solver: enlarge by the residual, solve, filter on both vectors, until the energy settles."""

from itertools import combinations

import numpy as np

from xrsolve.errors import LimitError
from xrsolve.fragment.space import Space
from xrsolve.optimize.filter import BySector, in_natural_states, merged_space
from xrsolve.optimize.problem import Iteration, Observer, Problem, Snapshot, Solution, state_totals, unobserved
from xrsolve.optimize.residual.accuracy import TIGHTEST_FILTER, Goal
from xrsolve.optimize.residual.iteration import Iterate, residual_norm
from xrsolve.optimize.residual.search import Search
from xrsolve.optimize.start import PURE, requested_spaces
from xrsolve.xr.eigen import DEGENERATE, refine_roots
from xrsolve.xr.model import Model

FIRST_FILTER = 1e-6
EARLY_FILTER = 1e-5  # per hartree of the last change: weights far below the present error are not yet worth carrying
SLACK = 30.0  # hartree per unit of the final filter; a thirtieth of its error
WORTH_PAIRS = 100_000  # determinants; with fewer, solving a pair costs more than the iterations that it saves
FASTEST_RATE = 0.2  # the changes are never trusted to shrink faster than this from one iteration to the next


def solve_residual(problem: Problem, observe: Observer = unobserved, start: Snapshot | None = None) -> Solution:
    """`start` is a checkpoint of this problem or, if it has no history, the solution of a neighbouring geometry."""
    settings, (alpha, beta) = problem.settings, problem.hamiltonian.total
    spaces, warnings = requested_spaces(problem, mirrored=alpha == beta)
    search = Search(problem, spaces)
    iterate, history = search.start(), start.history if start else ()
    goal, resumed = Goal(problem, float(iterate.energies[0])), _resume(iterate, start)
    by_pairs = len(spaces) > 2 and search.determinants > WORTH_PAIRS and _is_plain(iterate)
    first = min(FIRST_FILTER, EARLY_FILTER * abs(goal.unrelaxed - problem.asymptote))
    threshold = max(goal.filter(iterate.energies), 0.0 if resumed or by_pairs else first)
    pair_threshold, converged, cursor = np.inf, False, (settings.multiplicity,) if settings.multiplicity else ()
    tightened = False
    while not converged and len(history) < settings.max_iterations:
        last_change, fell = iterate.change, iterate.fell
        iterate.slack = SLACK * goal.filter(iterate.energies)
        try:
            if search.is_open(iterate.energies):
                search.add_rivals(iterate, threshold)
            if by_pairs and threshold < pair_threshold / 2:
                iterate.extend(_with_pair_states(problem, iterate.model, threshold), residual_norm(threshold))
                pair_threshold = threshold
            falling = fell or last_change > 10 * settings.tolerance
            iterate.step(threshold, len(history) > 2 and falling and not tightened)
        except LimitError:
            if not goal.loosened(threshold):
                raise
            iterate.filter(threshold := goal.filter(iterate.energies), residual_norm(threshold))
            continue
        energies, change = iterate.energies, iterate.change
        if not tightened:  # what a tighter filter adds says nothing of the rate
            rate = _rate(change, last_change, fell and iterate.fell and len(history) > 2)
        to_come = change * rate / (1 - rate)
        estimates = np.maximum(iterate.errors[: settings.roots], 2 * to_come if iterate.fell and last_change else 0.0)
        history += (Iteration(energies, state_totals(iterate.model), iterate.enlarged, float(estimates.max())),)
        final = goal.reached(threshold, energies) and not search.is_open(energies)
        settled = final and to_come < goal.tolerance(energies)
        lasting = estimates if settled else estimates - max(change, 2 * to_come)  # what further steps will not gain
        tightened = final and goal.tightened(energies, lasting, settled)
        converged = settled and not tightened
        threshold = max(goal.filter(energies), min(threshold, EARLY_FILTER * change))
        observe(_snapshot(iterate, history, cursor))
    (model, roots), warnings = iterate.whole(), warnings + search.warnings
    if roots.imaginary > DEGENERATE:
        warnings += (f"XR[0]: a root is complex (imaginary part {roots.imaginary:.1e} Eh); its real part is shown",)
    if converged and (shortfall := goal.shortfall(energies, estimates)) > 1:
        limit = "memory (raise --memory)" if goal.affordable > TIGHTEST_FILTER else "rounding"
        warnings += (f"the error estimate is {shortfall:.1f} times the goal; a tighter filter is ruled out by {limit}",)
    converged, estimate = converged and roots.converged, history[-1].error_estimate
    return Solution(model, roots.first(settings.roots), history, converged, estimate, None, warnings)


def _snapshot(iterate: Iterate, history: tuple[Iteration, ...], cursor: tuple[int, ...]) -> Snapshot:
    model, roots = iterate.whole()
    return Snapshot(model.spaces, roots.right, roots.left, history, cursor)


def _rate(change: float, last_change: float, steady: bool) -> float:
    """The factor by which further changes will shrink. If the last did not, they are a `steady` fall or noise."""
    return max(change / last_change, FASTEST_RATE) if change < 0.8 * last_change else 0.9 if steady else 0.5


def _resume(iterate: Iterate, start: Snapshot | None) -> bool:
    """Go on from `start` if its states are over as many orbitals, and of some use in these."""
    hamiltonian = iterate.model.hamiltonian
    if start is None or tuple(len(own.orbitals) for own in start.spaces) != hamiltonian.orbitals:
        return False
    spaces = hamiltonian.shared(lambda m: start.spaces[m].over(hamiltonian.fragment_irreps[m], PURE))
    model = Model.of(iterate.model.mean_field, spaces)
    right, left = (model.transferred(own, start.spaces) for own in (start.right, start.left))
    if np.linalg.norm(right, axis=1).min() < 0.5:
        return False
    iterate.model = model
    iterate.roots = refine_roots(model, right, left, residual_norm(iterate.problem.settings.filter))
    return True


def _is_plain(iterate: Iterate) -> bool:
    """Whether there is one root, and it is mostly in the block of the deck's charges and spins."""
    span = iterate.model.basis.spans.get(iterate.model.hamiltonian.sectors, slice(0))
    return len(iterate.roots.right) == 1 and np.sum(iterate.roots.right[0, span] ** 2) > 0.5


def _with_pair_states(problem: Problem, model: Model, threshold: float) -> list[Space]:
    """The spaces with the states of each pair, solved in the field of the others. That saves costlier iterations."""
    weighted: list[list[tuple[Space, BySector]]] = [[] for _ in model.spaces]
    for pair in combinations(range(len(model.spaces)), 2):
        solution = solve_residual(problem.of_pair(model.mean_field.embedded(pair), pair, threshold))
        for m, space, weights in zip(pair, *in_natural_states(solution.model, solution.roots, True)[:2]):
            weighted[m].append((space, weights))
    return [merged_space(*own, threshold) for own in zip(model.spaces, weighted)]
