"""The residual solver: enlarge the spaces along the residual, solve, and filter, until the energies settle.

The residual r = (H - E) Psi points to where the wave function wants to go, so it is where to look for new states. An
`Iterate` takes the steps, `Search` sees that no root is missed, `Precision` sets the filter, and `Convergence` says
when to stop. Which algorithms they use is the problem's `Strategy`.
"""

import numpy as np

from xrsolve.errors import LimitError
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.problem import Iteration, Observer, Problem, Snapshot, Solution, state_totals, unobserved
from xrsolve.optimize.residual.convergence import Convergence
from xrsolve.optimize.residual.following import Following
from xrsolve.optimize.residual.iteration import Iterate, residual_norm
from xrsolve.optimize.residual.precision import FIRST_FILTER, Precision
from xrsolve.optimize.residual.search import Search
from xrsolve.optimize.start import PURE, requested_spaces
from xrsolve.xr.any_model import Vectors
from xrsolve.xr.eigen import DEGENERATE, refine_roots

MOST_LOST = 2  # steps in a row that cannot find the targets among the roots; further ones would fare no better
USEFUL_START = 0.5  # a start is ignored if one of its unit vectors, projected on the new model, is shorter than this


def solve_residual(problem: Problem, observe: Observer = unobserved, start: Snapshot | None = None) -> Solution:
    """Optimize the fragments' states for the wanted roots, calling `observe` after each iteration.

    `start` is a checkpoint of this problem or, if it has no history, the solution at a neighbouring geometry.
    """
    settings = problem.settings
    alpha, beta = problem.hamiltonian.total
    spaces, warnings = requested_spaces(problem, mirrored=alpha == beta)
    search = Following(problem, spaces) if problem.targets else Search(problem, spaces)
    iterate = search.start()
    precision = Precision(problem, float(iterate.energies[0]))
    _begin(iterate, precision, start)

    history = start.history if start else ()
    convergence = Convergence(len(history))
    cursor = (settings.multiplicity,) if settings.multiplicity else ()
    converged = False
    steps_without_targets = 0
    while not converged and len(history) < settings.max_iterations and steps_without_targets < MOST_LOST:
        try:
            _step(iterate, search, precision, convergence)
        except LimitError:
            if not precision.loosened(iterate.energies):
                raise
            iterate.filter(precision.threshold, residual_norm(precision.threshold))
            continue
        targets_lost = problem.targets and not iterate.roots.converged
        steps_without_targets = steps_without_targets + 1 if targets_lost else 0
        converged, estimates = _judge(iterate, search, precision, convergence)
        history += (Iteration(iterate.energies, state_totals(iterate.model), iterate.enlarged, float(estimates.max())),)
        observe(Snapshot.of(*iterate.over_ordinary_states(), history, cursor))

    if problem.shared:
        problem.shared.keep(problem.hamiltonian, iterate.model.matrices)
    model, roots = iterate.finished()
    warnings += search.warnings
    if roots.imaginary > DEGENERATE:
        warnings += (f"XR[0]: a root is complex (imaginary part {roots.imaginary:.1e} Eh); its real part is shown",)
    if converged:
        warnings += precision.warnings(iterate.energies, estimates)
    return Solution(
        model,
        roots.first(settings.roots),
        history,
        converged=converged and roots.converged,
        error_estimate=history[-1].error_estimate,
        warnings=warnings,
    )


def _begin(iterate: Iterate, precision: Precision, start: Snapshot | None) -> None:
    """Take over the states of the `start` or of the last multiplicity, if they are of use, and set the first filter."""
    problem = iterate.problem
    is_close = start is not None and _resume(iterate, start, precision.final_filter(iterate.energies))
    matrices = problem.shared.taken() if problem.shared else ()  # taken in any case, which frees their memory
    if matrices and not is_close:
        is_close = iterate.adopted(matrices, precision.final_filter(iterate.energies))
    lacking = iterate.measured_errors(FIRST_FILTER) if problem.strategy.measures_start and not is_close else None
    precision.begin(iterate.energies, is_close, 0.0 if lacking is None else float(lacking.max()))


def _resume(iterate: Iterate, start: Snapshot, threshold: float) -> bool:
    """Go on from `start` if its states are over as many orbitals and of some use in these; return whether it did."""
    hamiltonian = iterate.model.hamiltonian
    if tuple(len(space.orbitals) for space in start.spaces) != hamiltonian.orbitals:
        return False
    spaces = hamiltonian.shared(lambda m: start.spaces[m].over(hamiltonian.fragment_irreps[m], PURE))
    vectors = [Vectors(rows, start.spaces, start.selected) for rows in (start.right, start.left)]
    model, (right, left) = iterate.on_states(spaces, threshold).with_room_for(vectors)
    if np.linalg.norm(right, axis=1).min() < USEFUL_START:
        return False
    iterate.model = model
    iterate.roots = refine_roots(model, right, left, residual_norm(iterate.problem.settings.filter))
    return True


def _step(iterate: Iterate, search: Search | Following, precision: Precision, convergence: Convergence) -> None:
    """Bring in any rivals that cannot be ruled out, and take one step."""
    iterate.slack = precision.slack(iterate.energies)
    if search.is_open(iterate.energies):
        search.add_rivals(iterate, precision.threshold)
    iterate.step(precision.threshold, convergence.may_be_slow(iterate.problem.settings.tolerance))


def _judge(
    iterate: Iterate, search: Search | Following, precision: Precision, convergence: Convergence
) -> tuple[bool, Array]:
    """Whether the last step has ended the solve, and each wanted root's error estimate. This sets the next filter.

    The solve ends when the filter is the final one, no rival is left, the energies have settled, and their estimates
    call for no tighter filter.
    """
    energies = iterate.energies
    convergence.record(iterate.change, iterate.fell)
    estimates = convergence.estimates(iterate.errors[: len(energies)])
    precision.look_ahead(iterate.tightest_filter, energies)

    settled = False
    convergence.refiltered = False
    if precision.reached(energies) and not search.is_open(energies):
        tolerance = precision.tolerance(energies)
        measured = iterate.measured_errors(precision.threshold)
        if measured is None:
            settled = convergence.to_come < tolerance
        else:
            settled, estimates = convergence.judged(measured, iterate.gainable(measured), tolerance)
        lasting = estimates if settled else convergence.lasting(estimates)
        convergence.refiltered = precision.tightened(energies, lasting, settled)
    precision.advance(energies, convergence.change)
    return settled and not convergence.refiltered, estimates
