"""What random probes tell about the residuals of selected products: the energy that is missing, and new states."""

import numpy as np

from xrsolve.fragment.determinants import Sector
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.filter import density, weighted_vectors
from xrsolve.optimize.problem import Problem
from xrsolve.optimize.residual.enlarge import SHORTEST, on_offer
from xrsolve.optimize.residual.projections import SEED, divide_by_gaps, reachable_sectors
from xrsolve.optimize.residual.sketch import random_states
from xrsolve.xr.eigen import Roots
from xrsolve.xr.selected.probing import probed
from xrsolve.xr.selected.selected_model import SelectedModel

FOLLOWED = 0.05  # of the lightest product's amplitude; the probes have to see the residual vanish on the selection
PROBES, PROBES_PER_ROOT, MOST_PROBES = 24, 8, 96


class Probes:
    """`missing` is |r|^2 / gap for each root, the `gap` being the excitation energy of what is left out.

    Each `number` gives other probes.
    """

    def __init__(
        self, problem: Problem, model: SelectedModel, roots: Roots, threshold: float, gap: float, number: int
    ) -> None:
        self.problem, self.model, self.roots, self.threshold, self.gap = problem, model, roots, threshold, gap
        shared, vectors, random = (
            model.hamiltonian.shared,
            weighted_vectors(roots, False),
            np.random.default_rng([SEED, number]),
        )
        self._sectors = shared(
            lambda m: reachable_sectors(problem, m, model.spaces[m], density(model, m, vectors), threshold)
        )
        each = max(2, min(PROBES + PROBES_PER_ROOT * len(vectors), MOST_PROBES) // len(vectors) // 2 * 2)
        owners = np.repeat(np.arange(len(vectors)), each)
        outside = shared(lambda m: _random_outside(model.spaces[m], self._sectors[m], len(owners), random))
        cutoff = FOLLOWED * gap * np.sqrt(model.lightest)
        self._found = probed(model, roots.right[owners], roots.energies[owners], outside, self._sectors, cutoff, random)
        squares = np.mean(self._found.projections.reshape(-1, each) ** 2, axis=1)
        self.missing = np.maximum(squares, squares.mean()) / gap  # a root has few probes, so a low value may be luck

    def enlarged_spaces(self) -> list[Space]:
        """With the leading directions of each fragment's first-order amplitudes."""
        model, count = self.model, len(self._found.projections)

        def extended(m: int) -> Space:
            residuals = self._found.residuals(m)
            for sector, block in residuals.items():
                diagonal = model.mean_field.packed_diagonal(m, sector)
                divide_by_gaps(block.rows, block.irreps, diagonal, np.full(len(block), self.gap / 2 - diagonal.min()))
            shortest = SHORTEST * np.sqrt(self.threshold * count)
            return model.spaces[m].extended(
                (on_offer(self.problem, own, shortest) for own in residuals.values()), shortest
            )

        return model.hamiltonian.shared(extended)


def _random_outside(space: Space, sectors: set[Sector], count: int, random: np.random.Generator) -> Space:
    """`count` states of each irrep and sector, each of covariance 1 outside the space."""
    stored, parities = dict[Sector, States](), dict[Sector, Array]()
    for sector in sorted(sectors):
        if space.stored_as(sector) == sector and space.room(sector):
            stored[sector], parity = random_states(space, sector, count, random)
            stored[sector].rows[:] *= np.sqrt(count)
            space.keep_outside(stored[sector])
            parities |= {} if parity is None else {sector: parity}
    return space.holding(stored, parities)
