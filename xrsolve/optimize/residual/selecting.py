"""The solver's step over selected products, for many fragments: it chooses the products along with the states.

N fragments have states^N products, nearly all without weight, so the model lists only those that matter. A step adds
the states that its `Probes` find, and then the products P that H reaches with a large enough first-order weight

    |<P| H |Psi> / (E_P - E)|^2.

Its filter turns to natural states, over which the fewest products are needed.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from xrsolve.fragment.space import Space
from xrsolve.numerics.activity import doing
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.filter import density, filter_vectors, natural_states
from xrsolve.optimize.residual.iteration import UNSEEN, Iterate, residual_norm
from xrsolve.optimize.residual.probes import Probes
from xrsolve.xr.eigen import Roots
from xrsolve.xr.product_list import Expansion, ProductList
from xrsolve.xr.selected.reach import reached
from xrsolve.xr.selected.selected_model import Ingredients, SelectedModel

LIGHTEST_PRODUCT = 0.003  # of the filter, the least weight of a product; a state's weight is spread over many products
CANDIDATE = 0.5  # of that weight; first order is rough, so lighter products get a try
# A contribution H[P, I] c[I] / gap to a new product's amplitude is skipped below this share of the lightest amplitude.
FOLLOWED = 0.25
PRELIMINARY = 10  # times the filter, for a selection that a second one follows at once
GROWTH = 0.7  # memory goes about as the filter to minus this power
FIRST_GAP = 0.5  # of the iterate's `gap`: the excitation energy of light products, until there are some to tell it by
MARGIN = 2.0  # times the second-order energy, for the noise of the probes and for higher orders


class _Measurement(NamedTuple):
    """The energy that probes found `missing` from roots with these `energies`, at the filter `threshold`."""

    threshold: float
    energies: Array
    missing: Array


@dataclass
class SelectingIterate(Iterate):
    """An iterate whose model has a list of selected products. H must be symmetric."""

    model: SelectedModel
    steps: int = 0
    last_filter: float = 0.0  # of the last step,
    last_bytes: float = 0.0  # and the memory that its solve took
    probes: Probes | None = None  # those that measured the present roots' errors, which the next step uses again
    measurements: list[_Measurement] = field(default_factory=list)

    def tightest_filter(self, memory: float) -> float:
        return self.last_filter * (self.last_bytes / memory) ** (1 / GROWTH)

    def measured_errors(self, threshold: float) -> Array:
        """The energy that each wanted root lacks, from probes.

        Earlier measurements at the same filter and about the same energy count too, since each had other probes.
        """
        missing = self._probes(threshold).missing[: len(self.energies)]
        self.measurements.append(_Measurement(threshold, self.energies, missing))
        alike = [
            measurement.missing
            for measurement in self.measurements
            if abs(measurement.threshold / threshold - 1) < 0.1
            and np.all(np.abs(measurement.energies - self.energies) <= missing / 4)
        ]
        return MARGIN * np.mean(alike, axis=0) + UNSEEN * self.gap * threshold

    def gainable(self, measured: Array) -> Array:
        """The measured errors, less what the filter has just lost, since it would lose that again."""
        return measured - MARGIN * self.lost[: len(measured)]

    def finished(self) -> tuple[SelectedModel, Roots]:
        """The model and its roots with the expectation values of H itself, which no screening can put too low."""
        doing(f"the final energy over {self.model.basis.size} products")
        matrix = self.model.expectations(self.roots.right)
        energies, mixing = np.linalg.eigh((matrix + matrix.T) / 2)
        vectors = mixing.T @ self.roots.right
        return self.model, replace(self.roots, energies=energies, right=vectors, left=vectors)

    def on_states(self, spaces: list[Space], threshold: float) -> SelectedModel:
        ingredients = Ingredients.of(self.model.mean_field, spaces, self.model.ingredients.memory)
        no_products = ProductList(ingredients.numbering, self.model.basis.states[:, :0])
        return SelectedModel(ingredients, no_products, np.zeros(0), LIGHTEST_PRODUCT * threshold)

    def filter(self, threshold: float, tolerance: float, also: Array | None = None) -> None:
        model = self.model
        vectors = filter_vectors(self.roots, False, also)
        rotations = model.hamiltonian.shared(
            lambda m: natural_states(model.spaces[m], density(model, m, vectors), threshold)[1]
        )
        scale = np.sqrt(len(vectors))  # `carried` takes vectors of unit norm
        rotated = model.carried(Expansion(model.basis, vectors * scale), model.for_all_sectors(rotations))
        rotated = replace(rotated, rows=rotated.rows / scale)
        self.model = SelectedModel.holding(model.ingredients.rotated(rotations), rotated, LIGHTEST_PRODUCT * threshold)
        guesses = rotated.on(self.model.basis)[: len(self.roots.right)]
        self._refine(guesses, guesses, tolerance)

    def _prepare(self, threshold: float) -> None:
        """Filter a model of the lowest products, in which every expected amplitude is still 1."""
        if self.model.amplitudes[-1] == 1.0 and self.model.basis.size > 1:
            self.filter(threshold, residual_norm(threshold))

    def _enlarge(self, threshold: float) -> tuple[Array, Array, float]:
        earlier_vectors = Expansion(self.model.basis, self.roots.right)
        spaces, missing, gap = self._new_states(threshold)
        self.model = self.model.extended(self.with_eigenstates(spaces))
        tolerance = residual_norm(threshold, missing[: len(self.energies)].min())
        self.steps += 1
        selects_twice = self.problem.strategy.thorough_steps and self.steps == 1
        self._select(earlier_vectors, threshold * (PRELIMINARY if selects_twice else 1), gap, tolerance)
        self.last_filter = threshold
        self.last_bytes = self.model.solving_bytes
        if selects_twice:  # going on to the products of second order saves another step
            tolerance = residual_norm(threshold)
            self._select(Expansion(self.model.basis, self.roots.right), threshold, self._gap(), tolerance)
        return earlier_vectors.on(self.model.basis), missing, tolerance

    def _new_states(self, threshold: float) -> tuple[list[Space], Array, float]:
        """The enlarged spaces, each root's missing energy, and the gap. This uses up the probes, to free memory."""
        probes = self._probes(threshold)
        self.probes = None
        return probes.enlarged_spaces(), probes.missing, probes.gap

    def _select(self, vectors: Expansion, threshold: float, gap: float, tolerance: float) -> None:
        """Add the products that H reaches from the `vectors`, and solve."""
        self.model = self._with_candidates(vectors.on(self.model.basis), LIGHTEST_PRODUCT * threshold, gap)
        guesses = vectors.on(self.model.basis)
        # If the solve runs out of memory, the solver filters these roots, which must then be over the new products.
        self.roots = replace(self.roots, right=guesses, left=guesses)
        self._refine(guesses, guesses, tolerance)

    def _may_gain(self, missing: Array, gained: Array) -> float:
        """How far a root may yet fall relative to the others: the largest gain, or 1.5 times the mean energy left.

        The mean is taken since what is left, missing - gained, is mostly common to all roots, and noisy for each.
        """
        return float(max(gained.max(), 1.5 * np.mean(missing - gained)))

    def _errors(self, missing: Array, gained: Array, threshold: float) -> Array:
        """What the step did not gain of the `missing` energy, which here counts everything that was left out."""
        return MARGIN * np.maximum(missing - gained, missing / 4)

    def _gap(self) -> float:
        """The harmonic mean excitation energy of the lighter half of the products, and so of those left out."""
        first_gap = FIRST_GAP * self.gap
        gaps = self.model.diagonal[self.model.basis.size // 2 :] - self.energies.mean()
        if not self.steps or len(gaps) <= 4:
            return first_gap
        return float(1 / np.mean(1 / np.maximum(gaps, first_gap / 5)))

    def _probes(self, threshold: float) -> Probes:
        """The probes of the present roots at this filter, which are made only once."""
        if not (self.probes and self.probes.roots is self.roots and self.probes.threshold == threshold):
            doing("probing the residual")
            self.probes = Probes(self.problem, self.model, self.roots, threshold, self._gap(), self.steps)
        return self.probes

    def _with_candidates(self, vectors: Array, lightest: float, gap: float) -> SelectedModel:
        """The model with the products added whose first-order weight comes near the `lightest` that is to be kept."""
        doing("new products")
        model = self.model
        cutoff = FOLLOWED * gap * np.sqrt(lightest)
        states, images = reached(
            model.terms.clusters, model.ranked, model.rows, vectors, cutoff, model.ingredients.memory
        )
        gaps = np.abs(model.ingredients.diagonal(states) - self.roots.energies[:, None]).clip(gap / 20)
        weights = np.mean((images / gaps) ** 2, axis=0)
        heavy = np.flatnonzero(weights > CANDIDATE * lightest)
        candidates = ProductList(model.basis.numbering, states[:, heavy])
        new = heavy[model.basis.places_of(candidates) < 0]
        amplitudes = np.concatenate([model.amplitudes, np.sqrt(weights[new]).clip(max=1.0)])
        return SelectedModel(model.ingredients, model.basis.joined(candidates), amplitudes, lightest)
