"""In place of the search for the lowest roots: the roots that are most like given targets, wherever they lie."""

from functools import partial

import numpy as np

from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.problem import Problem
from xrsolve.optimize.residual.complete import CompleteIterate
from xrsolve.optimize.residual.iteration import Iterate, residual_norm
from xrsolve.optimize.residual.levels import ProductLevels
from xrsolve.optimize.start import PURE
from xrsolve.optimize.targets import target_vectors
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.eigen import refine_roots
from xrsolve.xr.meanfield import MeanField

ABOVE = 0.03  # hartree; products up to this far above the targets mix with them more than the residual shows


class Following:
    """It has what the solver asks of a `Search`."""

    warnings: tuple[str, ...] = ()

    def __init__(self, problem: Problem, spaces: list[Space]) -> None:
        self.problem, self.spaces, self.mean_field = problem, spaces, MeanField(problem.hamiltonian)

    def start(self) -> Iterate:
        """Over the targets' own states and the eigenstates of all products below them, which stay on offer."""
        problem, levels = self.problem, ProductLevels(self.problem, self.mean_field)
        spaces = [self._with_targets(m, space) for m, space in enumerate(self.spaces)]
        model = CompleteModel.of(self.mean_field, spaces)
        vectors = target_vectors(model, problem.targets)
        highest = np.sum(vectors * model.multiplier(model.hamiltonian.terms)(vectors), axis=1).max()
        completed = partial(levels.extended, window=levels.below(highest + ABOVE))
        model = model.extended(completed(spaces))
        guesses, tolerance = target_vectors(model, problem.targets), residual_norm(problem.settings.filter)
        roots = refine_roots(model, guesses, None, tolerance, homing=True)
        return CompleteIterate(problem, model, roots, completed=completed)

    def is_open(self, energies: Array) -> bool:
        return False

    def add_rivals(self, iterate: Iterate, threshold: float) -> None:
        """There are none."""

    def _with_targets(self, fragment: int, space: Space) -> Space:
        for _, block, states in (component for target in self.problem.targets for component in target):
            state = States.of(space.orbitals, block[fragment], states[fragment])
            space = space.extended([state if space.stored_as(state.sector) == state.sector else state.mirrored()], PURE)
        return space
