"""Dipoles and oscillator strengths, f_n = 2/3 (E_n - E_0) <l_0| mu |c_n> . <l_n| mu |c_0>."""

from dataclasses import dataclass

import numpy as np

from xrsolve.numerics.arrays import Array
from xrsolve.xr.any_model import AnyModel
from xrsolve.xr.eigen import Roots


@dataclass(frozen=True)
class Dipole:
    """mu = fixed + sum one_body[axis, p, q] c_p a^q about the origin, `fixed` being that of the nuclei and cores."""

    fixed: Array
    one_body: Array

    def over(self, orbitals: Array) -> "Dipole":
        """The same over orthonormal orbitals[old, new]."""
        return Dipole(self.fixed, orbitals.T @ self.one_body @ orbitals)

    def matrices(self, model: AnyModel, roots: Roots) -> Array:
        """<left_m| mu |right_n> as [axis, m, n]."""
        present = np.unique(model.irreps[roots.right.any(axis=0) | roots.left.any(axis=0)])
        terms = (model.hamiltonian.one_body_terms(own, np.unique(present[:, None] ^ present)) for own in self.one_body)
        images = (model.multiplier(own)(roots.right) for own in terms)
        return np.array([roots.left @ own.T + fixed * np.eye(len(own)) for own, fixed in zip(images, self.fixed)])


def oscillator_strengths(matrices: Array, energies: Array) -> Array:
    """From the lowest root. Rounding can make a vanishing product of two different sides negative."""
    return np.maximum(2 / 3 * (energies - energies[0]) * np.sum(matrices[:, 0] * matrices[:, :, 0], axis=0), 0.0)
