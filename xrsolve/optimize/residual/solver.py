"""The residual solver: enlarge by the residual, solve, filter on both vectors, until the energy settles.

`Search` sees that no root is missed, `Precision` sets the filter, and `Convergence` says when to stop.
"""

import numpy as np

from xrsolve.errors import LimitError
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


def solve_residual(problem: Problem, observe: Observer = unobserved, start: Snapshot | None = None) -> Solution:
    """`start` is a checkpoint of this problem or, if it has no history, the solution of a neighbouring geometry."""
    settings, (alpha, beta) = problem.settings, problem.hamiltonian.total
    spaces, warnings = requested_spaces(problem, mirrored=alpha == beta)
    search = Following(problem, spaces) if problem.targets else Search(problem, spaces)
    iterate, history = search.start(), start.history if start else ()
    precision, convergence = Precision(problem, float(iterate.energies[0])), Convergence(len(history))
    resumed = _resume(iterate, start, precision.filter(iterate.energies))
    resumed |= _adopt(iterate, precision.filter(iterate.energies), wanted=not resumed)
    lacking = iterate.measured_errors(FIRST_FILTER) if problem.is_costly and not resumed else None
    precision.begin(iterate.energies, resumed, 0.0 if lacking is None else float(lacking.max()))
    converged, lost = False, 0
    while not converged and len(history) < settings.max_iterations and lost < MOST_LOST:
        try:
            _step(iterate, search, precision, convergence)
        except LimitError:
            if not precision.loosened(iterate.energies):
                raise
            iterate.filter(precision.threshold, residual_norm(precision.threshold))
            continue
        lost = lost + 1 if problem.targets and not iterate.roots.converged else 0
        convergence.record(iterate.change, iterate.fell)
        energies, estimates = iterate.energies, convergence.estimates(iterate.errors[: settings.roots])
        precision.look_ahead(iterate.tightest_filter, energies)
        final, tolerance = precision.reached(energies) and not search.is_open(energies), precision.tolerance(energies)
        settled = final and convergence.to_come < tolerance
        if final and (measured := iterate.measured_errors(precision.threshold)) is not None:
            settled, estimates = convergence.judged(measured, iterate.gainable(measured), tolerance)
        history += (Iteration(energies, state_totals(iterate.model), iterate.enlarged, float(estimates.max())),)
        lasting = estimates if settled else convergence.lasting(estimates)
        convergence.refiltered = final and precision.tightened(energies, lasting, settled)
        converged = settled and not convergence.refiltered
        precision.advance(energies, convergence.change)
        observe(Snapshot.of(*iterate.whole(), history, (settings.multiplicity,) if settings.multiplicity else ()))
    if problem.shared:
        problem.shared.keep(problem.hamiltonian, iterate.model.matrices)
    (model, roots), warnings = iterate.finished(), warnings + search.warnings
    if roots.imaginary > DEGENERATE:
        warnings += (f"XR[0]: a root is complex (imaginary part {roots.imaginary:.1e} Eh); its real part is shown",)
    warnings += precision.warnings(energies, estimates) if converged else ()
    converged, estimate = converged and roots.converged, history[-1].error_estimate
    return Solution(model, roots.first(settings.roots), history, converged, estimate, None, warnings)


def _step(iterate: Iterate, search: Search | Following, precision: Precision, convergence: Convergence) -> None:
    iterate.slack = precision.slack(iterate.energies)
    if search.is_open(iterate.energies):
        search.add_rivals(iterate, precision.threshold)
    refit = precision.refitted if iterate.problem.is_quick and not convergence.iterations else None
    iterate.step(precision.threshold, convergence.may_be_slow(iterate.problem.settings.tolerance), refit)


def _adopt(iterate: Iterate, threshold: float, wanted: bool) -> bool:
    """Go on from the last multiplicity's states. They are taken even if not `wanted`, which frees their memory."""
    known = iterate.problem.shared.taken() if iterate.problem.shared else ()
    return wanted and bool(known) and iterate.adopted(known, threshold)


def _resume(iterate: Iterate, start: Snapshot | None, threshold: float) -> bool:
    """Go on from `start` if its states are over as many orbitals, and of some use in these."""
    hamiltonian = iterate.model.hamiltonian
    if start is None or tuple(len(own.orbitals) for own in start.spaces) != hamiltonian.orbitals:
        return False
    spaces = hamiltonian.shared(lambda m: start.spaces[m].over(hamiltonian.fragment_irreps[m], PURE))
    model = iterate.on_states(spaces, threshold)
    model, (right, left) = model.with_room_for(
        [Vectors(own, start.spaces, start.selected) for own in (start.right, start.left)]
    )
    if np.linalg.norm(right, axis=1).min() < 0.5:
        return False
    iterate.model = model
    iterate.roots = refine_roots(model, right, left, residual_norm(iterate.problem.settings.filter))
    return True
