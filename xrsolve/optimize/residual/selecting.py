"""The iteration over selected products, for many fragments: it chooses the products along with the states.

A step adds the states that its `Probes` find, then the products that H reaches with a large
enough first-order amplitude. Its filter turns to natural states, over which the fewest products are needed.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from xrsolve.fragment.space import Space
from xrsolve.numerics.activity import doing
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.filter import density, natural_states, weighted_vectors
from xrsolve.optimize.memory import are_many
from xrsolve.optimize.problem import Problem
from xrsolve.optimize.residual.iteration import UNSEEN, Iterate, residual_norm
from xrsolve.optimize.residual.probes import Probes
from xrsolve.xr.eigen import Roots
from xrsolve.xr.product_list import Expansion, ProductList
from xrsolve.xr.selected.reach import reached
from xrsolve.xr.selected.selected_model import Ingredients, SelectedModel

LIGHTEST_PRODUCT = 0.003  # of the filter; a state's weight is spread over many products
CANDIDATE = 0.5  # of that; first order is rough, so lighter ones get a try
FOLLOWED = 0.25  # of the amplitude of the lightest product: smaller parts of one are not added up
PRELIMINARY = 10  # times the filter, for a selection that a second one follows
GROWTH = 0.7  # memory goes about as the filter to minus this power
FIRST_GAP = 0.5  # of the iterate's; the energy of light products, until there are some to tell
MARGIN = 2.0  # for the noise of the probes, and for orders beyond the second


def selects(problem: Problem) -> bool:
    """Whether the problem is one for selected products."""
    hamiltonian = problem.hamiltonian
    return are_many(hamiltonian.orbitals, hamiltonian.total) and hamiltonian.orthonormal and not problem.targets


@dataclass
class SelectingIterate(Iterate):
    model: SelectedModel
    steps: int = 0
    last_step: tuple[float, float] = (0.0, 0.0)  # its filter, and the bytes that it took
    probes: Probes | None = None  # the last ones
    measured: list[tuple[float, Array, Array]] = field(default_factory=list)  # filter, energies, what they lacked

    def tightest_filter(self, memory: float) -> float:
        threshold, size = self.last_step
        return threshold * (size / memory) ** (1 / GROWTH)

    def measured_errors(self, threshold: float) -> Array:
        """Earlier measurements at the same filter and about the same energy count too, since each had other probes."""
        missing = self._probes(threshold).missing[: len(self.energies)]
        self.measured.append((threshold, self.energies, missing))
        alike = (
            own
            for used, energies, own in self.measured
            if abs(used / threshold - 1) < 0.1 and np.all(np.abs(energies - self.energies) <= missing / 4)
        )
        return MARGIN * np.mean(list(alike), axis=0) + UNSEEN * self.gap * threshold

    def gainable(self, measured: Array) -> Array:
        """What the filter has just lost, it would lose again."""
        return measured - MARGIN * self.lost[: len(measured)]

    def finished(self) -> tuple[SelectedModel, Roots]:
        """The expectation values of H itself, which no screening can put below the exact energies."""
        doing(f"the final energy over {self.model.basis.size} products")
        matrix = self.model.expectations(self.roots.right)
        energies, mixing = np.linalg.eigh((matrix + matrix.T) / 2)
        vectors = mixing.T @ self.roots.right
        return self.model, replace(self.roots, energies=energies, right=vectors, left=vectors)

    def on_states(self, spaces: list[Space], threshold: float) -> SelectedModel:
        ingredients = Ingredients.of(self.model.mean_field, spaces, self.model.ingredients.memory)
        nothing = ProductList(ingredients.numbering, self.model.basis.states[:, :0])
        return SelectedModel(ingredients, nothing, np.zeros(0), LIGHTEST_PRODUCT * threshold)

    def filter(self, threshold: float, tolerance: float, also: Array | None = None) -> None:
        model, count = self.model, len(self.roots.right)
        vectors = np.vstack([weighted_vectors(self.roots, False), *([] if also is None else [also])])
        rotations = model.hamiltonian.shared(
            lambda m: natural_states(model.spaces[m], density(model, m, vectors), threshold)[1]
        )
        turned = model.carried(
            Expansion(model.basis, vectors * np.sqrt(len(vectors))), model.for_all_sectors(rotations)
        )
        turned = replace(turned, rows=turned.rows / np.sqrt(len(vectors)))
        self.model = SelectedModel.holding(model.ingredients.rotated(rotations), turned, LIGHTEST_PRODUCT * threshold)
        self._refine(guesses := turned.on(self.model.basis)[:count], guesses, tolerance)

    def _prepare(self, threshold: float) -> None:
        """A model of the lowest products does not know their amplitudes yet."""
        if self.model.amplitudes[-1] == 1.0 and self.model.basis.size > 1:
            self.filter(threshold, residual_norm(threshold))

    def _enlarge(self, threshold: float) -> tuple[Array, Array, float]:
        earlier, probes = Expansion(self.model.basis, self.roots.right), self._probes(threshold)
        spaces, missing, gap, self.probes = probes.enlarged_spaces(), probes.missing, probes.gap, None
        del probes
        self.model = self.model.extended(self.completed(spaces))
        tolerance = residual_norm(threshold, missing[: len(self.energies)].min())
        self.steps += 1
        self._select(earlier, threshold * (PRELIMINARY if self._selects_twice else 1), gap, tolerance)
        self.last_step = threshold, self.model.solving_bytes
        return earlier.on(self.model.basis), missing, tolerance

    def _complete(self, threshold: float, tolerance: float) -> float:
        if self._selects_twice:
            tolerance = residual_norm(threshold)
            self._select(Expansion(self.model.basis, self.roots.right), threshold, self._gap(), tolerance)
        return tolerance

    @property
    def _selects_twice(self) -> bool:
        """Whether the present step goes on to the products of second order, which saves another step."""
        return self.problem.is_quick and self.steps == 1

    def _select(self, vectors: Expansion, threshold: float, gap: float, tolerance: float) -> None:
        self.model = self._with_candidates(vectors.on(self.model.basis), LIGHTEST_PRODUCT * threshold, gap)
        self._refine(guesses := vectors.on(self.model.basis), guesses, tolerance)

    def _may_gain(self, missing: Array, gained: Array) -> float:
        """Most of what is missing here is common to all roots, and one root's share of the probes is noisy."""
        return float(max(gained.max(), 1.5 * np.mean(missing - gained)))

    def _errors(self, missing: Array, gained: Array, lost: Array, threshold: float) -> Array:
        """`missing` has everything, so what was not gained of it is the error."""
        return MARGIN * np.maximum(missing - gained, missing / 4)

    def _gap(self) -> float:
        """The typical excitation energy of the lighter products, and so of those that are left out."""
        gaps = self.model.diagonal[self.model.basis.size // 2 :] - self.energies.mean()
        first = FIRST_GAP * self.gap
        return float(1 / np.mean(1 / np.maximum(gaps, first / 5))) if self.steps and len(gaps) > 4 else first

    def _probes(self, threshold: float) -> Probes:
        if not (self.probes and self.probes.roots is self.roots and self.probes.threshold == threshold):
            doing("probing the residual")
            self.probes = Probes(self.problem, self.model, self.roots, threshold, self._gap(), self.steps)
        return self.probes

    def _with_candidates(self, vectors: Array, lightest: float, gap: float) -> SelectedModel:
        doing("new products")
        model, cutoff = self.model, FOLLOWED * gap * np.sqrt(lightest)
        states, images = reached(
            model.terms.clusters, model.ranked, model.rows, vectors, cutoff, model.ingredients.memory
        )
        gaps = np.abs(model.ingredients.diagonal(states) - self.roots.energies[:, None]).clip(gap / 20)
        weights = np.mean((images / gaps) ** 2, axis=0)
        heavy = np.flatnonzero(weights > CANDIDATE * lightest)
        new = ProductList(model.basis.numbering, states[:, heavy])
        heavy = heavy[model.basis.places_of(new) < 0]
        amplitudes = np.concatenate([model.amplitudes, np.sqrt(weights[heavy]).clip(max=1.0)])
        return SelectedModel(model.ingredients, model.basis.joined(new), amplitudes, lightest)
