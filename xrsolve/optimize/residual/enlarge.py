"""Enlarge the fragments' spaces along the residual, for a model over all products."""

import numpy as np

from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.memory import affordable_growth, symmetry_saving
from xrsolve.optimize.problem import Problem
from xrsolve.optimize.residual.directions import SHORTEST, on_offer
from xrsolve.optimize.residual.projections import PROBES, Directions, Residuals
from xrsolve.optimize.residual.sketch import cluster_directions, pair_directions
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.eigen import Roots


def enlarged_spaces(
    problem: Problem, model: CompleteModel, roots: Roots, threshold: float
) -> tuple[list[Space], Array]:
    """The spaces with the directions that may pass the filter `threshold`, and each root's second-order energy."""
    growth = _affordable_growth(problem, model, len(roots.energies))
    shortest = SHORTEST * np.sqrt(threshold)
    residuals = Residuals(problem, model, roots, threshold)
    if len(model.spaces) == 2 and not model.hamiltonian.twins:
        directions = pair_directions(residuals, shortest)
    else:
        directions = cluster_directions(residuals)
    spaces = model.hamiltonian.shared(lambda m: _extended(problem, model.spaces[m], directions[m], shortest, growth))
    return spaces, residuals.missing_energies()


def _affordable_growth(problem: Problem, model: CompleteModel, roots: int) -> float | None:
    """The number of new states for each present one that fits into memory, or None if no limit is needed."""
    basis = model.basis
    counts = list(basis.counts)
    if basis.coupled:  # the forecast is made for ordinary states, which have the mirror sectors too
        counts = [{sector[::-1]: count for sector, count in stored.items()} | stored for stored in counts]
    saving = symmetry_saving(len(model.hamiltonian.group), model.hamiltonian.twins)
    return affordable_growth(basis.orbitals, counts, basis.total, roots, problem.settings.memory, saving)


def _extended(problem: Problem, space: Space, directions: Directions, shortest: float, growth: float | None) -> Space:
    """A space extended by the principal components of its `directions`, which are emptied to free their memory."""
    most = None
    if growth is not None:
        most = {sector: 1 + int(growth * space.counts.get(sector, PROBES)) for sector in directions}
    joined = (States.joined(directions.pop(sector)) for sector in sorted(directions))
    return space.extended((on_offer(problem, states, shortest) for states in joined), shortest, most)
