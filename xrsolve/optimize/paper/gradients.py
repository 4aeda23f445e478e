"""The paper's monomer gradients at XR[0]: derivatives of the energy by one fragment's states U[determinant, i].

With the coefficients l and r held fixed, H(U) the model Hamiltonian and S(U) = U^T U on that fragment:

    contravariant    E = l H r / l S r
    covariant        E = l S^-1 H S^-1 r / l S^-1 r
    hermitian        twice the derivative of the contravariant E by the kets alone

The first two differ only inside the model space, and only while l and r are not its eigenvectors.
"""

import numpy as np

from xrsolve.fragment.determinants import Sector
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.contraction import Contraction
from xrsolve.xr.gradient import outside_residuals


def monomer_gradient(model: CompleteModel, fragment: int, left: Array, right: Array, kind: str) -> dict[Sector, States]:
    """dE / dU_i by sector."""
    hamiltonian, basis, space = model.hamiltonian, model.basis, model.spaces[fragment]
    left = left / (left @ right)
    sides = [(True, left, right)] + ([] if kind == "hermitian" else [(False, right, left)])
    environments = [
        Contraction(hamiltonian.terms, model.matrices, hamiltonian.total, fragment, transposed=transposed).environment(
            (basis, bra), space.irreps, (basis, ket), 0
        )
        for transposed, ket, bra in sides
    ]
    outside = outside_residuals(space, environments, [space.irreps] * len(sides))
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
        total = gradient[sector] = space.states(sector).combined(np.asarray(inside))
        total.rows[:] += sum(own[sector].rows for own in outside)
        total.rows[:] *= 2 if kind == "hermitian" else 1
    return gradient
