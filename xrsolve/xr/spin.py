"""The total spin of the roots.

S^2 = N (4 - N) / 4 - 1/2 sum c_p c_q a^p a^q has the form of a Hamiltonian, with g[p, q, r, s] = -d_ps d_qr.
"""

from dataclasses import replace

import numpy as np

from xrsolve.numerics.arrays import Array
from xrsolve.xr.eigen import DEGENERATE, Roots
from xrsolve.xr.model import Model


def spin_squares(model: Model, roots: Roots) -> Array:
    """<left| S^2 |right> for each root; within a degenerate set, the eigenvalues of S^2."""
    unit, electrons = np.eye(sum(model.hamiltonian.orbitals)), sum(model.hamiltonian.total)
    exchange = replace(model.hamiltonian, one_body=0 * unit, two_body=-np.einsum("ps,qr->pqrs", unit, unit))
    matrix = roots.left @ model.multiplier(exchange.terms)(roots.right).T
    levels = np.split(np.arange(len(matrix)), np.flatnonzero(np.diff(roots.energies) > DEGENERATE) + 1)
    values = [np.sort(np.linalg.eigvals(matrix[np.ix_(level, level)]).real) for level in levels]
    return electrons * (4 - electrons) / 4 + np.concatenate(values)
