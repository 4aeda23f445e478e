"""Enlarge the fragments' spaces by the residual.

The length of each new direction is a first-order amplitude, so it says what the direction will weigh.
"""

import numpy as np

from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.memory import affordable_growth, saving_of
from xrsolve.optimize.problem import Problem
from xrsolve.optimize.residual.projections import PROBES, Directions, Residuals
from xrsolve.optimize.residual.sketch import cluster_directions, pair_directions
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.eigen import Roots

SHORTEST = 1 / 2  # of the square root of the filter; shorter directions are dropped
SMALL_SECTOR = 36  # determinants


def enlarged_spaces(
    problem: Problem, model: CompleteModel, roots: Roots, threshold: float
) -> tuple[list[Space], Array]:
    """The spaces with the new directions, and for each root an estimate of the energy that is still missing."""
    basis, shortest = model.basis, SHORTEST * np.sqrt(threshold)
    counts = [{sector[::-1]: n for sector, n in own.items() if basis.coupled} | own for own in basis.counts]
    sizes = basis.orbitals, counts, basis.total, len(roots.energies)
    saving = saving_of(len(model.hamiltonian.group), model.hamiltonian.twins)
    growth = affordable_growth(*sizes, problem.settings.memory, saving)
    residuals = Residuals(problem, model, roots, threshold)
    directions = (
        pair_directions(residuals, shortest)
        if len(model.spaces) == 2 and not model.hamiltonian.twins
        else cluster_directions(residuals)
    )
    spaces = model.hamiltonian.shared(lambda m: _extended(problem, model.spaces[m], directions[m], shortest, growth))
    return spaces, residuals.missing_energies()


def _extended(problem: Problem, space: Space, directions: Directions, shortest: float, growth: float | None) -> Space:
    """Empties `directions` as it goes, to free their memory."""
    most = None if growth is None else {s: 1 + int(growth * space.counts.get(s, PROBES)) for s in directions}
    joined = (States.joined(directions.pop(sector)) for sector in sorted(directions))
    return space.extended((on_offer(problem, own, shortest) for own in joined), shortest, most)


def on_offer(problem: Problem, directions: States, shortest: float) -> States:
    """First order only comes near the best states, so a quick problem takes all of a small sector that it needs.

    The directions still come first, since fewer products of those have weight.
    """
    small = problem.is_quick and directions.layout.sizes.sum() <= SMALL_SECTOR
    if small and np.vdot(directions.rows, directions.rows) > shortest**2:
        rest = States.determinants(directions.layout)
        return States.joined([directions, rest.scaled(np.full(len(rest), 2 * shortest))])
    return directions
