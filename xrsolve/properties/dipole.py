"""Dipoles, transition dipoles and oscillator strengths, in atomic units.

f_n = 2/3 (E_n - E_0) <left_0| mu |right_n> . <left_n| mu |right_0>
"""

from dataclasses import dataclass

import numpy as np

from xrsolve.integrals.moments import Moments
from xrsolve.numerics.arrays import Array
from xrsolve.xr.any_model import AnyModel
from xrsolve.xr.eigen import Roots


@dataclass(frozen=True)
class Dipole:
    """The dipole operator about the origin: mu[axis] = fixed[axis] + sum one_body[axis, p, q] c_p a^q.

    `fixed` is the dipole of the nuclei and the frozen cores, and `one_body` includes the electron's charge. c_p creates
    an electron in orbital p, and a^q annihilates one in the dual of orbital q, or in q if all are orthonormal.
    """

    fixed: Array
    one_body: Array

    def over(self, orbitals: Array) -> "Dipole":
        """The operator in new orthonormal orbitals[old, new]."""
        return Dipole(self.fixed, orbitals.T @ self.one_body @ orbitals)

    def dressed(self, added: Moments, overlap: Array) -> "Dipole":
        """The operator with what a dressing has `added` over the same orbitals, which have this `overlap`."""
        return Dipole(self.fixed + added.fixed, self.one_body + np.linalg.solve(overlap, added.electric))

    def matrices(self, model: AnyModel, roots: Roots) -> Array:
        """The matrices <left_m| mu |right_n> as [axis, m, n], with the roots' dipoles on the diagonal."""
        irreps = np.unique(model.irreps[roots.right.any(axis=0) | roots.left.any(axis=0)])
        connecting = np.unique(irreps[:, None] ^ irreps)  # the irreps of the parts of mu that can connect two roots
        matrices = []
        for one_body, fixed in zip(self.one_body, self.fixed):
            images = model.multiplier(model.hamiltonian.one_body_terms(one_body, connecting))(roots.right)
            matrices.append(roots.left @ images.T + fixed * np.eye(len(images)))
        return np.array(matrices)


def oscillator_strengths(matrices: Array, energies: Array) -> Array:
    """The oscillator strength from the lowest root to each root, from `Dipole.matrices` and the energies."""
    squared_dipoles = np.sum(matrices[:, 0] * matrices[:, :, 0], axis=0)
    # Where left and right vectors differ, rounding can make a vanishing strength negative.
    return np.maximum(2 / 3 * (energies - energies[0]) * squared_dipoles, 0.0)
