"""What random probes tell about the residuals of selected products: the energy that is missing, and new states.

A probe is a product of one random vector from each fragment's whole space, with covariance 1. So it samples all
products without listing any, and on average

    (probe . r)^2 = |r|^2

over everything that is left out, states and products alike. With one fragment's vector left open, the same contraction
gives a direction for that fragment.
"""

import numpy as np

from xrsolve.fragment.determinants import Sector
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.optimize.filter import density, weighted_vectors
from xrsolve.optimize.problem import Problem
from xrsolve.optimize.residual.directions import (
    SEED,
    SHORTEST,
    divide_by_gaps,
    on_offer,
    random_space,
    reachable_sectors,
)
from xrsolve.xr.eigen import Roots
from xrsolve.xr.selected.probing import probed
from xrsolve.xr.selected.selected_model import SelectedModel

# Of the lightest product's amplitude: smaller parts of r are not followed. With a coarser screening the probes would
# not see the residual vanish on the selection.
FOLLOWED = 0.05
# The number of probes is PROBES + PROBES_PER_ROOT for each root, up to MOST_PROBES. The work grows as that number, and
# the noise of the error estimate falls as its square root.
PROBES = 24
PROBES_PER_ROOT = 8
MOST_PROBES = 96


class Probes:
    """The residuals of some roots, projected on random probes. Each `draw` gives other probes.

    `missing` is |r|^2 / gap for each root, in hartree, the `gap` being the excitation energy of what is left out.
    """

    def __init__(
        self, problem: Problem, model: SelectedModel, roots: Roots, threshold: float, gap: float, draw: int
    ) -> None:
        self.problem = problem
        self.model = model
        self.roots = roots
        self.threshold = threshold
        self.gap = gap

        vectors = weighted_vectors(roots, both=False)
        sectors = model.hamiltonian.shared(
            lambda m: reachable_sectors(problem, m, model.spaces[m], density(model, m, vectors), threshold)
        )
        in_all = min(PROBES + PROBES_PER_ROOT * len(vectors), MOST_PROBES)
        per_root = max(2, in_all // len(vectors) // 2 * 2)  # an even number, so that both parities get as many
        root_of = np.repeat(np.arange(len(vectors)), per_root)

        random = np.random.default_rng([SEED, draw])
        outside = model.hamiltonian.shared(lambda m: random_outside(model.spaces[m], sectors[m], len(root_of), random))
        cutoff = FOLLOWED * gap * np.sqrt(model.lightest)
        self._probed = probed(model, roots.right[root_of], roots.energies[root_of], outside, sectors, cutoff, random)
        squares = np.mean(self._probed.projections.reshape(-1, per_root) ** 2, axis=1)
        self.missing = np.maximum(squares, squares.mean()) / gap  # a root has few probes, so a low value may be luck

    def enlarged_spaces(self) -> list[Space]:
        """The model's spaces, extended by the leading directions of each fragment's first-order amplitudes."""
        model = self.model
        shortest = SHORTEST * np.sqrt(self.threshold * len(self._probed.projections))  # each probe adds the weight once

        def extended(m: int) -> Space:
            directions = self._probed.residuals(m)
            for sector, states in directions.items():
                diagonal = model.mean_field.packed_diagonal(m, sector)
                shifts = np.full(len(states), self.gap / 2 - diagonal.min())
                divide_by_gaps(states.rows, states.irreps, diagonal, shifts)
            offered = (on_offer(self.problem, states, shortest) for states in directions.values())
            return model.spaces[m].extended(offered, shortest)

        return model.hamiltonian.shared(extended)


def random_outside(space: Space, sectors: set[Sector], count: int, random: np.random.Generator) -> Space:
    """`count` random states of each irrep in each of the `sectors`, each with covariance 1 outside the `space`."""

    def scaled_outside(states: States) -> States:
        states.rows[:] *= np.sqrt(count)
        space.keep_outside(states)
        return states

    counts = {sector: count for sector in sectors if space.stored_as(sector) == sector and space.room(sector)}
    return random_space(space, counts, random, scaled_outside)
