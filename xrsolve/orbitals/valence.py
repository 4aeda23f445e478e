"""Two ways to deal with valence orbitals that overlap: biorthogonal bras, or Löwdin's orthonormalization.

The orbitals of different fragments have an overlap matrix s that is not 1.
"""

from dataclasses import replace

import numpy as np

from xrsolve.integrals.molecule import Integrals
from xrsolve.numerics.arrays import Array, symmetric_power, transform_axes


def biorthogonal_integrals(integrals: Integrals) -> Integrals:
    """The integrals with the dual orbitals p^ = Σ_q q s⁻¹[q, p] as their bras.

    h[p, q] = <p^|h|q> and g[p, q, r, s] = (p^ q|r^ s), which are not symmetric. The overlap stays s.
    """
    inverse = np.linalg.inv(integrals.overlap)
    identity = np.eye(len(integrals.overlap))
    two_body = transform_axes(integrals.two_body, [inverse, identity, inverse, identity])
    return Integrals(integrals.constant, integrals.overlap, inverse @ integrals.one_body, two_body)


def orthonormal_integrals(integrals: Integrals) -> Integrals:
    """The integrals over the Löwdin orbitals of the whole system, which are the given ones times s^(-1/2)."""
    return replace(integrals.over(symmetric_power(integrals.overlap, -0.5)), overlap=np.eye(len(integrals.overlap)))


def orthonormalized(orbitals: Array, overlap: Array) -> Array:
    """Löwdin's orthonormal orbitals C (Cᵀ S C)^(-1/2), which are the nearest to the given C."""
    return orbitals @ symmetric_power(orbitals.T @ overlap @ orbitals, -0.5)


def most_like(cores: Array, overlap: Array, occupied: Array) -> list[int]:
    """The ascending numbers of the `occupied` orbitals with the most weight in `cores`, as many as there are cores.

    They need not be the lowest in energy: potassium's 3p lies above fluorine's 2s.
    """
    weights = np.sum((cores.T @ overlap @ occupied) ** 2, axis=0)
    return sorted(np.argsort(-weights)[: cores.shape[1]].tolist())
