"""Choose the solver that the settings name."""

from xrsolve.optimize.alone import solve_alone
from xrsolve.optimize.paper.optimal import optimal_spaces
from xrsolve.optimize.paper.sweep import solve_sweep
from xrsolve.optimize.problem import Observer, Problem, Snapshot, Solution, unobserved
from xrsolve.optimize.residual.multiplicity import solve_multiplicity
from xrsolve.optimize.residual.solver import solve_residual
from xrsolve.optimize.start import requested_spaces
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.eigen import lowest_roots


def solve(problem: Problem, observe: Observer = unobserved, start: Snapshot | None = None) -> Solution:
    """Find the model spaces and the XR[0] roots on them."""
    method, count = problem.settings.method, problem.settings.roots
    if len(problem.fragments) == 1:
        return solve_alone(problem)
    if (multiplicity := problem.settings.multiplicity) is not None:
        return solve_multiplicity(problem, multiplicity, observe, start)
    if method == "residual":
        return solve_residual(problem, observe, start)
    if method not in ("optimal", "none"):
        return solve_sweep(problem, observe, start)
    spaces, warnings = (optimal_spaces(problem), ()) if method == "optimal" else requested_spaces(problem, False)
    model = CompleteModel.of(problem.hamiltonian, spaces)
    roots = lowest_roots(model, count).first(count)
    return Solution(model, roots, converged=roots.converged, warnings=warnings)
