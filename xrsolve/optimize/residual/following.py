"""In place of the search for the lowest roots: the roots that are most like given targets, wherever they lie."""

from functools import partial

import numpy as np

from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.problem import Problem
from xrsolve.optimize.residual.first_model import iterate_on, model_of_all_products
from xrsolve.optimize.residual.iteration import Iterate, residual_norm
from xrsolve.optimize.residual.levels import ProductLevels
from xrsolve.optimize.start import PURE
from xrsolve.optimize.targets import target_vectors
from xrsolve.xr.eigen import refine_roots
from xrsolve.xr.meanfield import MeanField

ABOVE = 0.03  # hartree; products up to this far above the targets mix with them more than the residual shows


class Following:
    """The stand-in for a `Search` in a problem with targets. `spaces` are states to start from in any case."""

    warnings: tuple[str, ...] = ()

    def __init__(self, problem: Problem, spaces: list[Space]) -> None:
        self.problem = problem
        self.spaces = spaces
        self.mean_field = MeanField(problem.hamiltonian)

    def start(self) -> Iterate:
        """The roots nearest to the targets, before any state is optimized.

        The model has the targets' states and the eigenstates of all products up to just above them. Those eigenstates
        are offered again in every step.
        """
        problem = self.problem
        spaces = [self._with_targets(m, space) for m, space in enumerate(self.spaces)]
        model = model_of_all_products(problem, self.mean_field, spaces)
        vectors = target_vectors(model, problem.targets)
        target_energies = np.sum(vectors * model.multiplier(model.hamiltonian.terms)(vectors), axis=1)

        levels = ProductLevels(problem, self.mean_field)
        with_eigenstates = partial(levels.extended, window=levels.below(target_energies.max() + ABOVE))
        model = model.extended(with_eigenstates(spaces))
        guesses = target_vectors(model, problem.targets)
        roots = refine_roots(model, guesses, None, residual_norm(problem.settings.filter), homing=True)
        iterate = iterate_on(problem, model, roots)
        iterate.with_eigenstates = with_eigenstates
        return iterate

    def is_open(self, energies: Array) -> bool:
        """Always false: a lower state is no rival of a target."""
        return False

    def add_rivals(self, iterate: Iterate, threshold: float) -> None:
        """Do nothing, since targets have no rivals."""

    def _with_targets(self, fragment: int, space: Space) -> Space:
        """A fragment's space, extended by the states that it has in any term of any target."""
        for target in self.problem.targets:
            for term in target:
                state = States.of(space.orbitals, term.sectors[fragment], term.states[fragment])
                if space.stored_as(state.sector) != state.sector:
                    state = state.mirrored()
                space = space.extended([state], PURE)
        return space
