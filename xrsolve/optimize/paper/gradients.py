"""The paper's monomer gradients at XR[0]: derivatives of the energy by one fragment's states U[determinant, i].

With the coefficients l and r held fixed, H(U) the model Hamiltonian and S(U) = U^T U on that fragment:

    contravariant    E = l H r / l S r
    covariant        E = l S^-1 H S^-1 r / l S^-1 r
    hermitian        twice the derivative of the contravariant E by the kets alone

The first two differ only inside the model space, and only while l and r are not its eigenvectors.
"""

import numpy as np

from xrsolve.fragment.space import combined
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.filter import BySector
from xrsolve.xr.contraction import Contraction
from xrsolve.xr.gradient import outside_residuals
from xrsolve.xr.model import Model


def monomer_gradient(model: Model, fragment: int, left: Array, right: Array, kind: str) -> BySector:
    """dE / dU as [alpha string, beta string, i] by sector."""
    hamiltonian, basis, space = model.hamiltonian, model.basis, model.spaces[fragment]
    left = left / (left @ right)
    sides = [(hamiltonian.transposed_terms, left, right)]
    if kind != "hermitian":
        sides.append((hamiltonian.terms, right, left))
    environments = [
        Contraction(terms, model.matrices, fragment).environment(basis, bra, basis, ket) for terms, ket, bra in sides
    ]
    outside = outside_residuals(space, environments, [space.counts] * len(sides))
    multiply = model.multiplier(hamiltonian.terms)
    images = [multiply(left[None], transposed=True)[0], multiply(right[None])[0]]
    energy = images[0] @ right
    gradient = {}
    for sector, positions in basis.unfolding(fragment).items():
        inside = sum(
            (image - energy * ket)[positions] @ bra[positions].T for image, (_, ket, bra) in zip(images, sides)
        )
        if kind == "covariant":
            inside = -np.transpose(inside)
        total = sum(own[sector] for own in outside) + combined(space.states[sector], np.asarray(inside))
        gradient[sector] = 2 * total if kind == "hermitian" else total
    return gradient
