"""The paper's monomer gradients at XR[0]: derivatives of the energy by one fragment's states U[determinant, i].

The left and right coefficients l and c are held fixed. H(U) is the model Hamiltonian, and S(U) = U^T U the overlap of
that fragment's states, which is 1 before they move. The kinds differ in what they take the energy to be:

    contravariant    E = l H c / l S c
    covariant        E = l S^-1 H S^-1 c / l S^-1 c
    hermitian        twice the derivative of the contravariant E by the kets alone

A state stands in both the bra and the ket, so the gradient has a part from each. Outside the model space, those are
the residuals of `xrsolve.xr.gradient`. Inside, they are made of (H - E) c and l (H - E). Only there do the first two
kinds differ, and so they agree when l and c are eigenvectors.
"""

import numpy as np

from xrsolve.fragment.determinants import Sector
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.contraction import Contraction, Environment
from xrsolve.xr.gradient import outside_residuals


def monomer_gradient(model: CompleteModel, fragment: int, left: Array, right: Array, kind: str) -> dict[Sector, States]:
    """The gradient dE / dU_i of the given `kind`, by sector: one CI vector of the fragment for each of its states i.

    It runs over all determinants, and not only the screened ones. `left` and `right` must be totally symmetric.
    """
    hamiltonian, basis = model.hamiltonian, model.basis
    space = model.spaces[fragment]
    left = left / (left @ right)
    multiply = model.multiplier(hamiltonian.terms)
    left_image = multiply(left[None], transposed=True)[0]
    energy = left_image @ right

    def environment(varied: Array, fixed: Array, transposed: bool) -> Environment:
        contraction = Contraction(hamiltonian.terms, model.matrices, hamiltonian.total, fragment, transposed=transposed)
        return contraction.environment((basis, varied), space.irreps, (basis, fixed[None]), np.zeros(1, np.int64))

    # For each side whose states are varied: its vector, and the residual and the environment that the other side makes.
    vectors = [right]
    residuals = [left_image - energy * left]
    environments = [environment(right, left, transposed=True)]
    if kind != "hermitian":
        vectors.append(left)
        residuals.append(multiply(right[None])[0] - energy * right)
        environments.append(environment(left, right, transposed=False))
    outside = outside_residuals(space, environments, [space.irreps] * len(environments))

    gradient = {}
    for sector, positions in basis.unfolding(fragment).items():
        inside = sum(residual[positions] @ vector[positions].T for residual, vector in zip(residuals, vectors))
        if kind == "covariant":
            inside = -np.transpose(inside)
        states = space.states(sector).combined(np.asarray(inside))
        states.rows[:] += sum(of_side[sector].rows for of_side in outside)
        if kind == "hermitian":
            states.rows[:] *= 2
        gradient[sector] = states
    return gradient
