"""The solver's step over all products of the fragments' states, which suits two or three fragments.

While all roots of a pair have one total spin, the step works on multiplets: one state for all 2S + 1 members.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xrsolve.fragment.matrices import Matrices
from xrsolve.fragment.space import Space
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.filter import filtered
from xrsolve.optimize.residual.enlarge import enlarged_spaces
from xrsolve.optimize.residual.iteration import LOOSEST_RESIDUAL, UNSEEN, Iterate, residual_norm
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.eigen import Roots
from xrsolve.xr.multiplets import over_members, over_multiplets

UNDERSTATED = 3.0  # second order sees as little as a third of what is too light for a step to gain
ROUNDING = 1e-6  # hartree; of a matrix element in single precision
NOISE = 1e-6  # the norm of a residual's rounding in single precision, per hartree of the energy, with room to spare


@dataclass
class CompleteIterate(Iterate):
    """An iterate whose model has every product of the fragments' states."""

    model: CompleteModel

    def over_ordinary_states(self) -> tuple[CompleteModel, Roots]:
        return over_members(self.model, self.roots)

    def finished(self) -> tuple[CompleteModel, Roots]:
        """The model and the roots over ordinary states. Whoever gave targets may go on to solve for further roots."""
        model, roots = self.over_ordinary_states()
        if self.problem.targets and model is not self.model:
            model.coupled = self.model
        return model, roots

    def on_states(self, spaces: list[Space], threshold: float) -> CompleteModel:
        return CompleteModel.of(self.model.mean_field, spaces)

    def adopted(self, matrices: Sequence[Matrices], threshold: float) -> bool:
        """Go on from the multiplets of another total spin or charge. Ordinary states are of no use.

        The three spins of inputs/o2_dimer.yaml take 1.1 s that way, and 1.4 s otherwise.
        """
        self._prepare(threshold)
        present = self.model.spaces
        if not (present[0].multiplets and matrices[0].ket.multiplets):
            return False
        spaces = self.model.hamiltonian.shared(lambda m: matrices[m].ket.including(present[m]))
        self.model = CompleteModel(self.model.mean_field, matrices).extended(spaces)
        right = self.model.transferred(self.roots.right, present)
        left = self.model.transferred(self.roots.left, present)
        self._refine(right, left, LOOSEST_RESIDUAL)
        self.filter(threshold, LOOSEST_RESIDUAL)
        return True

    def second_order(self, which: slice, threshold: float) -> Array:
        self._prepare(threshold)
        roots = self.roots.taken(which)
        if not len(roots.energies):
            return np.zeros(0)
        _, missing = enlarged_spaces(self.problem, self.model, roots, threshold)
        return missing

    def filter(self, threshold: float, tolerance: float, also: Array | None = None) -> None:
        both = self.problem.settings.both_vectors
        self.model, right, left = filtered(self.model, self.roots, threshold, both, also)
        self._refine(right, left, tolerance)

    def _prepare(self, threshold: float) -> None:
        """Go over to multiplets, if the roots allow it."""
        coupled = over_multiplets(self.model, self.roots) if self.problem.strategy.multiplets else None
        if coupled:
            self.model, guesses = coupled
            self._refine(guesses.right, guesses.left, residual_norm(threshold))

    def _enlarge(self, threshold: float) -> tuple[Array, Array, float]:
        spaces, missing = enlarged_spaces(self.problem, self.model, self.roots, threshold)
        spaces = self.with_eigenstates(spaces)
        tolerance = residual_norm(threshold, missing[: self.problem.settings.roots].min())
        matrix_type, product_type = self._float_types(spaces, tolerance, missing.max())

        earlier_basis = self.model.basis
        self.model = self.model.extended(spaces, matrix_type, product_type)
        right = self.model.basis.embedded(self.roots.right, earlier_basis)
        left = self.model.basis.embedded(self.roots.left, earlier_basis)
        self._refine(right, left, tolerance, self.roots.energies if product_type is np.float32 else None)
        return right, missing, tolerance

    def _float_types(self, spaces: list[Space], tolerance: float, missing: float) -> tuple[type, type]:
        """The precision of the new states' matrices, and that of the products H c on the enlarged `spaces`.

        The matrices stay, so their rounding times the new amplitudes, about sqrt(missing), must be negligible. The
        noise of the products need only be below the tolerance, since the filter solves again in double precision.
        """
        if not self.problem.strategy.uses_single_precision(spaces):
            return np.float64, np.float64
        single_matrices = ROUNDING * np.sqrt(missing) < self.slack
        single_products = self.model.hamiltonian.orthonormal and NOISE * np.abs(self.roots.energies).max() < tolerance
        return np.float32 if single_matrices else np.float64, np.float32 if single_products else np.float64

    def _may_gain(self, missing: Array, gained: Array) -> float:
        return 2 * float(missing.max())

    def _errors(self, missing: Array, gained: Array, threshold: float) -> Array:
        """Each root's error estimate in hartree: second-order energy left + `lost` by the filter + states never seen.

        `missing` has only what the step could reach, and most of that is gained. So for a symmetric H the first part is

            share_left * missing + UNDERSTATED * max(missing - gained, 0)

        Where H is not symmetric, `missing` is only a bound, and counts in full.
        """
        if self.model.hamiltonian.orthonormal:
            share_left = 1 / 4 if len(self.energies) == 1 else 1.0  # several roots share the probes, and gain less
            missing = share_left * missing + UNDERSTATED * np.maximum(missing - gained, 0.0)
        return missing + self.lost + UNSEEN * self.gap * threshold
