"""The iteration over all products of the fragments' states, which suits two or three fragments."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xrsolve.fragment.matrices import Matrices
from xrsolve.fragment.space import Space
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.filter import filtered
from xrsolve.optimize.residual.enlarge import enlarged_spaces
from xrsolve.optimize.residual.iteration import UNSEEN, Iterate, residual_norm
from xrsolve.optimize.residual.projections import is_costly
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.eigen import Roots
from xrsolve.xr.multiplets import over_members, over_multiplets

UNDERSTATED = 3.0  # second order sees as little as a third of what is too light for a step to gain
ROUNDING = 1e-6  # hartree; of a matrix element in single precision
NOISE = 1e-6  # of a residual in single precision, per hartree of the energy, with room to spare


@dataclass
class CompleteIterate(Iterate):
    model: CompleteModel

    def whole(self) -> tuple[CompleteModel, Roots]:
        """A step keeps the roots of a pair over multiplets, if they have one spin."""
        return over_members(self.model, self.roots)

    def on_states(self, spaces: list[Space], threshold: float) -> CompleteModel:
        return CompleteModel.of(self.model.mean_field, spaces)

    def adopted(self, known: Sequence[Matrices], threshold: float) -> bool:
        """Multiplets serve every total spin, and their matrices are there already."""
        self._prepare(threshold)
        own = self.model.spaces
        if not (own[0].multiplets and known[0].ket.multiplets):
            return False
        spaces = self.model.hamiltonian.shared(lambda m: known[m].ket.including(own[m]))
        self.model = CompleteModel(self.model.mean_field, known).extended(spaces)
        right, left = (self.model.transferred(vectors, own) for vectors in (self.roots.right, self.roots.left))
        self._refine(right, left, residual_norm(threshold))
        self.filter(threshold, residual_norm(threshold))
        return True

    def second_order(self, which: slice, threshold: float) -> Array:
        """The energy that some of the roots lack, without the step that would gain it."""
        self._prepare(threshold)
        roots = self.roots.taken(which)
        return enlarged_spaces(self.problem, self.model, roots, threshold)[1] if len(roots.energies) else np.zeros(0)

    def extend(self, spaces: list[Space], tolerance: float, missing: float) -> Array:
        """Solve on spaces that begin with the model's states. Return the earlier right vectors over them.

        How much energy is `missing` decides on single precision. The new states' matrices stay, so for them
        little must be missing. For the products the noise need only be below the tolerance: the filter solves again.
        """
        borders: type = np.float64
        products: type = np.float64
        known = None
        if any(map(is_costly, spaces)):
            if ROUNDING * np.sqrt(missing) < self.slack:
                borders = np.float32
            if self.model.hamiltonian.orthonormal and NOISE * np.abs(self.roots.energies).max() < tolerance:
                products, known = np.float32, self.roots.energies
        basis, self.model = self.model.basis, self.model.extended(spaces, borders, products)
        right, left = (self.model.basis.embedded(own, basis) for own in (self.roots.right, self.roots.left))
        self._refine(right, left, tolerance, known)
        return right

    def filter(self, threshold: float, tolerance: float, also: Array | None = None) -> None:
        both = self.problem.settings.both_vectors
        self.model, right, left = filtered(self.model, self.roots, threshold, both, also)
        self._refine(right, left, tolerance)

    def _prepare(self, threshold: float) -> None:
        if coupled := over_multiplets(self.model, self.roots):
            self.model, near = coupled
            self._refine(near.right, near.left, residual_norm(threshold))

    def _enlarge(self, threshold: float) -> tuple[Array, Array, float]:
        spaces, missing = enlarged_spaces(self.problem, self.model, self.roots, threshold)
        tolerance = residual_norm(threshold, missing[: self.problem.settings.roots].min())
        return self.extend(self.completed(spaces), tolerance, missing.max()), missing, tolerance

    def _may_gain(self, missing: Array, gained: Array) -> float:
        return 2 * float(missing.max())

    def _errors(self, missing: Array, gained: Array, lost: Array, threshold: float) -> Array:
        """`missing` has only what the step could reach, and most of that is gained."""
        if self.model.hamiltonian.orthonormal:
            left = 1 / 4 if len(self.energies) == 1 else 1.0  # several roots share the probes, and each gains less
            missing = left * missing + UNDERSTATED * np.maximum(missing - gained, 0.0)
        return missing + lost + UNSEEN * self.gap * threshold
