"""The entry to all solvers, which hands a problem to the one that its settings name."""

from dataclasses import replace

from xrsolve.optimize.alone import solve_alone, solve_without_orbitals
from xrsolve.optimize.full.solver import solve_in_full
from xrsolve.optimize.paper.optimal import optimal_spaces
from xrsolve.optimize.paper.sweep import solve_sweep
from xrsolve.optimize.problem import Observer, Problem, Snapshot, Solution, unobserved
from xrsolve.optimize.residual.multiplicity import solve_multiplicity
from xrsolve.optimize.residual.solver import solve_residual
from xrsolve.optimize.start import requested_spaces
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.eigen import lowest_roots


def solve(problem: Problem, observe: Observer = unobserved, start: Snapshot | None = None) -> Solution:
    """Find the fragments' states and the XR[0] roots over their products.

    A single fragment is solved by FCI, and a given multiplicity by the residual solver, whatever `settings.method` is.
    If the strategy finds the system small enough, FCI stands in for the residual solver, unless it fails to converge.
    An iterative solver calls `observe` after each iteration, and goes on from `start` if there is one.
    """
    settings = problem.settings
    if len(problem.fragments) == 1:
        return solve_alone(problem)
    if not any(problem.hamiltonian.orbitals):
        return solve_without_orbitals(problem)
    if settings.multiplicity is not None:
        problem = replace(problem, hamiltonian=problem.hamiltonian.with_spin(settings.multiplicity - 1))
    if problem.strategy.full_ci and (solution := solve_in_full(problem, observe, start.history if start else ())):
        return solution
    if settings.multiplicity is not None:
        return solve_multiplicity(problem, settings.multiplicity, observe, start)
    if settings.method == "residual":
        return solve_residual(problem, observe, start)
    if settings.method in ("optimal", "none"):
        return _solve_on_fixed_states(problem)
    return solve_sweep(problem, observe, start)


def _solve_on_fixed_states(problem: Problem) -> Solution:
    """The roots over the Schmidt states of the FCI vector (`optimal`), or over the deck's initial states (`none`)."""
    warnings: tuple[str, ...] = ()
    if problem.settings.method == "optimal":
        spaces = optimal_spaces(problem)
    else:
        spaces, warnings = requested_spaces(problem, mirrored=False)
    model = CompleteModel.of(problem.hamiltonian, spaces)
    roots = lowest_roots(model, problem.settings.roots).first(problem.settings.roots)
    return Solution(model, roots, converged=roots.converged, warnings=warnings)
